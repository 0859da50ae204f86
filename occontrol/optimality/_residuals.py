"""How far continuous curves are from the Pontryagin conditions, interval by interval.

Nothing here knows which solver or scheme made the curves. The error in the objective is the
state equation's residual weighted by the costate, plus what minimising H pointwise would gain.
"""

from dataclasses import replace

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._trajectory import ENDS

from ._curves import Curves, sizes_of
from ._hamiltonian import newton_move, terms
from ._sparse import SlowModes, carried_along, sparse_jacobians
from ._valleys import Valleys

# How far a constraint may be violated, relative to its size, as a multiple of `tol`.
VIOLATION = 6
# A control that is high for less than this share of the horizon has a spike.
SUSTAINED = 0.01

# Of a control's typical size: below it, the solvers' distance from a bound would pass for a value.
_LEAST_SIZE = 1e-2
# A change of this share of a control's size within an interval is all but a jump.
NEAR_JUMP = 0.3
_OFF_BOUND = 1e-4  # the share of its size by which a control is clear of a bound
# A held control's gradient is valued over a move of this share of its size.
_HELD_MOVE = 1e-2
# A costate's errors count against at least this share of the objective per size of its state.
_LEAST_COSTATE = 1e-3
_NEGLIGIBLE_DEFECT = 1e-9  # below any tolerance, so that its decay need not be followed

GAUSS = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
_LEAST_DRIFT = 3  # times the largest defect, however fast errors decay


