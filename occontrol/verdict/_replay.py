"""The third check: replay a solution's controls through the user's own methods, on plain floats.

Both solvers work on one translation of the class, so a fault in it would let them agree. This
check reads only the problem and the solution's public numbers, and integrates with SciPy.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from occontrol.problem._plain import NeedsSymbols, Relation, quietly
from occontrol.problem._problem import Problem
from occontrol.problem._solution import Solution

from ._active import undeclared_limits, undeclared_prices
from ._admissible import inadmissible_controls, wrong_choices, wrong_times
from ._chosen import ChosenModel, Mark
from ._conditions import violations
from ._kernels import read_kernel
from ._memory_playback import MemoryPlayback, lags_in
from ._playback import Playback, Played, attempt, orders_of_marks
from ._sense import gain_from_other_controls

_DEFAULT_ACCURACY = 1e-5
# What the objective and the constraints may miss by, as multiples of a solution's accuracy.
_OBJECTIVE, _CONSTRAINTS = 10, 300
# The objective is stationary at an optimum, so the states are good to the root of that accuracy.
_STATES = 3
# SciPy's tolerance is this share of that accuracy, within what LSODA can do.
_FINER, _FINEST, _COARSEST = 1e-2, 1e-12, 1e-7
# An unstable system amplifies any error over the whole horizon, but not over a short piece.
_FEW_PIECES = 16


@dataclass(frozen=True)
class Replay:
    """A solution beside a replay of its controls by SciPy, on plain floats.

    Attributes
    ----------
    objective : float or None
        The objective in the replay. None, here and below, is what could not be measured.
    objective_difference : float or None
        Its distance from the solution's objective, relative.
    state_difference : float or None
        The largest difference of a state, relative to that state's peak.
    violation : float or None
        The largest violation of a constraint, relative to its size.
    pieces : int
        1 if it was replayed whole. Otherwise each piece began at the solution's own state.
    failures : list of str
        How the solution departs from the class.
    limits : list of str
        What could not be checked, and why.
    slack : dict of float
        What each constraint has to spare where it is tightest. Negative if it is missed.
    """

    objective: float | None = None
    objective_difference: float | None = None
    state_difference: float | None = None
    violation: float | None = None
    pieces: int = 0
    failures: list[str] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)
    slack: dict[str, float] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """Whether everything that could be checked is as the class states it."""
        return not self.failures


def limits_of(replays: Iterable[Replay]) -> list[str]:
    """A sentence for each thing that these replays could not check."""
    limits = dict.fromkeys(limit for found in replays for limit in found.limits)
    return [f"The check on plain numbers is partial: {limit}." for limit in limits]


def replay(problem: Problem, solution: Solution, known_violations: Collection[str] = ()) -> Replay:
    """Check a solution against the class; a simulation need not be admissible or optimal."""
    with quietly():
        model = ChosenModel(problem, solution)
        found = []
        for marks in orders_of(model, solution):
            found.append(_Judge(playback_of(model, solution, marks), known_violations).result())
            if found[-1].passed:
                return found[-1]
        return found[0]


def orders_of(model: ChosenModel, solution: Solution) -> list[list[Mark]]:
    """Return the solution's marks, in each order that they may have had."""
    lags_in(model, solution)  # which gives the model a past
    return orders_of_marks(model, solution)


def playback_of(model: ChosenModel, solution: Solution, marks: list[Mark]) -> Playback:
    has_memory = lags_in(model, solution).size or not read_kernel(model).ordinary
    return (MemoryPlayback if has_memory else Playback)(model, solution, marks)


def accuracy_of(solution: Solution) -> float:
    """Return the relative error in the objective that was asked for, or the larger one reached."""
    return max(solution.tol or _DEFAULT_ACCURACY, solution.error_estimate or 0.0)


def rtol_for(accuracy: float) -> float:
    """Return SciPy's tolerance for replaying a result of this accuracy."""
    return float(np.clip(_FINER * accuracy, _FINEST, _COARSEST))


