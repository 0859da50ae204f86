"""A solution's rows, with two more at each mark: one just before it, and one just after."""

from collections.abc import Iterable, Mapping

import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._solution import Solution

from ._chosen import SAME_TIME, ChosenModel, Mark

# Equations are read this share of an interval inside it, to be on the right side of a jump in time.
INSIDE = 1e-6
# A solution shows no row in a phase that is shorter than this share of the horizon.
VANISHED = 2e-5


class Rows:
    """The times `t`, with the states `x`, the controls `u` and the `costates` as columns.

    `stated` is true in the solution's own rows, and `acting` where controls have a meaning.
    `before` has each mark by the row just before it, and `counts` the events that a row is after.
    """

    def __init__(self, model: ChosenModel, solution: Solution, marks: list[Mark]) -> None:
        t = solution.t
        x, costates = (_columns(c, model.states, t) for c in (solution.states, solution.costates))
        offs = {name: np.full(len(t), control.off) for name, control in model.controls.items()}
        u = _columns(offs | solution.controls, model.controls, t)
        intervals = np.array([_interval_of(mark.time, t, x) for mark in marks], dtype=int)
        left = np.repeat(np.maximum.accumulate(intervals), 2)
        times = np.maximum.accumulate(np.repeat([mark.time for mark in marks], 2))
        times = np.clip(times, t[left], t[left + 1])
        lengths = t[left + 1] - t[left]
        # Within a jump, the rows take its two sides.
        narrow, sides = lengths <= VANISHED * np.ptp(t), np.arange(len(left)) % 2
        share = np.where(narrow, sides, (times - t[left]) / lengths)[:, None]
        self.x, self.u, self.costates = (
            np.insert(c, left + 1, c[left] + share * (c[left + 1] - c[left]), axis=0)
            for c in (x, u, costates)
        )
        self.t = np.insert(t, left + 1, times)
        self.stated = np.insert(np.ones(len(t), dtype=bool), left + 1, False)
        self.before = dict(zip(np.flatnonzero(~self.stated)[::2].tolist(), marks, strict=True))
        self.counts = {name: np.zeros(len(self.t)) for name in model.events}
        self.acting = self.stated.copy()
        self.acting[-1] = not model.discrete
        for row, mark in self.before.items():
            if mark.event is not None:
                self.counts[mark.event][row + 1 :] += 1
                self.acting[[0, -1]] &= np.abs(t[[0, -1]] - mark.time) > VANISHED * np.ptp(t)
        inner = t if model.discrete else inner_times(t)
        sided = times if model.discrete else _on_their_sides(times, marks, t)
        self.inner_times = np.insert(inner, left + 1, sided)
        # The intervals in which time passes.
        self.lasting = np.diff(self.t) >= SAME_TIME * np.ptp(t)


def inner_times(t: Array) -> Array:
    """Each time moved a little into its wider interval, which is its own side of a jump."""
    after, before = np.diff(t, append=t[-1]), np.diff(t, prepend=t[0])
    return t + INSIDE * np.where(after >= before, after, -before)


def _on_their_sides(times: Array, marks: list[Mark], t: Array) -> Array:
    """Put the marks' rows just before their instant until an event has happened, then after."""
    margin = SAME_TIME * np.ptp(t)
    sides = []
    latest_event = -np.inf
    for mark in marks:
        sides.append(1 if mark.time - latest_event <= margin else -1)
        if mark.event is not None:
            latest_event = mark.time
        sides.append(1 if mark.time - latest_event <= margin else -1)
    return np.clip(times + margin * np.array(sides), t[0], t[-1])


def _columns(curves: Mapping[str, Array], names: Iterable[str], t: Array) -> Array:
    """Zero stands for the curves that are missing."""
    columns = [curves.get(name, np.zeros(len(t))) for name in names]
    return np.column_stack([np.empty((len(t), 0)), *columns])


def _interval_of(time: float, t: Array, x: Array) -> int:
    """The one in which the solution shows a jump at this time, or else the one that holds it."""
    near = SAME_TIME * np.ptp(t)
    jumps = np.flatnonzero(
        (t[:-1] - near <= time) & (time <= t[1:] + near) & (np.diff(t) <= VANISHED * np.ptp(t))
    )
    if not jumps.size:
        return int(np.clip(np.searchsorted(t, time, side="right") - 1, 0, len(t) - 2))
    moves = np.abs(x[jumps + 1] - x[jumps]) / np.abs(x).max(axis=0)
    return int(jumps[np.nansum(moves, axis=1).argmax()])
