"""Controls that an audit simulates for comparison: mixtures of two, and noisy copies of one."""

from collections.abc import Iterator, Mapping

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._mesh import split
from occontrol.problem._solution import Solution
from occontrol.verdict._compare import cell_means

from ._profile import WIDEST_SPACING, Choices, Profile

MIXTURES = (0.25, 0.5, 0.75)  # The weights of the second control.
NOISY_COPIES = 8
_MEAN_ERROR = 1 / 3  # The mean size of the average of two numbers drawn evenly from -1 to 1.


def mixtures(first: Solution, second: Solution) -> Iterator[dict[str, Array]]:
    """Weighted means of the controls at equal shares of their horizons, and of the horizons."""
    start = first.t[0]
    t = first.t
    if not first.discrete:
        t = np.union1d(t, np.interp(second.t, second.t[[0, -1]], t[[0, -1]]))
    theirs = np.interp(t, t[[0, -1]], second.t[[0, -1]])
    for weight in MIXTURES:
        stretch = weight * (second.t[-1] - t[-1]) / (t[-1] - start)
        mixed = {"t": t + stretch * (t - start)}
        for name, u in first.controls.items():
            own = np.interp(t, first.t, u)
            mixed[name] = own + weight * (np.interp(theirs, second.t, second[name]) - own)
        yield mixed


def noisy_copies(
    choices: Choices,
    profile: Profile,
    solution: Solution,
    axes: Mapping[str, float],
    tolerance: float,
) -> Iterator[dict[str, Array]]:
    """The solution as read at the profile's times, with seeded errors as large as the profile's.

    Each copy has an offset, an error at each point, and a shift in time, all within the tolerance.
    Errors are reflected at the bounds: clipping would make a control exactly zero, which noise
    does not do.
    """
    random = np.random.default_rng(0)
    t = profile.times()
    # Points that are further apart than the tolerance allows for are no excuse.
    t = split(t, np.ceil(np.diff(t) / (WIDEST_SPACING * np.ptp(t))).astype(int))
    amplitudes = {}
    for name in choices.names:
        distance = np.abs(profile.at(name, profile.cells()) - cell_means(solution, solution[name]))
        amplitudes[name] = min(distance.mean() / _MEAN_ERROR, tolerance * axes[name])
    for _ in range(NOISY_COPIES):
        shift = tolerance / 2 * np.ptp(t) * random.uniform(-1, 1)
        copy = {"t": t} | {name: np.full(len(t), value) for name, value in choices.held_at.items()}
        for name in choices.names:
            errors = (random.uniform(-1, 1) + random.uniform(-1, 1, len(t))) / 2
            u = np.interp(t + shift, solution.t, solution[name]) + amplitudes[name] * errors
            control = choices.controls[name]
            if control.lower is not None:
                u = np.maximum(u, 2 * control.lower - u)
            if control.upper is not None:
                u = np.minimum(u, 2 * control.upper - u)
            copy[name] = u
        yield copy
