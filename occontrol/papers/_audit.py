"""Judge a control profile that was computed elsewhere."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from occontrol.analysis._baseline import MEMORY, WITHOUT_MEMORY
from occontrol.backend._calls import Array
from occontrol.discretisation._simulate import simulate
from occontrol.methods._run import Run
from occontrol.problem._errors import SolveError
from occontrol.problem._problem import Problem, as_problem
from occontrol.problem._solution import Solution
from occontrol.solving._solve import solve
from occontrol.tracing._features import Feature, features_of, require_supported
from occontrol.tracing._system import System
from occontrol.tracing._trace import Trace
from occontrol.verdict._challenge import challenge
from occontrol.verdict._recheck import is_one_phase, require_own
from occontrol.verdict._replay import Replay, limits_of, replay

from ._auditor import Audit as Audit
from ._auditor import Violation
from ._auditors import BySimulation, ByThePrinciple
from ._profile import (
    checked_tolerance,
    read_profile,
)

# A profile has curves only, and so no values for these.
_CHOSEN_APART = (Feature.FREE_PARAMETER, Feature.FREE_INITIAL, Feature.FREE_EVENT)
# On plain floats a rough profile takes a millisecond a row, so a longer one is replayed in outline.
_MOST_REPLAYED_ROWS, _OUTLINE_ROWS = 10_000, 1000


def audit(
    problem: Problem,
    profile: Any,
    *,
    tolerance: float = 0.02,
    interpolation: str | None = None,
    optimum: Solution | None = None,
    progress: Callable[[str], None] | None = None,
) -> Audit:
    """Simulate a profile, and say whether it is feasible and optimal.

    The problem is solved again from the profile, and small changes and simple controls are tried
    before a profile is called optimal. For one phase of ordinary equations the audit also says
    where the minimum principle is broken.

    Parameters
    ----------
    problem : Problem
        An instance or a class.
    profile : path, Solution or dict
        The controls, as in `{"t": ..., "u": ...}`. Its last time ends a free horizon.
    tolerance : float
        The error of reading a value, as a share of the control's range (or of twice the highest
        control, if less). Times may be off by half that share of the horizon. It is never taken
        below 0.003, the accuracy of a solved control.
    interpolation : {"linear", "step"}, optional
        By default held controls step and the others are linear.
    optimum : Solution, optional
        A solution of the problem, to save solving it again. It is replaced if the audit finds
        a better one.
    progress : callable, optional
        Given a line of text at each step.

    Returns
    -------
    Audit

    Raises
    ------
    SolveError
        If there is no optimum, or if it or the simulation fails the check on plain floats.
    """
    problem = as_problem(problem)
    trace = Trace(problem, memory=True)
    supported = (f for f in (*WITHOUT_MEMORY, *MEMORY) if f not in _CHOSEN_APART)
    require_supported(trace, "audit", *supported, remedy="Fix them at the profile's own values.")
    tolerance = checked_tolerance(tolerance)
    given = read_profile(problem, profile, interpolation, tolerance)
    if optimum is None:
        optimum = solve(problem, progress=progress)
    require_own(problem, optimum, "optimum")
    arguments = given, optimum, tolerance, Run(progress=progress)
    plain = set(features_of(trace)) <= {Feature.INITIAL_STATE, Feature.HORIZON, Feature.INITIAL}

    def judge(better: Solution | None = None) -> Audit:
        with np.errstate(all="ignore"):
            if plain and is_one_phase(system := System(problem)):
                found = ByThePrinciple(system, *arguments).result(better)
            else:
                found = BySimulation(trace, *arguments).result(better)
        return _with_replays(trace, found)

    found = judge()
    if found.verdict != "optimal":
        return found
    # Small changes cannot reach another basin, and a solution given as optimum= may be in any.
    better = challenge(problem, found.optimum, found.replays["optimum"]).better
    return found if better is None else judge(better)


def _with_replays(trace: Trace, found: Audit) -> Audit:
    """There is no verdict if the class itself, on plain floats, gives other numbers."""
    if found.optimum.method == "simulation":
        replays = {"optimum": _replayed(trace, found.optimum, [])}
    else:
        replays = {"optimum": replay(trace.problem, found.optimum)}
    if found.simulation is not None:
        replays["profile"] = _replayed(trace, found.simulation, found.violations)
    for role, result in replays.items():
        if not result.passed:
            raise SolveError(
                f"The audit has no verdict, since what was computed for the {role} is not what "
                f"{found.problem} states: on plain numbers, {'; '.join(result.failures)}."
            )
    return replace(found, replays=replays, warnings=found.warnings + limits_of(replays.values()))


def _replayed(trace: Trace, simulation: Solution, violations: list[Violation]) -> Replay:
    if len(simulation.t) <= _MOST_REPLAYED_ROWS or trace.discrete:
        return replay(trace.problem, simulation, {violation.name for violation in violations})
    limit = f"the profile's {len(simulation.t):,} rows are too many to replay"
    try:
        outline = simulate(trace.problem, _outline(simulation))
    except SolveError:
        return Replay(limits=[limit])
    found = replay(trace.problem, outline, {one.name for one in (*trace.path, *trace.terminal)})
    limit += ", so the equations and costs were checked under a moving average of it"
    return Replay(pieces=found.pieces, failures=found.failures, limits=[*found.limits, limit])


def _outline(simulation: Solution) -> dict[str, Array]:
    """The controls' means around evenly spaced times, which drive the states much as they do."""
    t = simulation.t
    times = np.linspace(t[0], t[-1], _OUTLINE_ROWS)
    edges = np.concatenate([t[:1], (times[:-1] + times[1:]) / 2, t[-1:]])
    means = {}
    for name, u in simulation.controls.items():
        amounts = np.append(0, np.cumsum(np.diff(t) * (u[:-1] + u[1:]) / 2))
        means[name] = (np.diff(np.interp(edges, t, amounts)) / np.diff(edges)).clip(
            u.min(), u.max()
        )
    return {"t": times, **means}
