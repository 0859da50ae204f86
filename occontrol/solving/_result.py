"""Turn a trajectory into a Solution, in the user's own terms."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._mesh import split
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._screen import Sample
from occontrol.optimality._arcs import Structure
from occontrol.optimality._hamiltonian import terms
from occontrol.optimality._residuals import Residuals
from occontrol.optimality._survey import Survey
from occontrol.problem._notices import Notice, Topic
from occontrol.problem._solution import Arc, Solution, Step
from occontrol.tracing._diagnose import horizon_warnings
from occontrol.tracing._present import presented, untied
from occontrol.tracing._system import System
from occontrol.tracing._table import JUMP_WIDTH, curves, off_the_jumps

_POINTS = 400
_VISIBLE = 1e-3  # a change of a state, relative to its peak
_OVERSHOOT = 1e-5  # of a state's cubic between rows, relative to its peak, from a fast mode's rate
_ACTIVE = 1e-4  # the slack, relative to its size, within which a constraint keeps its multiplier
_ROUNDING = 1e-6  # relative, of a count of rows


class Optimum(NamedTuple):
    """A verified solution, with the solver's form of it before and after tidying for print.

    `others` has the other local optima that the search met, best first. They may be rough.
    `samples` has the best of the controls that it only simulated.
    """

    solution: Solution
    trajectory: Trajectory
    shown: Trajectory
    survey: Survey
    others: tuple[Trajectory, ...] = ()
    samples: tuple[Sample, ...] = ()

    def amended(self, *warnings: str, **fields: Any) -> "Optimum":
        """The same with more warnings, and other values for some of the solution's fields."""
        solution = replace(self.solution, warnings=[*self.solution.warnings, *warnings], **fields)
        return self._replace(solution=solution)


def optimum_of(
    found: Residuals, structure: Structure, shown: Trajectory, method: str, dense: bool
) -> Optimum:
    solution = solution_of(found, structure, shown, method, dense)
    return Optimum(solution, found.trajectory, shown, found.survey)


def route_of(trajectory: Trajectory, method: str, ending: str = "") -> list[Step]:
    """Its steps. One that gives no reason for going on handed its point to the next optimiser."""
    steps = trajectory.route
    reasons = [*(f"a start for {step.optimiser}" for step in steps[1:]), ending]
    return [
        step._replace(method=method, reason=reason if step is steps[-1] else step.reason or reason)
        for step, reason in zip(steps, reasons, strict=False)
    ]


def solution_of(
    found: Residuals, structure: Structure, shown: Trajectory, method: str, dense: bool
) -> Solution:
    system, trajectory, sign = found.system, found.trajectory, found.system.sign
    k, r = _rows(system, trajectory, shown.u, dense)
    s = trajectory.s[k] + r * trajectory.h[k]
    s[:-1][(r == 1)[:-1]] -= JUMP_WIDTH
    x, _, costate, density = found.curves.sample(k, r)
    u = shown.u[k, 0] + r[:, None] * (shown.u[k, 1] - shown.u[k, 0])
    # Between two sides of a node the costate takes its mean, which smooths the small point
    # masses that stand for a state constraint's multiplier.
    sides = found.curves.costate
    jumps = np.pad((sides[:-1, 1] - sides[1:, 0]) / 2, ((1, 1), (0, 0)))
    costate += (1 - r)[:, None] * jumps[k] - r[:, None] * jumps[k + 1]
    at = terms(system, x, u, off_the_jumps(s), costate, density)
    pace = np.maximum(system.pace(off_the_jumps(s), u), np.finfo(float).tiny ** 0.5)
    if (maps := found.curves.maps[k]).any():  # H is taken at a map's frozen values; rows are not
        side = k[maps], r[maps].astype(int)
        x[maps], costate[maps] = found.curves.x[side], found.curves.costate[side]
    switching = dict(zip(system.control_names, sign * at.du.T / pace, strict=False))
    for name in system.form.limited:
        state = len(system.state_names) + system.hidden_names.index(name)
        switching[name] = sign * at.dx[:, state] / pace
    density = np.where(system.path_equality, density, np.maximum(density, 0))
    widths = (trajectory.h + np.append(trajectory.h[1:], 0)) / 2
    for row in np.flatnonzero(~system.mixed):
        density[:, row] = np.interp(s, trajectory.s[1:], found.curves.masses[:, row] / widths)
    if system.trace.discrete:
        costate[1:], density = sides[:, 1], _by_step(found) * pace[:, None]
    fields = curves(system, s, x, u)
    if found.survey.stiff:
        # The equation of a fast state turns the least error into a wild rate.
        for name, calm in zip(
            system.state_names, found.curves.state_rate(k, r).T / pace, strict=False
        ):
            overshoot = np.abs(fields["rates"][name] - calm)[1:] * np.diff(fields["t"])
            if overshoot.max() > _OVERSHOOT * np.abs(fields["states"][name]).max():
                fields["rates"][name] = calm
    fields["warnings"] += _structure_warnings(system, structure, trajectory)
    path_names, end_names = system.path_names, system.end_names
    multipliers = np.append(
        trajectory.path_multipliers.sum(axis=(0, 1)), trajectory.end_multipliers
    )
    # The barrier leaves a trace of a price on constraints that are not active.
    slack = -np.append(found.curves.at_ends.g.max(axis=(0, 1)), found.end_excess)
    active = np.append(system.path_equality, system.end_equality) | (
        slack < _ACTIVE * np.append(found.sizes.path, found.sizes.end)
    )
    multipliers, density = np.where(active, multipliers, 0.0), density * active[: system.ng]
    solution = Solution(
        method=method,
        objective=float(sign * found.objective),
        costates=dict(zip(system.state_names, sign * costate.T, strict=False)),
        switching=switching,
        hamiltonian=sign * at.value / pace,
        arcs={
            name: [Arc(a.kind, *(float(system.time(e, u)) for e in a[1:])) for a in arcs]
            for name, arcs in structure.arcs.items()
        },
        multipliers=dict(zip(path_names + end_names, multipliers.tolist(), strict=True)),
        multiplier_densities=dict(zip(path_names, density.T / pace, strict=True)),
        residuals=found.summary(),
        error_estimate=found.error,
        objective_scale=found.sizes.objective,
        intervals=trajectory.count,
        history=[step._replace(objective=sign * step.objective) for step in trajectory.history],
        route=route_of(trajectory, method),
        **fields,
    )
    return presented(system, untied(system, solution, x, u, s, costate, density), s, u)


