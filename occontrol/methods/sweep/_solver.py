"""The "sweep" method. It has its own starts, and never sees the direct solution."""

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._schemes import Scheme
from occontrol.discretisation._trajectory import Trajectory, without_multipliers
from occontrol.methods._detours import search_detours
from occontrol.methods._run import Cause, Failed, Run, kept_in
from occontrol.methods._screen import Screen
from occontrol.methods._starts import on_mesh
from occontrol.optimality._arcs import Structure
from occontrol.optimality._residuals import Residuals
from occontrol.optimality._survey import Survey
from occontrol.problem._limits import MOST_CHOSEN_INTERVALS
from occontrol.tracing._system import System

from ._clipped import by_clipping, can_clip
from ._iteration import Reached, Sweeper
from ._obstacles import obstacles_of, on_chords, on_curves
from ._passes import Forward, Layout
from ._stage import EXACT, SIMULATED, STRAIGHT

# When every start has failed, the last try takes this multiple of a free horizon.
_LONGER = 10
_STRONGER = 3.0 ** np.arange(10)  # multiples of the controls' usual range


class Sweep:
    name = "sweep"
    most_intervals = MOST_CHOSEN_INTERVALS

    def __init__(self, system: System, survey: Survey, scheme: Scheme, run: Run) -> None:
        self.system, self.survey, self.scheme, self.run = system, survey, scheme, run
        self._clipping_helps = can_clip(system, survey)
        self._obstacles = obstacles_of(system, survey)
        self._reached: list[Reached] = []  # by the starts of earlier searches

    def starts(self) -> list[Array]:
        return [*self.survey.starts, *self._off_the_plateau()]

    def _off_the_plateau(self) -> list[Array]:
        """A control strong enough to change the objective, if no other start does.

        Below a threshold such as a drug's least effective dose, no derivative shows the way.
        """
        system, survey, (low, high) = self.system, self.survey, self.survey.levels
        if survey.objective_spread or survey.trouble or (high == system.upper).all():
            return []
        screen = Screen(system, survey, self.scheme, self.run)
        screen.weigh_at(None)
        levels = np.minimum(low + _STRONGER[:, None] * (high - low), system.upper)
        controls = np.repeat(levels[:, None], len(screen.s) - 1, axis=1)
        objectives, _ = screen.outcomes(controls)
        return list(controls[objectives < objectives[0] - survey.objective_floor][:1, :1])

    def explore(self, starts: list[Array]) -> list[Trajectory]:
        s = next(self.survey.first_meshes(self.system, self.run.intervals, self.scheme.implicit))
        found, failures = self._from_each_start(s, starts, straight=False)
        if not found and self.system.nh:
            found, _ = self._from_each_start(s, [self._longer(starts[0])], straight=True)
        if not found:
            found = self._from_detours(failures)
        for missed in sorted(failures, key=lambda missed: missed.last is None):
            if missed.cause == Cause.UNBOUNDED or not found:
                raise missed
        self._reached += found
        return [reached.optimum for reached in found]

    def _from_detours(self, failures: list[Failed]) -> list[Reached]:
        """The optimum on the other side of an obstacle, if the starts ended against one."""
        found: list[Reached] = []

        def search(guess: Trajectory) -> None:
            self.run.say(f"sweep: a detour on {guess.count} intervals")
            forward = self._forward(guess.s, exact=False)
            sweeper = Sweeper(forward, self.survey, guess, self.run, STRAIGHT)
            found.append(Reached(sweeper.solve(), sweeper.record.latest))

        search_detours(self.system, self.survey, failures, search)
        return found

    def _longer(self, start: Array) -> Array:
        """Too short a horizon shrinks to nothing, where no miss can grow."""
        start = start.copy()
        if self.system.free_horizon:
            start[:, -1] = np.minimum(_LONGER * start[:, -1], self.system.upper[-1])
        return start

    def _from_each_start(
        self, s: Array, starts: list[Array], straight: bool
    ) -> tuple[list[Reached], list[Failed]]:
        found: list[Reached] = []
        failures: list[Failed] = []
        forward = self._forward(s, exact=False)
        for number, start in enumerate(starts, 1):
            self.run.say(f"sweep: start {number} on {len(s) - 1} intervals")
            with kept_in(failures):
                sweeper = self._sweeper(forward, start, straight)
                trajectory = sweeper.solve([*self._reached, *found])
                if not any(trajectory is other.optimum for other in found):
                    found.append(Reached(trajectory, sweeper.record.latest))
        return found, failures

    def _sweeper(self, forward: Forward, start: Array, straight: bool) -> Sweeper:
        """From a start's simulation or, if that runs away, a straight line to the targets."""
        system, layout = self.system, forward.layout
        w = on_mesh(start, layout.s)[:, layout.owner]
        line = system.x0 + layout.s[:, None] * np.nan_to_num(system.targets - system.x0)
        rollout, stage = forward.simulated(line, w), SIMULATED
        if straight or self._runs_wild(rollout.xi[:, : system.n]):
            rollout, stage = forward.separately(line, w), STRAIGHT
        x, u = rollout.xi[:, : system.n], layout.controls(rollout.w)
        guess = without_multipliers(system, layout.s, x, u, np.nan_to_num(rollout.costs))
        return Sweeper(forward, self.survey, guess, self.run, stage)

    def _runs_wild(self, x: Array) -> bool:
        """Not finite, or out of bounds where targets suggest a better path."""
        system = self.system
        outside = any((b.side * (x[:, b.state] - b.value) > 0).any() for b in system.state_bounds)
        return not np.isfinite(x).all() or (outside and bool(np.isfinite(system.targets).any()))

    def _forward(self, s: Array, exact: bool) -> Forward:
        sloped = self.survey.sloped_in(self.system, exact)
        middles = (
            (on_curves if exact else on_chords)(self._obstacles, self.scheme)
            if self._obstacles.any()
            else None
        )
        return Forward(Layout(self.system, sloped, s, middles), self.scheme)

    def improve(self, guess: Trajectory) -> Trajectory:
        given = self._forward(guess.s, exact=True), self.survey, guess, self.run
        if self._clipping_helps and (finished := by_clipping(*given, exact=True)):
            return finished
        self._clipping_helps &= not guess.exact
        return Sweeper(*given, EXACT).solve()

    def confirm(self, optimum: Trajectory) -> Trajectory:
        return optimum

    def sharpen(self, found: Residuals, structure: Structure) -> Trajectory | None:
        """The sweep places switches by refining the mesh around them instead."""
        return None
