"""The trials that a class allows around a result, as functions of a vector of moves.

Each quantity q that may be chosen is split into cells: windows of time for a control, periods for
a held one, single occurrences for an impulse, and one cell for a free value or time. A cell c has a
weight w_c between 0 and 1 in each row, and two moves between 0 and 1:

    q = q_result + Σ_c w_c (up_c (high - q_result) + down_c (low - q_result)).

So z = 0 is the result, up + down = 1 in every cell forgets the result, and the bounds, periods and
windows of the class hold by construction. Rate limits and the order of events are restored after.
"""

from copy import copy
from dataclasses import dataclass, field
from enum import Enum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._declarations import Control
from occontrol.problem._problem import active_controls
from occontrol.problem._solution import Solution

from ._admissible import bounds_of, period_starts, ranges
from ._chosen import SAME_TIME, ChosenModel, Mark
from ._timing import time_ranges, with_edges

MAX_WINDOWS = 12  # Equal windows for one control. Periods and impulses get up to twice as many.
MAX_CELLS = 96  # For all controls together, unless that leaves a control without one.
MAX_CELL_FLOATS = 5_000_000  # In the trials of all those cells, with the same exception.
EDGE_WINDOW = 1 / 48  # A further window at each end of a control's period, as a share of it.
MIN_NODES = 48  # Equal steps on which trials are screened, if the solver's grid has no more.
MAX_NODES = 128  # The same, however fine that grid is. Bends may add as many again.
STATE_BEND = 3e-3  # A step is split if a state leaves its chord by this share of its peak.
CONTROL_BEND = 2e-2  # The same for a control.
ON_BOUND = 1e-7  # A value within this share of its range from a bound is on it.
SIDE = 1e-8  # A phase's end is read this share of the horizon inside it, past any jump.
JUMP = 1e-10  # The share of the horizon between the two rows of a jump, as in any Solution.


class Kind(Enum):
    """What a quantity is. Each value names the trials that change it."""

    CONTROL = "one control, in one window or period"
    LEVEL = "another level, in one period"
    IMPULSE = "one impulse"
    VALUE = "one free value"
    TIME = "one event time, or the horizon"


@dataclass
class Quantity:
    """`base`, `low` and `high` have shape (rows,), and `weights` has shape (rows, cells)."""

    kind: Kind
    name: str
    base: Array
    low: Array
    high: Array
    weights: Array
    # Where its moves are in z. The Neighbourhood sets these.
    up: slice = field(init=False)
    down: slice = field(init=False)

    def move(self, z: Array, rows: Array | slice = slice(None)) -> Array:
        """Return its values in these rows, with shape (rows, trials)."""
        base, low, high = (x[rows, None] for x in (self.base, self.low, self.high))
        weights = self.weights[rows]
        moved = base + (high - base) * (weights @ z[self.up])
        moved += (low - base) * (weights @ z[self.down])
        return moved.clip(low, high)


class Trials(NamedTuple):
    """The last axis of each array runs over the trials."""

    t: Array  # (rows, trials)
    u: Array  # (rows, controls, trials)
    impulses: dict[str, Array]  # (occurrences, trials)
    values: dict[str, Array]  # of the free parameters and initial states


