"""The choices that make up a schedule of levels, how to round to them, and which lie next to which.

Controls that a path constraint links, as in `w.sum() == 1`, form one block, and an option of a
block gives each of its controls a level. A slot is one period of one block, and a schedule holds
the number of an option in each slot. Options that break a constraint on the block alone are never
offered, so that neither rounding nor a move can break it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from occontrol.backend._calls import Array, over
from occontrol.discretisation._schemes import RK4
from occontrol.discretisation._trajectory import Trajectory
from occontrol.tracing._roles import names_in
from occontrol.tracing._system import MARGIN, System

PERIODS = 96  # A control with no `hold` is rounded on this many equal periods.
MAX_OPTIONS = 8192  # Of one block.
SLACK = 1e-6  # A constraint that is missed by this share of its scale counts as met.
ON_LEVEL = 1e-6  # The share of the way to the next level that is only the solver's precision.
TIE_BREAK = (
    1e-3  # The weight of the relaxed value, among options equally near its floor or ceiling.
)


def period_starts(system: System, j: int) -> Array:
    """Return the scaled times at which control j may take a new level."""
    if (times := system.holds[j]) is not None:
        return times
    s = system.timeline.admissible(np.linspace(0, 1, PERIODS + 1))
    return np.append(0.0, s[:-1][~system.timeline.is_map(s)][1:])


@dataclass(frozen=True)
class Block:
    """C controls with K options between them, on a mesh of N intervals in P periods."""

    columns: list[int]  # (C,) among the system's unknowns
    options: Array  # (K, C) numbers of levels
    values: Array  # (K, C) the levels themselves
    period: Array  # (N,) of each interval
    allowed: Array  # (P, K)


class Slots:
    """The slots on the mesh of `reference`, which has a node at the start of every period.

    `levels` are by column of the unknowns, and `scales` are those of the path constraints. Linked
    controls whose periods differ stay apart, unless `together` lets them change only together.
    """

    def __init__(
        self,
        system: System,
        levels: dict[int, Array],
        reference: Trajectory,
        scales: Array,
        together: bool = False,
    ) -> None:
        self.system = system
        self.levels = levels
        self._reference = reference
        self._scales = scales
        self._rows = _rows_on_levels(system, levels)
        self.blocks: list[Block] = []
        self.has_links_across_periods = False
        for columns in _linked(list(levels), list(self._rows.values())):
            starts = [period_starts(system, j) for j in columns]
            common = _common_times(starts)
            alike = all(len(own) == len(common) for own in starts)
            self.has_links_across_periods |= not alike
            if (alike or together) and (block := self._joint_block(columns, common)):
                self.blocks.append(block)
            else:
                self.blocks += map(self._single_block, columns, starts)
        # The first slot of each block, and then the number of slots.
        self._firsts = np.cumsum([0, *(len(block.allowed) for block in self.blocks)])
        self._choices = [np.flatnonzero(row) for block in self.blocks for row in block.allowed]

    def _single_block(self, j: int, starts: Array) -> Block:
        block = self._block([j], starts, np.arange(len(self.levels[j]))[:, None])
        block.allowed[~block.allowed.any(axis=1)] = True  # The solver will name the constraint.
        return block

    def _joint_block(self, columns: list[int], starts: Array) -> Block | None:
        """None if a period has no option, or if the options that matter are too many to list."""
        counts = [len(self.levels[j]) for j in columns]
        block = self._block(columns, starts, _list_options(counts))
        if len(block.options) < math.prod(counts):
            raised = np.count_nonzero(block.options, axis=1)
            if block.allowed[:, raised == raised.max()].any():
                return None
        return block if block.allowed.any(axis=1).all() else None

    def _block(self, columns: list[int], starts: Array, options: Array) -> Block:
        s = self._reference.s
        period = np.searchsorted(starts, (s[:-1] + s[1:]) / 2) - 1
        values = np.column_stack([self.levels[j][options[:, i]] for i, j in enumerate(columns)])
        allowed = np.ones((len(starts), len(options)), dtype=bool)
        if rows := [row for row, used in self._rows.items() if used <= set(columns)]:
            for k, own in enumerate(period):
                allowed[own] &= self._meet(rows, k, columns, values)
        # Where the controls have no effect, one option is as good as another.
        acting = ~self.system.idle(s)[:, columns].all(axis=1)
        idle = np.bincount(period, acting, len(starts)) == 0
        allowed[idle] &= allowed[idle].cumsum(axis=1) == 1
        return Block(columns, options, values, period, allowed)

    def _meet(self, rows: list[int], k: int, columns: list[int], values: Array) -> Array:
        """For each row of `values`, whether it meets these path constraints on interval k."""
        system = self.system
        reference = self._reference
        x = reference.x[k]
        u = np.tile(reference.u[k, 0], (len(values), 1))
        u[:, columns] = values
        times = reference.s[k] + reference.h[k] * np.array([[MARGIN], [1 - MARGIN]])
        if system.trace.discrete:  # A step carries its constraints on controls to its end.
            x = over(RK4.step(system), x, u, u, [reference.s[k]], [reference.h[k]], system.p)[0]
            times = times[1:]
        (excess,) = system.evaluate(system.path, x, u, times)
        excess = np.where(system.path_equality, np.abs(excess), excess)
        return np.asarray((excess <= SLACK * self._scales)[..., rows].all(axis=(0, 2)))

    def count_schedules(self) -> int:
        return math.prod(len(choices) for choices in self._choices)

    def list_schedules(self) -> Array:
        return np.array(list(product(*self._choices)))

    def on_interval(self, u: Array, schedules: Array, k: int) -> Array:
        """Return the unknowns u with the levels of each schedule on interval k; one to a row."""
        columns = np.repeat(u[:, None], len(schedules), axis=1)
        for block, first in zip(self.blocks, self._firsts, strict=False):
            columns[block.columns] = block.values[schedules[:, first + block.period[k]]].T
        return np.ascontiguousarray(columns.T)

    def with_levels(self, u: Array, schedule: Array) -> Array:
        """Return u, of shape (intervals, unknowns), with the levels of one schedule."""
        u = u.copy()
        for block, first in zip(self.blocks, self._firsts, strict=False):
            u[:, block.columns] = block.values[schedule[first + block.period]]
        return u

    def round(self, u: Array) -> Array:
        """Round u, of shape (intervals, unknowns), in three ways; one schedule to a row.

        The first is sum-up rounding (Sager, Bock and Diehl, Math. Program. 133, 2012). The others
        round down and up, one of which is often feasible.
        """
        return np.hstack([self._round_block(block, u) for block in self.blocks])

    def _round_block(self, block: Block, u: Array) -> Array:
        """Each level is owed the time that u has spent on it, less the time that it was given.

        A period goes to the option whose levels are owed the most. For controls that are 0 or 1
        and sum to one, that is Sager's rule for a special ordered set.
        """
        h = self._reference.h
        lengths = np.bincount(block.period, h, len(block.allowed))
        places = np.empty((len(lengths), len(block.columns)))  # fractional numbers of levels
        for i, j in enumerate(block.columns):
            means = np.bincount(block.period, h * u[:, j], len(lengths)) / lengths
            places[:, i] = np.interp(means, self.levels[j], np.arange(len(self.levels[j])))

        controls = np.arange(len(block.columns))
        numbers = np.arange(max(len(self.levels[j]) for j in block.columns))
        owed = np.zeros((len(controls), len(numbers)))
        rounded = np.zeros((3, len(lengths)), dtype=int)
        for period, (place, length) in enumerate(zip(places, lengths, strict=True)):
            choices = np.flatnonzero(block.allowed[period])
            options = block.options[choices]
            owed += length * np.maximum(1 - np.abs(numbers - place[:, None]), 0)
            chosen = owed[controls, options].sum(axis=1).argmax()
            owed[controls, options[chosen]] -= length
            rounded[0, period] = choices[chosen]
            for way, aim in enumerate([np.floor(place + ON_LEVEL), np.ceil(place - ON_LEVEL)], 1):
                distances = np.abs(options - aim) + TIE_BREAK * np.abs(options - place)
                rounded[way, period] = choices[distances.sum(axis=1).argmin()]
        return rounded

    def neighbours(self, schedule: Array, most: int) -> Iterator[Array]:
        """Yield the schedules that differ in one slot, and then up to `most` that differ in two.

        Pairs of slots that are near in time come first.
        """
        moves = np.array(sorted(self._moves(schedule)), dtype=int).reshape(-1, 3)
        _, slots, options = moves.T
        singles = np.tile(schedule.astype(np.int16), (len(moves), 1))
        singles[np.arange(len(moves)), slots] = options
        yield singles

        pairs: list[tuple[int, int]] = []
        for gap in range(1, len(moves)):
            pairs += [(i, i + gap) for i in np.flatnonzero(slots[:-gap] != slots[gap:]).tolist()]
            if len(pairs) >= most:
                break
        first, second = np.array(pairs[:most], dtype=int).reshape(-1, 2).T
        doubles = singles[first]
        doubles[np.arange(len(first)), slots[second]] = options[second]
        yield doubles

    def _moves(self, schedule: Array) -> Iterator[tuple[int, int, int]]:
        """Yield (first interval, slot, option) for each step to a nearby option.

        One control moves by a level or, in a block, two do. If a constraint rules all those out,
        the nearest options that it allows are taken.
        """
        for block, first in zip(self.blocks, self._firsts, strict=False):
            beginnings = np.searchsorted(block.period, range(len(block.allowed)))
            for slot, beginning in enumerate(beginnings, first):
                choices = self._choices[slot][self._choices[slot] != schedule[slot]]
                if choices.size:
                    steps = np.abs(block.options[choices] - block.options[schedule[slot]]).sum(1)
                    reach = max(steps.min(), min(len(block.columns), 2))
                    yield from ((beginning, slot, option) for option in choices[steps <= reach])


def _rows_on_levels(system: System, levels: dict[int, Array]) -> dict[int, set[int]]:
    """Return the path constraints that the levels alone decide, each with its controls' columns."""
    trace = system.trace
    columns = {system.control_names[j]: j for j in levels}
    known = {"t", *trace.inputs, *trace.events, *trace.parameters, *system.held_at} - {*trace.free}
    rows = {}
    for row, constraint in enumerate(system.form.path):
        unknown = names_in(constraint.excess) - known
        if unknown and unknown <= columns.keys():
            rows[row] = {columns[name] for name in unknown}
    return rows


def _linked(columns: list[int], links: list[set[int]]) -> list[list[int]]:
    """Return the connected groups of `columns`."""
    groups = [{j} for j in columns]
    for link in links:
        joined = link.union(*(group for group in groups if group & link))
        groups = [group for group in groups if not group & link] + [joined]
    return sorted(sorted(group) for group in groups)


def _common_times(lists: Sequence[Array]) -> Array:
    common = lists[0]
    for times in lists[1:]:
        common = common[np.abs(common[:, None] - times).min(axis=1) <= MARGIN]
    return common


def _list_options(counts: list[int]) -> Array:
    """List combinations of levels by how many controls are above their lowest, while they fit.

    "One of thirty" has few options, although thirty controls have 2³⁰ combinations.
    """
    options: list[Array] = []
    for number in range(len(counts) + 1):
        more = []
        for raised in combinations(range(len(counts)), number):
            for numbers in product(*(range(1, counts[i]) for i in raised)):
                more.append(np.bincount(np.array(raised, int), numbers, len(counts)))
                if len(options) + len(more) > MAX_OPTIONS:
                    return np.array(options, dtype=int)
        options += more
    return np.array(options, dtype=int)