class Residuals:
    """Each array has one entry per interval and is relative to the size of its quantity."""

    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        self.system, self.survey, self.trajectory = curves.system, curves.survey, curves.trajectory
        system, trajectory = self.system, self.trajectory
        self.sizes = sizes = sizes_of(system, self.survey, trajectory)
        self.sustained = self._sustained_sizes()
        k, r = np.arange(trajectory.count)[:, None], GAUSS[None]
        self._x, self._u, self._costate, self._density = curves.sample(k, r)
        self._times = trajectory.times(GAUSS)
        self.middles = self._times[:, 1]
        self.inside = terms(system, self._x, self._u, self._times, self._costate, self._density)

        miss = self.inside.f - curves.state_rate(k, r)
        weighted = self.inside.cost + (self._costate * miss).sum(axis=-1)
        correction = self._integral(weighted) - trajectory.costs
        _, self.end_excess = system.at_end(trajectory.x[-1], trajectory.u[-1, 1])
        self.objective = trajectory.objective(system) + correction.sum()
        self.objective += trajectory.end_multipliers @ self.end_excess
        self.objective += (trajectory.path_multipliers * curves.at_ends.g).sum()
        self.integration = np.abs(correction) / sizes.objective

        self.defects = self._integral(miss)  # of each state, in its own units
        self.state, self.adjoint = self._relative_defects()
        self.violation, slack_cost = self._constraints()
        # How far below zero the curves put states that the equations keep from going there.
        lowest = np.minimum(self._x.min(axis=1), curves.x.min(axis=1)) / sizes.x
        self.undershoot = -lowest[:, self.survey.nonnegative].min(axis=1, initial=0)
        self.control, gain = self._minimum_principle()
        self.valleys = Valleys(curves, sizes)
        self.control = np.maximum(self.control, self.valleys.distance)
        self.control *= ~system.instant(trajectory.s, trajectory.u)
        self.gap = (np.maximum(gain, self.valleys.gain) + slack_cost) / sizes.objective
        self.held_gap = self._held_controls() / sizes.objective

    @property
    def error(self) -> float:
        """The estimated relative error of the objective."""
        # Where a target can only just be met, the slightest miss is worth a great deal.
        missed = (
            np.abs(self.trajectory.end_multipliers * self.end_excess).sum() / self.sizes.objective
        )
        return float(self.integration.sum() + self.gap.sum() + self.held_gap + missed)

    def summary(self) -> dict[str, float]:
        system, trajectory, sizes = self.system, self.trajectory, self.sizes
        missed = np.where(system.end_equality, np.abs(self.end_excess), self.end_excess)
        return {
            "state": float(self.state.sum()),
            "adjoint": float(self.adjoint.sum()),
            "transversality": self._transversality(),
            "minimum_principle": float(self.gap.sum() + self.held_gap),
            "control_law": float(self.control @ trajectory.h),
            "constraints": float(max(self.violation.max(), (missed / sizes.end).max(initial=0))),
        }

    def stretched_hamiltonian(self, s: Array) -> float:
        """The part of the Lagrangian that depends on the nodes' times, were they at `s`."""
        system, curves, moved = self.system, self.curves, replace(self.trajectory, s=s)
        at = terms(system, self._x, self._u, moved.times(GAUSS), self._costate, self._density)
        total = moved.h @ at.value @ WEIGHTS
        if system.ng:
            (g,) = system.evaluate(system.path, moved.x[1:], moved.u[:, 1], moved.times(ENDS)[:, 1])
            total += (curves.masses * g).sum()
        return float(total)

    def _sustained_sizes(self) -> Array:
        """The controls' sizes with their spikes averaged out, to tell values near a bound by."""
        s, h, u = self.trajectory.s, self.trajectory.h[:, None], self.trajectory.u
        totals = np.vstack([np.zeros(u.shape[-1]), np.cumsum(h * np.abs(u).mean(axis=1), axis=0)])
        most = [(np.interp(s + SUSTAINED, s, total) - total).max() for total in totals.T]
        least = _LEAST_SIZE * self.survey.control_sizes
        return np.minimum(self.sizes.u, np.maximum(2 * np.array(most) / SUSTAINED, least))

    def _integral(self, values: Array) -> Array:
        return (self.trajectory.h * (values.swapaxes(1, -1) @ WEIGHTS).T).T

    def _costate_sizes(self) -> Array:
        peaks = np.abs(self.curves.costate).max(axis=(0, 1))
        return np.maximum(peaks, _LEAST_COSTATE * self.sizes.objective / self.sizes.x)

    def _relative_defects(self) -> tuple[Array, Array]:
        costate, slow = self.curves.costate, self.curves.slow
        state = self.defects
        adjoint = self._integral(-self.inside.dx) - (costate[:, 1] - costate[:, 0])
        if slow is not None:
            state = self._lasting(state, slow, adjoint=False)
            adjoint = self._lasting(adjoint, slow, adjoint=True)
        local = (np.abs(state) / self.sizes.x).max(axis=1)
        if slow is None and local.sum() > _NEGLIGIBLE_DEFECT:
            local = local * min(
                1.0, max(self._drift(state), _LEAST_DRIFT * local.max()) / local.sum()
            )
        return local, (np.abs(adjoint) / self._costate_sizes()).max(axis=1)

    def _drift(self, defects: Array) -> float:
        """The largest error in a state once defects have been carried along, and have decayed."""
        errors = carried_along(self.system, self.curves.steps(), ~self.curves.maps, defects)
        drift = (np.abs(errors) / self.sizes.x).max()
        return np.inf if np.isnan(drift) else float(drift)

    def _lasting(self, defects: Array, slow: SlowModes, adjoint: bool) -> Array:
        """A defect in a fast mode does not add up: it counts only for its interval's length."""
        local = slow.of(defects[:, None], adjoint)
        lasting = slow.of(local, adjoint, times=2)
        return np.abs(lasting[:, 0]) + self.trajectory.h[:, None] * np.abs(local[:, 0])

    def _constraints(self) -> tuple[Array, Array]:
        """The worst violation, between the nodes too, and what inexact contact costs."""
        system, curves = self.system, self.curves
        if not system.ng:
            return np.zeros(self.trajectory.count), np.zeros(self.trajectory.count)
        g = np.concatenate([self.inside.g, curves.at_ends.g], axis=1)
        worst = np.where(system.path_equality, np.abs(g), np.maximum(g, 0)).max(axis=1)
        right = np.abs(curves.masses)
        left = np.vstack([right[:1] * 0, right[:-1]])
        mean = np.abs(np.einsum("q,kqg->kg", WEIGHTS, self.inside.g))
        cost = np.maximum(np.minimum(left, right) * mean, (left + right) / 3 * worst)
        cost += np.abs(self._integral(self._density * self.inside.g))
        return (worst / self.sizes.path).max(axis=1, initial=0), cost.sum(axis=1)

    def _minimum_principle(self) -> tuple[Array, Array]:
        """How far the controls are from minimising H, and the integral of what that would gain."""
        system, size = self.system, self.sizes.u
        u, du, duu = self._u, self.inside.du, self.inside.duu
        down, up = np.maximum(system.lower - u, -size), np.minimum(system.upper - u, size)
        step = newton_move(du, duu, down, up)
        # Between its bounds a nearly linear control would jump at any ripple in dH/du, though a
        # finer mesh could only follow its trend. So the step is held to the local roughness,
        # or to what the interval's mean asks for.
        mean_du, mean_duu = ((WEIGHTS @ a)[:, None] for a in (du, duu))
        mean_step = np.abs(newton_move(mean_du, mean_duu, down, up))
        between = (np.minimum(-down, up) > _OFF_BOUND * self.sustained).all(axis=1, keepdims=True)
        reach = np.where(between, self._roughness()[:, None], np.inf)
        step = np.clip(step, -reach, reach) * ~system.held
        gain = -du * step - np.maximum(duu, 0) * step**2 / 2
        drift = np.abs(mean_du) * np.maximum(mean_step - reach, 0) / 2 * ~system.held
        distance = np.where(self.survey.linear, 0.0, np.abs(step) / size)
        distance = np.maximum(distance.max(axis=(1, 2), initial=0), self._missed_corners())
        return distance, self._integral((gain + drift).sum(axis=-1))

    def _missed_corners(self) -> Array:
        """A control may leave its bound beyond an interval's last Gauss point; the ends show it."""
        system, u, at, size = self.system, self.trajectory.u, self.curves.at_ends, self.sizes.u
        down, up = np.maximum(system.lower - u, -size), np.minimum(system.upper - u, size)
        on_bound = np.minimum(-down, up) < _OFF_BOUND * size
        distance = np.abs(newton_move(at.du, at.duu, down, up)) / size
        distance *= on_bound & (at.duu > 0) & ~system.held & ~system.path_controls.any(axis=0)
        # With a tiny cost a control all but jumps, and a jump is always a little out of place.
        distance *= distance < NEAR_JUMP
        return distance.max(axis=(1, 2), initial=0) / 2

    def _roughness(self) -> Array:
        """How much each control departs from a straight line around each interval."""
        u, h = self.trajectory.u, self.trajectory.h[:, None]
        if len(h) < 3:
            return np.full(u[:, 0].shape, np.inf)
        jump = np.abs(u[1:, 0] - u[:-1, 1])
        kink = np.abs(np.diff((u[:, 1] - u[:, 0]) / h, axis=0)) * np.minimum(h[1:], h[:-1]) / 4
        at_nodes = np.zeros((len(h) + 1, self.system.m))
        at_nodes[1:-1] = jump + kink
        return np.maximum(at_nodes[:-1], at_nodes[1:])

    def _end_gradient(self) -> Array:
        trajectory = self.trajectory
        if not self.system.has_end:
            return np.zeros(self.system.n + self.system.m)
        rows = sparse_jacobians(self.system, "end", trajectory.x[-1], trajectory.u[-1, 1], 1.0)
        return rows.weighted(np.append(1, trajectory.end_multipliers))

    def _transversality(self) -> float:
        wanted = (self._end_gradient() + self.curves.mass_gradients[-1])[: self.system.n]
        return float((np.abs(self.curves.costate[-1, 1] - wanted) / self._costate_sizes()).max())

    def _held_controls(self) -> float:
        """A held control, or a free horizon, must make the integral of dH/du over its period 0."""
        system, trajectory, gain = self.system, self.trajectory, 0.0
        if not system.held.any():
            return gain
        gradient = self._integral(self.inside.du) + self.curves.mass_gradients[:, system.n :]
        gradient[-1] += self._end_gradient()[system.n :]
        fresh = system.periods(trajectory.s)
        for j in np.flatnonzero(system.held):
            first = np.flatnonzero(fresh[:, j])
            slope, value = np.add.reduceat(gradient[:, j], first), trajectory.u[first, 0, j]
            room = np.where(slope > 0, value - system.lower[j], system.upper[j] - value)
            gain += np.abs(slope) @ np.minimum(room, _HELD_MOVE * self.sizes.u[j])
        return float(gain)
