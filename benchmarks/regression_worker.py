"""Solve the cases that `regression.py` names on standard input, each in a fork of its own.

It calls only `solve` and `cross_check`, so that it runs with any version of occontrol.
"""

import json
import os
import sys
import time

import llvmlite.binding  # noqa: F401  (loaded here so that no case pays for it)
from known.index import Case, gather_cases

import occontrol as oc


def measure(case: Case, run: str, time_limit: float) -> dict:
    """Return the fields of an `Outcome`."""
    began = time.process_time()
    try:
        if run == "check":
            check = oc.cross_check(case.build(), time_limit=time_limit)
            outcome = {"verdict": check.verdict}
            best = check.best
        else:
            best = oc.solve(case.build(), run, time_limit=time_limit)
            outcome = {"verdict": "solved"}
    except Exception as error:  # a crash is a result like any other
        outcome = {"verdict": type(error).__name__}
        best = None
    outcome["seconds"] = time.process_time() - began
    if best is not None:
        outcome["objective"] = best.objective
        outcome["iterations"] = len(best.history)
    return outcome


def main() -> None:
    time_limit = float(sys.argv[1])
    cases = gather_cases()
    oc.cross_check(oc.load("two_strain_tb"))  # it loads both families of methods
    for line in sys.stdin:
        name, run = json.loads(line)
        if os.fork() == 0:
            print(json.dumps(measure(cases[name], run, time_limit)), flush=True)
            os._exit(0)
        _, status = os.wait()
        if status:
            print(json.dumps({"verdict": "crashed"}), flush=True)


if __name__ == "__main__":
    main()
