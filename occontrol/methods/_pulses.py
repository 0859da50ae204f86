"""Starts that act hard for a while and then stop, to carry the state across a threshold.

An epidemic with saturating treatment, or a population with an Allee effect, has two local optima:
one crosses the threshold early, and one never does. Descent from a constant control often finds
only one of them. So the controls

    u(s) = background(s) + height · (extreme - background(s))   for onset < s < onset + length,
    u(s) = background(s)                                        at other times,

are simulated on a grid of heights and lengths. `extreme` is either end of the control's range. The
background is the idle level, which has the least running cost, or the best optimum so far. Most
pulses start at once, and some later, as in the trough after a first wave. Some keep a share of
their height to the end, as against a pest that would come back.

The pulses of one onset and length lie on a straight line, so on a convex problem their merit is
convex in the height. Where it is not, the first pulse beyond the ridge marks another basin. Its
shape is then tuned, so that it lies near the bottom of that basin.
"""

from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.tracing._system import MARGIN, System

from ._screen import Screen


class Line(NamedTuple):
    """Pulses that differ only in height. Times are shares of the time available."""

    onset: float
    length: float
    tail: float = 0.0  # the share of the height that is kept after the pulse


class Grid(NamedTuple):
    lines: tuple[Line, ...]
    height_count: int  # equally spaced, up to the highest that can pay


FINE = Grid(tuple(Line(0, length) for length in np.geomspace(1 / 64, 1, 9)), height_count=8)
COARSE = Grid((Line(0, 1 / 16), Line(0, 1 / 4), Line(0, 1)), height_count=3)
LATE_OR_LASTING = Grid(
    (
        *(Line(onset, 0.07) for onset in (0.06, 0.13, 0.22, 0.35)),
        *(Line(onset, 0.2) for onset in (0.06, 0.2, 0.33, 0.46, 0.59, 0.72)),
        *(Line(0, length, tail) for length in (0.08, 0.2) for tail in (0.12, 0.3)),
    ),
    height_count=5,
)

# On a horizon that is long for the model, the briefest pulse lasts this many of the first mesh's
# first intervals. Up to so many lengths are added to reach it, about this ratio apart.
_BRIEFEST_INTERVALS = 4
_MOST_BRIEF_LINES = 4
_BRIEF_RATIO = 2.0

# These heights are simulated first, to find the highest that can pay. Bounds are often far wider.
_PROBING_HEIGHTS = np.array([1 / 512, 1 / 64, 1 / 8, 1])
# A control with no bound, or a nominal one, is tried up to this multiple of its usual size.
_REACH = 8.0
_BUSY = 0.2  # an optimum is a background if it is this share of a control's size from idle
_LEAST_STAGGER = 0.65  # of the factor on all lengths, which is about their spacing
_IDLE_LEVELS = 9  # between which the idle level is chosen
_SAME_COST = 1e-12  # the relative difference of running costs that is only rounding
# A merit is on a ridge if it is above a chord by this share of the chord's rise, and by the second
# share of the merit itself, which may be only the coarse mesh's error.
_RIDGE = 0.05
_NOISE = 1e-4
# Tuning tries so many variations in each generation. The first differ by this much in the
# logarithms of height and times, and each generation's by this factor less.
_VARIATIONS = 24
_GENERATIONS = 4
_SPREAD = 0.25
_NARROWING = 0.75


class Shape(NamedTuple):
    """Each array is (..., controls). A control falls linearly to its background over the time
    2 · `taper` · `length`. So the taper does not change the amount, and 1 gives a triangle.
    """

    height: Array
    onset: Array
    length: Array
    taper: Array
    tail: Array

    def pick(self, index: int) -> "Shape":
        return Shape(*(values[index] for values in self))


class Family(NamedTuple):
    """The pulses of the `target` controls toward their `extreme` values."""

    target: list[int]
    extreme: Array  # (target,)
    background: Array  # (intervals, unknowns), with the unknowns that are not pulsed


class Pulse(NamedTuple):
    family: Family
    shape: Shape
    merit: float


def list_targets(system: System) -> list[list[int]]:
    """Return the sets of controls to pulse together: all, each array over groups, and each one."""
    number_of = {name: j for j, name in enumerate(system.control_names)}
    targets = [list(number_of.values())]
    for grouped in system.problem._groups.values():
        targets.append([number_of[name] for name in grouped.entries if name in number_of])
    targets.extend([j] for j in number_of.values())
    distinct = dict.fromkeys(tuple(target) for target in targets if target)
    return [list(target) for target in distinct]


