"""Slide the near-jumps of controls to their best times, with the mesh around them.

A control with a linear or a tiny quadratic cost jumps between its bounds. On a fixed mesh such a
jump sticks at a node, so refinement alone would move it by one interval a round. Here the unknowns
are the lengths of the arcs between jumps, as in the arc parametrisation of Maurer, Büskens, Kim and
Kaya (2005). A train of pulses can then spread out as a whole, by many times the width of one.
"""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array, chain, dense_function
from occontrol.discretisation._schemes import RK4
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._run import Run
from occontrol.optimality._residuals import NEAR_JUMP, Residuals
from occontrol.optimality._sparse import sparse_jacobians
from occontrol.tracing._system import System

TOGETHER = 2e-3  # Jumps the same way, closer than this share of the horizon, move as one.
MAX_STRETCH = 2.0  # An arc's weight changes by at most this factor, so that its mesh still suits.
FIRST_STEP = 1e-2  # The length of L-BFGS-B's first step, in the logarithms of the weights.
MAX_EVALUATIONS = 200
MEMORY = 50  # Steps that L-BFGS-B remembers. Its default of 10 is slow on a train of pulses.
LEAST_GAIN = 2e-11  # L-BFGS-B stops after a step that gains less than this share of the objective.


def near_jumps(system: System, trajectory: Trajectory, sizes: Array, movable: Array) -> Array:
    """For each inner node, whether a movable control jumps there of its own accord."""
    steps = np.abs(np.diff((trajectory.u / sizes)[..., movable].mean(axis=1), axis=0))
    return (steps.max(axis=1, initial=0) > NEAR_JUMP) & ~np.isin(
        trajectory.s[1:-1], system.breakpoints
    )


def can_slide(found: Residuals) -> bool:
    """Whether explicit simulation alone can judge a control: no constraints, and no stiffness."""
    return not (found.system.ng or found.system.nh or found.survey.stiff)


def slide_jumps(
    system: System, trajectory: Trajectory, jumps: Array, scale: float, run: Run
) -> Trajectory:
    """Return the same controls on a mesh that is stretched to put the jumps where they do best.

    `jumps` marks inner nodes, and `scale` is that of the objective. Constraints are ignored.
    """
    from scipy.optimize import fmin_l_bfgs_b

    if not jumps.any():
        return trajectory
    arcs = _Arcs(system, trajectory.s, _jump_times(trajectory, jumps))

    def objective(logs: Array) -> tuple[float, Array]:
        run.check()
        stretched = _simulate(system, trajectory, arcs.mesh(logs))
        gradient = arcs.pull_back(logs, _mesh_gradient(system, stretched))
        return stretched.objective(system) / scale, gradient / scale

    start = np.zeros(len(arcs.lengths))
    first_value, first_gradient = objective(start)
    first_fall = FIRST_STEP * np.linalg.norm(first_gradient)
    if not first_fall > LEAST_GAIN:
        return trajectory

    def normalised(z: Array) -> tuple[float, Array]:
        # Within bounds, L-BFGS-B's first step is the gradient itself. Unless that has length one,
        # the step may gain next to nothing, which would pass for convergence.
        value, gradient = objective(FIRST_STEP * z)
        return (value - first_value) / first_fall, FIRST_STEP * gradient / first_fall

    reach = np.log(MAX_STRETCH) / FIRST_STEP
    z, change, _ = fmin_l_bfgs_b(
        normalised,
        start,
        bounds=[(-reach, reach)] * len(start),
        m=MEMORY,
        factr=LEAST_GAIN / first_fall / np.finfo(float).eps,
        pgtol=0,
        maxfun=MAX_EVALUATIONS,
    )
    if not change < 0:
        return trajectory
    return _simulate(system, trajectory, arcs.mesh(FIRST_STEP * z))


def _jump_times(trajectory: Trajectory, jumps: Array) -> list[float]:
    """Return one time for each jump, which the mesh may have smeared over several nodes."""
    times = trajectory.s[1:-1][jumps]
    steps = np.diff(trajectory.u.mean(axis=1), axis=0)[jumps]
    turns_back = (steps[:-1] * steps[1:]).sum(axis=1) < 0  # as at the two edges of a pulse
    apart = (np.diff(times) > TOGETHER) | turns_back
    return [group.mean() for group in np.split(times, np.flatnonzero(apart) + 1)]


