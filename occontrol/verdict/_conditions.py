"""A class's constraints along a replay, on plain numbers."""

from collections.abc import Callable, Iterator

import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._plain import Relation
from occontrol.problem._problem import active_controls

from ._playback import Playback, Played, attempt

# A constraint may pin a variable at zero, which is then sized by this share of its range, or of 1.
_PINNED = 1e-2
STEP = 1e-6  # of a finite difference, relative


def violations(playback: Playback, played: Played) -> Iterator[tuple[Relation, float, float]]:
    """Each constraint at its worst, with the time, and its excess relative to its size.

    The size is what the two sides' difference moves by, if each variable moves by its own size.
    A constraint that holds and has no shadow price is not sized, and gives its excess as it is.
    """
    model, last = playback.model, len(playback.t) - 1
    functionals = np.tile(played.functionals, (last + 1, 1))
    functionals[:, playback.integrals] = played.totals[:, 1:]
    values = np.hstack([played.states, playback.u, functionals])
    n, m = len(model.states), len(model.controls)
    sizes = np.maximum(np.abs(values).max(axis=0), _least_sizes(playback))

    def path(row: int, z: Array) -> list[Relation]:
        point = playback.instant(row, z[:n], z[n : n + m])
        return attempt(model.path_constraints, point, otherwise=[])

    def terminal(row: int, z: Array) -> list[Relation]:
        return attempt(model.terminal, playback.end(z[:n]), z[n + m :], otherwise=(0.0, []))[1]

    for relations, rows in ((path, range(last + 1)), (terminal, [last])):
        if not relations(last, values[last]):
            continue
        table = [relations(row, values[row]) for row in rows]
        for index, history in enumerate(zip(*table, strict=False)):
            worst = int(np.argmax(np.nan_to_num([r.excess for r in history], nan=-np.inf)))
            relation, row = history[worst], rows[worst]
            relative = float(relation.excess)
            if relative > 0 or (relative and playback.solution.multipliers.get(relation.name)):
                relative /= _size(relations, row, index, values[row], sizes)
            yield relation, float(playback.t[row]), relative


def control_ranges(playback: Playback) -> Array:
    """How far each control can move under the strategy; infinite if it lacks a bound."""
    active = active_controls(playback.model.problem)
    return np.array(
        [
            0.0
            if name not in active
            else np.inf
            if None in (c.lower, c.upper)
            else c.upper - c.lower
            for name, c in playback.model.controls.items()
        ]
    )


def _least_sizes(playback: Playback) -> Array:
    """For each state, control and functional, a size that does not vanish if the variable does."""
    widths, row = control_ranges(playback), len(playback.t) // 2
    pinned = _PINNED * min(playback.sizes.max(), 1.0) if playback.x[0].any() else _PINNED
    states = np.maximum(playback.sizes, pinned * (playback.x[0] == 0))
    controls = _PINNED * np.where(np.isfinite(widths), widths, 1.0)
    x, u, every = playback.x[row], playback.u[row], list(range(len(playback.asked)))
    own, moved = (
        playback.arguments(playback.point(row, *at), every)
        for at in ((x, u), (x + _PINNED * states, u + controls))
    )
    # An integral adds the change up over time. The others are sized like what they are taken of.
    factors = np.where(np.isin(every, playback.integrals), np.ptp(playback.t), 1 / _PINNED)
    functionals = np.nan_to_num(np.abs(np.subtract(moved, own)), posinf=0) * factors
    return np.concatenate([states, controls, functionals])


def _size(
    relations: Callable[[int, Array], list[Relation]], row: int, index: int, z: Array, sizes: Array
) -> float:
    moved = [relations(row, point)[index] for point in (z, *(z + STEP * np.diag(sizes)))]
    gaps = np.array([relation.left - relation.right for relation in moved])
    sides = max(abs(moved[0].left), abs(moved[0].right))
    return float(max(np.nansum(np.abs(gaps - gaps[0])) / STEP, sides))
