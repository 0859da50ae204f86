"""Starts that act hard at first and then stop, to carry the state across a threshold.

An epidemic with saturating treatment, or a population with an Allee effect, has two local optima:
one crosses the threshold early, and one never does. Descent from a constant control often finds
only one of them. So the controls

    u(s) = idle + height · (extreme - idle)  for s < length,      u(s) = idle  afterwards

are simulated on a grid of heights and lengths. `idle` is the level with the least running cost, and
`extreme` is either end of the control's range. A pulse whose merit is below that of all its
neighbours on the grid marks a basin, and is offered as a start.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from occontrol.backend._calls import Array
from occontrol.tracing._system import MARGIN, System

from ._screen import Screen


class Grid(NamedTuple):
    """Heights as shares of the way to an extreme, and lengths as shares of the time available."""

    heights: tuple[float, ...]
    length_count: int
    shortest: float


FINE = Grid((0.015, 0.03, 0.06, 0.12, 0.2, 0.32, 0.45, 0.6, 0.8, 1.0), 11, 1 / 64)
COARSE = Grid((0.06, 0.2, 0.5, 1.0), 4, 1 / 27)

# A control with no bound, or a nominal one, is tried up to this multiple of its usual size.
_REACH = 8.0
_IDLE_LEVELS = 9  # between which the idle level is chosen
_SAME_COST = 1e-12  # the relative difference of running costs that is only rounding


def list_targets(system: System) -> list[list[int]]:
    """Return the sets of controls to pulse together: all, each array over groups, and each one."""
    number_of = {name: j for j, name in enumerate(system.control_names)}
    targets = [list(number_of.values())]
    for grouped in system.problem._groups.values():
        targets.append([number_of[name] for name in grouped.entries if name in number_of])
    targets.extend([j] for j in number_of.values())
    distinct = dict.fromkeys(tuple(target) for target in targets if target)
    return [list(target) for target in distinct]


class EarlyPulses:
    """Pulses on the screen's mesh.

    `stagger`, between 0 and 1, shifts the lengths by that share of their spacing.
    """

    def __init__(self, screen: Screen, stagger: float) -> None:
        self._screen = screen
        self._stagger = stagger
        system = screen.system
        low, high = screen.survey.levels
        self._idle = _find_idle_levels(system, low, high)
        self._extremes = [
            np.clip(self._idle + _REACH * (level - self._idle), system.lower, system.upper)
            for level in (high, low)
        ]

    def find_basins(self, base: Array, target: list[int], grid: Grid) -> Array:
        """Return the pulses that are local minima of the merit on the grid, the lowest first.

        `base`, (intervals, unknowns), gives the unknowns that are not in `target`. The result has
        the shape (pulses, intervals, unknowns).
        """
        stopped = base.copy()
        stopped[:, target] = self._idle[target]
        shapes = self._shapes(target, grid)
        families = []
        for extreme in self._extremes:
            rise = (extreme - self._idle)[target]
            if rise.any():
                family = np.tile(stopped, (*shapes.shape[:2], 1, 1))
                family[..., target] += rise * shapes
                families.append(family)
        pulses = np.reshape(families, (-1, *base.shape))
        controls = np.concatenate([pulses, stopped[None]])
        merits = self._screen.merits(controls)

        on_grids = merits[:-1].reshape(-1, *shapes.shape[:2])
        is_minimum = _find_local_minima(on_grids, border=merits[-1])
        # No pulse at all is the neighbour of the lowest pulses and of the shortest.
        slightest = np.append(on_grids[:, 0], on_grids[:, :, 0]).min(initial=np.inf)
        is_minimum = np.append(is_minimum, merits[-1] <= slightest)
        chosen = np.flatnonzero(is_minimum & np.isfinite(merits))
        return controls[chosen[np.argsort(merits[chosen])]]

    def _shapes(self, target: list[int], grid: Grid) -> Array:
        """Return each pulse's mean on each interval: (heights, lengths, intervals, target)."""
        screen = self._screen
        exponents = np.linspace(1, 0, grid.length_count)
        exponents[:-1] += self._stagger / grid.length_count
        lengths = grid.shortest**exponents
        # A control with `during=` starts when its window opens.
        opens, closes = np.clip([screen.system.form.controls[j].window for j in target], 0, 1).T
        ends = opens + lengths[:, None, None] * (closes - opens)
        covered = (ends - screen.s[:-1, None]) / np.diff(screen.s)[:, None]
        return np.multiply.outer(grid.heights, covered.clip(0, 1))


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


def _find_local_minima(merits: Array, border: float) -> Array:
    """Mark the entries of each grid, (grids, rows, columns), that no neighbour is below.

    `border` is the merit before the first row and the first column.
    """
    padded = np.pad(merits, ((0, 0), (1, 0), (1, 0)), constant_values=border)
    padded = np.pad(padded, ((0, 0), (0, 1), (0, 1)), constant_values=np.inf)
    least = sliding_window_view(padded, (3, 3), axis=(1, 2)).min(axis=(3, 4))
    return (merits <= least) & (merits != border)
