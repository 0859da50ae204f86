"""Time this checkout against an earlier commit, in turns, and print a Markdown table.

    python benchmarks/release.py [--commit c4c1d3c] [--repeats 1]

Solves are CPU seconds in a new process that has loaded its libraries, with building and compiling
included. Commands are wall time, start-up included.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean, median

from checkouts import ROOT, environment_for, unpack_commit
from tables import met, provenance, table

import occontrol as oc
from occontrol.benchmarking._process import ONE_THREAD

CASES = [
    (paper, name)
    for paper in ("akanni", "asmamaw", "omede", "otoo", "yusuf")
    for name in oc.load(paper).strategies
]
SOLVES = {"direct": 2.5, "sweep": 4}
COMMANDS = {"check yusuf": 3, "study asmamaw": 3}
# It uses the public interface alone, so that it runs on both sides. Each solve is in a fork.
_TIMER = """
import json, os, sys, time
import occontrol as oc
import llvmlite.binding, scipy.optimize
for method in ("direct", "sweep"):
    oc.solve(oc.load("two_strain_tb"), method)
for line in sys.stdin:
    if not os.fork():
        method, *case = json.loads(line)
        problem, began = oc.load(*case), time.process_time()
        objective = oc.solve(problem, method).objective
        print(json.dumps([time.process_time() - began, objective]), flush=True)
        os._exit(0)
    if os.wait()[1]:
        print("null", flush=True)
"""


def solves(sides: list[dict[str, str]], folder: Path, repeats: int) -> list[list[object]]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": folder}
    command = [sys.executable, "-c", _TIMER]
    timers = [subprocess.Popen(command, env=side | ONE_THREAD, **pipes) for side in sides]

    def timed(timer: subprocess.Popen, request: list[str]) -> list[float]:
        print(json.dumps(request), file=timer.stdin, flush=True)
        return json.loads(timer.stdout.readline()) or sys.exit(f"{request} failed.")

    rows = []
    for method, target in SOLVES.items():
        seconds, worse = [], []
        for case in CASES:
            runs = [[timed(timer, [method, *case]) for timer in timers] for _ in range(repeats)]
            seconds.append([median(run[side][0] for run in runs) for side in (0, 1)])
            (_, before), (_, now) = runs[0]
            worse += ["/".join(case)] * (now > before + 2e-5 * abs(before))
            print(method, *case, *(f"{s:.3f}" for s in seconds[-1]), file=sys.stderr)
        means = [geometric_mean(side) for side in zip(*seconds, strict=True)]
        label = f'`"{method}"`, {len(CASES)} paper strategies'
        rows.append(row(label + "".join(f"; worse on {case}" for case in worse), *means, target))
    for timer in timers:
        timer.communicate()
    return rows


def commands(sides: list[dict[str, str]], folder: Path, repeats: int) -> list[list[object]]:
    def timed(side: dict[str, str], words: str) -> float:
        out, began = tempfile.mkdtemp(dir=folder), time.perf_counter()
        command = [sys.executable, "-m", "occontrol", *words.split(), "--out", out]
        # 1 says that a paper's claim is not reproduced, which is a result like any other.
        run = subprocess.run(command, env=side, cwd=folder, capture_output=True, text=True)
        if run.returncode > 1 or not Path(out, "report.html").exists():
            sys.exit(run.stderr)
        return time.perf_counter() - began

    rows = []
    for side in sides:  # so that neither is timed while Python caches its bytecode
        timed(side, "check seir_vaccination")
    for words, target in COMMANDS.items():
        runs = [[timed(side, words) for side in sides] for _ in range(repeats)]
        rows.append(row(f"`{words} --out`", *map(median, zip(*runs, strict=True)), target))
    return rows


def row(label: str, before: float, now: float, target: float) -> list[object]:
    return [
        label,
        f"{before:.2f}",
        f"{now:.2f}",
        f"{before / now:.2f}",
        target,
        met(before / now >= target),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="c4c1d3c")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--only", choices=["solves", "commands"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        old = unpack_commit(options.commit, folder)
        sides = [environment_for(old, folder / "a"), environment_for(ROOT, folder / "b")]
        parts = [part for part in (solves, commands) if options.only in (None, part.__name__)]
        rows = [line for part in parts for line in part(sides, folder, options.repeats)]
    header = ["", f"seconds at {options.commit}", "seconds now", "times as fast", "target", "met"]
    print(provenance(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
