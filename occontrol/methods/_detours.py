"""Guesses that pass an obstacle on its other side.

A state constraint that keeps the state out of a region splits the paths into those that pass on
one side and those that pass on the other. No local method changes sides. So if the nearer side is
too long or too narrow, every start ends there, and the problem looks infeasible although it is not.
"""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._trajectory import ENDS, Trajectory, without_multipliers
from occontrol.optimality._curves import Sizes, sizes_of
from occontrol.optimality._feasibility import worst_violation
from occontrol.optimality._sparse import sparse_jacobians
from occontrol.optimality._survey import Survey
from occontrol.tracing._system import System

from ._run import Failed

MAX_DETOURS = 6  # Searches from detours, before the failure is believed.
TOUCHING = 1e-2  # A path touches an obstacle within this share of the constraint's size.
# The distances at which the far side of an obstacle is sought, in units of the states' scales.
DISTANCES = np.geomspace(1e-3, 2, 200)
FIT_STEPS = 10  # Gauss-Newton steps that fit the controls to a detour.
FIT_REACH = 0.03  # The longest of those steps, as a share of a control's scale.


def search_detours(
    system: System,
    survey: Survey,
    failures: Sequence[Failed],
    search: Callable[[Trajectory], None],
) -> None:
    """Call `search`, which raises Failed, on one detour after another until it succeeds.

    The first detours leave the most nearly feasible of the `failures`, each round one obstacle.
    One that ends against a further obstacle is led round that too, breadth first.
    """
    stuck = [failure.last for failure in failures if failure.last is not None]
    rows = np.flatnonzero(~system.mixed & ~system.path_equality).tolist()
    if not (stuck and rows):
        return
    nearest = min(stuck, key=lambda path: worst_violation(system, survey, path).relative)
    queue = deque([(nearest, frozenset[int]())])
    tried = {frozenset[int]()}
    while queue:
        path, crossed = queue.popleft()
        for row in rows:
            sides = crossed | {row}
            if sides in tried or (guess := _detour(system, survey, path, row)) is None:
                continue
            if len(tried) > MAX_DETOURS:
                return
            tried.add(sides)
            try:
                search(guess)
                return
            except Failed as failure:
                if failure.last is not None:
                    queue.append((failure.last, sides))


def _detour(system: System, survey: Survey, path: Trajectory, row: int) -> Trajectory | None:
    """Move the states across path constraint `row`; None unless it is touched and has a far side.

    The node nearest the obstacle moves along the constraint's gradient, at right angles to the
    path, until the constraint holds again. The move falls linearly to nothing at both ends.
    """
    sizes = sizes_of(system, survey, path)
    times = path.times(ENDS)[:, 1]
    (excess,) = system.evaluate(system.path, path.x[1:-1], path.u[:-1, 1], times[:-1])
    if not excess[:, row].max(initial=-np.inf) > -TOUCHING * sizes.path[row]:
        return None
    k = int(excess[:, row].argmax())
    x = path.x[k + 1]
    u = path.u[k, 1]

    gradient = sparse_jacobians(system, "path", x, u, times[k]).dense()[row, : system.n] * sizes.x
    tangent = (path.x[k + 2] - path.x[k]) / sizes.x * (gradient != 0)
    direction = gradient
    if np.count_nonzero(gradient) > 1 and tangent.any():
        direction = gradient - tangent * (gradient @ tangent) / (tangent @ tangent)
    moves = np.outer(DISTANCES, sizes.x * direction / np.linalg.norm(direction))

    along = system.evaluate(system.path, x + moves, u, times[k])[0][:, row]
    beyond = np.logical_or.accumulate(along > 0) & (along < 0)
    if not beyond.any():
        return None
    shares = np.interp(path.s, [0, path.s[k + 1], 1], [0, 1, 0])
    moved = path.x + np.outer(shares, moves[beyond.argmax()])
    steered = _steer_along(system, path.s, moved, path.u.mean(axis=1), sizes)
    return without_multipliers(system, path.s, moved, np.stack([steered] * 2, axis=1), path.costs)


def _steer_along(system: System, s: Array, x: Array, u: Array, sizes: Sizes) -> Array:
    """Fit the controls u (N, m) to the states x (N + 1, n), by damped Gauss-Newton steps.

    Each interval minimises |f(x, u) - dx/ds|² at its middle. Held controls stay as they are.
    """
    middles = (x[:-1] + x[1:]) / 2
    times = (s[:-1] + s[1:]) / 2
    wanted = np.diff(x, axis=0) / np.diff(s)[:, None]
    units = sizes.u * ~system.held
    for _ in range(FIT_STEPS):
        miss = (wanted - system.evaluate(system.rhs, middles, u, times)[0]) / sizes.x
        jacobians = sparse_jacobians(system, "rhs", middles, u, times).dense()
        scaled = jacobians[:, : system.n, system.n :] * units / sizes.x[:, None]
        if not np.isfinite(scaled.sum() + miss.sum()):
            break
        step = (np.linalg.pinv(scaled) @ miss[..., None])[..., 0].clip(-FIT_REACH, FIT_REACH)
        u = np.clip(u + units * step, system.lower, system.upper)
    return u
