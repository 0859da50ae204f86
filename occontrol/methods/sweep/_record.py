"""The history of a sweep, and the trajectory that it hands back."""

from dataclasses import replace

import numpy as np

from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._run import Cause, Failed, Run
from occontrol.optimality._curves import Sizes
from occontrol.optimality._feasibility import runs_away
from occontrol.optimality._survey import Survey
from occontrol.problem._solution import Iteration

from ._newton import Newton

# Costates with and without feedback differ by more than this share only if the system is unstable.
_SAME_COSTATES = 1e-3


class Record:
    def __init__(self, survey: Survey, guess: Trajectory, run: Run) -> None:
        self.survey, self.run, self.history = survey, run, list(guess.history)
        self.latest, self.iterations = guess, 0

    def add(self, newton: Newton, residual: float) -> None:
        """Keep an iterate, and stop if time is up or the objective has no limit."""
        system, point, rollout = newton.system, newton.point, newton.point.rollout
        x = rollout.xi[:, : system.n]
        self.latest = replace(
            self.latest, x=x, u=point.u, costs=rollout.costs, history=self.history
        )
        self.iterations += 1
        self.history.append(Iteration(point.objective, residual, len(point.u)))
        self.run.report(self.history[-1])
        self.run.count_iteration(len(point.u))
        self.run.check(self.latest)
        suspect = point.objective < -self.survey.largest_objective and rollout.gaps is None
        if suspect and runs_away(system, self.survey, self.latest):
            raise Failed("the objective falls without limit", self.latest, Cause.UNBOUNDED)

    def with_multipliers(self, newton: Newton) -> Trajectory:
        path, end = newton.constraints.on_nodes(newton.point.rows.multipliers)
        y = newton.costates(newton.gains)
        return replace(self.latest, y=y, path_multipliers=path, end_multipliers=end)

    def finished(self, newton: Newton, sizes: Sizes, exact: bool) -> Trajectory:
        """With the plain adjoint, which is the more exact unless the system is unstable."""
        found, plain = self.with_multipliers(newton), newton.costates(newton.forward.no_feedback)
        allowed = _SAME_COSTATES * max(np.abs(found.y * sizes.x).max(), sizes.objective)
        y = plain if np.abs((plain - found.y) * sizes.x).max() < allowed else found.y
        return replace(found, y=y, exact=exact).reached_by("DDP", self.iterations)
