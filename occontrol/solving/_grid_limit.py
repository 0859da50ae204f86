"""The finest grid that a method has the memory for."""

import casadi as ca
import numpy as np

from occontrol.discretisation._schemes import RK4
from occontrol.problem._errors import InputError
from occontrol.problem._limits import MAX_INTERVALS, most_intervals
from occontrol.tracing._memory import MemorySystem
from occontrol.tracing._system import System

_SPARSE_METHODS = ("direct", "collocation")
# Allows for the Hessian, which reaches twice as far as a step, and for the fill of its factors.
_FILL = 4


def check_grid(system: System | MemorySystem, method: str, intervals: int | None) -> None:
    """Refuse, before any work, a solve whose coarsest grid is already too large."""
    limit = grid_limit(system, method)
    if system.trace.discrete:
        if intervals is not None:
            raise InputError("In discrete time the steps are the grid, so leave intervals out.")
        if system.span > MAX_INTERVALS or len(system.breakpoints) > limit:
            raise InputError(
                f"{system.span:.0f} steps is beyond the limit of {limit} for solving a problem of "
                "this size. Shorten the horizon, or take longer steps."
            )
    needed = max(intervals or 0, len(system.breakpoints))
    if needed > limit:
        raise InputError(
            f"{needed} intervals is beyond the limit of {limit} for a problem of this size. "
            "Leave intervals out, or use fewer data points."
        )
    if isinstance(system, MemorySystem) and system.fractional and intervals is None:
        _check_fractional_grid(system)


def _check_fractional_grid(system: MemorySystem) -> None:
    """The error is estimated by halving the mesh, so the first mesh must leave room for that."""
    from occontrol.discretisation.memory import _mesh  # it loads only for problems with memory

    needed = len(_mesh.halved(system, _mesh.first_mesh(system)))
    if needed > _mesh.most_intervals(system):
        raise InputError(
            f"{system.title} needs a grid of at least {needed} intervals, which is beyond the "
            f"limit of {_mesh.most_intervals(system)} for a fractional order with {system.n} "
            "states and integrals. Use fewer states, periods or data points."
        )


def grid_limit(system: System | MemorySystem, method: str) -> int:
    if method not in _SPARSE_METHODS or not isinstance(system, System):
        return most_intervals(system.n, system.m)
    return most_intervals(
        system.n, system.m, _FILL * system.cached("reach", lambda: _reach(system))
    )


def _reach(system: System) -> int:
    """The most states and controls that one state depends on within a step."""
    x, u, s, p = system.symbols()
    pattern = ca.jacobian_sparsity(system.rhs(x, u, s, p)[0], ca.vertcat(x, u))
    links = np.eye(system.n + system.m)
    links[tuple(np.array(pattern.get_triplet(), dtype=int))] = 1
    return int(np.count_nonzero(np.linalg.matrix_power(links, len(RK4.b)), axis=1).max())