def find_ridges(positions: Array, merits: Array) -> Array:
    """Mark the merits, (points, lines), that are clearly above a chord between two others.

    `positions`, (points, lines) or (points, 1), increase along each line. A convex function
    has no such point.
    """
    index = np.arange(len(positions))
    left, middle, right = np.nonzero(
        (index[:, None, None] < index[:, None]) & (index[:, None] < index)
    )
    shares = (positions[middle] - positions[left]) / (positions[right] - positions[left])
    rises = merits[right] - merits[left]
    excess = merits[middle] - merits[left] - shares * rises
    is_above = excess > np.maximum(_RIDGE * np.abs(rises), _NOISE * np.abs(merits[left]))
    on_ridge = np.zeros(merits.shape, dtype=bool)
    np.logical_or.at(on_ridge, middle, is_above)
    return on_ridge


class Pulses:
    """Pulses on the screen's mesh."""

    def __init__(self, screen: Screen, rng: np.random.Generator) -> None:
        self._screen = screen
        self._rng = rng
        # Each method's lengths are its own, so that the two do not miss a basin by design.
        self._stagger = rng.uniform(_LEAST_STAGGER, 1)
        system = screen.system
        low, high = screen.survey.levels
        self._idle = _find_idle_levels(system, low, high)
        self._extremes = [
            np.clip(self._idle + _REACH * (level - self._idle), system.lower, system.upper)
            for level in (high, low)
        ]

    def list_families(self, base: Array, target: list[int], is_rugged: bool) -> list[Family]:
        """Return the families about the idle level, then those about `base`, (intervals, unknowns).

        The second kind is for a control that is needed on both sides of the threshold, or that has
        to cross a second one. That is worth trying if the problem `is_rugged`: a ridge was seen.
        """
        idle = base.copy()
        idle[:, target] = self._idle[target]
        distance = np.diff(self._screen.s) @ np.abs(base - idle)
        least = 0.0 if is_rugged else _BUSY
        is_busy = (distance > least * self._screen.survey.control_sizes).any()
        return [
            Family(target, extreme[target], background)
            for background in ([idle, base] if is_busy else [idle])
            for extreme in self._extremes
            if (extreme != self._idle)[target].any()
        ]

    def estimate_least_cost(self) -> float:
        """Return the integral of the least running cost, with idle controls, along the survey.

        It is about what the objective could fall to if moving the state were free.
        """
        system = self._screen.system
        x, _, s = self._screen.survey.samples
        times, which = np.unique(s, return_inverse=True)
        _, costs = system.evaluate(system.rhs, x, self._idle, s)
        least = np.full(len(times), np.inf)
        np.fmin.at(least, which, costs[:, 0])
        least = np.where(np.isfinite(least), least, 0.0)
        return float(np.diff(times) @ (least[:-1] + least[1:]) / 2)

    def add_brief_lines(self, grid: Grid) -> Grid:
        """Return the grid with early pulses down to the model's time scale, if that is short."""
        shortest = min(line.length for line in grid.lines)
        briefest = _BRIEFEST_INTERVALS * self._screen.s[1]
        count = int(np.clip(np.emath.logn(_BRIEF_RATIO, shortest / briefest), 0, _MOST_BRIEF_LINES))
        lengths = np.geomspace(briefest, shortest, count, endpoint=False)
        return grid._replace(lines=(*(Line(0, length) for length in lengths), *grid.lines))

    def find_basins(self, family: Family, grid: Grid, stake: float) -> list[Pulse]:
        """Return the best pulse on the grid, those just beyond a ridge, and no pulse at all.

        A pulse cannot pay if it raises the merit by more than `stake`.
        """
        onset, length, tail = np.transpose(grid.lines)
        length = np.where(length < 1, length * self._stagger, 1.0)
        lines = len(onset)

        def shapes_at(heights: Array) -> Shape:
            """One shape for each of `heights`, (points, lines), row by row."""
            columns = np.broadcast_arrays(heights, onset, length, 0.0, tail)
            return Shape(*(np.outer(column, np.ones(len(family.target))) for column in columns))

        probes = np.outer(_PROBING_HEIGHTS, np.ones(lines))
        controls = [family.background[None], self.control_of(family, shapes_at(probes))]
        at_zero, *probed = self._screen.merits(np.concatenate(controls))
        probed_merits = np.reshape(probed, probes.shape)
        highest = _find_highest(probed_merits - at_zero, stake)
        spaced = np.outer(np.arange(1, grid.height_count + 1) / (grid.height_count + 1), highest)
        spaced_merits = self._screen.merits(self.control_of(family, shapes_at(spaced)))

        heights = np.vstack([np.zeros(lines), probes, spaced])
        merits = np.vstack(
            [np.full(lines, at_zero), probed_merits, spaced_merits.reshape(-1, lines)]
        )
        order = heights.argsort(axis=0)
        heights = np.take_along_axis(heights, order, axis=0)
        merits = np.take_along_axis(merits, order, axis=0)

        on_ridge = find_ridges(heights, merits)
        is_chosen = np.zeros_like(on_ridge)
        is_chosen[1:] = on_ridge[:-1] & ~on_ridge[1:]
        is_chosen.flat[merits.argmin()] = True
        is_chosen[0, 0] = True
        shapes = shapes_at(heights)
        chosen = np.flatnonzero(is_chosen & np.isfinite(merits)).tolist()
        return [Pulse(family, shapes.pick(k), merits.flat[k]) for k in chosen]

    def tune(self, pulse: Pulse) -> Pulse:
        """Lower a pulse's merit by small random changes of its shape: a (1 + λ) evolution strategy.

        The optimisers take long first steps, and from the side of a basin those often leave it.
        """
        if self._screen.scheme.implicit or not pulse.shape.height.any():
            return pulse
        size = (_VARIATIONS, len(pulse.family.target))
        for generation in range(_GENERATIONS):
            shape = pulse.shape
            factors = np.exp(self._rng.normal(0, _SPREAD * _NARROWING**generation, (5, *size)))
            # The optimal control usually fades out, so the first generation tries every taper.
            taper = shape.taper + np.log(factors[3]) if generation else self._rng.random(size)
            tried = Shape(
                height=np.minimum(shape.height * factors[0], 1),
                onset=(shape.onset + (shape.onset > 0) * shape.length * np.log(factors[1])).clip(0),
                length=np.minimum(shape.length * factors[2], 1),
                taper=taper.clip(0, 1),
                tail=np.minimum(shape.tail * factors[4], 1),
            )
            merits = self._screen.merits(self.control_of(pulse.family, tried))
            best = int(merits.argmin())
            if merits[best] < pulse.merit:
                pulse = pulse._replace(shape=tried.pick(best), merit=merits[best])
        return pulse

    def control_of(self, family: Family, shape: Shape) -> Array:
        """Return the unknowns on the mesh, (..., intervals, unknowns), for shapes (..., target)."""
        s = self._screen.s[:, None]
        h = np.diff(s, axis=0)
        # A control with `during=` has only its window.
        windows = [self._screen.system.form.controls[j].window for j in family.target]
        opens, closes = np.clip(windows, 0, 1).T
        height, onset, length, taper, tail = (values[..., None, :] for values in shape)
        begins = opens + onset * (closes - opens)
        lasts = length * (closes - opens)
        # A sudden change falls within one interval, which then has the pulse's mean.
        fall = np.maximum(2 * taper * lasts, h)
        before_end = np.clip(0.5 + (begins + lasts - s[:-1] - h / 2) / fall, 0, 1)
        before_onset = np.clip((begins - s[:-1]) / h, 0, 1)
        shares = height * np.maximum(before_end - before_onset, tail * (1 - before_onset))
        controls = np.tile(family.background, (*shares.shape[:-2], 1, 1))
        background = family.background[:, family.target]
        controls[..., family.target] = background + shares * (family.extreme - background)
        return controls


