"""Integrate a problem's equations under controls that the user gives."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._applicability import HasMemory, UnsuitedSetting
from occontrol.problem._declarations import Control, Event, Free
from occontrol.problem._errors import InputError, SolveError
from occontrol.problem._problem import Problem, as_problem, changed, declared, free_values
from occontrol.problem._solution import Solution
from occontrol.tracing._diagnose import blow_up, check_start
from occontrol.tracing._memory import MemorySystem
from occontrol.tracing._present import presented
from occontrol.tracing._system import MARGIN, System, inner_times
from occontrol.tracing._table import JUMP_WIDTH, curves, ends, off_the_jumps

from ._doubling import integrate_resolved
from ._given import Given, resolved_times
from ._integrate import integrate

_POINTS = 400
_AROUND_A_PEAK = 200
_SAME = 1e-13  # fractions of the horizon that differ by rounding alone
_COVERED = 1e-9  # given times that miss an end of the horizon by this share still cover it
_CROWDED = 0.01  # an even row gives way to a required one within this share of their spacing
# With more rows than this, restarting CVODES at each is slow, and RK4 reaches this error in a pass.
_MANY_ROWS, _ACCURACY = 30_000, 1e-8


class Simulated(NamedTuple):
    """One row for each of the scaled times `s`. The objective is in the problem's own sense."""

    s: Array
    x: Array
    u: Array
    objective: float

    def solution(self, system: System) -> Solution:
        fields = curves(system, self.s, self.x, self.u)
        solution = Solution(method="simulation", objective=self.objective, **fields)
        return presented(system, solution, self.s, self.u)


def simulate(problem: Problem, controls: Mapping[str, Any] | Solution | None = None) -> Solution:
    """Integrate the equations adaptively under given controls, and evaluate the objective.

    Parameters
    ----------
    problem : Problem
        An instance, or the class itself.
    controls : dict or Solution, optional
        Maps each control's name to a number, a function of time, or an array on the times in the
        entry "t" (linear between them; repeat a time for a jump). An impulse control takes one
        value for each time of its event. A control that is left out is off. A free horizon ends
        at the last of the times, and other free values come from a Solution, or their `guess`.

    Returns
    -------
    Solution
        With states, controls and the objective, but no costates.

    Examples
    --------
    >>> import occontrol as oc
    >>> run = oc.simulate(oc.load("bryson_denham"), {"u": -2})
    >>> round(run.objective, 6)
    2.0
    """
    problem = as_problem(problem)
    given = Given(problem, {} if controls is None else controls, "controls")
    fixed = with_nothing_free(problem, controls if isinstance(controls, Solution) else None, given)
    try:
        system = System(fixed, free=tuple(declared(problem, Control)))
    except HasMemory:
        from .memory._simulate import simulated_with_memory

        return simulated_with_memory(MemorySystem(fixed, given=True), given).solution()
    return simulated(system, given).solution(system)


def with_nothing_free(problem: Problem, solution: Solution | None, given: Given) -> Problem:
    """The problem with each free value and time at a solution's, or else at its guess."""
    values: dict[str, Any] = {}
    chosen: dict[str, Any] = {}
    if solution is not None:
        chosen = {name: x[0] for name, x in solution.states.items()} | solution.parameters
        chosen |= solution.events
    for name, free in free_values(problem).items():
        values[name] = chosen.get(name, free.guess)
    for name, event in declared(problem, Event).items():
        if any(isinstance(time, Free) for time in event.times):
            times = [time.guess if isinstance(time, Free) else time for time in event.times]
            values[name] = chosen.get(name, None if None in times else times)
    for name in (name for name, value in values.items() if value is None):
        raise UnsuitedSetting(
            f"{name} is free, so a simulation has no value for it. Simulate a Solution, give it a "
            f"guess, or fix it: {type(problem).__name__}({name}=...)."
        )
    if isinstance(problem.horizon, Free):
        values["horizon"] = problem.horizon.guess if given.times is None else given.times[-1]
        if values["horizon"] is None:
            raise InputError(
                "The horizon is free, so a simulation has no end. Give the times as "
                f'controls["t"], or fix it: {type(problem).__name__}(horizon=...).'
            )
    return changed(problem, **values) if values else problem


