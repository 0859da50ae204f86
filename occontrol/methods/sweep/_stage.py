"""How a sweep begins and ends, which depends on how good its guess is."""

from typing import NamedTuple

import numpy as np

from occontrol.discretisation._trajectory import Trajectory
from occontrol.optimality._curves import Curves, Sizes, least_curvature, sizes_of
from occontrol.optimality._hamiltonian import jacobian_of
from occontrol.optimality._survey import Survey
from occontrol.tracing._system import System

ROUGH_BARRIER = 1e-7
# An exact sweep's last barrier is this share of the weakest control's curvature, within limits.
_CURVATURE_SHARE, _LEAST_BARRIER, _MOST_BARRIER = 1e-7, 1e-19, 1e-11
# On its way to a target, a state may need this share of the values that its declaration names.
_TRAVEL = 0.3


class Stage(NamedTuple):
    """Each number is relative to the size of its quantity."""

    exact: bool
    barrier: float
    constrained_barrier: float  # higher, since missed constraints press controls to their bounds
    path_penalty: float  # for each unit of time, so that at one node it is far less
    end_penalty: float  # low at first, so that steps can follow curved constraints
    push: float  # how far inside their bounds the unknowns and slacks begin
    drift: float  # a simulation that is further from the guess gives way to the guess, with gaps


SIMULATED = Stage(False, 1e-3, 1e-1, path_penalty=1e2, end_penalty=30, push=1e-2, drift=1e3)
STRAIGHT = SIMULATED._replace(drift=0.0)
REMESHED = SIMULATED._replace(push=1e-3, drift=1e-2)
EXACT = Stage(True, 1e-6, 1e-5, path_penalty=1e6, end_penalty=1e2, push=1e-4, drift=1e-3)


def working_sizes(
    system: System, survey: Survey, trajectory: Trajectory, exact: bool, travelling: bool
) -> Sizes:
    """The sizes of an iterate, except where they would hold it to where it is."""
    # If every simulation of the survey ran away, they say nothing about the optimum's scales.
    sizes = sizes_of(system, survey, trajectory, rough=not (exact or survey.runaway))
    x, path, end = sizes.x, sizes.path.copy(), sizes.end
    if travelling:
        travel = _TRAVEL * system.stated_sizes
        normals = jacobian_of(system, "end", trajectory.x[-1], trajectory.u[-1, 1], 1.0)
        x, end = np.maximum(x, travel), np.fmax(end, np.abs(normals[1:, : system.n]) @ travel)
        for bound in system.state_bounds:
            path[bound.row] = max(path[bound.row], x[bound.state])
    return sizes._replace(x=x, path=path, end=end)


def exact_barrier(curves: Curves, sizes: Sizes) -> float:
    """A barrier so low that it moves no control noticeably."""
    wanted = _CURVATURE_SHARE * least_curvature(curves, sizes)
    return min(max(wanted, _LEAST_BARRIER), _MOST_BARRIER)
