"""Find active constraints that say the same thing, so that their multipliers are not unique.

The multipliers are unique where the active constraints' gradients are linearly independent
(Nocedal and Wright, Numerical Optimization, 2006, section 12.2).
"""

from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array

from ._residuals import Residuals
from ._sparse import sparse_jacobians

# A constraint or a bound holds with equality within this relative slack.
_TIGHT = 1e-6
# Unit gradients are dependent if a combination of them is this short.
_DEPENDENT = 1e-7
_INVOLVED = 1e-3  # the least weight in such a combination that counts
# Two constraints meet at any junction. They overlap if they hold together for this share of time.
_OVERLAP, _TIMES_TRIED = 0.02, 9
_SPREAD = 0.3  # of the points at which conserved quantities are sought, in sizes


def redundant_constraints(found: Residuals) -> list[str]:
    """What to call each constraint, or bound of a control, whose multiplier is arbitrary."""
    return list(dict.fromkeys(_along_the_path(found) + _at_the_end(found)))


def _along_the_path(found: Residuals) -> list[str]:
    system, trajectory, sizes = found.system, found.trajectory, found.sizes
    if not system.ng:
        return []
    gaps = np.minimum(trajectory.u - system.lower, system.upper - trajectory.u).max(axis=1)
    bounded = (gaps < _TIGHT * found.sustained) & system.path_controls.any(axis=0)
    tight = np.hstack([found.curves.at_ends.g.min(axis=1) > -_TIGHT * sizes.path, bounded])
    passing = ~system.instant(trajectory.s, trajectory.u) | system.timeline.maps.all()
    overlap = np.cumsum(trajectory.h * passing * (tight.sum(axis=1) > 1))
    if overlap[-1] < _OVERLAP:
        return []
    k = np.searchsorted(overlap, overlap[-1] * (np.arange(_TIMES_TRIED) + 0.5) / _TIMES_TRIED)
    point = found.curves.x[k].mean(axis=1), trajectory.u[k].mean(axis=1), found.middles[k]
    normals = sparse_jacobians(system, "path", *point).dense() * np.append(sizes.x, sizes.u)
    # The multiplier of a mixed constraint is set by the controls' equations alone.
    normals[:, system.mixed, : system.n] = 0
    normals[:, system.mixed, system.n + system.constants.start :] = 0
    bounds = np.eye(system.m, system.n + system.m, system.n)
    votes = np.zeros(tight.shape[1])
    for rows, chosen in zip(normals, tight[k], strict=True):
        rows = np.vstack([rows, bounds])[chosen]
        votes[chosen] += _dependence(rows, np.linalg.norm(rows, axis=1)).involved
    involved = votes / _TIMES_TRIED * overlap[-1] >= _OVERLAP
    names = [*map(repr, system.path_names), *(f"the bound on {u}" for u in system.unknown_names)]
    return [names[i] for i in np.flatnonzero(involved)] if involved.sum() > 1 else []


def _at_the_end(found: Residuals) -> list[str]:
    """Terminal constraints are also dependent if a combination of them is a conserved quantity."""
    system, trajectory, sizes = found.system, found.trajectory, found.sizes
    tight = np.flatnonzero(system.end_equality | (found.end_excess > -_TIGHT * sizes.end))
    if len(tight) < 2:
        return []
    end = trajectory.x[-1], trajectory.u[-1, 1], 1.0
    normals = sparse_jacobians(system, "end", *end).dense()[1 + tight]
    rows = normals[:, system.n :] * sizes.u
    gross = np.abs(rows)
    rng = np.random.default_rng(0)
    rank = -1
    # One sample shows one direction in which an interval can move the states, but a single map,
    # as that of `at`, may have several. So sample until another round shows no new direction.
    while True:
        changes = _sample_changes(found, rng)
        if not changes.size:
            return []
        rows = np.hstack([rows, normals[:, : system.n] @ changes])
        gross = np.hstack([gross, np.abs(normals[:, : system.n]) @ np.abs(changes)])
        dependence = _dependence(rows, np.linalg.norm(gross, axis=1))
        involved = tight[dependence.involved]
        if len(involved) < 2:
            return []
        if dependence.rank <= rank:
            return [repr(system.end_names[i]) for i in involved]
        rank = dependence.rank


def _sample_changes(found: Residuals, rng: np.random.Generator) -> Array:
    """Return (n, intervals) differences of the rates at two random points near the trajectory."""
    system, trajectory, sizes = found.system, found.trajectory, found.sizes
    count = trajectory.count
    x = trajectory.x[:-1] + _SPREAD * sizes.x * rng.random((2, count, system.n))
    u = trajectory.u[:, 0] + _SPREAD * sizes.u * rng.uniform(-1, 1, (2, count, system.m))
    f, _ = system.evaluate(system.rhs, x, np.clip(u, system.lower, system.upper), found.middles)
    changes = (f[0] - f[1])[np.isfinite(f).all(axis=(0, 2))].T
    # Each time counts alike, however large the rates are then.
    return changes / np.maximum(np.abs(changes.T / sizes.x).max(axis=1), np.finfo(float).tiny)


class _Dependence(NamedTuple):
    involved: Array  # for each row, whether it takes part in a combination that vanishes
    rank: int


def _dependence(rows: Array, lengths: Array) -> _Dependence:
    """Find the vanishing combinations of rows divided by `lengths`. A row of zeros is left out."""
    usable = np.isfinite(lengths) & (lengths > 0)
    involved = np.zeros(len(rows), dtype=bool)
    if not usable.any():
        return _Dependence(involved, 0)
    unit = rows[usable] / lengths[usable, None]
    combinations, values, _ = np.linalg.svd(unit, full_matrices=len(unit) > unit.shape[1])
    rank = int(np.count_nonzero(values > _DEPENDENT))
    involved[usable] = np.linalg.norm(combinations[:, rank:], axis=1) > _INVOLVED
    return _Dependence(involved, rank)