def simulated(system: System, given: Given) -> Simulated:
    """Of a system in which nothing is free, and every control is left to be given."""
    laws = {
        j: given.law(name, control.off, system.t0, system.span)
        for j, (name, control) in enumerate(system.trace.controls.items())
        if control.at is None
    }

    def sample(fractions: Array) -> Array:
        u = np.zeros((len(fractions), system.m))
        for j, law in laws.items():
            u[:, j] = law(fractions)
        return u

    fractions = _grid(system, _covering(system, given))
    if any(map(callable, given.values.values())) and not system.trace.discrete:
        fractions = resolved_times(fractions, sample)
    found = _integrated(system, given, fractions, sample)
    for row, _ in system.peaks if not system.trace.discrete else ():  # it lies between two rows
        excess = system.path_excess(found.x, found.u, off_the_jumps(found.s))
        rows = np.clip(excess[:, row].argmax() + np.array([-1, 1]), 0, len(found.s) - 1)
        before, after = _fractions(system, found.s[rows])
        finer = np.union1d(fractions, np.linspace(before, after, _AROUND_A_PEAK)[1:-1])
        fractions = finer[np.diff(finer, prepend=-1.0) > _SAME]
    return _integrated(system, given, fractions, sample) if system.peaks else found


def _integrated(
    system: System, given: Given, fractions: Array, sample: Callable[[Array], Array]
) -> Simulated:
    s = fractions
    if len(system.timeline.maps) > 1 or system.trace.discrete:
        s = system.timeline.admissible(system.form.scaled(system.t0 + fractions * system.span))
        fractions = _fractions(system, s)
    u = sample(fractions)
    for j, (name, control) in enumerate(system.trace.controls.items()):
        if (periods := system.holds[j]) is not None and control.at is not None:
            values = given.impulses(name, control.off, len(periods))
            u[:, j] = values[np.searchsorted(periods, s, side="right") - 1]
    pairs = ends(u)
    pairs[system.timeline.is_map(s), 1] = pairs[system.timeline.is_map(s), 0]
    check_start(system, u[:1], derivatives=False)
    quick = integrate_resolved(system, s, pairs, _ACCURACY) if len(s) > _MANY_ROWS else None
    x, cost = quick or integrate(system, s, pairs)
    if not np.isfinite(x).all():
        raise SolveError(f"Under these controls {blow_up(system, s, x, pairs)}.")
    for row, j in system.peaks:
        inside = ends(s) + MARGIN * np.diff(s)[:, None] * [1, -1]
        u[:, j] = system.path_excess(ends(x), pairs, inside)[..., row].max()
    objective = system.sign * (cost[-1] + system.at_end(x[-1], u[-1])[0])
    if not np.isfinite(objective):
        raise SolveError(
            f"The objective is not finite at t = {system.t0 + system.span:g}. Check terminal_cost."
        )
    return Simulated(s, x, u, float(objective))


def _fractions(system: System, s: Array) -> Array:
    """Scaled times as fractions of the horizon."""
    t = system.time(s, np.zeros(system.m)) - system.t0
    return (t.round() if system.trace.discrete else t) / system.span


def _covering(system: System, given: Given) -> Array | None:
    knots, last = given.knots(system.t0, system.span), 1 - system.trace.discrete / system.span
    if (
        given.times is not None
        and knots is not None
        and (knots[0] > _COVERED or knots[-1] < last - _COVERED)
    ):
        raise InputError(
            f"The controls cover t = {given.times[0]:g} to {given.times[-1]:g}, but the horizon "
            f"runs from {system.t0:g} to {system.t0 + system.span:g}."
        )
    return knots


def _grid(system: System, knots: Array | None) -> Array:
    breakpoints, jumps = system.breakpoints, system.jumps
    if len(system.timeline.maps) > 1:
        breakpoints, jumps = _fractions(system, breakpoints), _fractions(system, jumps)
    required = [np.array([0.0, 1.0]), breakpoints, np.maximum(jumps - JUMP_WIDTH, 0)]
    if knots is not None:
        required.append(knots[(knots > _SAME) & (knots < 1 - _SAME)])
    s = np.unique(np.concatenate(required))
    s = s[np.diff(s, prepend=-1.0) > _SAME]
    even = inner_times(np.linspace(0, 1, _POINTS + 1))
    nearest = np.searchsorted(s, even)
    clear = np.minimum(s[nearest] - even, even - s[nearest - 1]) > _CROWDED / _POINTS
    return np.union1d(s, even[clear])
