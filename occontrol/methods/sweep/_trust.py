"""A test that a search is not profiting from the errors of its mesh.

The first mesh suits the starts. An optimum may have a horizon a hundred times as long, or far
stronger controls.
"""

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._doubling import in_halves

from ._passes import Forward, Rollout

# One step's error, relative to the states, that calls for a finer mesh, and that which it aims at.
_STEP_ERROR, _AIMED_ERROR = 3e-3, 1e-4
_MOST_PARTS = 3


def parts_for_accuracy(forward: Forward, rollout: Rollout, sizes: Array) -> Array:
    """Into how many parts to split each interval, judged by taking it in two half steps."""
    layout, system, scheme = forward.layout, forward.layout.system, forward.scheme
    left, right = layout.controls(rollout.w).swapaxes(0, 1)
    steps = left, right, layout.s[:-1], layout.h
    x, _ = in_halves(system, scheme, rollout.xi[:-1, : system.n], *steps)
    errors = np.fmin((np.abs(x - rollout.reached[:, : system.n]) / sizes).max(axis=1), 1)
    errors[system.timeline.is_map(layout.s)] = 0
    parts = (errors / _AIMED_ERROR) ** (1 / (scheme.order + 1)) * (errors.max() > _STEP_ERROR)
    return np.ceil(parts).clip(1, _MOST_PARTS).astype(int)
