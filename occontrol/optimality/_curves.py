"""A discrete trajectory as continuous curves: cubic states and costates, linear controls."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._trajectory import ENDS, Trajectory
from occontrol.problem._solution import hermite, hermite_slope
from occontrol.tracing._system import System
from occontrol.tracing._table import ends

from ._hamiltonian import terms
from ._sparse import Jacobians, SlowModes, sparse_jacobians
from ._survey import Survey

# A state that starts at zero is quiet if it stays below the first share of what the survey saw,
# and is then given the second as its size. For a converged trajectory, and for a rough one.
_QUIET = {False: (1e-6, 1e-4), True: (1e-2, 1e-2)}
# No control, travel of a state or rough objective is sized below this share of the survey's.
_LEAST_SHARE = 1e-2
# A state's travel and its value are never taken to be below these shares of its size.
_LEAST_TRAVEL, _LEAST_VALUE = 1e-6, 1e-14
# An objective below this share of its parts, or of the survey's largest, is what cancelling left.
_CANCELLED = 1e-3
# One below the first share of its running cost's terms is sized by the second.
_VANISHED, _OF_TERMS = 1e-4, 1e-2
_INSIDE = 1e-6  # the share of an interval by which its ends are moved in, to be off a jump


class Sizes(NamedTuple):
    """What errors are measured against, taken from the trajectory itself."""

    x: Array
    u: Array
    path: Array
    end: Array
    objective: float


def sizes_of(system: System, survey: Survey, trajectory: Trajectory, rough: bool = False) -> Sizes:
    """A `rough` guess may sit at zero in a control or the objective, which is no guide to size."""
    x = np.fmax(np.abs(trajectory.x).max(axis=0), np.abs(system.targets))
    # A state that starts at zero and never stirs is sized by what it could have become.
    below, share = _QUIET[rough]
    x = np.where(
        (system.x0 == 0) & (x <= below * survey.state_sizes), share * survey.state_sizes, x
    )
    used = np.maximum(
        2 * np.abs(trajectory.u).max(axis=(0, 1)), _LEAST_SHARE * survey.control_sizes
    )
    u = np.minimum(system.upper - system.lower, used)
    u = np.maximum(u, survey.control_sizes) if rough else u

    def reach(normals: Jacobians, nodes: Array, distance: Array, floors: Any = False) -> Array:
        """A constraint's size: how far its terms move, and no more than they are where it binds.

        A target of one case must not be judged against a peak of a million, nor a limit on a
        temperature in kelvin against 300.
        """
        travel = np.maximum(np.ptp(trajectory.x, axis=0), _LEAST_TRAVEL * x)
        travel = np.maximum(travel, survey.state_ranges * (1 if rough else _LEAST_SHARE))
        local = np.maximum(np.abs(trajectory.x[nodes]), _LEAST_VALUE * x)
        fine = survey.nonnegative & (system.x0 > 0) & ~np.reshape(floors, (-1, 1))
        states = np.minimum(np.where(fine, local, x), travel)
        moves = np.hstack([states, np.tile(u, (len(nodes), 1))])[normals.rows, normals.columns]
        parts = np.nan_to_num(np.abs(normals.values), posinf=0) * moves
        size = np.fmax(np.bincount(normals.rows, parts, len(nodes)), distance)
        return np.where(size > 0, size, 1.0)

    constraints = final = np.ones(0)
    if system.ng:
        point = ends(trajectory.x), trajectory.u, trajectory.times(ENDS)
        normals = sparse_jacobians(system, "path", *point)
        floors = _kept_floors(system, survey, normals, point)
        normals = replace(normals, values=trajectory.h @ np.abs(normals.values).mean(axis=1))
        (g,) = system.evaluate(system.path, *point)
        nearest = g[:, 1].argmax(axis=0) + 1
        constraints = reach(normals, nearest, np.abs(g).min(axis=(0, 1)), floors)
    payoff, excess = system.at_end(trajectory.x[-1], trajectory.u[-1, 1])
    if system.nh:
        normals = sparse_jacobians(system, "end", trajectory.x[-1], trajectory.u[-1, 1], 1.0)
        final = reach(normals, np.full(1 + system.nh, -1), np.append(0, np.abs(excess)))[1:]
    # An objective that is small only because large terms cancel is judged against those terms.
    gross = np.abs(trajectory.costs).sum() + abs(payoff)
    objective = max(
        abs(trajectory.costs.sum() + payoff), _CANCELLED * gross, survey.objective_floor
    )
    if objective < _CANCELLED * survey.largest_objective:
        cancelled = _cost_terms(system, trajectory)
        objective = max(objective, _OF_TERMS * cancelled * (objective < _VANISHED * cancelled))
    objective = max(objective, _LEAST_SHARE * survey.typical_objective * rough)
    return Sizes(x, u, constraints, final, float(objective))


def _kept_floors(system: System, survey: Survey, normals: Jacobians, point: Any) -> Array:
    """Constraints such as I >= 0 that the equations keep: no target, however near a state comes."""
    positive = np.pad(survey.nonnegative, (0, system.m))[normals.columns]
    eases = positive & (normals.values <= 0).all(axis=(0, 1))
    floors = np.bincount(normals.rows, ~eases, system.ng) == 0
    if floors.any():
        (at_zero,) = system.evaluate(system.path, 0 * point[0], *point[1:])
        floors &= (at_zero <= 0).all(axis=(0, 1))
    return floors


def _cost_terms(system: System, trajectory: Trajectory) -> float:
    """The size of the running cost's terms before they cancel."""
    x, u = trajectory.x[1:], trajectory.u[:, 1]
    at = terms(system, x, u, trajectory.times(ENDS)[:, 1], np.zeros(system.n), np.zeros(system.ng))
    return float(trajectory.h @ np.nansum(np.abs(np.hstack([at.dx * x, at.du * u])), axis=1))


