"""The verdict on controls with `levels`, of which only the relaxation can be cross-checked."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from occontrol.methods._run import Run
from occontrol.problem._errors import SolveError
from occontrol.problem._problem import Problem
from occontrol.solving._driver import watched_optimum
from occontrol.solving._levels import relaxation
from occontrol.tracing._system import System

from ._both import METHOD_OF
from ._replay import replay

if TYPE_CHECKING:
    from ._cross_check import CrossCheck

_ONLY = (
    "Only the relaxation was cross-checked, not the schedule of levels that was rounded from it."
)


def check_with_levels(
    problem: Problem, options: dict[str, Any], cross_check: Callable[..., "CrossCheck"]
) -> "CrossCheck":
    """The check of the relaxation, with each method's result rounded and replayed."""
    run = Run(**options, began=time.monotonic())
    half = run.time_limit and run.time_limit / 2
    check = cross_check(relaxation(problem), **options | {"time_limit": half})
    system, verdict, reasons = System(problem), check.verdict, [check.reason, _ONLY]
    results: dict[str, Any] = {"direct": None, "indirect": None}
    replays = {}
    for role, method in METHOD_OF.items():
        if (relaxed := getattr(check, role)) is None:
            continue
        try:
            results[role] = watched_optimum(system, method, run, relaxed, only=True).solution
        except SolveError as error:
            verdict = "inconclusive"
            reasons.append(f"The {role} method gave no schedule. {error}")
            continue
        replays[role] = replay(problem, results[role])
        if not replays[role].passed:
            verdict = "disagree"
            reasons.append(f"On plain numbers, {replays[role].failures[0]} in the {role} result.")
    found = [results[role] for role in replays if replays[role].passed]
    best = min(found, key=lambda solution: system.sign * solution.objective, default=None)
    reason = " ".join(reasons)
    return replace(check, verdict=verdict, reason=reason, best=best, replays=replays, **results)
