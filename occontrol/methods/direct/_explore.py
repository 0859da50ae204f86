"""From the starts to rough optima on a first mesh, by an ordered list of attempts."""

from dataclasses import replace
from itertools import count

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._schemes import RADAU, Scheme
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._detours import search_detours
from occontrol.methods._run import Cause, Failed, Run
from occontrol.optimality._feasibility import runs_away, worst_violation
from occontrol.optimality._survey import Survey
from occontrol.tracing._system import System

from ._basins import Basins
from ._guess import Descent, Shooting
from ._line import straight_line
from ._searches import search
from ._transcription import Transcription

# Once an optimum is known, a search has this many iterations to show that it is better.
_TRIAL_ITERATIONS = 40
# Relative misses of the constraints: of an iterate that is worth going on with, of a descent that
# is no guide to the optimum, and of a nearest point that shows the problem to be infeasible.
_NEARLY_FEASIBLE, _FAR_FROM_FEASIBLE, _INFEASIBLE = 1e-2, 0.1, 1e-5
# Descents that are not half way to the final values tell IPOPT little, so one of them is enough.
_ASTRAY = 0.5
# A further start was chosen for its valley, which a first step of full size would often leave.
# With final values to reach, it is only a sketch.
_SHORT_STEP = 0.1
# The attempts that follow failures take only the first starts, which are the constant ones.
_FIRST_STARTS = 3
_FEASIBILITY_STEPS = 300


class Exploration:
    def __init__(
        self,
        name: str,
        system: System,
        survey: Survey,
        scheme: Scheme,
        run: Run,
        starts: list[Array],
    ) -> None:
        self.system, self.survey, self.scheme, self.run = system, survey, scheme, run
        self.name, self.starts, self.numbers = name, starts, count(1)
        self.further = starts[0] is not survey.starts[0]
        near = self.further and not system.end_equality.any()
        descending = replace(
            survey, control_sizes=survey.control_sizes * (_SHORT_STEP if near else 1)
        )
        for s in survey.first_meshes(system, run.intervals, scheme.implicit):
            self.shooting = shooting = Shooting(system, descending, scheme, s, run)
            simulated = (shooting.simulate(shooting.controls(start)) for start in starts)
            self.simulations = [trajectory for trajectory in simulated if trajectory is not None]
            self.descents = shooting.promising(self.simulations)
            if not survey.breaks_positivity(descent.trajectory for descent in self.descents):
                break
        self.basins = Basins(survey.control_sizes)
        self.found = self.basins.optima
        self.tried: list[Trajectory] = []
        self.failures: list[Failed] = []

    def optima(self) -> list[Trajectory]:
        """The distinct rough optima; at least one, or Failed."""
        lines, best, others = self.starts[:_FIRST_STARTS], self.descents[:1], self.descents[1:]
        if self.survey.runaway:
            self._from_straight_line(lines.pop(0))
        self._from_descents(best)
        if lines and self._simulation_misses_the_target():
            self._from_straight_line(lines.pop(0))
        self._from_descents(others)
        while lines and not self.found:
            self._from_straight_line(lines.pop(0))
        for failure in self.failures:
            self._raise_if_unbounded(str(failure), failure.last)
        if not self.found:
            search_detours(self.system, self.survey, self.failures, self._from_detour)
        if not self.found and self.simulations and self.shooting.constrained:
            self._from_nearest_to_feasible()
        if not self.found:
            raise Failed(str(self.failures[0]), self.failures[0].last)
        return self.found

    def _simulation_misses_the_target(self) -> bool:
        # The line hardly depends on its start, so further starts would only draw it again.
        drawn = self.survey.runaway or self.further
        if not self.system.end_equality.any() or (drawn and self.found):
            return False
        misses = (self._miss(descent.trajectory) for descent in self.descents)
        return not self.found or all(miss > _FAR_FROM_FEASIBLE for miss in misses)

    def _from_straight_line(self, start: Array) -> None:
        """By collocation, since the mesh was not made for these states or for this horizon."""
        self._search(straight_line(self.shooting, start), self._on_trial, scheme=RADAU)

    @property
    def _on_trial(self) -> bool:
        """The first search gets every chance; the rest must soon show that they are better."""
        return bool(self.found) and not self.run.starts

    def _from_descents(self, descents: list[Descent]) -> None:
        for _, guess, settled in descents:
            if any(self.shooting.leads_to(guess, other) for other in self.found):
                continue
            if self._on_trial and self._astray(guess) and any(map(self._astray, self.tried)):
                continue
            self.tried.append(guess)
            # A settled descent is as good as a rough solve, unless a control is bang-bang. One that
            # settles above another has often only stalled.
            if settled and not (self.found or self.survey.linear.any() or self.survey.runaway):
                self._raise_if_unbounded("", guess)
                self.basins.add(guess)
            else:
                self._search(guess, self._on_trial, guarded=False)

    def _from_detour(self, guess: Trajectory) -> None:
        self._search(guess)
        if not self.found:
            raise self.failures[-1]

    def _from_nearest_to_feasible(self) -> None:
        descents = (
            self.shooting.descend(simulation, _FEASIBILITY_STEPS, objective=False)
            for simulation in self.simulations[:_FIRST_STARTS]
        )
        nearest = min((descent.trajectory for descent in descents if descent), key=self._miss)
        self._search(nearest)
        detected = any(failure.cause is Cause.INFEASIBLE for failure in self.failures)
        if not self.found and detected and self._miss(nearest) > _INFEASIBLE:
            raise Failed(str(self.failures[0]), nearest, Cause.INFEASIBLE)

    def _search(
        self,
        guess: Trajectory,
        on_trial: bool = False,
        guarded: bool = True,
        scheme: Scheme | None = None,
    ) -> None:
        system, run = self.system, self.run
        run.say(f"{self.name}: start {next(self.numbers)}, {guess.count} intervals")
        nlp = Transcription(system, self.survey, scheme or self.scheme, guess, False, None, guarded)
        try:
            search(nlp, run, _TRIAL_ITERATIONS if on_trial else np.inf, self.basins)
        except Failed as failure:
            self.failures.append(failure)
            if on_trial and (last := failure.last) and self._miss(last) < _NEARLY_FEASIBLE:
                best = min(optimum.objective(system) for optimum in self.found)
                if last.objective(system) < best:
                    self._search(last.because("ahead of the best optimum so far"), scheme=scheme)

    def _raise_if_unbounded(self, reason: str, last: Trajectory | None) -> None:
        """IPOPT's iterates can run away without solving the equations, so simulate to be sure."""
        trajectory = last and self.shooting.simulate(last.u.mean(axis=1))
        if trajectory and runs_away(self.system, self.survey, trajectory):
            raise Failed(reason, trajectory, Cause.UNBOUNDED)

    def _miss(self, trajectory: Trajectory) -> float:
        return worst_violation(self.system, self.survey, trajectory).relative

    def _astray(self, guess: Trajectory) -> bool:
        return bool(self.system.end_equality.any()) and self._miss(guess) > _ASTRAY
