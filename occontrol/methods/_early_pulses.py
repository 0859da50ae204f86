"""Starts that act hard at first and then stop, to carry the state across a threshold.

An epidemic with saturating treatment, or a population with an Allee effect, has two local optima:
one crosses the threshold early, and one never does. Descent from a constant control often finds
only one of them. So the controls

    u(s) = idle + height · (extreme - idle)  for s < length,      u(s) = idle  afterwards

are simulated on a grid of heights and lengths. `idle` is the level with the least running cost, and
`extreme` is either end of the control's range. The pulses of one length lie on a straight line, so
on a convex problem their merit is convex in the height. Where it is not, the first pulse beyond the
ridge marks another basin. Its shape is then tuned, so that it lies near the bottom of that basin.
"""

from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.tracing._system import MARGIN, System

from ._screen import Screen


class Grid(NamedTuple):
    """Heights as shares of the way to an extreme, and lengths as shares of the time available."""

    heights: tuple[float, ...]
    length_count: int
    shortest: float


FINE = Grid((0.0, 0.015, 0.03, 0.06, 0.12, 0.2, 0.32, 0.45, 0.6, 0.8, 1.0), 11, 1 / 64)
COARSE = Grid((0.0, 0.06, 0.2, 0.5, 1.0), 4, 1 / 27)

# A control with no bound, or a nominal one, is tried up to this multiple of its usual size.
_REACH = 8.0
_IDLE_LEVELS = 9  # between which the idle level is chosen
_SAME_COST = 1e-12  # the relative difference of running costs that is only rounding
# A merit is on a ridge if it is above a chord by this share of the chord's rise, and by the second
# share of the merit itself, which may be only the coarse mesh's error.
_RIDGE = 0.05
_NOISE = 1e-4
# Tuning tries so many variations in each generation. The first differ by this much in the
# logarithms of height and length, and each generation's by this factor less.
_VARIATIONS = 24
_GENERATIONS = 4
_FIRST_SPREAD = 0.25
_NARROWING = 0.75


class Pulse(NamedTuple):
    """Each array has one entry for each of the `target` controls.

    A control falls linearly to its idle level over the share `taper` of twice its length, about the
    time `length`. So the taper does not change the amount, and 1 gives a triangle.
    """

    target: list[int]
    extreme: Array
    height: Array
    length: Array
    taper: Array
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

    `positions`, (points,), increase along each line. A convex function has no such point.
    """
    index = np.arange(len(positions))
    left, middle, right = np.nonzero(
        (index[:, None, None] < index[:, None]) & (index[:, None] < index)
    )
    shares = (positions[middle] - positions[left]) / (positions[right] - positions[left])
    rises = merits[right] - merits[left]
    excess = merits[middle] - merits[left] - shares[:, None] * rises
    is_above = excess > np.maximum(_RIDGE * np.abs(rises), _NOISE * np.abs(merits[left]))
    on_ridge = np.zeros(merits.shape, dtype=bool)
    np.logical_or.at(on_ridge, middle, is_above)
    return on_ridge


class EarlyPulses:
    """Pulses on the screen's mesh. Everywhere, `base` gives the unknowns that are not pulsed.

    It has the shape (intervals, unknowns).
    """

    def __init__(self, screen: Screen, rng: np.random.Generator) -> None:
        self._screen = screen
        self._rng = rng
        # Each method's lengths are its own, so that the two do not miss a basin by design.
        self._stagger = rng.random()
        system = screen.system
        low, high = screen.survey.levels
        self._idle = _find_idle_levels(system, low, high)
        self._extremes = [
            np.clip(self._idle + _REACH * (level - self._idle), system.lower, system.upper)
            for level in (high, low)
        ]

    def find_basins(self, base: Array, target: list[int], grid: Grid) -> list[Pulse]:
        """Return the best pulse on the grid and those just beyond a ridge, the best first."""
        heights = np.array(grid.heights)
        exponents = np.linspace(1, 0, grid.length_count)
        exponents[:-1] += self._stagger / grid.length_count
        lengths = grid.shortest**exponents
        ones = np.ones(len(target))
        found = []
        for extreme in (extremes[target] for extremes in self._extremes):
            if (extreme == self._idle[target]).all():
                continue
            height, length = (axis[..., None] * ones for axis in np.meshgrid(heights, lengths))
            family = Pulse(target, extreme, height, length, 0 * height, np.nan)
            controls = self.control_of(family, base)
            merits = self._screen.merits(controls.reshape(-1, *base.shape))
            merits = merits.reshape(len(lengths), len(heights))

            on_ridge = find_ridges(heights, merits.T).T
            is_chosen = np.zeros_like(on_ridge)
            is_chosen[:, 1:] = on_ridge[:, :-1] & ~on_ridge[:, 1:]
            is_chosen.flat[merits.argmin()] = True
            is_chosen[0, 0] = True  # no pulse at all, which may be the other basin
            for place in zip(*np.nonzero(is_chosen & np.isfinite(merits)), strict=True):
                shape = height[place], length[place], 0 * ones
                found.append(Pulse(target, extreme, *shape, merits[place]))
        return sorted(found, key=lambda pulse: pulse.merit)

    def tune(self, pulse: Pulse, base: Array) -> Pulse:
        """Lower a pulse's merit by small random changes of its shape: a (1 + λ) evolution strategy.

        The optimisers take long first steps, and from the side of a basin those often leave it.
        """
        if self._screen.scheme.implicit or not pulse.height.any():
            return pulse
        for generation in range(_GENERATIONS):
            spread = _FIRST_SPREAD * _NARROWING**generation
            changes = spread * self._rng.normal(size=(3, _VARIATIONS, len(pulse.target)))
            # The optimal control usually fades out, so the first generation tries every taper.
            taper = pulse.taper + changes[2] if generation else self._rng.random(changes[2].shape)
            tried = pulse._replace(
                height=np.minimum(pulse.height * np.exp(changes[0]), 1),
                length=np.minimum(pulse.length * np.exp(changes[1]), 1),
                taper=taper.clip(0, 1),
            )
            merits = self._screen.merits(self.control_of(tried, base))
            k = merits.argmin()
            if merits[k] < pulse.merit:
                shape = tried.height[k], tried.length[k], tried.taper[k]
                pulse = Pulse(pulse.target, pulse.extreme, *shape, merits[k])
        return pulse

    def control_of(self, pulse: Pulse, base: Array) -> Array:
        """Return the unknowns on the mesh, (..., intervals, unknowns), for shapes (..., target)."""
        s = self._screen.s
        target = pulse.target
        # A control with `during=` starts when its window opens.
        windows = [self._screen.system.form.controls[j].window for j in target]
        opens, closes = np.clip(windows, 0, 1).T
        length = pulse.length[..., None, :] * (closes - opens)
        # A sudden end falls within one interval, which then has the pulse's mean.
        fall = np.maximum(2 * pulse.taper[..., None, :] * length, np.diff(s)[:, None])
        middles = (s[:-1] + s[1:])[:, None] / 2
        shares = np.clip(0.5 + (opens + length - middles) / fall, 0, 1)
        controls = np.tile(base, (*shares.shape[:-2], 1, 1))
        idle = self._idle[target]
        controls[..., target] = idle + pulse.height[..., None, :] * shares * (pulse.extreme - idle)
        return controls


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
