"""Meshes on 0 <= s <= 1: making them, and deciding how to split their intervals."""

import numpy as np

from occontrol.backend._calls import Array

FEWEST_INTERVALS = 32
MOST_PARTS = 8
NARROWEST = 1e-7
_MOST_AT_FIRST = 4000
# The most radians or e-foldings in one step: to follow a mode, and for RK4 to be stable.
_FOLLOWED, _STABLE = 0.7, 2
# Refinement aims at this share of what is allowed, and also splits intervals above the second.
_AIM, _NEAR_MISS = 0.4, 0.6
_SAME_NODE = 1e-9  # a node this near a breakpoint moves onto it
_SLIGHT = 0.01  # a need for this much more than a whole number of intervals is rounded down


def uniform(count: int, breakpoints: Array) -> Array:
    """Equal intervals, with a further node at each breakpoint that is not a node already."""
    s = np.linspace(0, 1, count + 1)
    nearest = np.rint(breakpoints * count).astype(int)
    same = (np.abs(s[nearest] - breakpoints) < _SAME_NODE) & (nearest > 0) & (nearest < count)
    s[nearest[same]] = breakpoints[same]
    return np.union1d(s, breakpoints)


def graded(times: Array, density: Array, breakpoints: Array, forcing: tuple[Array, Array]) -> Array:
    """A mesh with about `density` intervals per unit time, more where `forcing` asks for them,
    and a node at each breakpoint.
    """
    fine = np.union1d(times, np.linspace(times[:-1], times[1:], 5))
    rate = np.exp(np.interp(fine, times, np.log(density)))
    steps = np.concatenate([[0], np.cumsum(np.diff(fine) * (rate[1:] + rate[:-1]) / 2)])
    coarse, fine = fine, np.union1d(fine, forcing[0])
    needs = np.diff(np.interp(fine, coarse, steps)), np.diff(np.interp(fine, *forcing))
    steps = np.append(0, np.cumsum(np.maximum(*needs)))
    return spread(fine, steps * min(1.0, _MOST_AT_FIRST / steps[-1]), breakpoints)


def spread(fine: Array, steps: Array, breakpoints: Array) -> Array:
    """A mesh with about `steps[k]` intervals before each time `fine[k]`."""
    fixed = np.concatenate([[0], breakpoints, [1]])
    marks = np.interp(fixed, fine, steps)
    parts = np.maximum(np.ceil(np.diff(marks) - _SLIGHT), 1).astype(int)
    s = np.interp(split(marks, parts), steps, fine)
    s[np.concatenate([[0], np.cumsum(parts)])] = fixed
    return s


def split(s: Array, parts: Array) -> Array:
    """Each interval cut into that many equal parts."""
    parent = np.repeat(np.arange(len(parts)), parts)
    fraction = (np.arange(len(parent)) - (np.cumsum(parts) - parts)[parent]) / parts[parent]
    return np.append(s[parent] + fraction * np.diff(s)[parent], s[-1])


def steps_needed(jacobians: Array) -> Array:
    """Steps per unit time for an explicit and an implicit scheme, from the local modes.

    Both must follow growth and oscillation, and the explicit one must be stable too.
    """
    modes = np.linalg.eigvals(np.where(np.isfinite(jacobians), jacobians, 0))
    lively = np.maximum(np.abs(modes.imag), modes.real).max(axis=1) / _FOLLOWED
    return np.array([np.maximum(np.abs(modes).max(axis=1) / _STABLE, lively), lively])


def parts_for_total(errors: Array, allowed: float, order: float) -> Array:
    """The fewest parts that bring a sum of errors, each falling as parts^-order, well within."""
    return np.ones(len(errors)) if errors.sum() <= allowed else ideal_parts(errors, allowed, order)


def ideal_parts(errors: Array, allowed: float, order: float) -> Array:
    """The same where errors are within already: a fraction says that intervals could merge."""
    share = errors ** (1 / (order + 1))
    return share * (share.sum() / (_AIM * allowed)) ** (1 / order)


def parts_for_each(errors: Array, allowed: float, order: float) -> Array:
    """The parts that bring each error well within, with the near misses split as well."""
    if errors.max() <= allowed:
        return np.ones(len(errors))
    return np.where(errors > _NEAR_MISS * allowed, (errors / (_AIM * allowed)) ** (1 / order), 1.0)
