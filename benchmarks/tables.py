"""The results as Markdown, with the command and the machine that gave them."""

import os
import platform
import shlex
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import occontrol as oc
from occontrol.files._catalogue import catalogue

_REFERENCES = {name: getattr(oc.load(name), "reference", None) for name in catalogue()}
# Those that show a feature cannot be stated for every rival.
CLASSICS = [name for name, known in _REFERENCES.items() if known and "shows" not in known]
Trials = dict[str, dict[str, dict[str, Any]]]  # by case, then by solver
# An installed package has its bytecode, so a checkout must be allowed to keep its own.
AS_INSTALLED = {name: x for name, x in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}

METHOD = """\
Every solver is given the same equations, bounds and initial values. The others also get a guess:
controls in the middle of their range, and states constant or on a line to their final value.
`default` is `solve(problem)`. `opti` is a CasADi `Opti` script for RK4 multiple shooting, and
`numpy` is the textbook sweep on 1,000 steps. A `+` adds what only the optimum can tell: a scale for
each variable and the objective, and a zero lower bound on each compartment that stays non-negative.
On the classic problems it is tried only where the plain version is not right, and so is `yapss-lg`,
which has Gauss points in place of the default Lobatto ones. Ratios there credit a solver with
whichever of its versions is right. `maptor` refines its own mesh, and `maptor+` has fixed ones.
Whether `opti` converges is erratic, so wherever it is not right it is credited with a second try,
`opti-alt`, from a coarser grid and with the opposite setting of `detect_simple_bounds`.

A run is **right** if its control, simulated afresh, has an objective within 1e-4 of the reference
(1e-3 on `akanni/D`, whose reference is known to no more) and violates no constraint by more than
ten times that share of its size. It is **wrong** if the solver reports success and it is not right.
It **failed** if the solver says so or takes more than 20 s. Another solver's control is read in
each reasonable way (steps, lines, its own polynomials), and the best reading counts.

Accuracy is equalised by searching each solver's grids (in factors of two) or tolerances (in factors
of ten), and charging only the cheapest run that is right. The search itself is free. `default` and
`sweep` have no search: they always pay for `tol=1e-5`. A search ends after a run of over 10 s, a
failure of over 2.5 s, three failures, or two refinements that together do not halve the error.

Times are CPU seconds with one BLAS thread, in a new process for each run, with the build included
and imports left out. Runs under 0.6 s are the median of three or five. Our times include tracing
the class and checking the answer; the others' do not. A ratio is the geometric mean of their time
over ours, on the cases where both are right."""


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine() -> str:
    """The hardware and the versions, in a sentence."""
    processor, versions = platform.processor() or platform.machine(), []
    with suppress(OSError, IndexError):
        facts = Path("/proc/cpuinfo").read_text().split("model name")[1]
        processor = facts.splitlines()[0].strip("\t :")
    for name in ("casadi", "numpy", "yapss", "rockit-meco", "maptor"):
        with suppress(PackageNotFoundError):
            versions.append(f"{name} {version(name)}")
    return (
        f"{processor}, {os.cpu_count()} cores, {platform.system()}, "
        f"Python {platform.python_version()}, {', '.join(versions)}"
    )


def provenance() -> str:
    return f"Measured with `{shlex.join(['python', *sys.argv])}` on {machine()}."


def met(holds: bool) -> str:
    return "yes" if holds else "**no**"


def outcomes(trials: Trials, cases: Sequence[str], solvers: Sequence[str]) -> str:
    """Seconds where a solver is right, and otherwise what happened."""
    solvers = [name for name in solvers if any(name in trials[case] for case in cases)]
    rows = [[f"`{case}`", *(_cell(trials[case].get(name)) for name in solvers)] for case in cases]
    counts = [Counter(map(_kind, (trials[c].get(name) for c in cases))) for name in solvers]
    kinds = ("right", "wrong, within 1%", "wrong, by more", "failed")
    rows += [[f"**{kind}**", *(count[kind] for count in counts)] for kind in kinds]
    return table(["case", *(f"`{name}`" for name in solvers)], rows)


def _kind(trial: dict[str, Any] | None) -> str | None:
    if trial and trial["outcome"] == "wrong":
        return "wrong, within 1%" if trial["error"] <= 0.01 else "wrong, by more"
    return trial and trial["outcome"]


def _cell(trial: dict[str, Any] | None) -> str:
    if trial is None:
        return ""
    if trial["outcome"] == "right":
        return f"{trial['seconds']:.3f}" if trial["seconds"] < 1 else f"{trial['seconds']:.1f}"
    if trial["outcome"] == "wrong":
        return f"wrong ({trial['error']:.0e})" if trial["error"] < 1e99 else "wrong (blows up)"
    return "timed out" if trial["timed_out"] else trial["outcome"]


def ratio(trials: Trials, cases: Sequence[str], ours: Sequence[str], theirs: str) -> dict[str, Any]:
    """Their time over that of the fastest of `ours`, and the cases that only one side got right."""

    def seconds(case: str, names: Sequence[str]) -> float | None:
        found = [trials[case][name] for name in names if name in trials[case]]
        return min((t["seconds"] for t in found if t["outcome"] == "right"), default=None)

    each, only_ours, only_theirs = {}, [], []
    for case in cases:
        versions = [theirs, *(f"{theirs}{end}" for end in ("+", "-lg") if case in CLASSICS)]
        versions.append(f"{theirs}-alt")
        if {*ours, theirs} <= set(trials.get(case, ())):
            own, other = seconds(case, ours), seconds(case, versions)
            if own and other:
                each[case] = other / own
            elif own or other:
                (only_ours if own else only_theirs).append(case)
    mean = geometric_mean(each.values()) if each else None
    return {"mean": mean, "each": each, "only_ours": only_ours, "only_theirs": only_theirs}


def ratios(trials: Trials, papers: Sequence[str], classics: Sequence[str]) -> list[dict[str, Any]]:
    direct = ["direct", "collocation"]
    comparisons: list[tuple[str, Sequence[str], list[str], str, float | None]] = [
        ("papers", papers, ["default"], "opti", 25),
        ("papers", papers, ["default"], "opti+", None),
        *(("papers", papers, ["default"], peer, None) for peer in ("yapss+", "rockit+", "maptor+")),
        *(("classic", classics, ["default"], peer, 1) for peer in ("yapss", "rockit", "maptor")),
        ("classic", classics, ["default"], "opti", None),
        ("all", [*papers, *classics], ["sweep"], "numpy", 20),
        ("classic", classics, direct, "yapss", None),
    ]
    found = [
        {"cases": label, "ours": ours, "theirs": theirs, "target": target}
        | ratio(trials, cases, ours, theirs)
        for label, cases, ours, theirs, target in comparisons
    ]
    return [row for row in found if row["each"] or row["only_ours"] or row["only_theirs"]]


def ratio_table(found: list[dict[str, Any]]) -> str:
    rows = [
        [
            "the faster of " * (len(row["ours"]) > 1) + " and ".join(f"`{n}`" for n in row["ours"]),
            f"`{row['theirs']}`",
            row["cases"],
            f"{row['mean']:.2f}" if row["mean"] else "none",
            row["target"] or "",
            met(row["mean"] >= row["target"]) if row["target"] and row["mean"] else "",
            len(row["each"]),
            len(row["only_ours"]),
            ", ".join(f"`{case}`" for case in row["only_theirs"]) or 0,
        ]
        for row in found
    ]
    header = ["ours", "theirs", "cases", "times as fast", "target", "met"]
    return table([*header, "both right", "only we", "only they"], rows)