class Neighbourhood:
    """A result's rows, phase by phase, and the quantities that may move.

    A phase lies between two `marks`, and has a row at each of its ends. When a mark moves, the
    phases beside it stretch, with their controls. Trials are screened on the rows `nodes`,
    which make about so many equal `steps`, or as many as the solver's grid has.
    """

    def __init__(
        self, model: ChosenModel, solution: Solution, marks: list[Mark], steps: int = 0
    ) -> None:
        self.model = model
        self.solution = solution
        self.carries_controls = True  # or they stay at their own times, and cannot be moved
        self.span = float(np.ptp(solution.t))
        self.marks = with_edges(model, marks)
        times = [model.start_time, *(mark.time for mark in self.marks), solution.t[-1]]
        self.ends = np.maximum.accumulate(np.minimum(times, solution.t[-1]))
        self.earliest, self.latest = time_ranges(model, self.marks)
        self._lay_out_rows(steps or int(np.clip(solution.intervals, MIN_NODES, MAX_NODES)))
        self.quantities = [*self._controls(), *self._free_values(), *self._free_times()]
        self.size = 0
        for quantity in self.quantities:
            cells = quantity.weights.shape[1]
            quantity.up = slice(self.size, self.size + cells)
            quantity.down = slice(self.size + cells, self.size + 2 * cells)
            self.size += 2 * cells

    def _lay_out_rows(self, steps: int) -> None:
        """Set `phase`, `share` and `t` for each row, the result's `x` and `u`, and the `nodes`."""
        model = self.model
        solution = self.solution
        stretches = (self.earliest < self.latest).any()
        margin = SIDE * self.span
        shares = []
        regular = []
        for a, b in pairwise(self.ends):
            count = np.ceil(steps * (b - a) / self.span)
            if stretches:  # any phase may turn out long
                count = max(count, steps // (2 * len(self.ends)))
            even = np.linspace(0, 1, int(max(b - a if model.discrete else count, 1)) + 1)
            own = solution.t[(solution.t > a + margin) & (solution.t < b - margin)]
            shares.append(even if model.discrete else np.union1d(even, (own - a) / (b - a)))
            regular.append(np.isin(shares[-1], even))
        self.phase = np.repeat(np.arange(len(shares)), [len(share) for share in shares])
        self.share = np.concatenate(shares)
        self.t = self._times(self.ends[:, None], slice(None))[:, 0]
        first = self.ends[self.phase]
        last = self.ends[self.phase + 1]
        # A time on the row's own side of any jump, which tells its period and its window.
        if model.discrete:
            self.within = np.minimum(self.t, solution.t[-1] - 1) + margin
            read_at = self.t
        else:
            self.within = (first + last) / 2
            read_at = self.t.clip(first + margin, last - margin)
        offs = {name: np.full(len(solution.t), c.off) for name, c in model.controls.items()}
        curves = offs | solution.controls | solution.states
        names = [*model.states, *model.controls]
        table = np.column_stack([np.interp(read_at, solution.t, curves[name]) for name in names])
        self.x, self.u = np.hsplit(table, [len(model.states)])
        self.nodes = self._with_bends(np.flatnonzero(np.concatenate(regular)), table)

    def _with_bends(self, nodes: Array, table: Array) -> Array:
        """Add the row furthest from each chord, as Douglas and Peucker do, until all are near."""
        bend = np.repeat([STATE_BEND, CONTROL_BEND], [self.x.shape[1], self.u.shape[1]])
        scaled = table / (bend * np.abs(table).max(axis=0) + np.finfo(float).tiny)
        place = self.phase * 2 + self.share
        room = MAX_NODES
        while room > 0:
            chords = np.column_stack([np.interp(place, place[nodes], y[nodes]) for y in scaled.T])
            distance = np.abs(scaled - chords).max(axis=1)
            furthest = np.maximum.reduceat(distance, nodes)
            step_of = np.searchsorted(nodes, np.arange(len(place)), side="right") - 1
            rows = np.flatnonzero((distance > 1) & (distance == furthest[step_of]))
            if not rows.size:
                break
            nodes = np.union1d(nodes, rows[np.argsort(-distance[rows])[:room]])
            room -= len(rows)
        return nodes

    def _controls(self) -> list[Quantity]:
        active = active_controls(self.model.problem)
        movable = {
            name: control
            for name, control in self.model.controls.items()
            if name in active and (control.lower is None or control.lower != control.upper)
        }
        nodes = len(self.t) if self.model.discrete else 2 * (MAX_NODES + len(self.marks))
        # A cell has two moves, each of which is tried at two sizes.
        floats_per_cell = 4 * nodes * (self.x.shape[1] + self.u.shape[1])
        cells = min(MAX_CELLS, MAX_CELL_FLOATS // floats_per_cell) // max(len(movable), 1)
        windows = int(np.clip(cells - 3, 0, MAX_WINDOWS))  # n windows make n + 3 hat functions
        found = [self._control(name, control, windows) for name, control in movable.items()]
        return [quantity for quantity in found if quantity.weights.size]

    def _control(self, name: str, control: Control, windows: int) -> Quantity:
        if control.at is not None:
            kind = Kind.IMPULSE
            base = np.asarray(self.solution.impulses[name], dtype=float)
            low, high = ranges(control, True, np.zeros(len(base)))
            weights = _by_period(np.arange(len(base)), low < high, windows)
        else:
            kind = Kind.CONTROL
            base = self.u[:, list(self.model.controls).index(name)]
            low, high = ranges(control, True, self.within)
            if control.hold is not None or self.model.discrete:
                weights = _by_period(self._clock(control, self.within), low < high, windows)
            elif control.levels:  # faster switching is nearly always better, and is not tried
                weights = np.empty((len(base), 0))
            else:
                weights = _by_window(self.t, low < high, windows)
        low, high = _within_reach(base, low, high)
        return Quantity(Kind.LEVEL if control.levels else kind, name, base, low, high, weights)

    def _clock(self, control: Control, times: Array) -> Array:
        """Return the time by which a rate is measured: that of the row's period, if it has one."""
        if control.hold is None:
            return np.floor(self.within) if self.model.discrete else times
        return period_starts(control, self.model.start_time, self.within)

    def _free_values(self) -> list[Quantity]:
        model = self.model
        chosen = model.parameters | dict(zip(model.states, model.declared_start, strict=True))
        found = []
        for name, free in model.free.items():
            base = np.array([chosen[name]])
            low, high = _within_reach(base, *np.array(bounds_of(free))[:, None])
            found.append(Quantity(Kind.VALUE, name, base, low, high, np.ones((1, 1))))
        return found

    def _free_times(self) -> list[Quantity]:
        """One quantity, with a row for each mark and the horizon, and a cell for each free one."""
        free = self.earliest < self.latest
        if not free.any():
            return []
        weights = np.eye(len(free))[:, free]
        return [Quantity(Kind.TIME, "t", self.ends[1:], self.earliest, self.latest, weights)]

    def with_controls_in_place(self) -> "Neighbourhood":
        """Return a copy in which only the marks move. That suits a mark that goes far."""
        other = copy(self)
        other.carries_controls = False
        return other

    def kind_of(self, move: int) -> Kind:
        return next(one.kind for one in self.quantities if move < one.down.stop)

    def can_move(self) -> Array:
        """Return whether each move changes anything, which it does not from a bound."""
        found = np.zeros(self.size, dtype=bool)
        for one in self.quantities:
            least = ON_BOUND * (one.high - one.low)
            found[one.up] = one.weights[one.high - one.base > least].any(axis=0)
            found[one.down] = one.weights[one.base - one.low > least].any(axis=0)
        return found

    def _times(self, ends: Array, rows: Array | slice) -> Array:
        first = ends[self.phase[rows]]
        last = ends[self.phase[rows] + 1]
        share = self.share[rows, None]
        t = np.where(share == 1, last, first + share * (last - first))
        return t.round() if self.model.discrete else t

    def trials(self, z: Array, rows: Array | slice) -> Trials:
        """Return the trials that the columns of z, of shape (moves, trials), stand for."""
        count = z.shape[1]
        ends = np.repeat(self.ends[:, None], count, axis=1)
        u = np.repeat(self.u[rows, :, None], count, axis=2)
        impulses = {n: np.outer(x, np.ones(count)) for n, x in self.solution.impulses.items()}
        values = {}
        columns = {name: j for j, name in enumerate(self.model.controls)}
        for quantity in self.quantities:
            if quantity.kind is Kind.TIME:
                ends[1:] = _in_order(quantity.base[:, None], quantity.move(z))
            elif quantity.kind is Kind.VALUE:
                values[quantity.name] = quantity.move(z)[0]
            elif quantity.name in impulses:
                impulses[quantity.name] = quantity.move(z)
            else:
                u[:, columns[quantity.name]] = quantity.move(z, rows)
        t = self._times(ends, rows)
        for quantity in self.quantities:
            if quantity.kind is Kind.CONTROL:
                j = columns[quantity.name]
                if not self.carries_controls:
                    stayed = np.interp(t, self.t, quantity.base)
                    u[:, j] = stayed.clip(quantity.low[rows, None], quantity.high[rows, None])
                u[:, j] = self._within_rate(quantity, u[:, j], t, rows)
        return Trials(t, u, impulses, values)

    def _within_rate(self, quantity: Quantity, u: Array, t: Array, rows: Array | slice) -> Array:
        """Return the mean of the nearest curves above and below u that keep to the rate limit."""
        control = self.model.controls[quantity.name]
        if control.rate is None:
            return u
        if control.hold is not None or self.model.discrete:
            t = self._clock(control, self.t)[rows, None]
        reach = control.rate * t
        low = -_highest_below(-quantity.low[rows, None], reach)
        high = _highest_below(quantity.high[rows, None], reach)
        return np.clip((_highest_below(u, reach) - _highest_below(-u, reach)) / 2, low, high)

    def as_solution(self, z: Array, x: Array | None = None) -> tuple[Solution, list[Mark]]:
        """Return one trial on all the rows, with its marks. `x` has rough states at the nodes."""
        model = self.model
        trial = self.trials(z[:, None], slice(None))
        t = trial.t[:, 0].copy()
        ends = t[np.flatnonzero(np.diff(self.phase))].tolist()
        marks = [
            mark._replace(time=time) if mark.free else mark
            for mark, time in zip(self.marks, ends, strict=True)
        ]
        states = self.x.copy()
        if x is not None:
            place = np.arange(len(t))
            states = np.column_stack([np.interp(place, self.nodes, column) for column in x.T])
        values = {name: float(value[0]) for name, value in trial.values.items()}
        states[0] = [values.get(name, x0) for name, x0 in zip(model.states, states[0], strict=True)]
        kept = self._separate_rows(t)
        controls = dict(zip(model.controls, trial.u[kept, :, 0].T, strict=True))
        solution = Solution(
            problem=self.solution.problem,
            method="simulation",
            objective=np.nan,
            t=t[kept],
            states=dict(zip(model.states, states[kept].T, strict=True)),
            controls={name: controls[name] for name in self.solution.controls},
            rates={name: np.zeros(len(kept)) for name in model.states},
            parameters={n: values.get(n, p) for n, p in self.solution.parameters.items()},
            events={n: np.array([m.time for m in marks if m.event == n]) for n in model.events},
            impulses={name: value[:, 0] for name, value in trial.impulses.items()},
            discrete=model.discrete,
        )
        return solution, marks

    def _separate_rows(self, t: Array) -> Array:
        """Return the first and the last row at each time, and move those two apart in `t`."""
        span = t[-1] - t[0]
        apart = np.diff(t) > SAME_TIME * span
        first = np.flatnonzero(np.append(True, apart))
        last = np.flatnonzero(np.append(apart, True))
        if self.model.discrete:
            return first
        jumps = first < last
        t[first[1:]] = t[last[1:]] - JUMP * span * jumps[1:]
        t[last[0]] = t[0] + JUMP * span * jumps[0]
        return np.union1d(first, last)


def _within_reach(base: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Replace a missing bound by one that is as far from the values as they are from zero."""
    size = np.abs(base).max() or 1.0
    return (
        np.where(np.isfinite(low), low, base.min() - size),
        np.where(np.isfinite(high), high, base.max() + size),
    )


def _by_window(t: Array, acts: Array, windows: int) -> Array:
    """Return hat functions that add up to 1 where the control acts, with shape (rows, cells)."""
    if not acts.any() or not np.ptp(t[acts]):
        return np.empty((len(t), 0))
    if not windows:
        return acts[:, None].astype(float)
    knots = np.union1d(np.linspace(0, 1, windows + 1), [EDGE_WINDOW, 1 - EDGE_WINDOW])
    shares = (t - t[acts].min()) / np.ptp(t[acts])
    return np.column_stack([acts * np.interp(shares, knots, hat) for hat in np.eye(len(knots))])


def _by_period(periods: Array, acts: Array, windows: int) -> Array:
    """Return a cell for each period. If they are too many, for the odd and the even of a window."""
    if not acts.any():
        return np.empty((len(periods), 0))
    distinct = np.unique(periods[acts])
    cell = np.searchsorted(distinct, periods)
    windows = max(windows, 1)
    if len(distinct) > 2 * windows:
        cell = 2 * (cell * windows // len(distinct)) + cell % 2
    return (acts[:, None] & (cell[:, None] == np.unique(cell[acts]))).astype(float)


def _in_order(before: Array, moved: Array) -> Array:
    """Let a time that moves push the others along, so that they keep their order."""
    later = np.maximum.accumulate(np.maximum(moved, before), axis=0)
    return np.minimum.accumulate(np.where(moved < before, moved, later)[::-1], axis=0)[::-1]


def _highest_below(u: Array, reach: Array) -> Array:
    """Return min over s of u(s) + |reach(t) - reach(s)|, along the first axis."""
    from_earlier = np.minimum.accumulate(u - reach, axis=0) + reach
    from_later = np.minimum.accumulate((u + reach)[::-1], axis=0)[::-1] - reach
    return np.minimum(from_earlier, from_later)
