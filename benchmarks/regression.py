"""List what changed in objective, verdict and work against a commit, on the regression set.

    python benchmarks/regression.py [--commit HEAD] [--runs direct check] [NAME ...]

Each NAME keeps the cases whose names contain it, such as `papers/` or `Phage`. A run is a method of
`solve`, or "check" for `cross_check`. The exit code is 1 if a result that was right no longer is.

Each run is a fork of a process that has loaded its libraries, so this needs Linux or macOS. The two
versions run side by side, and work is their CPU seconds and the iterations in the result's history.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

from checkouts import ROOT, environment_for, unpack_commit
from known.index import Case, gather_cases
from tables import provenance, table

from occontrol.benchmarking._process import ONE_THREAD

WORKER = Path(__file__).with_name("regression_worker.py")
SAME_OBJECTIVE = 3e-5  # three times the default `tol`
# CPU time is noisy, so a change is listed only if it is beyond both of these.
SAME_WORK_FACTOR = 1.5
SAME_WORK_SECONDS = 0.3


class Outcome(NamedTuple):
    """`verdict` is that of a check, "solved" for a solve, or the name of the error."""

    verdict: str
    objective: float | None = None
    seconds: float = 0.0
    iterations: int = 0

    def is_right(self, case: Case) -> bool:
        if self.objective is None or self.verdict not in ("solved", "agree"):
            return False
        return abs(self.objective - case.reference) <= case.rtol * (abs(case.reference) or 1)

    def describe(self, case: Case) -> str:
        objective = "" if self.objective is None else f" {self.objective:.7g}"
        wrong = " (wrong)" if objective and not self.is_right(case) else ""
        work = f"{self.seconds:.2f} s, {self.iterations} iterations"
        return f"{self.verdict}{objective}{wrong}; {work}"


class Comparison(NamedTuple):
    name: str
    run: str
    case: Case
    before: Outcome
    now: Outcome

    def is_lost(self) -> bool:
        return self.before.is_right(self.case) and not self.now.is_right(self.case)

    def list_changes(self) -> list[str]:
        before = self.before
        now = self.now
        changes = ["**lost**"] if self.is_lost() else []
        if before.verdict != now.verdict:
            changes.append("verdict")
        if before.objective is not None and now.objective is not None:
            scale = abs(self.case.reference) or 1
            if abs(now.objective - before.objective) > SAME_OBJECTIVE * scale:
                changes.append("objective")
        shorter, longer = sorted([before.seconds, now.seconds])
        if longer > max(SAME_WORK_FACTOR * shorter, shorter + SAME_WORK_SECONDS):
            changes.append("work")
        return changes


def start_worker(source: Path, folder: Path, time_limit: float) -> subprocess.Popen:
    """Start a process that solves cases with the occontrol in `source`."""
    return subprocess.Popen(
        [sys.executable, str(WORKER), str(time_limit)],
        env=environment_for(source, folder) | ONE_THREAD,
        cwd=folder,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def compare(workers: list[subprocess.Popen], name: str, run: str, case: Case) -> Comparison:
    for worker in workers:
        print(json.dumps([name, run]), file=worker.stdin, flush=True)
    before, now = (Outcome(**json.loads(worker.stdout.readline())) for worker in workers)
    print(f"{name} {run}: {before.describe(case)} -> {now.describe(case)}", file=sys.stderr)
    return Comparison(name, run, case, before, now)


def tabulate_changes(comparisons: list[Comparison], commit: str) -> str:
    rows = [
        [
            f"`{one.name}`",
            one.run,
            ", ".join(one.list_changes()),
            one.before.describe(one.case),
            one.now.describe(one.case),
        ]
        for one in comparisons
        if one.list_changes()
    ]
    return table(["case", "run", "changed", f"at {commit}", "now"], rows)


def tabulate_groups(comparisons: list[Comparison], commit: str) -> str:
    """Count right results, and take the mean ratio of times where both versions are right."""
    groups: dict[tuple[str, str], list[Comparison]] = {}
    for one in comparisons:
        groups.setdefault((one.name.partition("/")[0], one.run), []).append(one)
    for one in comparisons:
        groups.setdefault(("all", one.run), []).append(one)
    rows = []
    for (group, run), members in groups.items():
        before = [one for one in members if one.before.is_right(one.case)]
        now = [one for one in members if one.now.is_right(one.case)]
        ratios = [one.now.seconds / one.before.seconds for one in before if not one.is_lost()]
        ratio = f"{geometric_mean(ratios):.2f}" if ratios else ""
        rows.append([group, run, len(members), len(before), len(now), ratio])
    return table(["group", "run", "cases", f"right at {commit}", "right now", "time ratio"], rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--commit", default="HEAD")
    parser.add_argument("--runs", nargs="+", default=["direct", "check"])
    parser.add_argument("--time-limit", type=float, default=120, help="seconds for each run")
    options = parser.parse_args()
    cases = {
        name: case
        for name, case in gather_cases().items()
        if any(part in name for part in options.names or [""])
    }
    if not cases:
        parser.error(f"No case has any of {options.names} in its name.")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        sources = {"before": unpack_commit(options.commit, folder), "now": ROOT}
        workers = [
            stack.enter_context(start_worker(source, folder / side, options.time_limit))
            for side, source in sources.items()
        ]
        comparisons = [
            compare(workers, name, run, case)
            for name, case in cases.items()
            for run in options.runs
        ]
    print(provenance(), end="\n\n")
    print(tabulate_changes(comparisons, options.commit), end="\n\n")
    print(tabulate_groups(comparisons, options.commit))
    return int(any(one.is_lost() for one in comparisons))


if __name__ == "__main__":
    sys.exit(main())
