"""Name the constraint that a trajectory misses most, with the time and the amount."""

from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._doubling import integrate_resolved
from occontrol.discretisation._integrate import integrate
from occontrol.discretisation._trajectory import ENDS, Trajectory, without_multipliers
from occontrol.problem._errors import SolveError
from occontrol.tracing._system import System
from occontrol.tracing._table import ends

from ._curves import sizes_of
from ._sparse import sparse_jacobians
from ._survey import Survey

# A smaller relative miss of a constraint may be a target that can only just be met.
CLEAR_MISS = 1e-6
_ROUNDING = 1e-9
# As multiples of what the survey saw: an objective or a horizon that has run away, and a control
# that may be on its way.
_ABSURD, _FAR = 1e10, 5


class Violation(NamedTuple):
    relative: float
    name: str
    amount: float
    time: float

    def __str__(self) -> str:
        return f"constraint {self.name!r} is violated by {self.amount:.4g} at t = {self.time:.6g}"


def worst_violation(system: System, survey: Survey, trajectory: Trajectory) -> Violation:
    sizes, times = sizes_of(system, survey, trajectory), trajectory.times(ENDS)
    (g,) = system.evaluate(system.path, ends(trajectory.x), trajectory.u, times)
    g = np.where(system.path_equality, np.abs(g), g).reshape(times.size, system.ng)
    _, h = system.at_end(trajectory.x[-1], trajectory.u[-1, 1])
    h = np.where(system.end_equality, np.abs(h), h)
    found = [Violation(0.0, "", 0.0, system.t0)]
    for row, name in enumerate(system.path_names):
        amount, when = (
            g[:, row].max(),
            system.time(ends(trajectory.s).flat[g[:, row].argmax()], trajectory.u),
        )
        found.append(Violation(amount / sizes.path[row], name, amount, when))
    for row, name in enumerate(system.end_names):
        when = system.time(1.0, trajectory.u)
        found.append(Violation(h[row] / sizes.end[row], name, h[row], when))
    return max(found)


def runs_away(system: System, survey: Survey, trajectory: Trajectory) -> bool:
    """Whether a simulated trajectory meets the constraints with an absurdly good objective."""
    absurd = trajectory.objective(system) < -_ABSURD * survey.largest_objective
    return bool(
        absurd
        and not np.isfinite(system.upper - system.lower).all()
        and worst_violation(system, survey, trajectory).relative < CLEAR_MISS
    )


def endless(system: System, survey: Survey, u: Array) -> bool:
    """Whether a free horizon has grown beyond all proportion."""
    return bool(system.free_horizon and system.duration(u) > _ABSURD * survey.control_sizes[-1])


def without_limit(system: System, survey: Survey, found: Trajectory, scale: float) -> str:
    """The name of an unbounded unknown that stopped only because its gains became too small.

    `scale` is the size of the objective.
    """
    s, u = found.s, found.u

    def outcome(pairs: Array) -> tuple[float, float]:
        x, cost = integrate_resolved(system, s, pairs, _ROUNDING) or integrate(system, s, pairs)
        trajectory = without_multipliers(system, s, x, pairs, np.diff(cost))
        return trajectory.objective(system), worst_violation(system, survey, trajectory).relative

    if endless(system, survey, u):
        return "the horizon"
    loose = np.where(u > 0, np.isinf(system.upper), np.isinf(system.lower))
    far = loose & (np.abs(u) > _FAR * survey.control_sizes) & ~survey.angles
    far &= ~(system.instant(s, u)[:, None] & ~system.held)[:, None]  # it has no time to act
    for j in np.flatnonzero(far.any(axis=(0, 1))):
        doubled = u.copy()
        doubled[..., j] *= 1 + far[..., j]
        after, violation = outcome(doubled)
        if violation < CLEAR_MISS and after <= outcome(u)[0] + _ROUNDING * scale:
            return system.unknown_names[j]
    return ""


def check_initial_state(system: System) -> None:
    """No control can mend a state constraint that is broken at the start."""
    if not system.ng:
        return
    controls = np.clip(0.0, system.lower, system.upper)
    (g,) = system.evaluate(system.path, system.x0, controls, 0.0)
    normals = sparse_jacobians(system, "path", system.x0, controls, 0.0).dense()[:, : system.n]
    size = np.abs(normals) @ np.abs(system.x0)
    g = np.where(system.path_equality, np.abs(g), g)
    for row in np.flatnonzero(~system.mixed & (g > _ROUNDING * size)):
        violation = Violation(1.0, system.path_names[row], g[row], system.t0)
        raise SolveError(
            f"{system.title} is infeasible from the start: {violation}. "
            "Change the initial values or relax the constraint."
        )
