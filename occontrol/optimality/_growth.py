"""Modes that grow so fast that a mesh, or a start, can miss them.

A state that is exactly zero and would multiply, such as a phage before any dose, rests on an
unstable equilibrium. Its costate grows backward in time as exp(∫ λ dt), with λ the mode's rate, and
the least dose changes the objective at once. An implicit scheme with hλ ≫ 1 damps that mode as if
it decayed. Its costate is then the slow solution of the adjoint equation, which may have the other
sign. That solves the equation everywhere but in a thin final layer, so no residual shows it.
"""

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._trajectory import ENDS, Trajectory
from occontrol.tracing._system import System

from ._modes import mode_matrices
from ._sparse import sparse_jacobians

# Radau IIA's amplification factor has a pole at hλ = 3.64, and means nothing near it or beyond.
_MOST_GROWTH_IN_STEP = 3.0
_ON_BOUND = 1e-6  # the share of its size within which a control cannot move both ways


def measure_dormant_growth(system: System, s: Array, x: Array, u: Array) -> float:
    """Return ∫ max(Re λ, 0) ds for the states that are zero throughout a simulation.

    λ is the rightmost eigenvalue of their block of df/dx. `x` is (times, n) and `u` is (m,).
    """
    dormant = np.count_nonzero(x, axis=0) == 0
    dormant[len(system.state_names) :] = False  # an integral or a sample feeds nothing back
    if not dormant.any():
        return 0.0
    middles = (s[:-1] + s[1:]) / 2
    jacobians = sparse_jacobians(system, "rhs", (x[:-1] + x[1:]) / 2, u, middles)
    index = np.flatnonzero(dormant)
    blocks = jacobians.square(system.n).dense()[:, index[:, None], index]
    return float(np.diff(s) @ _growth_rates(blocks))


def count_growth_steps(system: System, trajectory: Trajectory, sizes: Array) -> Array:
    """Return hλ on each interval, with λ the fastest rate of growth at either of its ends."""
    x = np.concatenate([trajectory.x[:-1], trajectory.x[1:]])
    u = np.concatenate(trajectory.u.swapaxes(0, 1))
    times = trajectory.times(ENDS).T.ravel()
    rates = _growth_rates(mode_matrices(system, x, u, times, sizes))
    flowing = ~system.timeline.is_map(trajectory.s)
    return trajectory.h * rates.reshape(2, -1).max(axis=0) * flowing


def find_unresolved_growth(
    system: System, trajectory: Trajectory, state_sizes: Array, control_sizes: Array
) -> Array:
    """Mark the intervals on which an implicit scheme's costates need not be the true ones.

    A control between its bounds can hold the solution on the slow branch, so those are left out.
    """
    room = np.minimum(trajectory.u - system.lower, system.upper - trajectory.u)
    on_bounds = (room <= _ON_BOUND * control_sizes)[..., system.controls].all(axis=(1, 2))
    if not on_bounds.any():
        return on_bounds
    steps = count_growth_steps(system, trajectory, state_sizes)
    return on_bounds & (steps > _MOST_GROWTH_IN_STEP)


def _growth_rates(matrices: Array) -> Array:
    finite = np.where(np.isfinite(matrices), matrices, 0)
    return np.linalg.eigvals(finite).real.max(axis=1).clip(min=0)
