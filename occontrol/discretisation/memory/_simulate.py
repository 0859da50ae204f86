"""Integrate delayed or fractional equations under given controls, on a mesh that adapts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._given import Given, resolved_times
from occontrol.problem._errors import InputError, ModelError, SolveError
from occontrol.problem._solution import Solution
from occontrol.tracing._memory import MemorySystem
from occontrol.tracing._table import JUMP_WIDTH

from ._equations import Equations, Iterate
from ._grid import Grid
from ._mesh import first_mesh, halved, lags_of, most_intervals, refined
from ._sizes import cost_size, state_sizes
from ._table import Table, curves, rates_at, states_at

# Two meshes may differ by this much, or by the second if no finer one fits. The finer is kept.
_ACCURACY, _PASSABLE = 1e-6, 1e-4
_SAMPLES = 400  # of a control that is given as a function, before bisection
# Near the limit of size, a mesh is not tried unless it is this many times finer than the last.
_WORTHWHILE = 1.1
_MOST_ROUNDS, _MOST_PARTS = 25, 6
# A failure that persists on an interval of this share of the horizon is the equations' own.
_SHORTEST_FAILURE = 1e-6
# A state that starts at zero is judged against at least this share of its peak.
_FROM_ZERO = 1e-3
# A control changes abruptly if it covers this share of its size within this share of the horizon.
_STEP, _ABRUPT = 1e-2, 1e-6
_COVERED = 1e-9  # given times that miss an end of the horizon by this share still cover it


class Schedule(NamedTuple):
    """All the controls, linear between the scaled times `s`."""

    s: Array
    u: Array

    def at(self, s: Array) -> Array:
        columns = [np.interp(s, self.s, column) for column in self.u.T]
        return np.column_stack([np.empty((len(s), 0)), *columns])

    def on(self, grid: Grid) -> Array:
        own = Grid(self.s)
        return grid.projection(own) @ self.at(own.s)

    def jumps(self) -> Array:
        large = np.abs(np.diff(self.u, axis=0)) > _STEP * np.abs(self.u).max(axis=0, initial=0)
        return self.s[1:][large.any(axis=1) & (np.diff(self.s) < _ABRUPT)]


class Simulation(NamedTuple):
    """The states are NaN from where the equations have no solution, and `error` is then NaN."""

    coarse: Iterate
    fine: Iterate
    error: float
    schedule: Schedule

    def solution(self) -> Solution:
        """On the table's rows and the schedule's, so that the controls are as they were given."""
        found, given, own = self.fine, self.schedule.s, Table(self.fine).s
        system, grid = found.equations.system, found.equations.grid
        after = np.searchsorted(given, own).clip(1, len(given) - 1)
        clear = np.minimum(given[after] - own, own - given[after - 1]) > 2 * JUMP_WIDTH
        s = np.union1d(given, own[clear])
        k = np.searchsorted(grid.edges[1:-1], s, side="right")
        r, u = (s - grid.edges[k]) / grid.h[k], self.schedule.at(s)
        for j, (opens, closes) in enumerate(system.windows):
            u[(s < opens) | (s >= closes), j] = system.off[j]
        fields = curves(found, s, states_at(found, k, r), u, rates_at(found, k, r))
        return Solution(
            method="simulation",
            objective=system.sign * found.objective,
            error_estimate=self.error,
            **fields,
        )


def resolved(
    system: MemorySystem,
    edges: Array,
    schedule: Schedule,
    accuracy: float,
    check: Callable[[], None] = lambda: None,
) -> Simulation:
    """Refine the mesh until halving it changes no state, nor the objective, by `accuracy`."""
    for _ in range(_MOST_ROUNDS):
        check()
        coarse = fine = forward(Equations(system, edges), schedule)
        if np.isfinite(coarse.outputs).all():
            fine = forward(Equations(system, halved(system, edges)), schedule, coarse)
        if np.isfinite(fine.outputs).all():
            error, parts = _compared(coarse, fine, accuracy)
        else:
            k = np.searchsorted(edges, failure_time(fine)) - 1
            wide = np.diff(edges)[k] > _SHORTEST_FAILURE
            error, parts = np.nan, 1 + wide * _MOST_PARTS * (np.arange(len(edges) - 1) == k)
        edges = refined(system, edges, parts)
        if len(edges) - 1 <= len(parts) * (
            _WORTHWHILE if 3 * len(parts) > most_intervals(system) else 1
        ):
            break
    return Simulation(coarse, fine, float(error), schedule)


def forward(equations: Equations, schedule: Schedule, near: Iterate | None = None) -> Iterate:
    z = equations.unknowns(equations.system.x0, schedule.on(equations.grid))
    if near is not None:
        z[equations.states] = near.moved_to(equations).z[equations.states]
        z = equations.forward(z, warm=True)
    if near is None or not np.isfinite(z).all():
        z = equations.forward(z)
    return Iterate.without_multipliers(equations, z)


def failure_time(iterate: Iterate) -> float:
    """The first scaled time at which something is not finite."""
    failed = ~np.isfinite(np.hstack([iterate.x, iterate.at_points(iterate.outputs)])).all(axis=1)
    return float(iterate.equations.s[failed.argmax() if failed.any() else -1])


def _compared(coarse: Iterate, fine: Iterate, accuracy: float) -> tuple[float, Array]:
    """The difference of two simulations, and the parts that each coarse interval needs."""
    system, grid, own = coarse.equations.system, coarse.equations.grid, fine.equations.grid
    sizes, cost = state_sizes(fine), cost_size(fine) or 1.0
    ends = np.arange(grid.count), np.searchsorted(own.edges, grid.edges[1:]) - 1
    first, second = (
        states_at(one, k, np.ones(len(k))) for one, k in zip((coarse, fine), ends, strict=True)
    )
    if system.kernel.instant:  # x then follows each kink of a control, which no mesh need resolve
        first, second = (
            grid.means(x) * grid.h[:, None] for x in (coarse.x, grid.projection(own) @ fine.x)
        )
        first, second = first.cumsum(axis=0), second.cumsum(axis=0)
    error = max(
        (np.abs(first - second) / sizes).max(), abs(coarse.objective - fine.objective) / cost
    )
    if error <= accuracy:
        return error, np.ones(grid.count)
    so_far = np.maximum.accumulate(np.abs(fine.x), axis=0) + _FROM_ZERO * sizes * (system.x0 == 0)
    costs = fine.at_points(fine.outputs)[:, system.n] * system.span / cost
    values = np.column_stack([fine.x, costs])
    detail = np.abs(values - own.projection(grid) @ (grid.projection(own) @ values))
    detail[:, :-1] /= np.maximum(so_far, np.abs(system.x0))
    local = np.maximum.reduceat(own.means(detail).max(axis=1), np.append(0, ends[1][:-1] + 1))
    # What the mesh cannot show falls as h³, and the error that this causes as h⁵.
    allowed = local.max() / 2 * (accuracy / error) ** (3 / 5)
    return error, np.minimum((local / allowed) ** (1 / 3), _MOST_PARTS)


def schedule_of(system: MemorySystem, given: Given, otherwise: Array) -> Schedule:
    """What a user gave, with `otherwise` for the controls left out."""
    laws = [
        given.law(name, value, system.t0, system.span)
        for name, value in zip(system.trace.controls, otherwise, strict=True)
    ]

    def sample(s: Array) -> Array:
        return np.column_stack([np.empty((len(s), 0)), *(law(s) for law in laws)])

    knots = given.knots(system.t0, system.span)
    s = np.union1d([0.0, 1.0], [] if knots is None else knots.clip(0, 1))
    if any(map(callable, given.values.values())):
        s = resolved_times(np.union1d(s, np.linspace(0, 1, _SAMPLES + 1)), sample)
    return Schedule(s, sample(s))


def check_start(system: MemorySystem, controls: Array) -> None:
    """Raise unless the equations can be evaluated at the start for some row of `controls`."""
    y = np.array([system.first_arguments(u) for u in controls])
    names = [f"the equation for {name}" for name in system.state_names]
    names += [f"integral {k + 1}" for k in range(system.n - len(names))]
    names += ["running_cost", *(f"constraint {c.name!r}" for c in system.trace.path)]
    for row in np.flatnonzero(~np.isfinite(system.outputs(y, np.zeros(len(y)))).any(axis=0)):
        raise ModelError(
            f"The value of {names[row]} is not finite at the start, t = {system.t0:g}. Look for a "
            "division by zero, or a root or logarithm outside its domain, there or in the history."
        )


def simulated_with_memory(system: MemorySystem, given: Given) -> Simulation:
    """`system` leaves every control to be given."""
    knots = given.knots(system.t0, system.span)
    if (
        given.times is not None
        and knots is not None
        and (knots[0] > _COVERED or knots[-1] < 1 - _COVERED)
    ):
        raise InputError(
            f"The controls cover t = {given.times[0]:g} to {given.times[-1]:g}, but the horizon "
            f"runs from {system.t0:g} to {system.t0 + system.span:g}."
        )
    schedule = schedule_of(system, given, system.off)
    jumps = np.add.outer(schedule.jumps(), np.append(0, lags_of(system))).ravel()
    with np.errstate(all="ignore"):
        check_start(system, schedule.u[:1])
        edges = first_mesh(system, jumps[: most_intervals(system) // 4])
        run = resolved(system, edges, schedule, _ACCURACY)
    found, error = run.fine, run.error
    if np.isnan(error):
        raise SolveError(
            "Under these controls the solution blows up or becomes undefined near "
            f"t = {system.time(failure_time(found)):.6g}."
        )
    if error > _PASSABLE:
        raise SolveError(
            f"The simulation of {system.title} still has a relative error of {error:.1e} on "
            f"{found.equations.grid.count} intervals. Shorten the horizon, or smooth the controls."
        )
    return run
