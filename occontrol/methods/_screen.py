"""Rank many controls by simulating them, which costs far less than solving from them."""

from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array, chains, over
from occontrol.discretisation._schemes import Scheme
from occontrol.discretisation._trajectory import Trajectory, without_multipliers
from occontrol.optimality._curves import sizes_of
from occontrol.optimality._survey import Survey
from occontrol.tracing._system import MARGIN, System

from ._run import Run
from ._starts import PIECES, on_mesh

# A penalty is exact once its weight exceeds the constraint's multiplier.
_BEYOND_MULTIPLIER = 2.0


class Sample(NamedTuple):
    """A control, with the objective of a simulation that may be rough."""

    s: Array  # (N + 1,) mesh
    u: Array  # (N, 2, m) at the two ends of each interval
    objective: float


class Screen:
    """Controls are arrays (samples, intervals, unknowns) on the first mesh of a solve.

    Their merit is the objective plus an exact penalty for each constraint (Nocedal and Wright,
    Numerical Optimization, 2006, section 17.2).
    """

    def __init__(self, system: System, survey: Survey, scheme: Scheme, run: Run) -> None:
        self.system, self.survey, self.scheme, self.run = system, survey, scheme, run
        self.s = s = next(survey.first_meshes(system, None, scheme.implicit))
        self._times = s[:-1, None, None], np.diff(s)[:, None, None]
        numbers = np.arange(len(s) - 1)[:, None]
        self._period_starts = np.maximum.accumulate(numbers * system.periods(s))
        self._equality = np.append(system.path_equality, system.end_equality)
        self._weights, self._least_objective = np.empty(0), -np.inf
        # Of all the controls simulated so far, the best that met the constraints at the nodes.
        self.best: Sample | None = None

    def weigh_at(self, optimum: Trajectory | None) -> None:
        """Make a miss by a constraint's whole size cost at least the whole objective."""
        system = self.system
        if not system.ng + system.nh:
            return
        near = optimum or self._straight(self.survey.starts[0])
        sizes = sizes_of(system, self.survey, near, rough=True)
        multipliers = np.append(
            np.abs(near.path_multipliers).sum(axis=(0, 1)), np.abs(near.end_multipliers)
        )
        least = sizes.objective / np.append(sizes.path, sizes.end)
        self._weights = np.fmax(_BEYOND_MULTIPLIER * multipliers, least)
        # Far outside its constraints a model can gain without limit, as with a negative mass.
        self._least_objective = optimum.objective(system) - sizes.objective if optimum else -np.inf

    def merits(self, controls: Array) -> Array:
        """Infinite where the simulation fails."""
        objectives, penalties = self.outcomes(controls)
        return np.maximum(objectives, self._least_objective) + penalties

    def outcomes(self, controls: Array) -> tuple[Array, Array]:
        """The objectives and the penalties. Each peak in `controls` becomes that of its run."""
        system = self.system
        self.run.check()
        controls[:] = controls[:, self._period_starts, np.arange(system.m)]
        batches = controls[:, None] if self.scheme.implicit else [controls]
        x, objectives = map(np.concatenate, zip(*map(self._simulated, batches), strict=True))
        excess = np.empty((len(controls), 0))
        if system.ng:
            g = system.path_excess(x, controls, self.s[1:] - MARGIN)
            excess = np.where(system.path_equality, np.abs(g), g).max(axis=1)
        for row, j in system.peaks:
            controls[..., j] += np.nan_to_num(excess[:, row, None])
            excess[:, row] = 0
        if system.has_end:
            payoff, missed = over(system.end, x[:, -1], controls[:, -1], system.p)
            objectives, excess = objectives + payoff[:, 0], np.hstack([excess, missed])
        penalties = np.where(self._equality, np.abs(excess), excess.clip(0)) @ self._weights
        # A step too long for a sample can make a state negative, and its cost absurdly low.
        sound = ~self.survey.overshoots(x) & np.isfinite(objectives + penalties)
        self._keep_best(controls, np.where(sound & (penalties == 0), objectives, np.inf))
        return np.where(sound, objectives, np.inf), np.where(sound, penalties, np.inf)

    def _keep_best(self, controls: Array, objectives: Array) -> None:
        k = objectives.argmin()
        if objectives[k] < (self.best.objective if self.best else np.inf):
            self.best = Sample(self.s, np.stack([controls[k], controls[k]], axis=1), objectives[k])

    def controls_of(self, trajectory: Trajectory) -> Array:
        """A trajectory's mean controls on each interval of this mesh."""
        amounts = np.cumsum(trajectory.h[:, None] * trajectory.u.mean(axis=1), axis=0)
        totals = [np.interp(self.s, trajectory.s, np.append(0, column)) for column in amounts.T]
        return (np.diff(totals) / np.diff(self.s)).T.clip(self.system.lower, self.system.upper)

    def start_of(self, control: Array) -> Array:
        return control[np.searchsorted(self.s, (np.arange(PIECES) + 0.5) / PIECES) - 1]

    def _simulated(self, controls: Array) -> tuple[Array, Array]:
        system, u = self.system, controls.swapaxes(0, 1)
        try:
            given = system.x0, u, u, *self._times, system.p
            x, costs = chains(self.scheme.step(system), *given, results=2)
        except RuntimeError:  # an implicit step's equations are singular
            x, costs = np.full((len(u) + 1, len(controls), system.n), np.nan), u[..., :1] * np.nan
        return x[1:].swapaxes(0, 1), costs.sum(axis=(0, 2))

    def _straight(self, start: Array) -> Trajectory:
        """States that go straight to their targets, which gives sizes when nothing is solved."""
        system, u = self.system, on_mesh(start, self.s)
        x = system.x0 + self.s[:, None] * np.nan_to_num(system.targets - system.x0)
        return without_multipliers(system, self.s, x, np.stack([u, u], axis=1), np.zeros(len(u)))
