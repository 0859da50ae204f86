"""A family of small changes to given controls, with one coefficient for each direction.

    control j at time t  =  (u_j + Σ c_k bump_k)(warp_j(t)),    horizon  =  T (1 + c_T MOST_SHIFT).

A bump is a hat function that keeps the control's bounds, periods and window. A warp moves the
control's jumps in time, which is the only small change that keeps a control on its levels.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._declarations import Free
from occontrol.problem._solution import Solution
from occontrol.tracing._table import JUMP_WIDTH

from ._profile import Choices

MOST_HEIGHT = 0.1  # A coefficient of 1 moves a control by this share of its axis,
MOST_SHIFT = MOST_HEIGHT / 2  # and a jump or a free horizon by this share of the horizon.
_DIRECTIONS = 24  # Shared among the controls and the kinds of change.
_MOST_OF_A_KIND = 8  # Directions of one kind for one control.
_JUMP_HEIGHT = 0.1  # A step between two rows of this share of the axis is a jump.
_SHORTEST = 1e-7  # No slope is taken over less than this share of the horizon.
_NEGLIGIBLE = 1e-3  # A bump below this share of its full height is left out.


class Direction(NamedTuple):
    """What a coefficient of 1 does, on the rows of `Changes.t`."""

    heights: dict[str, Array]  # added to each control
    shifts: dict[str, Array]  # added to the times of each control's rows
    stretch: float = 0.0  # the share by which a free horizon grows
    one_sided: bool = False  # whether a negative coefficient would break a bound


class Changes:
    """The changes to the controls of `base`, whose axes have the heights `axes`.

    The straight line to the controls of `other`, a better solution, is one of the directions.
    """

    def __init__(
        self, choices: Choices, base: Solution, axes: Mapping[str, float], other: Solution
    ) -> None:
        self.choices = choices
        self.axes = axes
        self.discrete = base.discrete
        self.start = float(base.t[0])
        self.span = float(np.ptp(base.t))
        self.t = self._rows(base)
        self.controls = {name: np.interp(self.t, base.t, u) for name, u in base.controls.items()}
        self.directions = [*self._local_directions(), *self._line_to(other)]
        if isinstance(choices.problem.horizon, Free):
            self.directions.append(Direction({}, {}, stretch=MOST_SHIFT))

    def apply(self, coefficients: Array) -> dict[str, Array]:
        """The changed controls as `simulate` takes them. Their times include all rows of `t`."""
        whole = self._combine(coefficients)
        values = dict(self.controls)
        for name, height in whole.heights.items():
            values[name] = (values[name] + height).clip(*self._bounds(name))
        times = {
            name: np.maximum.accumulate(self.t + shift).clip(self.t[0], self.t[-1])
            for name, shift in whole.shifts.items()
        }
        t = np.unique(np.concatenate([self.t, *times.values()]))
        changed = {name: np.interp(t, times.get(name, self.t), u) for name, u in values.items()}
        return {"t": t + whole.stretch * (t - self.start), **changed}

    def measure(self, coefficients: Array) -> tuple[float, float]:
        """A change's height as a share of an axis, and its shift as a share of the horizon."""
        whole = self._combine(coefficients)
        heights = [np.abs(x).max() / self.axes[name] for name, x in whole.heights.items()]
        shifts = [np.abs(x).max() / self.span for x in whole.shifts.values()]
        return float(max(heights, default=0)), float(max(shifts, default=0) + abs(whole.stretch))

    def _combine(self, coefficients: Array) -> Direction:
        heights: dict[str, Array] = {}
        shifts: dict[str, Array] = {}
        stretch = 0.0
        for k in np.flatnonzero(coefficients):
            direction = self.directions[k]
            stretch += coefficients[k] * direction.stretch
            for name, height in direction.heights.items():
                heights[name] = heights.get(name, 0) + coefficients[k] * height
            for name, shift in direction.shifts.items():
                shifts[name] = shifts.get(name, 0) + coefficients[k] * shift
        return Direction(heights, shifts, stretch)

    def excess_of_limits(self, controls: Mapping[str, Array]) -> list[Array]:
        """The excess of each rate limit between the rows, and of the bounds of a free horizon.

        These are the limits that `apply` does not keep by itself.
        """
        end = controls["t"][-1]
        t = np.interp(self.t, self.t[[0, -1]], [self.start, end])
        excesses = []
        for name in self.choices.names:
            if (rate := self.choices.controls[name].rate) is not None:
                elapsed = np.diff(t[self._first_rows(name)])
                apart = elapsed > _SHORTEST * self.span
                rises = np.diff(np.interp(t, controls["t"], controls[name]))
                slopes = rises[apart] / elapsed[apart]
                excesses += [slopes - rate, -slopes - rate]
        if isinstance(horizon := self.choices.problem.horizon, Free):
            if horizon.lower is not None:
                excesses.append(np.array([horizon.lower - end]))
            if horizon.upper is not None:
                excesses.append(np.array([end - horizon.upper]))
        return excesses

    def _rows(self, base: Solution) -> Array:
        """Its times, with a row on both sides of each time at which a bump may jump."""
        if self.discrete:
            return base.t
        edges = [np.empty(0)]
        for name in self.choices.names:
            edges.append(np.array(self.choices.controls[name].during or ()))
            if (periods := self.choices.periods(name)) is not None:
                edges.append(self.start + self.span * periods)
        inner = np.concatenate(edges)
        inner = inner[(inner > base.t[0]) & (inner < base.t[-1])]
        t = np.union1d(base.t, np.append(inner, inner - JUMP_WIDTH * self.span))
        return t[np.diff(t, prepend=-np.inf) > JUMP_WIDTH * self.span / 100]

    def _acts(self, name: str) -> Array:
        """Whether each row is inside the control's window."""
        opens, closes = self.choices.controls[name].during or (-np.inf, np.inf)
        t = self.t + JUMP_WIDTH * self.span / 10  # the row on an edge is after it, despite rounding
        return (t >= opens) & (t < closes)

    def _bounds(self, name: str) -> tuple[Array, Array]:
        """The control's bounds on each row. Outside its window it stays as it is."""
        control = self.choices.controls[name]
        acts = self._acts(name)
        lower = -np.inf if control.lower is None else control.lower
        upper = np.inf if control.upper is None else control.upper
        return (
            np.where(acts, lower, self.controls[name]),
            np.where(acts, upper, self.controls[name]),
        )

    def _local_directions(self) -> list[Direction]:
        smooth = [name for name in self.choices.names if not self.choices.controls[name].levels]
        inside: dict[str, Array] = {}
        inward: dict[str, Array] = {}
        for name in smooth:
            inside[name], inward[name] = self._shares_of_full_height(name)
        inside = {name: x for name, x in inside.items() if np.abs(x).max() > _NEGLIGIBLE}
        inward = {name: x for name, x in inward.items() if np.abs(x).max() > _NEGLIGIBLE}
        jumps = {name: rows for name in self.choices.names if (rows := self._jumps(name)).size}
        kinds = len(inside) + len(inward) + len(jumps)
        count = int(np.clip(_DIRECTIONS // max(kinds, 1), 1, _MOST_OF_A_KIND))
        directions = self._bumps(inside, count, one_sided=False)
        directions += self._bumps(inward, count, one_sided=True)
        for name, rows in jumps.items():
            directions += self._warps(name, rows, count)
        return directions

    def _shares_of_full_height(self, name: str) -> tuple[Array, Array]:
        """How far it can move both ways on each row, and the rest, away from the nearer bound."""
        lower, upper = self._bounds(name)
        below = self.controls[name] - lower
        above = upper - self.controls[name]
        room = np.minimum(below, above) / (MOST_HEIGHT * self.axes[name])
        both_ways = room.clip(0, 1)
        return both_ways, self._acts(name) * (1 - both_ways) * np.where(below < above, 1, -1)

    def _bumps(self, shares: dict[str, Array], count: int, one_sided: bool) -> list[Direction]:
        """Hat functions, spread over the times at which some control has room for them.

        All controls use the same hats, so that changes can cancel in a constraint on their sum.
        """
        if not shares:
            return []
        room = np.abs([*shares.values()]).max(axis=0)
        clock = np.append(0, np.cumsum(np.diff(self.t) * (room[:-1] + room[1:]) / 2))
        nodes = np.linspace(0, clock[-1], count)
        directions = []
        for name, share in shares.items():
            own_clock = clock[self._first_rows(name)]
            for hat in np.eye(count):
                bump = share * np.interp(own_clock, nodes, hat)
                if np.abs(bump).max() > _NEGLIGIBLE:
                    heights = {name: MOST_HEIGHT * self.axes[name] * bump}
                    directions.append(Direction(heights, {}, one_sided=one_sided))
        return directions

    def _first_rows(self, name: str) -> Array:
        """For each row, the first row of the period over which the control is held."""
        periods = self.choices.periods(name)
        if periods is None:
            return np.arange(len(self.t))
        shares = (self.t - self.start) / self.span + JUMP_WIDTH / 10
        period = np.searchsorted(periods, shares, side="right")
        return np.searchsorted(period, period)

    def _jumps(self, name: str) -> Array:
        """The rows after which the control jumps, at a time that it is free to choose."""
        if self.discrete or self.choices.controls[name].hold is not None:
            return np.empty(0, dtype=int)
        acts = self._acts(name)
        large = np.abs(np.diff(self.controls[name])) > _JUMP_HEIGHT * self.axes[name]
        return np.flatnonzero(large & acts[:-1] & acts[1:])

    def _warps(self, name: str, jumps: Array, count: int) -> list[Direction]:
        """Hat functions of time that each move one jump, or a few neighbours if there are many."""
        chosen = jumps[np.unique(np.linspace(0, len(jumps) - 1, count).round().astype(int))]
        first, *_, last = self.t[self._acts(name)]
        nodes = np.concatenate([[first], (self.t[chosen] + self.t[chosen + 1]) / 2, [last]])
        hats = np.eye(len(nodes))[1:-1]
        return [
            Direction({}, {name: MOST_SHIFT * self.span * np.interp(self.t, nodes, hat)})
            for hat in hats
        ]

    def _line_to(self, other: Solution) -> list[Direction]:
        if any(self.choices.controls[name].levels for name in self.choices.names):
            return []
        times = np.interp(self.t, self.t[[0, -1]], other.t[[0, -1]])
        heights = {
            name: np.interp(times, other.t, other[name])[self._first_rows(name)]
            - self.controls[name]
            for name in self.choices.names
        }
        distance = max(np.abs(height).max() / self.axes[name] for name, height in heights.items())
        if distance < MOST_HEIGHT:
            return []
        scaled = {name: MOST_HEIGHT / distance * height for name, height in heights.items()}
        return [Direction(scaled, {}, one_sided=True)]
