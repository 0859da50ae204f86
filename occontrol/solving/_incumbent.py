"""The best feasible control that a solve has seen, which its result must not be worse than.

Controls are offered with the objective of a cheap simulation. Only those that seem to beat the
result are integrated with error control, so an ordinary solve pays nothing for this.
"""

from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._doubling import integrate_resolved
from occontrol.discretisation._integrate import integrate
from occontrol.discretisation._mesh import MOST_PARTS, NARROWEST, split
from occontrol.discretisation._trajectory import ENDS, Trajectory, without_multipliers
from occontrol.methods._screen import Sample
from occontrol.optimality._feasibility import CLEAR_MISS, worst_violation
from occontrol.optimality._growth import count_growth_steps
from occontrol.optimality._survey import Survey
from occontrol.problem._limits import MOST_CHOSEN_INTERVALS
from occontrol.tracing._system import System
from occontrol.tracing._table import ends

from ._result import Optimum

# A control beats a result if it gains this multiple of the result's `tol` or estimated error.
_MARGIN = 3.0
# The error of an integration that decides this, as a share of the margin.
_OWN_ERROR = 0.03
# A control that misses a constraint by this share of its size is still a start, if it gains more
# than the miss is worth at this multiple of the result's multiplier.
_NEARLY_FEASIBLE = 1e-3
_BEYOND_MULTIPLIER = 2.0
_ROUNDED_ZERO = 1e-8  # the share of its peak by which a state may be below zero
# Constraints are tested on at least this many intervals.
_LEAST_INTERVALS = 200
# A start's mesh is refined this often at most, until no step has more e-foldings than the second.
_MOST_REFINEMENTS = 5
_GROWTH_IN_STEP = 0.7


class Challenger(NamedTuple):
    """A simulated control that beats a result by `gain`, a share of the objective's size."""

    trajectory: Trajectory
    gain: float
    feasible: bool


