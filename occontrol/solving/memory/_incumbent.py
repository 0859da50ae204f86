"""The best feasible simulation of a problem with memory, which its result must not lose to."""

import numpy as np

from occontrol.discretisation.memory._equations import Equations, Iterate
from occontrol.discretisation.memory._simulate import Schedule, forward


class Incumbent:
    """Objectives here are minimised."""

    def __init__(self) -> None:
        self._schedule: Schedule | None = None
        self._objective = np.inf

    def offer(self, schedule: Schedule, simulation: Iterate) -> None:
        """Keep a control if its simulation is feasible and the best so far."""
        if _is_feasible(simulation) and simulation.objective < self._objective:
            self._schedule = schedule
            self._objective = simulation.objective

    def find_challenger(self, equations: Equations, bar: float) -> Iterate | None:
        """Return its simulation on the grid of `equations`, if that too is feasible below `bar`."""
        if self._schedule is None or not self._objective < bar:
            return None
        simulation = forward(equations, self._schedule)
        return simulation if _is_feasible(simulation) and simulation.objective < bar else None


def _is_feasible(simulation: Iterate) -> bool:
    equations = simulation.equations
    excess = simulation.outputs[equations.limits]
    is_met = np.where(equations.equality, excess == 0, excess <= 0)
    return bool(np.isfinite(simulation.outputs).all() and is_met.all())