class _Arcs:
    """The arcs between jumps and breakpoints, and the meshes that come of stretching them.

    Arc i has the weight lengths[i] * exp(logs[i]). Breakpoints stay where they are, so the arcs
    between two of them share that span in proportion to their weights.
    """

    def __init__(self, system: System, s: Array, jump_times: list[float]) -> None:
        fixed = np.concatenate([[0.0], system.breakpoints, [1.0]])
        edges = np.union1d(jump_times, fixed)
        self.lengths = np.diff(edges)
        self._s = s
        self._edges = edges
        self._is_fixed = np.isin(edges, fixed)
        self._span = np.cumsum(self._is_fixed[:-1]) - 1  # of each arc
        self._arc = np.searchsorted(edges[1:-1], s, side="right")  # of each node
        self._share = (s - edges[self._arc]) / self.lengths[self._arc]  # of the way along its arc

    def _span_totals(self, values: Array) -> Array:
        """For each arc, the sum of `values` over the arcs of its span."""
        return np.bincount(self._span, values)[self._span]

    def _stretched_lengths(self, logs: Array) -> Array:
        weights = self.lengths * np.exp(logs)
        return weights * self._span_totals(self.lengths) / self._span_totals(weights)

    def mesh(self, logs: Array) -> Array:
        moves = np.append(0, np.cumsum(self._stretched_lengths(logs) - self.lengths))
        moves[self._is_fixed] = 0  # exactly, since breakpoints are later found by equality
        return self._s + np.interp(self._s, self._edges, moves)

    def pull_back(self, logs: Array, by_node: Array) -> Array:
        """Turn a gradient in the nodes' times into one in `logs`."""
        own = np.bincount(self._arc, by_node, len(logs))
        later = own.sum() - np.cumsum(own)
        by_length = later + np.bincount(self._arc, by_node * self._share, len(logs))
        lengths = self._stretched_lengths(logs)
        mean = self._span_totals(lengths * by_length) / self._span_totals(lengths)
        return lengths * (by_length - mean)


def _simulate(system: System, trajectory: Trajectory, s: Array) -> Trajectory:
    """Apply the controls of each interval on the mesh `s`, which has as many."""
    left, right = trajectory.u.swapaxes(0, 1)
    step = RK4.step(system)
    x, costs = chain(step, system.x0, left, right, s[:-1], np.diff(s), system.p, results=2)
    return replace(trajectory, s=s, x=x, costs=costs.ravel())


def _mesh_gradient(system: System, simulated: Trajectory) -> Array:
    """Return the objective's derivative in the time of each node, by the discrete adjoint."""
    at_end = sparse_jacobians(system, "end", simulated.x[-1], simulated.u[-1, 1], 1.0)
    last_costate = at_end.dense()[0, : system.n]
    left, right = simulated.u[::-1].swapaxes(0, 1)
    times = np.column_stack([simulated.s[:-1], simulated.s[1:]])[::-1]
    backward = system.cached("sliding", lambda: _adjoint_step(system))
    _, by_ends = chain(backward, last_costate, simulated.x[-2::-1], left, right, times, system.p)
    return np.append(by_ends[::-1, 0], 0) + np.append(0, by_ends[::-1, 1])


def _adjoint_step(system: System) -> Any:
    """(next costate, x, left u, right u, times, p) -> the costate, the gradient in the times."""
    x, left, _, p = system.symbols()
    right = ca.SX.sym("right", system.m)
    costate = ca.SX.sym("costate", system.n)
    times = ca.SX.sym("times", 2)
    reached, cost, _ = RK4.step(system)(x, left, right, times[0], times[1] - times[0], p)
    value = cost + ca.dot(costate, reached)
    gradients = [ca.gradient(value, x), ca.gradient(value, times)]
    return dense_function("sliding", [costate, x, left, right, times, p], gradients)
