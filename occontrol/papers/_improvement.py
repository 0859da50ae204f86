"""Look for a small admissible change that improves given controls, and confirm it by simulation.

At a saddle the first-order conditions hold, so the search needs second derivatives. It fits

    F(c) = F(0) + g·c + c·H c / 2

to the objective and to the constraints, by differences in the coefficients c of `Changes`, and
minimises that model in ever larger boxes. The model only proposes. A change counts when the
adaptive simulation finds it admissible and better, so finding none proves nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from occontrol.analysis._totals import Played, play
from occontrol.backend._calls import Array
from occontrol.problem._errors import OccontrolError
from occontrol.problem._solution import Solution
from occontrol.tracing._trace import Trace

from ._breaches import control_violations
from ._changes import Changes
from ._profile import FINEST_TOLERANCE, read_profile
from ._trials import Controls, simulator_near

_STEP = 0.05  # Of the differences, in the coefficients.
_RADII = (0.125, 0.25, 0.5, 1.0)  # Of the boxes. Each must do better than the one before.
_MOST_DIRECTIONS = 32  # The model costs half their square in simulations,
_MOST_ROWS = 2_000_000  # and all of those together take no more steps than this.
_FEWEST_DIRECTIONS = 4  # This many are modelled however long the simulations are.
_MOST_CONSTRAINTS = 300  # Rows of the constraints in the model.
_CORRECTIONS = 3  # Times that the model's constraints are shifted to meet the simulation's.
_SLACK = 1e-7  # By which a row may worsen, as a share of what the changes can do to it.
_MISSED = 1e-3  # A change is given up if it misses a row by this share of that, in a unit box.
_RANK = 1e-5  # Equalities are redundant below this share of the largest singular value.
_CONFIRMING_ROWS = 4000  # So that no peak of a constraint hides between two rows.
_PENALTY = 2  # A missed constraint is charged this multiple of its multiplier.


class Improvement(NamedTuple):
    simulation: Solution  # under the changed controls
    height: float  # the most that a control moved, as a share of its axis
    shift: float  # the most that a jump or the end moved, as a share of the horizon


class Search(NamedTuple):
    directions: int  # how many were tried
    improvement: Improvement | None


def search_small_changes(
    trace: Trace, changes: Changes, objective: float, margin: float, prices: Mapping[str, float]
) -> Search:
    """Try to beat `objective`, which is that of the unchanged controls, by more than `margin`.

    `prices` are the constraints' multipliers, at which any miss is charged.
    """
    count = len(changes.directions)
    if not count:
        return Search(0, None)
    try:
        outputs = _Outputs(trace, changes)
    except OccontrolError:
        return Search(0, None)
    if not np.isfinite(outputs.base).all():
        return Search(0, None)
    model = _fit_model(outputs, changes)
    if not model.directions.size:
        return Search(0, None)
    starts = model.first_points()
    least = 0.0
    for radius in _RADII:
        found = [_corrected_minimum(model, outputs, radius * x, radius) for x in starts]
        change, value = min(found, key=lambda pair: pair[1])
        if not value < least:
            break
        least = value
        starts = [change / radius]
        if least < -margin:
            coefficients = model.all_coefficients(change)
            controls = changes.apply(coefficients)
            better = _confirm(trace, changes, controls, objective, margin, prices)
            if better is not None:
                improvement = Improvement(better, *changes.measure(coefficients))
                return Search(len(model.directions), improvement)
    return Search(len(model.directions), None)


class _Outputs:
    """The objective and every row of every constraint, as a function of the coefficients.

    `owners` numbers the constraint that each row belongs to; the objective, in row 0, has 0.
    """

    def __init__(self, trace: Trace, changes: Changes) -> None:
        self.changes = changes
        self.count = len(changes.directions)
        unchanged = changes.apply(np.zeros(self.count))
        self.simulate = simulator_near(trace, unchanged, changes.apply(np.full(self.count, _STEP)))
        parts = self._parts(np.zeros(self.count))
        self.base = np.concatenate(parts)
        self.owners = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        equalities = [1 + k for k, c in enumerate((*trace.path, *trace.terminal)) if c.equality]
        self.equality = np.isin(self.owners, equalities)

    def change(self, coefficients: Array) -> Array:
        """F(c) - F(0), or NaN if the controls cannot be simulated."""
        try:
            return np.concatenate(self._parts(coefficients)) - self.base
        except OccontrolError:
            return np.full(len(self.base), np.nan)

    def _parts(self, coefficients: Array) -> list[Array]:
        controls = self.changes.apply(coefficients)
        trial = self.simulate(controls)
        parts = [np.array([trial.objective]), *trial.path.T, *trial.terminal[:, None]]
        return parts + self.changes.excess_of_limits(controls)


@dataclass(frozen=True, eq=False)
class _Model:
    """Quadratic functions of the coefficients of some directions. Row 0 is the objective.

    Each other row is a constraint's change, which may be at most `room` or must be zero.
    """

    count: int  # of all the directions
    directions: Array  # (n,) those in the model
    lower: Array  # (n,) the least coefficient: -1, or 0 for a one-sided direction
    rows: Array  # (r,) the rows of the outputs in the model
    scales: Array  # (r,) by which each is divided
    gradients: Array  # (r, n)
    hessians: Array  # (r, n, n)
    room: Array  # (r,)
    equality: Array  # (r,)

    def all_coefficients(self, c: Array) -> Array:
        coefficients = np.zeros(self.count)
        coefficients[self.directions] = c
        return coefficients

    def values(self, c: Array) -> Array:
        return (self.gradients + self.hessians @ c / 2) @ c

    def jacobian(self, c: Array) -> Array:
        return self.gradients + self.hessians @ c

    def first_points(self) -> list[Array]:
        """In the unit box: 0, and both ways along the least curvature of the Lagrangian.

        The multipliers are least-squares estimates, and the curvature is taken where the active
        constraints do not change to first order.
        """
        from scipy.linalg import null_space

        active = self.equality | (self.room <= _SLACK * 2)
        active[0] = False
        points = [np.zeros(len(self.directions))]
        both_ways = self.lower < 0
        for moving in (both_ways, np.ones_like(both_ways)):
            if not moving.any():
                continue
            normals = self.gradients[active][:, moving]
            multipliers = np.linalg.lstsq(normals.T, -self.gradients[0, moving], rcond=_RANK)[0]
            hessian = self.hessians[0] + np.tensordot(multipliers, self.hessians[active], 1)
            basis = null_space(normals, _RANK) if active.any() else np.eye(moving.sum())
            if basis.size:
                reduced = basis.T @ hessian[np.ix_(moving, moving)] @ basis
                point = np.zeros(len(moving))
                point[moving] = basis @ np.linalg.eigh(reduced)[1][:, 0]
                point /= np.abs(point).max()
                points += [np.maximum(point, self.lower), np.maximum(-point, self.lower)]
        return points

    def minimise(self, start: Array, radius: float, offsets: Array) -> Array:
        """A local minimum of row 0 in the box, with `offsets` added to the constraints."""
        from scipy.linalg import orth
        from scipy.optimize import Bounds, minimize

        inequality = ~self.equality
        inequality[0] = False
        constraints = []
        if inequality.any():
            room = self.room - offsets
            constraints.append(
                {
                    "type": "ineq",
                    "fun": lambda c: (room - self.values(c))[inequality],
                    "jac": lambda c: -self.jacobian(c)[inequality],
                }
            )
        if self.gradients[self.equality].any():
            # SLSQP needs independent equalities, and the rows of a path constraint are not.
            independent = orth(self.gradients[self.equality], _RANK).T
            constraints.append(
                {
                    "type": "eq",
                    "fun": lambda c: independent @ (self.values(c) + offsets)[self.equality],
                    "jac": lambda c: independent @ self.jacobian(c)[self.equality],
                }
            )
        gradient, hessian = self.gradients[0], self.hessians[0]
        bounds = Bounds(radius * self.lower, radius)
        found = minimize(
            lambda c: ((gradient + hessian @ c / 2) @ c, gradient + hessian @ c),
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"ftol": 1e-12},
        )
        return np.clip(np.nan_to_num(found.x), bounds.lb, bounds.ub)


def _fit_model(outputs: _Outputs, changes: Changes) -> _Model:
    """Interpolate at h e_i, 2h e_i and h (e_i + e_j), none of which has a negative coefficient."""
    steps = _STEP * np.eye(outputs.count)
    once = np.array([outputs.change(step) for step in steps])
    twice = np.array([outputs.change(2 * step) for step in steps])
    # If there are too many directions, those that raise the objective least are kept.
    affordable = max(int(np.sqrt(2 * _MOST_ROWS / len(changes.t))), _FEWEST_DIRECTIONS)
    order = np.argsort(twice[:, 0])
    finite = np.isfinite(once + twice).all(axis=1)
    kept = order[finite[order]][: min(affordable, _MOST_DIRECTIONS)]
    once, twice, steps = once[kept], twice[kept], steps[kept]
    gradients = (2 * once - twice / 2) / _STEP
    curvatures = (twice - 2 * once) / _STEP**2

    reach = (np.abs(gradients) + np.abs(curvatures) / 2).sum(axis=0)
    rows = _rows_within_reach(outputs, reach)
    hessians = np.zeros((len(rows), len(kept), len(kept)))
    hessians[:, np.arange(len(kept)), np.arange(len(kept))] = curvatures[:, rows].T
    for i, j in combinations(range(len(kept)), 2):
        mixed = (outputs.change(steps[i] + steps[j]) - once[i] - once[j])[rows] / _STEP**2
        hessians[:, i, j] = hessians[:, j, i] = np.where(np.isfinite(mixed), mixed, 0.0)

    largest = np.zeros(outputs.owners[-1] + 1)
    np.maximum.at(largest, outputs.owners, reach)
    scales = np.where(largest > 0, largest, 1.0)[outputs.owners[rows]]
    return _Model(
        count=outputs.count,
        directions=kept,
        lower=np.array([0.0 if changes.directions[k].one_sided else -1.0 for k in kept]),
        rows=rows,
        scales=scales,
        gradients=gradients[:, rows].T / scales[:, None],
        hessians=hessians / scales[:, None, None],
        room=np.maximum(-outputs.base[rows], 0) / scales + _SLACK,
        equality=outputs.equality[rows],
    )


def _rows_within_reach(outputs: _Outputs, reach: Array) -> Array:
    """Row 0, and an even sample of each constraint's rows that the changes could violate."""
    threatened = (reach > 0) & (outputs.equality | (outputs.base + reach > 0))
    threatened[0] = False
    owners = np.unique(outputs.owners[threatened])
    chosen = [np.array([0])]
    for owner in owners:
        rows = np.flatnonzero(threatened & (outputs.owners == owner))
        places = np.linspace(0, len(rows) - 1, max(_MOST_CONSTRAINTS // len(owners), 1))
        chosen += [rows[places.round().astype(int)], rows[[outputs.base[rows].argmax()]]]
    return np.unique(np.concatenate(chosen))


def _corrected_minimum(
    model: _Model, outputs: _Outputs, start: Array, radius: float
) -> tuple[Array, float]:
    """The model's minimum, and the change of the objective there in a quick simulation.

    The model's error in the constraints is added to them and it is minimised again, as in the
    second-order correction of sequential quadratic programming.
    """
    change = start
    offsets = np.zeros(len(model.rows))
    corrections = _CORRECTIONS if len(model.rows) > 1 else 0
    for _ in range(1 + corrections):
        change = model.minimise(change, radius, offsets)
        simulated = outputs.change(model.all_coefficients(change))[model.rows] / model.scales
        if not np.isfinite(simulated).all():
            return change, np.inf
        offsets = simulated - model.values(change)
    misses = np.where(model.equality, np.abs(simulated), simulated - model.room)[1:]
    if misses.max(initial=0) > _MISSED * radius:
        return change, np.inf
    return change, float(simulated[0] * model.scales[0])


def _confirm(
    trace: Trace,
    changes: Changes,
    controls: Controls,
    objective: float,
    margin: float,
    prices: Mapping[str, float],
) -> Solution | None:
    """The adaptive simulation of the controls, if they are admissible and better."""
    problem = trace.problem
    if trace.path and not trace.discrete:
        own = controls["t"]
        t = np.union1d(own, np.linspace(own[0], own[-1], _CONFIRMING_ROWS))
        controls = {name: np.interp(t, own, u) for name, u in controls.items()}
    try:
        profile = read_profile(problem, dict(controls), "linear", FINEST_TOLERANCE)
        played = play(problem, controls, lambda trace: {})
    except OccontrolError:
        return None
    if control_violations(changes.choices, profile, changes.axes, FINEST_TOLERANCE):
        return None
    if any(played.violations.values()):
        return None
    gain = (objective - played.solution.objective) * (-1 if problem.maximize else 1)
    return played.solution if gain - charge_for_misses(played, prices) > margin else None


def charge_for_misses(played: Played, prices: Mapping[str, float]) -> float:
    """An exact penalty: more than a control can gain, to first order, by missing constraints."""
    gains = (abs(prices.get(name, 0)) * max(one.miss, 0) for name, one in played.worst.items())
    return _PENALTY * sum(gains)