class _Judge:
    def __init__(self, playback: Playback, known_violations: Collection[str]) -> None:
        self.playback, self.known_violations = playback, known_violations
        self.model, self.solution = playback.model, playback.solution
        self.optimised = self.solution.method != "simulation"
        self.accuracy = accuracy_of(self.solution)
        self.whole_objectives: list[float] = []  # from the replays in one piece so far
        self.room: dict[str, tuple[Relation, float]] = {}  # see `undeclared_prices`
        self.curve_accuracy = max(self.accuracy, _DEFAULT_ACCURACY)

    def result(self) -> Replay:
        rtol = rtol_for(self.accuracy)
        rows = len(self.playback.t) - 1
        # The quickest way first. A failure stands only if the more careful ways confirm it.
        for pieces, stops in ((1, False), (1, True), (min(_FEW_PIECES, rows), True), (rows, True)):
            played = self.playback.play(pieces, rtol, stops)
            found = self._compared(played, pieces)
            if found.passed and not played.skipped:
                break
        failures = [*self._inadmissible(), *found.failures]
        if (
            self.optimised
            and found.objective is not None
            and self._in_the_wrong_sense(played, rtol)
        ):
            sense = "maximises" if self.model.sign < 0 else "minimises"
            failures.append(f"the class {sense} its objective, but the controls do the opposite")
        limits = [*self._needing_symbols(), *found.limits]
        if self.optimised and not failures:
            tolerance = _CONSTRAINTS * self.curve_accuracy
            failures += undeclared_limits(self.model, self.solution, tolerance)
            if not limits:  # or some of the class's constraints could not be read
                least = _OBJECTIVE * self.accuracy * self._scale(played)
                failures += undeclared_prices(self.model, self.solution, self.room, least)
        if played.skipped:
            limits.append(
                f"SciPy could not integrate {100 * played.skipped:.3g}% of the horizon, so the "
                "states there and the objective were not compared"
            )
        if pieces > 1 and not (played.skipped or failures):
            limits.append(
                "the equations are too sensitive to replay whole, so each piece "
                "began at the solution's own state"
            )
        return replace(found, failures=failures, limits=limits)

    def _inadmissible(self) -> Iterator[str]:
        model, solution = self.model, self.solution
        yield from wrong_times(model, solution, self.optimised)
        if self.optimised:
            yield from wrong_choices(model, solution, _OBJECTIVE * self.curve_accuracy)
            yield from inadmissible_controls(
                model.problem, solution, _CONSTRAINTS * self.curve_accuracy, model.controls
            )

    def _in_the_wrong_sense(self, played: Played, rtol: float) -> bool:
        gain = gain_from_other_controls(self.playback, played, rtol)
        return gain > _OBJECTIVE * self.accuracy * self._scale(played)

    def _compared(self, played: Played, pieces: int) -> Replay:
        found = Replay(pieces=pieces)
        if played.skipped < 1:
            found = self._with_states(found, played)
        if not played.skipped:
            found = self._with_objective(found, played)
        return self._with_constraints(found, played)

    def _with_states(self, found: Replay, played: Played) -> Replay:
        # Restarts are undone, so that a small error in every piece adds up.
        earlier = played.defects.cumsum(axis=0) - played.defects
        errors = np.abs(played.states + earlier - self.playback.x) / self.playback.sizes
        errors[~self.playback.stated] = 0
        row, column = np.unravel_index(errors.argmax(), errors.shape)
        if not errors.max() <= _STATES * np.sqrt(self.curve_accuracy):
            found.failures.append(
                f"{list(self.model.states)[column]} is off by {errors.max():.2%} of its peak at "
                f"t = {self.playback.t[row]:.4g}"
            )
        return replace(found, state_difference=float(errors.max()))

    def _with_objective(self, found: Replay, played: Played) -> Replay:
        playback, stated = self.playback, self.solution.objective
        end = playback.end(played.states[-1])
        terminal = attempt(self.model.terminal, end, played.functionals, otherwise=None)
        if terminal is None or not playback.has_cost:
            return found
        # The costates say what each restart was worth.
        restarts = (playback.costates * played.defects)[played.defects != 0].sum()
        objective = terminal[0] + played.totals[-1, 0] + restarts
        if not np.isfinite(objective):
            found.limits.append("the terminal cost is not defined at the replayed final state")
            return found
        # Missing a terminal constraint within its tolerance moves the objective, at its price.
        prices = self.solution.multipliers
        priced = np.nansum([abs(prices.get(r.name, 0) * r.excess) for r in terminal[1]])
        scale = self._scale(played)
        allowed = _OBJECTIVE * self.accuracy * scale + priced + self._own_error(objective, found)
        if not abs(objective - stated) <= allowed:
            found.failures.append(f"the objective is {objective:.8g}, not {stated:.8g}")
        difference = float(abs(objective - stated) / scale)
        return replace(found, objective=float(objective), objective_difference=difference)

    def _own_error(self, objective: float, found: Replay) -> float:
        """With memory the steps are fixed, and their error is what halving them changed."""
        if not isinstance(self.playback, MemoryPlayback):
            return 0.0
        if found.pieces == 1:
            self.whole_objectives.append(objective)
        return float(np.ptp(self.whole_objectives or [0.0]))

    def _with_constraints(self, found: Replay, played: Played) -> Replay:
        measured = []
        for relation, time, relative in violations(self.playback, played):
            if np.isnan(relative):
                found.limits.append(f"the sides of constraint {relation.name!r} could not be read")
                continue
            measured.append(max(relative, 0.0))
            allowed = _CONSTRAINTS * self.curve_accuracy
            found.slack[relation.name] = -float(relation.excess)
            self.room[relation.name] = relation, -relative / allowed
            if relative > allowed and relation.name not in self.known_violations:
                found.failures.append(
                    f"constraint {relation.name!r} is violated by {relation.excess:.4g} at "
                    f"t = {time:.4g}"
                )
        return replace(found, violation=max(measured, default=None))

    def _scale(self, played: Played) -> float:
        """The objective, unless its parts nearly cancel."""
        parts = max(self.solution.objective_scale or 0, np.abs(played.totals[:, 0]).max())
        return float(max(abs(self.solution.objective), parts)) or 1.0

    def _needing_symbols(self) -> list[str]:
        model, playback, found = self.model, self.playback, []
        start = playback.point(0, playback.x[0], playback.u[0])
        calls: list[tuple[Any, ...]] = [
            (model.initial_states,),
            (model.rates, start),
            *((model.after, event, start) for event in model.events),
            (model.running_cost, start),
            (model.path_constraints, start),
            (model.terminal, start, [1.0] * len(playback.asked)),
        ]
        for method, *arguments in calls:
            try:
                method(*arguments)
            except NeedsSymbols as error:
                found.append(str(error))
        return found
