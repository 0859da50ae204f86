"""Controls to start from: their sizes and constant levels.

A start is an array (pieces, controls), constant on equal pieces of the horizon.
"""

import numpy as np

from occontrol.backend._calls import Array
from occontrol.tracing._system import System

# A start that varies has this many pieces, which is finer than most first meshes.
PIECES = 1000
# Bounds this many times wider than any change that matters only stand for "large". The size is
# then a modest multiple of that change.
_NOMINAL_BOUNDS, _AMPLE = 1e3, 30
# But bounds are meant if they are at most this many times the change at which the cost is felt.
_MEANT = 100
# A first horizon is the geometric mean of its bounds, taken as at most this ratio apart, or this
# multiple of a lower bound that stands alone. A lower bound below `_NO_BOUND` is none.
_HORIZON_RATIO, _BEYOND_SHORTEST, _NO_BOUND = 30, 3, 1e-9
_MOVES = np.geomspace(1e-12, 1e12, 49)
# Several irregular times in each phase, since a control's effect may vanish at any one.
_MOMENTS = (0.137, 0.382, 0.618, 0.911)


def on_mesh(start: Array, s: Array) -> Array:
    """A start's controls on each interval of a mesh."""
    return start[((s[:-1] + s[1:]) / 2 * len(start)).astype(int)]


def control_levels(system: System) -> tuple[Array, Array, Array, Array]:
    """Each unknown's size, and low, middle and high values to start from."""
    lower, upper = system.lower, system.upper
    base, sizes = system.rest.copy(), upper - lower
    if system.free_horizon:
        base[-1] = sizes[-1] = first_duration(system)
    for j in range(system.m - system.free_horizon):
        felt, costly = _felt_changes(system, base, j)
        if not np.isfinite(sizes[j]):
            sizes[j] = min(felt, costly) if np.isfinite(min(felt, costly)) else abs(base[j]) or 1.0
        elif sizes[j] > _NOMINAL_BOUNDS * felt and not costly <= sizes[j] <= _MEANT * costly:
            sizes[j] = _AMPLE * felt
    low, high = np.maximum(lower, base - sizes), np.minimum(upper, base + sizes)
    if system.free_horizon:
        low[-1] = high[-1] = base[-1]
    return sizes, low, (low + high) / 2, high


def first_duration(system: System) -> float:
    shortest, longest, guess = system.lower[-1], system.upper[-1], system.guesses[-1]
    if not np.isnan(guess):
        return float(guess)
    if not np.isfinite(longest):
        return float(1.0 if shortest <= _NO_BOUND else _BEYOND_SHORTEST * shortest)
    return float(np.sqrt(max(shortest, longest / _HORIZON_RATIO) * longest))


def _felt_changes(system: System, base: Array, j: int) -> tuple[float, float]:
    """How far control j must move to matter to every state it drives, and to the cost."""
    trials = np.tile(base, (len(_MOVES) + 1, 1))
    trials[1:, j] += _MOVES if base[j] < system.upper[j] else -_MOVES
    edges = system.timeline.edges
    times = (edges[:-1] + np.outer(_MOMENTS, np.diff(edges))).reshape(-1, 1)
    with np.errstate(all="ignore"):
        rates = np.concatenate(system.evaluate(system.rhs, system.x0, trials, times), axis=-1)
        at_rest = np.abs(rates[:, 0]).mean(axis=0)
        stated = np.where(at_rest[:-1] == 0, system.stated_sizes, np.abs(system.x0))
        reference = np.maximum(at_rest, np.append(stated, 0))
        felt = np.abs(rates[:, 1:] - rates[:, :1]).max(axis=0) >= reference
        felt &= (reference > 0) & np.isfinite(reference)
    needed = np.where(felt.any(axis=0), _MOVES[felt.argmax(axis=0)], np.inf)
    driven = needed[:-1][np.isfinite(needed[:-1])]
    return (driven.max() if driven.size else np.inf), needed[-1]
