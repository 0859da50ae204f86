"""The controls as they are printed, and the check that simulating them gives the result again."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._doubling import integrate_resolved
from occontrol.discretisation._integrate import integrate
from occontrol.discretisation._trajectory import ENDS, Trajectory
from occontrol.optimality._modes import mode_matrices
from occontrol.optimality._residuals import Residuals
from occontrol.problem._solution import Solution
from occontrol.tracing._system import System
from occontrol.tracing._table import ends

# With errors amplified by more than e to this power, no replay without feedback can be trusted.
UNSTABLE_GROWTH = 5
HOPELESS_GROWTH = 25  # even the replay's own errors grow as large as the states: no mesh can help
# As shares of a control's size: a jump that is meant, a gap that the solver's precision leaves,
# and rounding errors in a control that is zero.
_REAL_JUMP, _PRECISION, _ROUNDING = 0.1, 1e-7, 1e-14
# A replay's own error is this share of `tol`, or of the loosest tolerance that it heeds.
_OWN_ERROR, _LOOSEST = 3e-2, 1e-4
# CVODES takes at least about this many steps, and cannot keep more digits than these.
_FEWEST_STEPS, _MOST_DIGITS = 300, 13
# CVODES's tolerance where objectives are subtracted from each other.
_SUBTRACTING_RTOL = 1e-12
# A solution is replayed to the first tolerance, or to all digits at a `tol` below the second.
_SAVED_RTOL, _TIGHT = 1e-10, 1e-6


class Replay(NamedTuple):
    """The outcome of integrating the printed control adaptively from the initial state."""

    objective: float
    objective_miss: float
    state_miss: float


def printed_controls(found: Residuals, smooth: bool) -> Trajectory:
    """The controls as users see them: on their bounds exactly, and without the small jumps at
    the nodes that the discretisation leaves in a continuous control.
    """
    system, trajectory, size = found.system, found.trajectory, found.sizes.u
    u = _with_trend(found) if smooth else trajectory.u.copy()
    jump = np.abs(u[1:, 0] - u[:-1, 1]) / size
    real = (
        np.isin(trajectory.s[1:-1], system.jumps)[:, None]
        | (jump > _REAL_JUMP)
        | ~found.survey.sloped
    )
    joined = (jump < _PRECISION) | (~real & smooth)
    # Weighted by length, so that the control's integral stays the same.
    share = (trajectory.h[:-1] / (trajectory.h[:-1] + trajectory.h[1:]))[:, None]
    shared = u[1:, 0] + share * (u[:-1, 1] - u[1:, 0])
    u[:-1, 1], u[1:, 0] = (np.where(joined, shared, side) for side in (u[:-1, 1], u[1:, 0]))
    u *= np.abs(u).max(axis=(0, 1)) > _ROUNDING * size
    for bound in (system.lower, system.upper):
        u = np.where(np.abs(u - bound) < _PRECISION * size, bound, u)
    return replace(trajectory, u=np.clip(u, system.lower, system.upper))


def _with_trend(found: Residuals) -> Array:
    """A staircase on a singular arc, tilted to follow its neighbours with its means unchanged."""
    trajectory, u = found.trajectory, found.trajectory.u.copy()
    stepped = ~found.survey.sloped & ~found.system.held & ~found.system.path_controls.any(axis=0)
    trend = np.diff(u[:, 0], axis=0) / ((trajectory.h[1:] + trajectory.h[:-1]) / 2)[:, None]
    before, after = trend[:-1], trend[1:]
    gentler = np.where(np.abs(before) < np.abs(after), before, after) * (before * after > 0)
    half_rise = gentler * stepped * trajectory.h[1:-1, None] / 2
    u[1:-1] += np.stack([-half_rise, half_rise], axis=1)
    return u


def simulated(found: Residuals, u: Array, tol: float) -> tuple[Array, Array]:
    """States and running cost under controls on the same mesh, with errors far within `tol`."""
    system, trajectory, allowed = found.system, found.trajectory, _OWN_ERROR * min(tol, _LOOSEST)
    known = trajectory.x, found.defects
    quick = (
        None if found.survey.stiff else integrate_resolved(system, trajectory.s, u, allowed, known)
    )
    if quick is not None:
        return quick
    # The integrator's errors add up over the intervals. Powers of ten keep its cache small.
    digits = np.ceil(-np.log10(allowed / max(trajectory.count, _FEWEST_STEPS)).round(2))
    return integrate(system, trajectory.s, u, rtol=10.0 ** -min(digits, _MOST_DIGITS))


def replay(found: Residuals, shown: Trajectory, tol: float) -> Replay:
    system, trajectory = found.system, found.trajectory
    x, cost = simulated(found, shown.u, tol)
    payoff, excess = system.at_end(x[-1], shown.u[-1, 1])
    objective = cost[-1] + payoff + trajectory.end_multipliers @ excess
    if system.ng:
        # Constraints are met only to a tolerance; their multipliers take that out of the objective.
        (g,) = system.evaluate(system.path, ends(x), shown.u, trajectory.times(ENDS))
        objective += (trajectory.path_multipliers * g).sum()
    objective *= abs(objective) > np.finfo(float).eps * found.sizes.objective
    missed = np.where(system.end_equality, np.abs(excess), excess)
    misses = (
        abs(objective - found.objective) / found.sizes.objective,
        max(
            (np.abs(x - trajectory.x) / found.sizes.x).max(),
            (missed / found.sizes.end).max(initial=0),
        ),
    )
    return Replay(float(objective), *np.nan_to_num(misses, nan=np.inf, posinf=np.inf).tolist())


def replayed(system: System, s: Array, u: Array, solution: Solution) -> tuple[Array, float]:
    """The states under these controls, and the objective with terminal constraints priced."""
    rtol = _SAVED_RTOL if (solution.tol or 1) >= _TIGHT else 10.0**-_MOST_DIGITS
    x, cost = integrate(system, s, ends(u), rtol=rtol)
    payoff, excess = system.at_end(x[-1], u[-1])
    objective = cost[-1] + payoff
    objective += excess @ [solution.multipliers[name] for name in system.end_names]
    return x, float(system.sign * objective)


def priced_objective(system: System, trajectory: Trajectory) -> float:
    """The objective of a trajectory's controls, with terminal constraints at its multipliers."""
    x, cost = integrate(system, trajectory.s, trajectory.u, rtol=_SUBTRACTING_RTOL)
    payoff, excess = system.at_end(x[-1], trajectory.u[-1, 1])
    return float(cost[-1] + payoff + trajectory.end_multipliers @ excess)


def growth(found: Residuals) -> float:
    """The logarithm of how much the state equation can amplify an error."""
    system, trajectory = found.system, found.trajectory
    point = trajectory.x[:-1], trajectory.u[:, 0], trajectory.times(ENDS)[:, 0]
    matrices = mode_matrices(system, *point, found.sizes.x)
    matrices[found.curves.maps] = 0
    modes = np.linalg.eigvals(np.nan_to_num(matrices))
    return float(trajectory.h @ np.maximum(modes.real.max(axis=1), 0))
