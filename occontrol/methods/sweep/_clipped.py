"""The sweep with the textbook's control law, which clips to the bounds, in place of the barrier.

Near an optimum at which H is strictly convex it converges in a few iterations, where the barrier
gains only a factor of four in each. Anywhere else it gives up at once. This is the projected
Newton method of Bertsekas (1982).
"""

import numpy as np

from occontrol.backend._calls import Array
from occontrol.backend._riccati import Policy, riccati_pass
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._run import Run
from occontrol.optimality._curves import Curves, sizes_of
from occontrol.optimality._hamiltonian import newton_move
from occontrol.optimality._survey import Survey
from occontrol.tracing._system import System

from ._bounds import Bounds
from ._constraints import Constraints
from ._newton import ROUNDING, Newton
from ._passes import Forward, Layout
from ._record import Record
from ._stage import exact_barrier

_MOST_ITERATIONS = 10
_ROUGH_GAIN = 1e-5  # of the last step, which leaves about its square
_NEAR = 0.2  # how far, relative to its size, a control is moved to begin on a bound
_IMMOVABLE = 1e200  # a curvature
_BEYOND_BARRIER = 0.1  # an exact last step gains this share of what a last barrier would leave


def can_clip(system: System, survey: Survey) -> bool:
    return not (system.ng or system.nh or survey.linear.any())


def by_clipping(
    forward: Forward, survey: Survey, guess: Trajectory, run: Run, exact: bool, earlier: int = 0
) -> Trajectory | None:
    """The optimum close to a guess, which took `earlier` iterations. None if it is not so easy."""
    layout, system = forward.layout, forward.layout.system
    curves, sizes = Curves(system, survey, guess), sizes_of(system, survey, guess, rough=not exact)
    enough = _BEYOND_BARRIER * exact_barrier(curves, sizes) if exact else _ROUGH_GAIN
    bounds = Bounds(layout, sizes.u[layout.owner])
    newton = Newton(forward, bounds, Constraints(layout, survey.imposed))
    limits = np.repeat(bounds.limits, layout.count, axis=1)
    w = _onto_bounds(layout, curves, limits, sizes.u)
    if (point := newton.evaluated(forward.simulated(guess.x, w))) is None:
        return None
    newton.point, record = point, Record(survey, guess, run)
    record.iterations = earlier
    for _ in range(_MOST_ITERATIONS):
        policy = _policy(newton, limits)
        if not (policy.convex and _descend(newton, policy, limits, sizes.objective)):
            break
        record.add(newton, policy.gain / sizes.objective)
        if policy.gain < enough * sizes.objective:
            return record.finished(newton, sizes, exact)
    return None


def _onto_bounds(layout: Layout, curves: Curves, limits: Array, sizes: Array) -> Array:
    """The barrier has kept the controls a little way from the bounds where they belong."""
    w, (low, high), at = layout.decided(curves.trajectory.u), limits, curves.at_ends
    move = newton_move(layout.decided(at.du), layout.decided(at.duu), low - w, high - w)
    near = (np.abs(move) < _NEAR * sizes[layout.owner]) & ~layout.system.held[layout.owner]
    return np.where(near & (move == low - w), low, np.where(near & (move == high - w), high, w))


def _policy(newton: Newton, limits: Array) -> Policy:
    """Controls that H presses against a bound stay there."""
    local, layout, point = newton.expansion(), newton.layout, newton.point
    gradient, none = local.cost_gradient, newton.constraints.split(point.rows.values)
    adjoint, w = local.adjoint(gradient, newton.gains), point.rollout.w
    pressure = (gradient + (adjoint[1:, None] @ local.jacobian)[:, 0])[:, layout.states :]
    pressed = np.where(pressure > 0, w <= limits[0], w >= limits[1]) | ~layout.live
    hessian = local.hessian(local.costates(adjoint, none), none)
    policy = riccati_pass(local.jacobian, hessian, gradient, _IMMOVABLE * pressed)
    policy.step[pressed] = policy.gains[pressed] = 0
    return policy


def _descend(newton: Newton, policy: Policy, limits: Array, size: float) -> bool:
    old, objective = newton.point.rollout, newton.point.objective
    rounding = ROUNDING * (np.abs(old.costs).sum() + abs(objective) + size)
    for length in (1, 1 / 2, 1 / 4):
        rollout = newton.forward(old.xi, old.w + length * policy.step, policy.gains, limits)
        if (trial := newton.evaluated(rollout)) and trial.objective <= objective + rounding:
            newton.move_to(trial, policy)
            return True
    return False
