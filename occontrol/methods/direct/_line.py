"""A guess that needs no simulation: the states go straight from their first to their last values.

It is the usual start for a flight path; see Betts, Practical Methods for Optimal Control and
Estimation Using Nonlinear Programming (2010), chapter 4.
"""

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._trajectory import Trajectory, without_multipliers
from occontrol.optimality._hamiltonian import jacobian_of
from occontrol.optimality._survey import Survey
from occontrol.tracing._system import System

from ._guess import Shooting

_PROJECTIONS = 10
# The fit is drawn to the start this weakly, so that what it cannot decide stays as it is.
_PULL = 1e-2
_FIT_EVALUATIONS = 30
# Picard's sweeps of the other states: enough for a force to reach a speed and then a position.
# None moves by more than this share of its first value, so that a mass stays positive.
_SWEEPS, _REACH = 3, 0.5


def straight_line(shooting: Shooting, start: Array) -> Trajectory:
    """With the start's controls and constants shifted to suit the line."""
    system, s, u = shooting.system, shooting.s, shooting.controls(start)
    final, aimed = _final_state(system, shooting.survey, u[-1])
    x = system.x0 + s[:, None] * (final - system.x0)
    if aimed.any() and system.m:
        u = _fitted(shooting, x, u, aimed)
    # A state that may end anywhere has no size but what its rate gives it.
    reach = np.where(system.x0 == 0, np.inf, _REACH * np.abs(system.x0))
    for _ in range(_SWEEPS):
        rises, costs = _rises(shooting, x, u)
        changes = np.cumsum(rises, axis=0).clip(-reach, reach)
        x[1:] = np.where(aimed, x[1:], system.x0 + changes)
        for _, state, side, value in system.state_bounds:
            x[:, state] = side * np.minimum(side * x[:, state], side * value)
    return without_multipliers(system, s, x, np.stack([u, u], axis=1), costs)


def _rises(shooting: Shooting, x: Array, u: Array) -> tuple[Array, Array]:
    """What each interval adds to the states and to the cost, by the midpoint rule."""
    system, middles = shooting.system, shooting.s[:-1] + shooting.h / 2
    rates = np.hstack(system.evaluate(system.rhs, (x[:-1] + x[1:]) / 2, u, middles))
    rises = np.nan_to_num(rates, posinf=0, neginf=0) * shooting.h[:, None]
    return rises[:, :-1], rises[:, -1]


def _fitted(shooting: Shooting, x: Array, u: Array, aimed: Array) -> Array:
    """Controls under which the `aimed` states' rates along the line add up to their changes."""
    from scipy.optimize import least_squares

    system, units = shooting.system, shooting.survey.control_sizes
    sizes = np.fmax(np.abs(x).max(axis=0) * (x[-1] == x[0]), np.abs(x[-1] - x[0]))
    sizes = np.where(sizes > 0, sizes, np.inf)  # a line says nothing of going out and back

    def shifted(shift: Array) -> Array:
        moved = u + units * shift
        if system.free_horizon:  # which may be wrong by orders of magnitude
            moved[:, -1] = u[:, -1] * np.exp(shift[-1])
        return moved.clip(system.lower, system.upper)

    def misses(shift: Array) -> Array:
        miss = (_rises(shooting, x, shifted(shift))[0].sum(axis=0) - (x[-1] - x[0])) / sizes
        return np.append(np.arcsinh(miss[aimed]), _PULL * shift)

    return shifted(least_squares(misses, np.zeros(system.m), max_nfev=_FIT_EVALUATIONS).x)


def _final_state(system: System, survey: Survey, u: Array) -> tuple[Array, Array]:
    """The state nearest the first that meets the terminal constraints, by Gauss-Newton steps, and
    which of its entries they decide.
    """
    best = x = np.where(np.isnan(system.targets), system.x0, system.targets)
    least, sizes = np.inf, survey.state_sizes
    for _ in range(_PROJECTIONS if system.nh else 0):
        excess = system.at_end(x, u)[1]
        unmet = system.end_equality | (excess > 0)
        normals = jacobian_of(system, "end", x, u, 1.0)[1:][unmet, : system.n] * sizes
        if not np.isfinite(normals.sum() + excess.sum()):
            break
        if (miss := np.abs(excess[unmet]).sum()) < least:
            best, least = x, miss
        x = x - sizes * np.linalg.lstsq(normals, excess[unmet], rcond=None)[0]
    return best, ~np.isnan(system.targets) | (best != system.x0)
