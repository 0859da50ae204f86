"""Slide the near-jumps of controls to their best times, with the mesh around them.

A control with a linear or a tiny quadratic cost jumps between its bounds. On a fixed mesh such a
jump sticks at a node, so refinement alone would move it by one interval a round.
"""

from dataclasses import replace

import numpy as np

from occontrol.backend._calls import Array, chains, over
from occontrol.discretisation._schemes import RK4
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._run import Run
from occontrol.optimality._residuals import NEAR_JUMP
from occontrol.tracing._system import System

# Jumps closer than this fraction of the horizon move as one.
_TOGETHER = 2e-3
# A jump moves by at most this share of the way to its neighbour, so that they cannot cross.
_REACH = 0.3
_UNIT = 1e-3  # of the horizon: the length of L-BFGS-B's first step
_DIFFERENCE = 1e-3  # in those units: the step of the central differences
_EVALUATIONS, _ROUNDING_UNITS = 80, 1e5  # its limit, and the gain at which it stops


def near_jumps(system: System, trajectory: Trajectory, sizes: Array, movable: Array) -> Array:
    """For each inner node, whether a movable control jumps there of its own accord."""
    steps = np.abs(np.diff((trajectory.u / sizes)[..., movable].mean(axis=1), axis=0))
    return (steps.max(axis=1, initial=0) > NEAR_JUMP) & ~np.isin(
        trajectory.s[1:-1], system.breakpoints
    )


def slid(
    system: System, trajectory: Trajectory, jumps: Array, scale: float, run: Run
) -> Trajectory:
    """The same controls on a mesh that is stretched to put the jumps where they do best."""
    from scipy.optimize import fmin_l_bfgs_b

    nodes = trajectory.s[1:-1][jumps]
    groups = np.split(nodes, np.flatnonzero(np.diff(nodes) > _TOGETHER) + 1)
    centres = np.array([group.mean() for group in groups])
    anchors = np.union1d(centres, [0.0, *system.breakpoints, 1.0])
    free = np.flatnonzero(np.isin(anchors, centres) & ~np.isin(anchors, system.breakpoints))
    gaps = np.diff(anchors)
    reach = _REACH * np.minimum(gaps[free - 1], gaps[free])
    shapes = np.array(
        [np.interp(trajectory.s, anchors, unit) for unit in np.eye(len(anchors))[free]]
    )

    step, (left, right) = RK4.step(system), trajectory.u[:, :, None].swapaxes(0, 1)
    nudges = _DIFFERENCE * np.vstack([np.zeros(len(free)), np.eye(len(free)), -np.eye(len(free))])

    def simulated(moves: Array) -> list[Array]:
        """The meshes, states and costs for several rows of moves, side by side."""
        s = (trajectory.s + _UNIT * moves @ shapes).T[..., None]
        return [
            s,
            *chains(step, system.x0, left, right, s[:-1], s[1:] - s[:-1], system.p, results=2),
        ]

    def objective(moves: Array) -> tuple[float, Array]:
        run.check()
        _, x, costs = simulated(moves + nudges)
        totals = (costs.sum(axis=0) + over(system.end, x[-1], right[-1], system.p)[0])[:, 0] / scale
        return totals[0], np.subtract(*np.split(totals[1:], 2)) / (2 * _DIFFERENCE)

    start = np.zeros(len(free))
    bounds = np.column_stack([-reach, reach]) / _UNIT
    moves, value, _ = fmin_l_bfgs_b(
        objective, start, bounds=bounds, factr=_ROUNDING_UNITS, pgtol=0, maxfun=_EVALUATIONS
    )
    if not value < objective(start)[0]:
        return trajectory
    s, x, costs = (array[:, 0] for array in simulated(moves[None]))
    return replace(trajectory, s=s.ravel(), x=x, costs=costs.ravel())