def bare_solution(system: System, trajectory: Trajectory, method: str) -> Solution:
    """An unfinished iterate, with no claim about its quality."""
    u = np.vstack([trajectory.u[:, 0], trajectory.u[-1:, 1]])
    fields = curves(system, trajectory.s, trajectory.x, u)
    fields["warnings"].insert(
        0, Notice("This is an unfinished iterate, not a solution.", Topic.UNFINISHED)
    )
    solution = Solution(
        method=method,
        objective=system.sign * trajectory.objective(system),
        intervals=trajectory.count,
        history=[
            step._replace(objective=system.sign * step.objective) for step in trajectory.history
        ],
        route=route_of(trajectory, method),
        **fields,
    )
    return presented(system, solution, trajectory.s, u)


def _by_step(found: Residuals) -> Array:
    """Path multipliers in discrete time, each at the time at which its constraint is stated."""
    masses, none = found.curves.masses, np.zeros((1, found.system.ng))
    # A constraint on a control is carried to the end of its step, and imposed there.
    carried = np.isin(found.system.path_names, found.system.form.carried)
    return np.where(carried, np.vstack([masses, none]), np.vstack([none, masses]))


def _rows(system: System, trajectory: Trajectory, u: Array, dense: bool) -> tuple[Array, Array]:
    """The interval and the fraction of each row; a jump has a row on either side."""
    parts = (
        np.ceil(trajectory.h * _POINTS - _ROUNDING).astype(int)
        if dense
        else np.ones(trajectory.count, int)
    )
    parts = np.where(system.timeline.is_map(trajectory.s), 1, np.maximum(parts, 1))
    k = np.repeat(np.arange(trajectory.count), parts)
    r = (split(trajectory.s, parts)[:-1] - trajectory.s[k]) / trajectory.h[k]
    jumps = (u[1:, 0] != u[:-1, 1]).any(axis=1) | np.isin(trajectory.s[1:-1], system.timeline.edges)
    closing = np.append(np.flatnonzero(jumps & (not system.trace.discrete)), trajectory.count - 1)
    places = np.cumsum(parts)[closing]
    return np.insert(k, places, closing), np.insert(r, places, 1.0)


def _structure_warnings(system: System, structure: Structure, trajectory: Trajectory) -> list[str]:
    warnings: list[str] = [
        Notice(
            f"Control {name} is chattering near t = {system.time(s, trajectory.u):.4g}: the exact "
            "optimum switches infinitely often there, so the switches shown are only those that "
            "the grid resolves. A small quadratic cost on the control removes this.",
            Topic.CHATTERING,
        )
        for name, s in structure.chattering.items()
        if name not in system.form.limited
    ]
    if system.trace.running_cost.is_zero() and system.trace.terminal_cost.is_zero():
        warnings.append(
            "The problem has no running_cost or terminal_cost, so any feasible control is optimal."
        )
    vanished = system.instant(trajectory.s, trajectory.u) & ~system.timeline.is_map(trajectory.s)
    moved = np.abs(np.diff(trajectory.x, axis=0)[vanished].sum(axis=0))
    if (moved > _VISIBLE * np.abs(trajectory.x).max(axis=0)).any():
        text = (
            "A phase has shrunk to nothing, yet the states change in it: an unbounded control "
            "acts there as an impulse. Bound it, or declare it with at=."
        )
        warnings.append(Notice(text, Topic.IMPULSE))
    if system.free_horizon:
        warnings += horizon_warnings(system, system.duration(trajectory.u))
    return warnings
