"""The "sweep" method. It starts from constant controls and never sees the direct solution."""

import numpy as np

from ..model._limits import MAX_INTERVALS
from ..model._schemes import Scheme
from ..model._system import System
from ..pontryagin._arcs import Structure
from ..pontryagin._residuals import Residuals
from ..pontryagin._run import Failed, Run
from ..pontryagin._starts import on_mesh
from ..pontryagin._survey import Survey
from ..pontryagin._trajectory import Trajectory, unpriced
from ._iteration import Sweeper
from ._passes import Forward, Layout


class Sweep:
    name = "sweep"
    most_intervals = MAX_INTERVALS // 10

    def __init__(self, system: System, survey: Survey, scheme: Scheme, run: Run) -> None:
        self.system, self.survey, self.scheme, self.run = system, survey, scheme, run

    def explore(self) -> list[Trajectory]:
        system, survey = self.system, self.survey
        layout = Layout(
            system, np.zeros(system.m, bool), survey.mesh(system, self.run, self.scheme.implicit)
        )
        forward = Forward(layout, self.scheme)
        found, failures = [], []
        for number, start in enumerate(survey.starts, 1):
            self.run.say(f"sweep: start {number} on {layout.count} intervals")
            try:
                found.append(self._solve(self._first(forward, start), exact=False))
            except Failed as failure:
                failures.append(failure)
        for failure in sorted(failures, key=lambda failure: failure.last is None):
            if failure.cause == "unbounded" or not found:
                raise failure
        return found

    def _first(self, forward: Forward, start: np.ndarray) -> Trajectory:
        """The state under a start's controls or, if that blows up, held at its initial value."""
        system, layout = self.system, forward.layout
        w = on_mesh(start, layout.s)
        still = layout.extended(np.tile(system.x0, (layout.count + 1, 1)), w)
        rollout = forward(still, w, np.zeros((*w.shape, layout.states)), w, w)
        if not np.isfinite(rollout.xi).all():
            rollout = forward.separately(still, w)
        x, u = rollout.xi[:, : system.n], layout.controls(rollout.w)
        return unpriced(system, layout.s, x, u, np.nan_to_num(rollout.costs))

    def _solve(self, guess: Trajectory, exact: bool) -> Trajectory:
        return Sweeper(self.system, self.survey, self.scheme, guess, self.run, exact).solve()

    def improve(self, guess: Trajectory) -> Trajectory:
        return self._solve(guess, exact=True)

    def sharpen(self, found: Residuals, structure: Structure) -> Trajectory | None:
        """The sweep places switches by refining the mesh around them instead."""
        return None