class Incumbent:
    """It begins with the survey's constant controls. Objectives here are minimised."""

    def __init__(self, system: System, survey: Survey) -> None:
        self._system = system
        self._survey = survey
        self._samples: list[Sample] = []
        for u, objective in survey.feasible_constants:
            self.offer(Sample(np.array([0.0, 1.0]), np.array([[u, u]]), objective))

    def offer(self, sample: Sample) -> None:
        """Remember a control. With the objective -inf it is always simulated."""
        self._samples.append(sample)

    def offer_search(self, optimum: Optimum) -> None:
        """Remember what the search for this optimum simulated, and the other optima it met."""
        self._samples += optimum.samples
        for other in optimum.others:
            self._samples.append(Sample(other.s, other.u, other.objective(self._system)))

    def find_challenger(self, optimum: Optimum, tol: float) -> Challenger | None:
        """Return the control that beats the optimum most, with feasible ones preferred."""
        solution = optimum.solution
        objective = self._system.sign * solution.objective
        scale = max(abs(objective), solution.objective_scale or 0.0)
        margin = _MARGIN * max(tol, solution.error_estimate or 0.0)
        challengers = []
        for sample in self._samples:
            if not sample.objective < objective - margin * scale:
                continue
            trajectory = self._simulate(*self._on_a_test_mesh(sample), _OWN_ERROR * margin)
            gain = (objective - self._price(trajectory, optimum.trajectory)) / scale
            if not (np.isfinite(gain) and gain > margin) or self._loses_a_sign(trajectory):
                continue
            miss = worst_violation(self._system, self._survey, trajectory).relative
            if miss < _NEARLY_FEASIBLE:
                challengers.append(Challenger(trajectory, gain, miss < CLEAR_MISS))
        return max(challengers, key=lambda one: (one.feasible, one.gain), default=None)

    def resolve_growth(self, trajectory: Trajectory, tol: float) -> Trajectory:
        """Return the same simulation on a mesh that follows its growing modes.

        On a coarser one, an implicit step can send a small positive state below zero.
        """
        system = self._system
        for _ in range(_MOST_REFINEMENTS):
            steps = count_growth_steps(system, trajectory, self._survey.state_sizes)
            parts = np.ceil(steps / _GROWTH_IN_STEP).clip(1, MOST_PARTS).astype(int)
            if parts.max() == 1 or parts.sum() > MOST_CHOSEN_INTERVALS:
                break
            s = split(trajectory.s, parts)
            trajectory = self._simulate(s, _interpolate(trajectory.s, trajectory.u, s), tol)
        return trajectory

    def _on_a_test_mesh(self, sample: Sample) -> tuple[Array, Array]:
        """Return a mesh with the sample's nodes and all breakpoints, and the control on it."""
        system = self._system
        first = next(self._survey.first_meshes(system, None, self._survey.stiff))
        s = _merge(first, sample.s)
        parts = np.ceil(np.diff(s) * _LEAST_INTERVALS - CLEAR_MISS).astype(int)
        s = system.timeline.admissible(split(s, parts.clip(min=1)))
        u = _interpolate(sample.s, sample.u, s)
        # A held control, or a constant, keeps the value that it has when its period begins.
        firsts = np.maximum.accumulate(np.arange(len(u))[:, None] * system.periods(s))
        held = u[firsts, 0, np.arange(system.m)]
        return s, np.where(system.held, held[:, None], u)

    def _simulate(self, s: Array, u: Array, error: float) -> Trajectory:
        system = self._system
        quick = None if self._survey.stiff else integrate_resolved(system, s, u, error)
        x, cost = quick or integrate(system, s, u)
        trajectory = without_multipliers(system, s, x, u.copy(), np.diff(cost))
        if system.peaks:  # each peak is that of this simulation
            g = system.path_excess(ends(x), u, trajectory.times(ENDS))
            for row, j in system.peaks:
                trajectory.u[..., j] += g[:, 1, row].max()
        return trajectory

    def _loses_a_sign(self, trajectory: Trajectory) -> bool:
        """Whether a state that the equations keep non-negative is negative.

        Rounding can leave a class just below zero, where it then multiplies and seems to gain.
        """
        kept = trajectory.x[:, self._survey.nonnegative]
        return bool((kept.min(axis=0) < -_ROUNDED_ZERO * np.abs(kept).max(axis=0)).any())

    def _price(self, trajectory: Trajectory, optimum: Trajectory) -> float:
        """Return the objective plus an exact penalty for each constraint that is missed."""
        system = self._system
        _, excess = system.at_end(trajectory.x[-1], trajectory.u[-1, 1])
        excess = np.where(system.end_equality, np.abs(excess), excess.clip(min=0))
        penalty = np.abs(optimum.end_multipliers) @ excess
        if system.ng:
            point = ends(trajectory.x), trajectory.u, trajectory.times(ENDS)
            (g,) = system.evaluate(system.path, *point)
            worst = np.where(system.path_equality, np.abs(g), g.clip(min=0)).max(axis=(0, 1))
            penalty += np.abs(optimum.path_multipliers).sum(axis=(0, 1)) @ worst
        return trajectory.objective(system) + _BEYOND_MULTIPLIER * penalty


def _merge(s: Array, more: Array) -> Array:
    """Return the mesh `s` with those nodes of `more` that are not within rounding of its own."""
    after = np.searchsorted(s, more).clip(1, len(s) - 1)
    distance = np.minimum(more - s[after - 1], s[after] - more)
    return np.union1d(s, more[distance > NARROWEST])


def _interpolate(s: Array, u: Array, finer: Array) -> Array:
    """Return a piecewise linear control, (N, 2, m) on `s`, at the ends of a finer mesh."""
    k = np.searchsorted(s, (finer[:-1] + finer[1:]) / 2) - 1
    fractions = ((ends(finer) - s[k, None]) / np.diff(s)[k, None]).clip(0, 1)
    return u[k, :1] + fractions[..., None] * (u[k, 1:] - u[k, :1])
