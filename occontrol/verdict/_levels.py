"""The verdict on controls with `levels`, of which only the relaxation can be cross-checked."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from occontrol.methods._run import Run
from occontrol.problem._errors import SolveError
from occontrol.problem._problem import Problem
from occontrol.problem._solution import Solution
from occontrol.solving._driver import watched_optimum
from occontrol.solving._levels import relaxation
from occontrol.tracing._system import System

from ._beaten import with_challenge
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
    """The check of the relaxation, with each method's result rounded, replayed and challenged."""
    run = Run(**options, began=time.monotonic())
    half = run.time_limit and run.time_limit / 2
    relaxed = cross_check(relaxation(problem), **options | {"time_limit": half})
    round_all = partial(_with_schedules, relaxed, System(problem), run)
    return with_challenge(round_all(), problem, run, lambda _, better: round_all(better))


def _with_schedules(
    relaxed: "CrossCheck", system: System, run: Run, better: Solution | None = None
) -> "CrossCheck":
    """Put each method's schedule in place of its relaxed result. `better` is a start for both."""
    verdict = relaxed.verdict
    reasons = [relaxed.reason, _ONLY]
    results: dict[str, Any] = dict.fromkeys(METHOD_OF)
    replays = {}
    for role, method in METHOD_OF.items():
        own: Solution | None = getattr(relaxed, role)
        if own is None:
            continue
        starts: list[Solution | None] = [better or own]
        if better is None and (relaxed.seeded or len(own.optima) > 1):
            starts.append(None)  # a worse relaxed optimum may round to a better schedule
        try:
            results[role] = _best_schedule(system, method, run, starts)
        except SolveError as error:
            verdict = "inconclusive"
            reasons.append(f"The {role} method gave no schedule. {error}")
            continue
        replays[role] = replay(system.problem, results[role])
        if not replays[role].passed:
            verdict = "disagree"
            reasons.append(f"On plain numbers, {replays[role].failures[0]} in the {role} result.")
    found = [results[role] for role in replays if replays[role].passed]
    best = min(found, key=lambda solution: system.sign * solution.objective, default=None)
    return replace(
        relaxed,
        verdict=verdict,
        reason=" ".join(reasons),
        best=best,
        replays=replays,
        challenge=None,
        **results,
    )


def _best_schedule(
    system: System, method: str, run: Run, starts: list[Solution | None]
) -> Solution:
    """Return the best schedule from these starts. None stands for the method's own."""
    schedules = []
    errors = []
    for start in starts:
        try:
            optimum = watched_optimum(system, method, run, start, only=start is not None)
            schedules.append(optimum.solution)
        except SolveError as error:
            errors.append(error)
    if not schedules:
        raise errors[0]
    return min(schedules, key=lambda solution: system.sign * solution.objective)
