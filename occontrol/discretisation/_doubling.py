"""Error-controlled integration on a mesh that is nearly fine enough for the solution.

CVODES starts afresh at every node, with tiny first-order steps. RK4 needs no restart, and its
errors follow from taking each step again in two halves (Hairer, Nørsett and Wanner, Solving
Ordinary Differential Equations I, 1993, section II.4).
"""

import numpy as np

from occontrol.backend._calls import Array, chain, over
from occontrol.tracing._system import System

from ._mesh import ideal_parts
from ._schemes import RK4, Scheme

_PASSES = 4
_GROWTH = 2  # allowed for in the errors of the steps, as they are carried along
# With more steps than this in the average interval, CVODES is the cheaper.
_MOST_PARTS = 64
_MOST_ADDED = 2_000_000  # steps beyond one in each interval, since all are held in memory
_AFTER_BLOW_UP = 8  # times as many steps are tried
_FLOOR = 1e-8  # the share of its first value down to which a state is followed


def in_halves(
    system: System, scheme: Scheme, x: Array, left: Array, right: Array, s: Array, h: Array
) -> tuple[Array, Array]:
    """The states that steps reach when taken in two halves, and their costs."""
    step, middle, s, half = scheme.step(system), (left + right) / 2, s[:, None], h[:, None] / 2
    inside, first = over(step, x, left, middle, s, half, system.p, results=2)
    reached, second = over(step, inside, middle, right, s + half, half, system.p, results=2)
    return reached, first + second


def integrate_resolved(
    system: System, s: Array, u: Array, allowed: float, known: tuple[Array, Array] | None = None
) -> tuple[Array, Array] | None:
    """As `integrate`, to a relative error of about `allowed`; None if that is costly.

    States `known` from RK4, with their defects in each interval, help to choose the first steps.
    """
    parts, maps = np.ones(len(s) - 1, dtype=int), system.timeline.is_map(s)
    allowed /= _GROWTH
    if known is not None:
        x, defects = known
        parts = _parts((np.abs(defects) / _sizes(x)).max(axis=1), allowed).clip(max=_MOST_PARTS)
    for _ in range(_PASSES):
        parts[maps] = 1
        if parts.mean() > _MOST_PARTS or (parts - 1).sum() > _MOST_ADDED:
            break
        path, errors = _pass(system, s, u, parts)
        sizes = _sizes(path)
        sizes[:, -1] = sizes[:, -1].max()
        errors = np.where(maps, 0, (errors / sizes).max(axis=1))
        if not np.isfinite(errors.sum() + path[-1].sum()):
            parts = parts * _AFTER_BLOW_UP
        elif errors.sum() <= allowed:
            return path[:, :-1], path[:, -1]
        else:
            parts = _parts(errors.clip(max=1) * parts ** float(RK4.order), allowed)
    return None


def _pass(system: System, s: Array, u: Array, parts: Array) -> tuple[Array, Array]:
    """The states and the cost at the nodes, and their errors in each interval."""
    edges, k = np.append(0, np.cumsum(parts)), np.repeat(np.arange(len(parts)), parts)
    share, h, rise = 1 / parts[k], np.diff(s)[k], (u[:, 1] - u[:, 0])[k]
    r = (np.arange(len(k)) - edges[k]) * share
    left = u[k, 0] + r[:, None] * rise
    steps = left, left + share[:, None] * rise, s[k] + r * h, share * h
    x, costs = chain(RK4.step(system), system.x0, *steps, system.p, results=2)
    finer, finer_costs = in_halves(system, RK4, x[:-1], *steps)
    errors = np.abs(np.hstack([finer - x[1:], finer_costs - costs]))
    path = np.column_stack([x[edges], np.append(0, np.cumsum(costs))[edges]])
    return path, np.add.reduceat(errors, edges[:-1])


def _parts(errors: Array, allowed: float) -> Array:
    """The fewest steps, given each interval's error in one step."""
    return np.ceil(ideal_parts(errors, allowed, RK4.order)).clip(1, _MOST_PARTS**2).astype(int)


def _sizes(path: Array) -> Array:
    """Each state is followed at its present size, since it may nearly die out and then regrow."""
    magnitudes = np.abs(path)
    first = magnitudes[(magnitudes > 0).argmax(axis=0), np.arange(path.shape[1])]
    return np.maximum(magnitudes[:-1], magnitudes[1:]) + _FLOOR * first + np.finfo(float).tiny
