"""Try to beat a result on plain floats, within the limits that its class declares.

Trials are screened in batches, and the best of each kind is replayed by SciPy if it seems to gain.
Only that replay can declare a result beaten. The work is bounded by the counts below.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._plain import NeedsSymbols, quietly
from occontrol.problem._problem import Problem
from occontrol.problem._solution import Solution

from ._chosen import ChosenModel, Mark
from ._confirm import Referee, Replayed
from ._descent import MET, LinearModel
from ._moves import MAX_NODES, Kind, Neighbourhood
from ._playback import Playback
from ._replay import Replay, orders_of, playback_of, rtol_for
from ._screen import Outcome, Screen
from ._simple import large_moves, simple_controls, tiny_doses
from ._timing import MAX_ORDERS, other_orders

MAX_FLOATS = 1_000_000  # Nodes × variables × trials, for the large moves and the simple controls.
MAX_TRIALS = 300  # Of either of those kinds.
MIN_TRIALS = 8  # The same, however large the problem is.
FINE_STEPS = 160  # For a second screening of the simple controls that fail in the first.
FEW_FAILURES = 0.1  # There is no second screening if less than this share failed.
MANY_FAILURES = 0.75  # The same, if the first screening was nearly as fine.
MAX_OWN_JACOBIANS = 600  # Trials × states² in that screening, where each has its own Jacobian.
MAX_DESCENTS = 4  # Linear models in one order of the events.
MAX_CONFIRMATIONS = 2  # Screened trials of a kind that SciPy replays.
MAX_UNSCREENED = 3  # Trials of a kind that go straight to SciPy, where the screen cannot judge.
SCREEN_FEASIBLE = 10 * MET  # The violation up to which the screen takes a trial for feasible.
SCREEN_ERROR = 0.2  # The screen is of no use if it misses the result's objective by this share.
NEGLIGIBLE = 0.1  # A step that promises less than this share of the noise is not taken.
DORMANT = 1e-6  # A state that stays below this share of the largest may multiply from a trace.

DESCENT = "all small changes, combined"
SIMPLE = "constant controls and early pulses"
DOSES = "tiny doses"
ORDERS = "other orders of the events"
SEEN = "controls that the methods reached"


class Tried(NamedTuple):
    """One kind of trial, with its best relative gain by the screen and in a replay, if any."""

    kind: str
    trials: int
    screened: float | None
    gain: float | None


@dataclass(frozen=True)
class Challenge:
    """What came of trying to beat a result on plain floats.

    Attributes
    ----------
    objective, scale : float
        The result's objective, and the size that gains are relative to.
    tried : list
        Each kind of trial, as (kind, trials, screened, gain). `screened` is the rough gain of the
        best feasible trial, and `gain` is that in its replay. Either is negative for a loss, and
        None if there was no such trial, or it was not replayed.
    noise : float
        The gain beyond which the result counts as beaten.
    better : Solution or None
        A simulation of the control that beat it, if one did.
    limits : list of str
        What could not be tried, and why.
    """

    objective: float
    scale: float = 1.0
    noise: float = 0.0
    tried: list[Tried] = field(default_factory=list)
    better: Solution | None = None
    limits: list[str] = field(default_factory=list)

    @property
    def beaten(self) -> bool:
        return self.better is not None

    @property
    def trials(self) -> int:
        """How many controls were simulated."""
        return sum(one.trials for one in self.tried)

    @property
    def best(self) -> Tried | None:
        """The kind of trial that gained most in a replay."""
        feasible = [one for one in self.tried if one.gain is not None]
        return max(feasible, key=lambda one: one.gain or 0.0, default=None)

    @property
    def gain(self) -> float | None:
        """The best gain in a replay, relative."""
        return self.best.gain if self.best else None


class _Candidate(NamedTuple):
    """The most promising trial of a kind, with its gain by the screen."""

    kind: str
    gain: float
    z: Array
    x: Array | None  # its states at the nodes
    screen: Screen
    model: LinearModel | None = None  # by which it can be put back on the constraints


def challenge(
    problem: Problem, result: Solution, own: Replay, seen: Iterable[Solution] = ()
) -> Challenge:
    """Try to beat `result`, whose replay is `own`. The controls already `seen` are tried too."""
    if own.objective is None:
        limit = "no other control was tried, since the objective could not be replayed"
        return Challenge(result.objective, limits=[limit])
    with quietly():
        return _Challenger(problem, result, own).run(seen)


class _Challenger:
    def __init__(self, problem: Problem, result: Solution, own: Replay) -> None:
        self.result = result
        self.slack = own.slack
        self.referee = Referee(problem, result, own)
        self.model = ChosenModel(problem, result)
        self.playback = self._playback_of_result()
        self.space = Neighbourhood(self.model, result, self.playback.marks)
        self.counts: dict[str, int] = {}
        self.screened: dict[str, float] = {}
        self.gains: dict[str, float] = {}
        self.candidates: list[_Candidate] = []
        self.better: Replayed | None = None
        self.limits: list[str] = []
        self.reference = np.nan  # the result's objective by the screen
        self.linear: LinearModel  # around the result, once it has been screened

    def _playback_of_result(self) -> Playback:
        """Where events coincide, choose the order that gives the result's final states."""
        orders = orders_of(self.model, self.result)
        playbacks = [playback_of(self.model, self.result, marks) for marks in orders]

        def distance(playback: Playback) -> float:
            played = playback.play(1, rtol_for(self.referee.accuracy), stops=False)
            return float((np.abs(played.states[-1] - playback.x[-1]) / playback.sizes).max())

        return playbacks[0] if len(playbacks) == 1 else min(playbacks, key=distance)

    def run(self, seen: Iterable[Solution]) -> Challenge:
        for other in seen:
            self._try_seen(other)
        if self.space.size:
            self._try_all()
        tried = [
            Tried(kind, count, self.screened.get(kind), self.gains.get(kind))
            for kind, count in self.counts.items()
            if count
        ]
        better = self.better.solution if self.better else None
        referee = self.referee
        objective = self.result.objective
        return Challenge(objective, referee.scale, referee.noise, tried, better, self.limits)

    def _try_all(self) -> None:
        simple = simple_controls(self.space)[: self._room(self.space)]
        try:
            screen = Screen(self.space, self.playback)
            screen.check_batches()
            self._screen_near(screen)
            unscreened = self._screen_simple(screen, simple)
            for marks in islice(other_orders(self.model, self.space.marks), MAX_ORDERS):
                self._screen_order(marks)
        except NeedsSymbols:
            self.limits.append(
                "the methods do not run on many trials at once, so only a few were tried"
            )
            self._try_unscreened(Kind.CONTROL.value, self._whole_shifts())
            unscreened = simple
        self._confirm_candidates()
        self._try_unscreened(SIMPLE, unscreened[:MAX_UNSCREENED])
        if self._has_dormant_state():
            doses = tiny_doses(self.space)
            self._try_unscreened(DOSES, doses[:1])
            # If all of them together do harm, one alone may still do good.
            if self.gains.get(DOSES, -np.inf) < -self.referee.noise:
                self._try_unscreened(DOSES, doses[1 : 1 + MAX_UNSCREENED])

    def _room(self, space: Neighbourhood) -> int:
        floats = len(space.nodes) * (space.x.shape[1] + space.u.shape[1])
        return int(np.clip(MAX_FLOATS // floats, MIN_TRIALS, MAX_TRIALS))

    def _has_dormant_state(self) -> bool:
        peaks = np.abs(self.space.x).max(axis=0)
        return bool((peaks <= DORMANT * peaks.max()).any())

    def _whole_shifts(self) -> list[Array]:
        """Return everything a little higher, and a little lower."""
        shifts = np.zeros((2, self.space.size))
        for quantity in self.space.quantities:
            if quantity.kind is not Kind.LEVEL:
                shifts[0, quantity.up] = shifts[1, quantity.down] = 0.05
        return list(shifts)

    def _linear_model(self, screen: Screen, z: Array, others: Sequence[Array] = ()) -> LinearModel:
        space = screen.space
        smooth = np.zeros(space.size, dtype=bool)
        for quantity in space.quantities:
            smooth[quantity.up] = smooth[quantity.down] = quantity.kind is not Kind.LEVEL
        moves = np.flatnonzero(smooth & space.can_move())
        columns = np.reshape(others, (-1, space.size)).T
        return LinearModel(screen, z, moves, self.referee.scale, columns)

    def _large_moves(self, space: Neighbourhood) -> list[tuple[Kind, Array]]:
        movable = space.can_move()
        moves = [(kind, z) for kind, z in large_moves(space) if z[movable].any()]
        kept = np.linspace(0, len(moves) - 1, min(len(moves), self._room(space))).astype(int)
        return [moves[k] for k in kept]

    def _screen_near(self, screen: Screen) -> None:
        """Move one cell at a time, by a little and by much, and then all cells together."""
        space = screen.space
        large = self._large_moves(space)
        screen.anchor(self.slack)
        z = np.zeros(space.size)
        self.linear = model = self._linear_model(screen, z, [z for _, z in large])
        rough = model.outcome.objective[0]
        if not abs(rough - self.referee.target) <= SCREEN_ERROR * self.referee.scale:
            self.limits.append("a coarse grid does not follow the result, so few trials were made")
            self._try_unscreened(Kind.CONTROL.value, self._whole_shifts())
            return
        self.reference = rough
        kinds = np.array([*(space.kind_of(k) for k in model.moves), *(kind for kind, _ in large)])
        for kind in dict.fromkeys(kinds):
            columns = model.first_trial + np.flatnonzero(kinds == kind)
            self._note(kind.value, model, model.trials[:, columns], model.outcome.select(columns))
        self._descend(DESCENT, model, z)
        if times := [z for kind, z in large if kind is Kind.TIME]:
            in_place = copy(screen)
            in_place.space = space.with_controls_in_place()
            z = np.column_stack(times)
            self._note(Kind.TIME.value, model, z, in_place.simulate(z), in_place)

    def _screen_simple(self, screen: Screen, simple: list[Array]) -> list[Array]:
        """Return those of the simple controls that are left to SciPy."""
        if not simple:
            return []
        z = np.column_stack(simple)
        outcome = screen.simulate(z)
        self._note(SIMPLE, self.linear, z, outcome)
        failed = z[:, np.isnan(outcome.objective)]
        tolerated = FEW_FAILURES if len(self.space.nodes) < MAX_NODES else MANY_FAILURES
        # Under constraints a simple control is seldom feasible, and not worth more work.
        if failed.shape[1] < tolerated * len(simple) or any(self.result.multipliers.values()):
            return []
        # Far from the result the equations may be faster, as when a disease is driven out.
        z = failed[:, : MAX_OWN_JACOBIANS // len(self.model.states) ** 2]
        if z.size and not self.model.discrete:
            finer = Neighbourhood(self.model, self.result, self.playback.marks, FINE_STEPS)
            screen = Screen(finer, self.playback)
            outcome = screen.simulate(z, far=True)
            self._note(SIMPLE, self.linear, z, outcome, screen)
            failed = z[:, np.isnan(outcome.objective)]
        return list(failed.T) if 2 * failed.shape[1] > max(z.shape[1], len(simple) // 2) else []

    def _screen_order(self, marks: list[Mark]) -> None:
        """Scan each time and control in another order of the events, and descend from the best."""
        space = Neighbourhood(self.model, self.result, marks)
        screen = Screen(space, self.playback)
        z = np.zeros(space.size)
        model = self._linear_model(screen, z, [z for _, z in self._large_moves(space)])
        columns = np.append(0, np.arange(model.first_trial, model.trials.shape[1]))
        outcome = model.outcome.select(columns)
        self._note(ORDERS, model, model.trials[:, columns], outcome)
        merit = outcome.objective + self.referee.scale * model.violation(outcome)
        if np.isfinite(merit).any():
            z = model.trials[:, columns[np.nanargmin(merit)]]
            self._descend(ORDERS, self._linear_model(screen, z) if z.any() else model, z)

    def _descend(self, kind: str, model: LinearModel, z: Array) -> None:
        """Take steps for as long as a few more of them could beat the result."""
        referee = self.referee
        for remaining in reversed(range(MAX_DESCENTS)):
            before = self._gain(model.outcome.objective[0])
            feasible_before = model.violation(model.outcome.select([0]))[0] <= SCREEN_FEASIBLE
            line = model.descend(z, NEGLIGIBLE * referee.noise if feasible_before else -np.inf)
            if line is None:
                return
            self._note(kind, model, line.z, line.outcome)
            z = line.z[:, line.best]
            outcome = line.outcome.select([line.best])
            worth_restoring = self._gain(line.lagrangian) > referee.noise / MAX_DESCENTS
            infeasible = model.violation(outcome)[0] > SCREEN_FEASIBLE
            if infeasible and (worth_restoring or not feasible_before):
                z, outcome = model.restore(z, outcome)
                self._note(kind, model, z[:, None], outcome)
            gain = self._gain(outcome.objective[0])
            progress = gain - before if feasible_before else np.inf
            if not referee.noise - remaining * progress < gain <= referee.noise:
                return
            model = self._linear_model(model.screen, z)

    def _gain(self, objective: Array | float) -> Array:
        """Return a gain by the screen, whose own error mostly cancels in this difference."""
        reference = self.referee.target if np.isnan(self.reference) else self.reference
        return np.asarray((reference - objective) / self.referee.scale)

    def _note(
        self,
        kind: str,
        model: LinearModel,
        z: Array,
        outcome: Outcome,
        screen: Screen | None = None,
    ) -> None:
        """Count these trials, and keep the best of the feasible ones as a candidate.

        They were simulated by the model's own screen, unless another is given.
        """
        simulated = np.isfinite(outcome.objective)
        self.counts[kind] = self.counts.get(kind, 0) + int(simulated.sum())
        feasible = simulated & (model.violation(outcome) <= SCREEN_FEASIBLE)
        if feasible.any():
            gains = np.where(feasible, self._gain(outcome.objective), -np.inf)
            k = int(gains.argmax())
            x = outcome.x[:, :, k]
            self.candidates.append(
                _Candidate(
                    kind, gains[k], z[:, k], x, screen or model.screen, None if screen else model
                )
            )

    def _confirm_candidates(self) -> None:
        """Replay the best trial of each kind that seems to gain, and the next if that does not.

        If none seems to, the best of all is replayed, so that one gain is measured.
        """
        confirmations: Counter[str] = Counter()
        for candidate in sorted(self.candidates, key=lambda one: -one.gain):
            kind = candidate.kind
            self.screened.setdefault(kind, float(candidate.gain))
            promising = candidate.gain > self.referee.noise or not confirmations
            has_won = self.gains.get(kind, 0) > self.referee.noise
            if promising and not has_won and confirmations[kind] < MAX_CONFIRMATIONS:
                confirmations[kind] += 1
                self._confirm(candidate)

    def _confirm(self, candidate: _Candidate) -> None:
        space = candidate.screen.space
        found = self.referee.judge(*space.as_solution(candidate.z, candidate.x))
        if found.misses and candidate.model and candidate.gain > self.referee.noise:
            # The screen's constraints were a little off. Tighten them by as much, and aim again.
            outcome = candidate.screen.tighten(candidate.z, found.misses)
            z, outcome = candidate.model.restore(candidate.z, outcome)
            if (z != candidate.z).any() and self._gain(outcome.objective[0]) > self.referee.noise:
                found = self.referee.judge(*space.as_solution(z, outcome.x[:, :, 0]))
        self._record(candidate.kind, found)

    def _try_unscreened(self, kind: str, trials: list[Array]) -> None:
        for z in trials:
            self._try(kind, *self.space.as_solution(z))

    def _try_seen(self, other: Solution) -> None:
        referee = self.referee
        if (referee.target - referee.sign * other.objective) / referee.scale > referee.noise:
            model = ChosenModel(referee.problem, other)
            self._try(SEEN, other, orders_of(model, other)[0])

    def _try(self, kind: str, trial: Solution, marks: list[Mark]) -> None:
        found = self.referee.judge(trial, marks)
        self.counts[kind] = self.counts.get(kind, 0) + 1
        self._record(kind, found)

    def _record(self, kind: str, replayed: Replayed) -> None:
        gain = replayed.gain
        if np.isnan(gain):
            return
        self.gains[kind] = max(float(gain), self.gains.get(kind, -np.inf))
        if gain > (self.better.gain if self.better else self.referee.noise):
            self.better = replayed
