"""Round the corners that linear data have at their knots.

With fixed times, each knot gets a node of the mesh. With a free time, the mesh slides over the
knots, and the discrete objective has a corner wherever a stage passes one. Newton's method then
cycles, however fine the mesh. So these corners are rounded and narrowed like those of abs.

Near a knot at which the slope rises by d, the data become

    data(t) + d w (1 - |t - knot| / w)³ / 6    for |t - knot| < w,

which is their convolution with a triangle of half-width w, and has two continuous derivatives.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from occontrol.problem._declarations import Input

from ._trace import _interpolant

# A corner's width is this multiple of the given share, times half the way to the nearest knot.
# The error is of second order in it, so it can start wider than that of abs.
_WIDENING = 10.0


class RoundedKnots(NamedTuple):
    correction: Any  # to be added to the linear interpolant
    side: Any  # -1 before the nearest knot, and 1 after it


def has_knots(data: Input) -> bool:
    """Whether linear data have times between their first and their last."""
    return len([*data.times]) > 2


def round_knots(data: Input, t: Any, share: Any) -> RoundedKnots:
    """Return expressions of `t` for linear data on distinct times. `share` is at most 0.1."""
    times = np.array(data.times)
    gaps = np.diff(times)
    slopes = np.diff(np.array(data.values)) / gaps
    # Each inner knot's numbers hold from halfway to the knot before it, to halfway to the next.
    middles = (times[1:] + times[:-1]) / 2
    edges = [times[0], *middles[1:-1], times[-1]]

    def at_nearest_knot(values: Any) -> Any:
        return _interpolant(Input(edges, [*values, values[-1]], interpolation="step"))(t)

    distance = t - at_nearest_knot(times[1:-1])
    width = _WIDENING * share * at_nearest_knot(np.minimum(gaps[:-1], gaps[1:]) / 2)
    nearness = ca.fmax(1 - ca.fabs(distance) / width, 0)
    correction = at_nearest_knot(np.diff(slopes)) * width * nearness**3 / 6
    return RoundedKnots(correction, ca.if_else(distance < 0, -1, 1))
