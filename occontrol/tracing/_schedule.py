"""The times at which something happens, the orders that they can fall in, and their phases.

Each phase has a fixed stretch of scaled time, and a free time stretches the phases beside it. That
is the time-scaling transformation of Lee, Teo, Rehbock and Jennings (1997).
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from occontrol.problem._errors import ModelError

from ._timeline import SAME_TIME, Timeline

MOST_ORDERS = 12  # each is a solve of its own
# A map's share of scaled time, and the most that all of them take together.
_MAP_WIDTH, _ALL_MAPS = 0.01, 0.2
# With free times any phase may turn out long, so it gets at least this much of an equal share.
_LEAST_SHARE = 0.5

START = ("start",)  # the label of the map that sets the initial state


class Mark(NamedTuple):
    """A time between `lower` and `upper`. One with a `label` has a map."""

    lower: float
    upper: float
    label: Hashable = None
    guess: float | None = None
    name: str = ""
    optional: bool = False  # whether it may fall after a free horizon

    @property
    def fixed(self) -> bool:
        return self.lower == self.upper


def in_time_order(marks: Sequence[Mark], t0: float, horizon: Mark) -> list[Mark]:
    """Sort fixed marks, and give one time to those that differ by rounding, as 3 * 0.1 and 0.3 do.

    Marks at one time keep their order.
    """
    instants: dict[float, float] = {}
    instant = t0
    for time in sorted({mark.lower for mark in marks}):
        if horizon.fixed and _coincide(time, horizon.lower, t0):
            instant = horizon.lower
        elif not _coincide(time, instant, t0):
            instant = time
        instants[time] = instant
    moved = [m._replace(lower=instants[m.lower], upper=instants[m.lower]) for m in marks]
    return sorted(moved, key=lambda mark: mark.lower)


def _coincide(time: float, other: float, t0: float) -> bool:
    return math.isclose(time - t0, other - t0, rel_tol=SAME_TIME)


def orders(sequences: Sequence[Sequence[Mark]], start: float, horizon: Mark) -> list[list[Mark]]:
    """Every way to merge the sequences that their bounds allow. Each ends with the horizon."""
    queues = [*map(_tightened, sequences), [horizon]]
    found: list[list[Mark]] = []
    pending: list[tuple[list[Mark], list[int], float]] = [([], [0] * len(queues), start)]
    while pending:
        order, places, now = pending.pop()
        heads = {i: q[k] for i, (q, k) in enumerate(zip(queues, places, strict=True)) if k < len(q)}
        for i, mark in heads.items():
            if not all(_may_precede(mark, g, now, i < j) for j, g in heads.items() if j != i):
                continue
            if mark is not horizon:
                moved = [k + (j == i) for j, k in enumerate(places)]
                pending.append(([*order, mark], moved, max(now, mark.lower)))
                continue
            later = [g for q, k in zip(queues[:-1], places, strict=False) for g in q[k:]]
            if all(g.optional for g in later):
                last = horizon._replace(upper=min([horizon.upper, *(g.upper for g in later)]))
                found.append(_tightened([Mark(start, start), *order, last])[1:])
        if len(found) > MOST_ORDERS:
            raise ModelError(
                f"The free times can fall in more than {MOST_ORDERS} different orders, and each "
                "needs a solve of its own. Narrow their ranges, or make them times of one event."
            )
    found = [order for order in found if all(mark.lower <= mark.upper for mark in order)]
    if not found:
        raise ModelError(
            "The times of the events cannot fall in their declared order within the horizon. "
            "Check their bounds."
        )
    return found


def _may_precede(mark: Mark, other: Mark, now: float, wins_ties: bool) -> bool:
    if mark.fixed and other.fixed and mark.lower == other.lower:
        return wins_ties
    return max(now, mark.lower) < other.upper or mark.upper <= max(now, other.lower)


def _tightened(marks: Sequence[Mark]) -> list[Mark]:
    """The bounds that follow from the order."""
    lowers = accumulate((mark.lower for mark in marks), max)
    uppers = [*accumulate((mark.upper for mark in reversed(marks)), min)][::-1]
    bounds = zip(marks, lowers, uppers, strict=True)
    return [mark._replace(lower=lower, upper=upper) for mark, lower, upper in bounds]


class Plan(NamedTuple):
    """Controls that are not chosen, but step through these values at these switching times."""

    switches: tuple[Mark, ...] = ()
    values: Mapping[str, Sequence[float]] = {}
    met: frozenset[str] = frozenset()  # path constraints on these controls alone, which they meet


NO_PLAN = Plan()


class Share(NamedTuple):
    """The unknown behind a free time: how far it lies from the earliest to the latest it can be."""

    symbol: Any
    name: str
    rest: float
    label: Any
    occurrence: int  # among the marks with its label


class Phase(NamedTuple):
    begins: Any  # in the user's time
    ends: Any
    label: Hashable = None  # None for a flow


class Schedule:
    """One order of the marks as phases, and functions of the scaled time `s` that follow them.

    With shares as the unknowns, no iterate can put the times out of order.
    """

    def __init__(
        self, marks: Sequence[Mark], t0: float, symbols: tuple[Any, Any, Any], discrete: bool
    ) -> None:
        self.s, start, duration = symbols
        self.marks, self.shares = marks, list[Share]()
        self.limits: list[tuple[str, Any, Any]] = []  # bounds that the shares do not keep
        nominal = _nominal(marks, t0)
        self.times: list[Any] = []
        for k in range(len(marks) - 1):
            self.times.append(self._time(k, t0, start + duration, nominal))
        self.times.append(start + duration)
        self._duration = duration
        self._t0 = t0
        self.phases: list[Phase] = []
        lengths: list[float] = []
        passed: list[int] = []
        before, begins = Mark(t0, t0), start
        for mark, time, length in zip(marks, self.times, np.diff([t0, *nominal]), strict=True):
            if not (before.fixed and mark.fixed and before.lower == mark.lower):
                self.phases.append(Phase(begins, time))
                lengths.append(length)
            if mark.label is not None:
                self.phases.append(Phase(time, time, mark.label))
            before, begins = mark, time
            passed.append(len(self.phases))
        self._lay_out(np.array(lengths), any(not mark.fixed for mark in marks), discrete)
        self.passed = self.edges[passed]  # the scaled time at which each mark is behind

    def _time(self, k: int, t0: float, horizon: Any, nominal: list[float]) -> Any:
        mark, last = self.marks[k], self.marks[-1]
        if mark.fixed:
            return ca.SX(mark.lower)
        earliest, latest, span = mark.lower, mark.upper, [mark.lower, mark.upper]
        if k and (before := self.marks[k - 1]).upper > mark.lower:
            earliest, span[0] = self.times[-1], nominal[k - 1]
        if mark.upper > last.lower:
            latest, span[1] = horizon, nominal[-1]
        share = ca.SX.sym("share")
        rest = (nominal[k] - span[0]) / (span[1] - span[0]) if span[1] > span[0] else 0.5
        rest, name = float(np.clip(rest, 0, 1)), f"the time of {mark.name}"
        occurrence = sum(other.label == mark.label for other in self.marks[:k])
        self.shares.append(Share(share, name, rest, mark.label, occurrence))
        time = earliest + share * (latest - earliest)
        if earliest is not mark.lower and before.lower < mark.lower:
            self.limits.append((f"{mark.name}.lower", ca.SX(mark.lower), time))
        if latest is horizon and mark.upper < last.upper:
            self.limits.append((f"{mark.name}.upper", time, ca.SX(mark.upper)))
        return time

    def _lay_out(self, lengths: Any, free: bool, discrete: bool) -> None:
        maps = np.array([phase.label is not None for phase in self.phases])
        widths = np.full(len(maps), min(_MAP_WIDTH, _ALL_MAPS / max(maps.sum(), 1)))
        weights = np.maximum(lengths, free * _LEAST_SHARE * lengths.mean() + 1e-300)
        widths[~maps] = (1 - widths[maps].sum()) * weights / weights.sum()
        self.edges = np.append(0, np.cumsum(widths))
        self.edges[-1] = 1
        self.timeline = Timeline(self.edges, maps)
        if discrete:
            steps = np.ones(len(maps), dtype=int)
            steps[~maps] = lengths.round()
            spans = zip(pairwise(self.edges), steps, strict=True)
            starts = [np.linspace(a, b, count, endpoint=False) for (a, b), count in spans]
            self.timeline = Timeline(np.concatenate([*starts, [1.0]]), np.ones(steps.sum(), bool))

    def steps(self) -> Any:
        """In discrete time, where each step begins. Other maps go with a step beside them."""
        edges = self.timeline.edges
        phases = np.searchsorted(self.edges, (edges[:-1] + edges[1:]) / 2) - 1
        return np.append(0.0, edges[:-1][[self.phases[k].label is None for k in phases]][1:])

    def by_phase(self, values: Sequence[Any]) -> Any:
        result = ca.SX(values[-1])
        for edge, value in zip(self.edges[-2:0:-1], values[-2::-1], strict=True):
            result = ca.if_else(self.s < edge, value, result)
        return result

    def time(self) -> Any:
        if len(self.phases) == 1:
            return self.phases[0].begins + self.s * self._duration
        spans = zip(self.phases, pairwise(self.edges), strict=True)
        return self.by_phase(
            [p.begins + (self.s - a) / (b - a) * (p.ends - p.begins) for p, (a, b) in spans]
        )

    def pace(self) -> Any:
        """The factor that turns a rate, or a map's whole change, into a rate in scaled time."""
        if len(self.phases) == 1:
            return self._duration
        spans = zip(self.phases, np.diff(self.edges), strict=True)
        return self.by_phase([(1 if p.label else p.ends - p.begins) / w for p, w in spans])

    def maps_of(self, label: Hashable) -> list[int]:
        return [k for k, phase in enumerate(self.phases) if phase.label == label]

    def is_event(self, phase: int) -> bool:
        """Whether this phase is the map of one of the user's events."""
        label = self.phases[phase].label
        return isinstance(label, tuple) and label[0] == "event"

    def within(self, label: Hashable) -> Any:
        """1 in the phases with this label, and 0 elsewhere."""
        return self.by_phase([float(phase.label == label) for phase in self.phases])

    def count(self, label: Hashable) -> Any:
        """How many maps with this label have been passed."""
        passed = (self.s >= self.edges[k + 1] for k in self.maps_of(label))
        return sum(passed, ca.SX(0))

    def edge_at(self, time: float) -> float:
        """The scaled time at which a fixed mark is reached; infinite if it never is."""
        for edge, phase in zip(self.edges[1:], self.phases, strict=True):
            if phase.ends.is_constant() and _coincide(float(phase.ends), time, self._t0):
                return float(edge)
        return math.inf


def _nominal(marks: Sequence[Mark], t0: float) -> list[float]:
    """Times to start from: each guess, or an equal share of the room that is left."""
    last = marks[-1]
    end = last.lower + max(last.lower - t0, 1.0) if math.isinf(last.upper) else last.upper
    end = end if last.guess is None else float(np.clip(last.guess, last.lower, last.upper))
    times = [t0]
    for k, mark in enumerate(marks[:-1]):
        low, high = max(times[-1], mark.lower), min(end, mark.upper)
        sharing = 1 if mark.fixed else sum(other.lower < high for other in marks[k:-1])
        time = low + (high - low) / (max(sharing, 1) + 1) if mark.guess is None else mark.guess
        times.append(float(np.clip(time, low, high)))
    return [*times[1:], end]