def _find_highest(rises: Array, stake: float) -> Array:
    """Return, for each line, about the height beyond which the merit rises by more than `stake`.

    `rises` is (probing heights, lines). Below the first that is too high, it is taken to be
    quadratic. That overstates the height for a linear cost, which is the safe side.
    """
    is_cheap = rises <= stake
    is_cheap[0] = True
    last = len(rises) - 1 - is_cheap[::-1].argmax(axis=0)
    following = np.minimum(last + 1, len(rises) - 1)
    dear = rises[following, np.arange(len(last))]
    by_cost = _PROBING_HEIGHTS[following] * np.sqrt(stake / np.maximum(dear, stake))
    return np.fmax(by_cost, _PROBING_HEIGHTS[last])


def _find_idle_levels(system: System, low: Array, high: Array) -> Array:
    """Return, for each unknown, the level with the least running cost at the initial state.

    It is usually zero effort. But it is the top of the range for contacts at the cost (1 - u)².
    """
    idle = system.rest.clip(low, high)
    levels = np.vstack([idle, np.linspace(low, high, _IDLE_LEVELS)])
    trials = np.where(np.eye(system.m, dtype=bool)[:, None], levels, idle)
    edges = system.timeline.edges
    longest = np.diff(edges).argmax()
    middle = edges[longest : longest + 2].mean() + MARGIN
    _, costs = system.evaluate(system.rhs, system.x0, trials, middle)
    costs = np.nan_to_num(costs[..., 0], nan=np.inf)
    is_cheaper = costs.min(axis=1) < costs[:, 0] - _SAME_COST * np.abs(costs[:, 0])
    cheapest = levels[costs.argmin(axis=1), np.arange(system.m)]
    return np.where(is_cheaper, cheapest, idle)
