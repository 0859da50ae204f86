"""Decide on plain floats, with SciPy, whether one trial beats a result."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from occontrol.problem._declarations import Compartment
from occontrol.problem._problem import Problem
from occontrol.problem._solution import Solution

from ._admissible import inadmissible_controls, wrong_choices, wrong_times
from ._chosen import ChosenModel, Mark
from ._conditions import violations
from ._playback import Playback, Played, attempt
from ._replay import Replay, accuracy_of, playback_of, rtol_for

NOISE = 10  # A gain counts beyond this multiple of the result's accuracy, as in the replay.
LEAST_ACCURACY = 1e-7  # No result is held to more, since SciPy must be finer still.
FEASIBLE = 10  # A trial may miss a constraint by this multiple of that accuracy, at a price.
PRICE = 2  # What it pays for that, in shadow prices.
ROUNDING = 1e-7  # A constraint's miss that is always forgiven, relative to its size.
NEGATIVE = 1e-6  # A compartment below zero by this share of its peak has left the model's domain.


class Replayed(NamedTuple):
    """A trial after its replay. Its `gain` is relative, net of prices, and NaN if infeasible."""

    gain: float
    solution: Solution
    misses: dict[str, float]  # left - right of each constraint that it breaks


class Referee:
    """Holds trials against one result, whose own replay is `own`."""

    def __init__(self, problem: Problem, result: Solution, own: Replay) -> None:
        assert own.objective is not None
        self.problem = problem
        self.result = result
        self.sign = -1.0 if problem.maximize else 1.0
        self.accuracy = max(accuracy_of(result), LEAST_ACCURACY)
        self.scale = max(abs(result.objective), result.objective_scale or 0.0) or 1.0
        # Of the result's two objectives, the one that is harder to beat.
        self.target = min(self.sign * result.objective, self.sign * own.objective)
        self.noise = NOISE * self.accuracy
        self.forgiven = max(2 * (own.violation or 0.0), ROUNDING)

    def judge(self, trial: Solution, marks: list[Mark]) -> Replayed:
        """Replay a trial. A gain beyond the noise must survive a second, finer replay."""
        playback = playback_of(ChosenModel(self.problem, trial), trial, marks)
        rtol = rtol_for(self.accuracy)
        first = self._replay(playback, rtol, stops=False)
        if not first.gain > self.noise:
            return first
        second = self._replay(playback, rtol / 10, stops=True)
        if not self._is_admissible(playback):
            return second._replace(gain=np.nan)
        return second._replace(gain=second.gain - abs(second.gain - first.gain))

    def _replay(self, playback: Playback, rtol: float, stops: bool) -> Replayed:
        played = playback.play(1, rtol, stops)
        end = playback.end(played.states[-1])
        cost, _ = attempt(playback.model.terminal, end, played.functionals, otherwise=(np.nan, []))
        objective = float(cost + played.totals[-1, 0])
        if played.skipped or not np.isfinite(objective) or self._goes_negative(playback, played):
            return Replayed(np.nan, playback.solution, {})
        gain = self.target - self.sign * objective
        misses = {}
        for relation, _, relative in violations(playback, played):
            if relative <= 0:
                continue
            gain -= PRICE * abs(self.result.multipliers.get(relation.name, 0.0)) * relation.excess
            # An inequality is also held to its own sides, which may be far below a state's peak.
            sides = max(abs(relation.left), abs(relation.right))
            share = relative if relation.equality else relation.excess / sides
            if not (relative <= self.forgiven or share <= FEASIBLE * self.accuracy):
                misses[relation.name] = relation.left - relation.right
        solution = _as_played(playback, played, objective, self.result)
        return Replayed(np.nan if misses else gain / self.scale, solution, misses)

    def _goes_negative(self, playback: Playback, played: Played) -> bool:
        for k, (name, state) in enumerate(playback.model.states.items()):
            own = self.result.states[name]
            floor = 2 * min(own.min(), 0.0) - NEGATIVE * np.abs(played.states[:, k]).max()
            if isinstance(state, Compartment) and played.states[:, k].min() < floor:
                return True
        return False

    def _is_admissible(self, playback: Playback) -> bool:
        model = playback.model
        trial = playback.solution
        tolerance = FEASIBLE * self.accuracy
        return not [
            *wrong_times(model, trial, optimised=True),
            *wrong_choices(model, trial, tolerance),
            *inadmissible_controls(self.problem, trial, tolerance, model.controls),
        ]


def _as_played(playback: Playback, played: Played, objective: float, like: Solution) -> Solution:
    """Return the trial as a simulation, with the states of its replay."""
    trial = playback.solution
    x = played.states[playback.stated]

    def by_state(table: np.ndarray) -> Mapping[str, np.ndarray]:
        return dict(zip(playback.model.states, table.T, strict=True))

    # Each row takes the slope of its wider interval, which is on its own side of any jump.
    lengths = np.diff(trial.t)
    wider = np.append(lengths, 0) >= np.append(0, lengths)
    slopes = (np.diff(x, axis=0) / lengths[:, None])[np.arange(len(x)) - ~wider]
    shown = ("problem", "maximize", "labels", "bounds", "units", "symbols", "time_unit")
    return Solution(
        method="simulation",
        objective=objective,
        t=trial.t,
        states=dict(by_state(x)),
        rates=dict(by_state(slopes)),
        controls=trial.controls,
        parameters=trial.parameters,
        events=trial.events,
        impulses=trial.impulses,
        discrete=trial.discrete,
        **{name: getattr(like, name) for name in shown},
    )
