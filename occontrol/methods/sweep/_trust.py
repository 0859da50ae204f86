"""Tests that a search is not profiting from the errors of its mesh.

The first mesh suits the starts. An optimum may have a horizon a hundred times as long, or far
stronger controls.
"""

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._doubling import in_halves
from occontrol.optimality._hamiltonian import jacobian_of
from occontrol.tracing._table import ends

from ._passes import Forward, Rollout

# One step's error, relative to the states, that calls for a finer mesh, and that which it aims at.
_STEP_ERROR, _AIMED_ERROR = 3e-3, 1e-4
_MOST_PARTS = 3
# A constraint whose normal turns by more than the angle with this cosine has been stepped across.
_TURN = 0.5


def _in_halves(forward: Forward, rollout: Rollout) -> tuple[Array, Array, Array]:
    layout, system = forward.layout, forward.layout.system
    x, (left, right) = rollout.xi[:-1, : system.n], layout.controls(rollout.w).swapaxes(0, 1)
    return in_halves(system, forward.scheme, x, left, right, layout.s[:-1], layout.h)


def parts_for_accuracy(forward: Forward, rollout: Rollout, sizes: Array) -> Array:
    """Into how many parts to split each interval, judged by taking it in two half steps."""
    layout, system, scheme = forward.layout, forward.layout.system, forward.scheme
    x = _in_halves(forward, rollout)[1]
    errors = np.fmin((np.abs(x - rollout.reached[:, : system.n]) / sizes).max(axis=1), 1)
    errors[system.timeline.is_map(layout.s)] = 0
    parts = (errors / _AIMED_ERROR) ** (1 / (scheme.order + 1)) * (errors.max() > _STEP_ERROR)
    return np.ceil(parts).clip(1, _MOST_PARTS).astype(int)


def gain_from_hops(forward: Forward, rollout: Rollout, multipliers: Array, sizes: Array) -> float:
    """What the objective gains by stepping across forbidden states between two nodes."""
    layout, system = forward.layout, forward.layout.system
    halfway = _in_halves(forward, rollout)[0], layout.controls(rollout.w).mean(axis=1)
    (inside,) = system.evaluate(system.path, *halfway, layout.s[1:] - layout.h / 2)
    nodes = ends(rollout.xi[:, : system.n]), layout.controls(rollout.w), layout.end_times
    before, after = (jacobian_of(system, "path", *nodes)[..., : system.n] * sizes).swapaxes(0, 1)
    lengths = np.linalg.norm(before, axis=-1) * np.linalg.norm(after, axis=-1)
    hops = ((before * after).sum(axis=-1) < _TURN * lengths) & ~system.mixed & ~system.path_equality
    hops[system.timeline.is_map(layout.s)] = False
    return float((multipliers[:, 1] * np.fmax(inside, 0))[hops].sum())
