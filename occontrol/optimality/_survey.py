"""What the survey of a problem found: sizes, starts, a first mesh and the kind of each control."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._forcing import forcing_steps
from occontrol.discretisation._mesh import graded, uniform
from occontrol.discretisation._trajectory import Trajectory
from occontrol.tracing._system import System

# Crowded at the start, where a fast transient would be.
PROBE_TIMES = np.concatenate([[0], np.geomspace(1e-6, 1 / 32, 8), np.linspace(1 / 16, 1, 16)])
RATE_TIMES = np.array(sorted({*PROBE_TIMES, *(1 - PROBE_TIMES)}))
# A dip below zero by this share of a state's peak is more than the error of a sound mesh.
_OVERSHOOT = 1e-2
# How many times finer the second of the first meshes is.
_FINER = 3


@dataclass(frozen=True, eq=False)
class Survey:
    starts: list[Array]  # each (pieces, m): controls constant on equal pieces of the horizon
    levels: tuple[Array, Array]  # a low and a high value of each unknown, for further starts
    feasible_constants: list[tuple[Array, float]]  # constant unknowns, each with its objective
    state_sizes: Array
    state_ranges: Array  # how far each state moves
    control_sizes: Array
    typical_objective: float
    largest_objective: float
    objective_spread: float
    objective_floor: float  # the least size that relative errors in the objective refer to
    linear: Array  # controls in which H is linear
    quadratic: Array  # controls in which H is at most quadratic
    angles: Array  # unbounded controls with period 2π
    sloped: Array  # controls that vary within an interval
    imposed: Array  # (2, ng): the ends of an interval at which each path constraint is imposed
    nonnegative: Array  # states that the equations keep non-negative
    rates: Array  # (2, probe times): steps per unit time for an explicit and an implicit scheme
    stiff: bool  # whether to use an implicit scheme
    samples: tuple[Array, Array, Array]  # x, u and s along the simulations
    runaway: bool  # whether every simulation grew beyond all proportion
    forcing: tuple[Array, Array]  # as from `forcing_steps`
    trouble: str  # why no constant control could be simulated, if none could

    def sloped_in(self, system: System, exact: bool) -> Array:
        """Rough solves go without slopes, which on a coarse mesh only exploit its errors."""
        return self.sloped & (exact | system.path_controls.any(axis=0))

    def first_meshes(
        self, system: System, intervals: int | None, implicit: bool
    ) -> Iterator[Array]:
        """The mesh to start on, and then a finer one for use if that is `breaks_positivity`."""
        if intervals is not None:
            yield system.timeline.admissible(uniform(intervals, system.breakpoints))
            return
        for rates in (self.rates[int(implicit)], _FINER * self.rates[int(implicit)]):
            s = graded(RATE_TIMES, rates, system.breakpoints, self.forcing)
            yield system.timeline.admissible(s)

    def breaks_positivity(self, simulations: Iterable[Trajectory]) -> bool:
        """Whether a search has used the scheme's errors to make a positive state negative."""
        return any(self.overshoots(one.x) for one in simulations)

    def overshoots(self, x: Array) -> Array:
        """Whether states (..., times, n) are negative where the equations would not allow it.

        A step can be stable and yet overshoot zero, after which the state may regrow downward.
        """
        kept = x[..., self.nonnegative]
        return (kept.min(axis=-2) < -_OVERSHOOT * np.abs(kept).max(axis=-2)).any(axis=-1)

    def forced_parts(self, system: System, trajectory: Trajectory) -> Array:
        """The parts into which each interval must be split to follow the explicit time terms."""
        forcing = self.forcing
        if system.free_time:
            forcing = forcing_steps(
                system, trajectory.x.mean(axis=0), trajectory.u.mean(axis=(0, 1))
            )
        return np.diff(np.interp(trajectory.s, *forcing))