class Curves:
    """Multipliers of constraints on a control become densities. Those of constraints on the
    state alone stay point masses, at which the costate jumps.
    """

    def __init__(self, system: System, survey: Survey, trajectory: Trajectory) -> None:
        self.system, self.survey, self.trajectory = system, survey, trajectory
        self.x, times = ends(trajectory.x), trajectory.times(ENDS)
        h = trajectory.h[:, None, None]
        self.masses = np.where(system.mixed, 0.0, trajectory.path_multipliers[:, 1])
        multipliers = np.where(system.mixed, trajectory.path_multipliers, 0.0)
        # The linear density that has these two moments; a constant one if there is one moment.
        sloping = (4 * multipliers - 2 * multipliers[:, ::-1]) / h
        self.density = np.where(survey.imposed[0], sloping, multipliers[:, 1:] / h)
        self.costate = ends(trajectory.y)
        # What the point masses add to the gradient in (x, u) at the end of each interval.
        self.mass_gradients = np.zeros((trajectory.count, system.n + system.m))
        if system.ng:
            point = trajectory.x[1:], trajectory.u[:, 1], times[:, 1]
            normals = sparse_jacobians(system, "path", *point)
            self.costate[:, 1] -= normals.weighted(multipliers[:, 1])[:, : system.n]
            self.mass_gradients = normals.weighted(self.masses)
            jumps = self.mass_gradients[:, : system.n]
            self.costate[1:, 0] = (self.costate[:, 1] - jumps)[:-1]
        self.at_ends = terms(system, self.x, trajectory.u, times, self.costate, self.density)
        self._state = self.x, h * self.at_ends.f
        self._costate = self.costate, -h * self.at_ends.dx
        self.maps = maps = system.timeline.is_map(trajectory.s)
        if maps.any():
            # A map's rate is taken at the state before it, and weighted by the costate after it.
            self._state = _frozen(*self._state, maps, 0)
            self._costate = _frozen(*self._costate, maps, 1)
        self.slow: SlowModes | None = None
        if survey.stiff:
            steps = self.steps()
            self.slow = SlowModes(
                replace(steps, values=np.nan_to_num(steps.values) * ~maps[:, None])
            )
            self._state = _calmed(*self._state, self.slow, adjoint=False)
            self._costate = _calmed(*self._costate, self.slow, adjoint=True)

    def steps(self) -> Jacobians:
        """Each interval's length times df/dx in its middle."""
        trajectory = self.trajectory
        middle = self.x.mean(axis=1), trajectory.u.mean(axis=1), trajectory.s[1:] - trajectory.h / 2
        jacobians = sparse_jacobians(self.system, "rhs", *middle).square(self.system.n)
        return replace(jacobians, values=trajectory.h[:, None] * jacobians.values)

    def sample(self, k: Array, r: Array) -> tuple[Array, Array, Array, Array]:
        """x, u, λ and μ a fraction `r` of the way through intervals `k`."""
        r = r[..., None]
        x, costate = (hermite(r, *_ends_of(pair, k)) for pair in (self._state, self._costate))
        u, density = (a[k, 0] + r * (a[k, 1] - a[k, 0]) for a in (self.trajectory.u, self.density))
        return x, u, costate, density

    def state_rate(self, k: Array, r: Array) -> Array:
        rise = hermite_slope(r[..., None], *_ends_of(self._state, k))
        if self.maps.any():
            rise = np.where(self.maps[k, None], self.x[k, 1] - self.x[k, 0], rise)
        return rise / self.trajectory.h[k][..., None]

    def on(self, s: Array) -> Trajectory:
        """The same trajectory on another mesh, as a warm start."""
        old = self.trajectory
        inside = ends(s) + _INSIDE * np.diff(s)[:, None] * [1, -1]
        k = np.clip(np.searchsorted(old.s, inside) - 1, 0, old.count - 1)
        x, u, costate, density = self.sample(k, np.clip((ends(s) - old.s[k]) / old.h[k], 0, 1))
        u = np.where(self.survey.sloped, u, u.mean(axis=1, keepdims=True))
        x = np.vstack([x[:, 0], old.x[-1:]])
        # Cubics overshoot where the mesh was too coarse for a fast decay.
        straight = np.column_stack([np.interp(s, old.s, column) for column in old.x.T])
        x = np.where(self.survey.nonnegative & ~(x > 0), straight, x)
        h = np.diff(s)
        weights = np.where(self.survey.imposed[0], 0.5, [[0.0], [1.0]]) * h[:, None, None]
        multipliers = weights * np.where(self.system.path_equality, density, np.maximum(density, 0))
        total = np.vstack([np.zeros(self.system.ng), np.cumsum(self.masses, axis=0)])
        edges, new_edges = (np.append((a[:-1] + a[1:]) / 2, 1.0) for a in (old.s, s))
        for row in np.flatnonzero(~self.system.mixed):
            multipliers[:, 1, row] = np.diff(np.interp(new_edges, edges, total[:, row], left=0))
        return replace(
            old,
            s=s,
            x=x,
            u=u,
            costs=np.diff(np.interp(s, old.s, np.append(0, np.cumsum(old.costs)))),
            y=np.vstack([old.y[:1], costate[:, 1]]),
            path_multipliers=multipliers,
        )


def least_curvature(curves: Curves, sizes: Sizes) -> float:
    """The share of the objective that pins down the most weakly determined nonlinear control."""
    typical = np.median(curves.at_ends.duu[:, 0], axis=0) * sizes.u**2 / sizes.objective
    # A large constant in the objective makes every control matter little.
    typical = np.append(typical, _LEAST_SHARE * curves.survey.objective_spread / sizes.objective)
    return float(typical[typical > 0].min(initial=1.0))


def _frozen(values: Array, rises: Array, maps: Array, end: int) -> tuple[Array, Array]:
    maps = maps[:, None, None]
    return np.where(maps, values[:, end, None], values), np.where(maps, 0.0, rises)


def _calmed(values: Array, rises: Array, slow: SlowModes, adjoint: bool) -> tuple[Array, Array]:
    """A fast mode turns a tiny error into a huge rate, so it is interpolated linearly."""
    fast = rises - np.diff(values, axis=1)
    for _ in range(3):
        fast = fast - slow.of(fast, adjoint)
    return values, rises - fast


def _ends_of(pair: tuple[Array, Array], k: Array) -> tuple[Array, Array, Array, Array]:
    values, rises = pair
    return values[k, 0], values[k, 1], rises[k, 0], rises[k, 1]
