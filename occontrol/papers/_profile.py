"""A control profile from outside: read it, and compare it with a solution despite its noise."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from occontrol.analysis._baseline import by_entry
from occontrol.backend._calls import Array
from occontrol.files._datafile import matched_series
from occontrol.files._series import Data, MissingColumn, Series, require_coverage
from occontrol.problem._applicability import UnsuitedModel
from occontrol.problem._declarations import Control, Free, State
from occontrol.problem._errors import InputError
from occontrol.problem._limits import check_period_count
from occontrol.problem._problem import Problem, active_controls, declared, is_discrete, title
from occontrol.problem._solution import Solution
from occontrol.tracing._system import inner_times
from occontrol.tracing._table import JUMP_WIDTH
from occontrol.verdict._compare import cell_means

# Controls from a solve are no more accurate than this share of their size.
FINEST_TOLERANCE = 3e-3
# Noise may pass the tolerance, though never twice it, on this share of the horizon.
_STRAY_SHARE = 0.1
# Interpolation may misplace a feature by the points' spacing, up to this share of the horizon.
WIDEST_SPACING = 0.05
# Each point is a step of every simulation. A curve with more than this many keeps only those that
# it needs, to within a share of its mean size that equals the default tolerance of a solve.
_MANY_POINTS, _THINNING_ERROR = 20_000, 1e-5


class Stretch(NamedTuple):
    """From `start` to `end` a control is off the mark, most of all at the time `at`."""

    control: str
    start: float
    end: float
    at: float
    given: float
    wanted: float


@dataclass(frozen=True)
class Profile:
    """The points as read, and the curves through them, whose times strictly increase."""

    points: dict[str, Series]
    curves: dict[str, Series]
    start: float
    end: float
    warnings: list[str]

    def at(self, name: str, t: Array) -> Array:
        return np.interp(t, *self.curves[name])

    def times(self) -> Array:
        """Every time within the horizon at which some curve bends."""
        knots = np.concatenate([[self.start, self.end], *(c.times for c in self.curves.values())])
        return np.unique(np.clip(knots, self.start, self.end))

    def at_whole_times(self) -> "Profile":
        """As discrete time sees it, and as a solution's table shows that."""
        t = np.arange(self.start, self.end + 1)
        steps = np.minimum(t, self.end - 1)
        return replace(self, curves={name: Series(t, self.at(name, steps)) for name in self.curves})

    def cells(self, count: int = 2000) -> Array:
        return self.start + (np.arange(count) + 0.5) / count * (self.end - self.start)


class Choices:
    """What a profile has to give: the controls that the strategy leaves to be chosen."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.controls = problem, declared(problem, Control)
        self.held_at = {
            name: control.lower if name in active_controls(problem) else control.off
            for name, control in self.controls.items()
            if name not in active_controls(problem)
            or (control.lower is not None and control.lower == control.upper)
        }
        self.names = [name for name in self.controls if name not in self.held_at]
        for name in (name for name in self.names if self.controls[name].at):
            raise UnsuitedModel(
                f"A profile does not support events at which a control acts, as {name} does. "
                "To judge its values, pass them to simulate or robustness."
            )

    def periods(self, name: str) -> Array | None:
        """The shares of the horizon at which a held control may change, starting with 0."""
        control, start, end = self.controls[name], self.problem.start_time, self.problem.horizon
        if control.hold is None or name in self.held_at or isinstance(end, Free):
            return None
        times: Any = control.hold
        if isinstance(times, float):
            check_period_count(name, end - start, times)
            times = np.arange(start, end, times)
        shares = (np.array([*times, *(control.during or ())]) - start) / (end - start)
        return np.append(0.0, inner_times(shares))


def checked_tolerance(tolerance: Any) -> float:
    if (
        isinstance(tolerance, bool)
        or not isinstance(tolerance, Real)
        or not 0 <= float(tolerance) <= 0.25
    ):
        raise InputError(
            f"tolerance must be a share from 0 to 0.25, such as 0.02 for 2%, not {tolerance!r}."
        )
    return max(float(tolerance), FINEST_TOLERANCE)


def read_profile(
    problem: Problem, source: Any, interpolation: str | None, tolerance: float
) -> Profile:
    """Every control of the strategy, and any other that the source has too."""
    if interpolation not in (None, "linear", "step"):
        raise InputError(f"interpolation must be 'linear' or 'step', not {interpolation!r}.")
    choices = Choices(problem)
    points, start, end = _points(choices, source), problem.start_time, problem.horizon
    if isinstance(end, Free):
        end = max(float(series.times[-1]) for series in points.values())
        if end <= start:
            raise InputError(
                f"The profile ends at t = {end:g}, but the problem starts at {start:g}."
            )
    curves, warnings, span = {}, list(points.warnings), end - start
    for name, (times, values) in points.items():
        periods = choices.periods(name)
        step = interpolation == "step" or (interpolation is None and periods is not None)
        if step and periods is not None and start + (periods[-1] - 1e-9) * span <= times[-1] < end:
            # A row in the last period gives that whole period's value.
            times, values = np.append(times, end), np.append(values, values[-1])
        if is_discrete(problem) and end - 1 <= times[-1] < end:  # the last step begins there
            times, values = np.append(times, end), np.append(values, values[-1])
        require_coverage(Series(times, values), name, start, end, slack=tolerance)
        covered = f"The data of {name} run from t = {times[0]:g} to {times[-1]:g}"
        if max(times[0] - start, end - times[-1]) > 1e-6 * span:
            warnings.append(f"{covered}; their end values were held to cover {start:g} to {end:g}.")
        if max(start - times[0], times[-1] - end) > tolerance * span:
            warnings.append(
                f"{covered}, but only {start:g} to {end:g} is used. Check the horizon and its unit."
            )
        if step:
            times, values = np.repeat(times, 2)[1:], np.repeat(values, 2)[:-1]
        curves[name] = _thinned(_without_repeats(times, values, JUMP_WIDTH * span))
    return Profile(dict(points), curves, start, end, warnings)


def _points(choices: Choices, source: Any) -> Data:
    problem, states = choices.problem, list(declared(choices.problem, State))
    if not choices.names:
        raise InputError(f"{title(problem)} has no control to choose, so it has no profile.")
    labels = {name: c.label for name, c in choices.controls.items() if c.at is None}
    source = by_entry(problem, source)
    points = matched_series(
        source,
        {name: labels[name] for name in choices.names},
        others=[*states, *choices.held_at],
        remedy=" Head each curve with its control's name. If the profile leaves a control out, "
        "choose the strategy that does.",
    )
    if choices.held_at:
        with suppress(MissingColumn):  # its one curve has no heading
            return matched_series(source, labels, others=states, required=False)
    return points


def _without_repeats(times: Array, values: Array, width: float) -> Series:
    """Each jump as two times `width` apart."""
    apart = np.diff(times) > 3 * width
    first, last = np.append(True, apart), np.append(apart, True)
    return Series((times - width * (first & ~last))[first | last], values[first | last])


def _thinned(curve: Series) -> Series:
    """A long curve without the points that lie on the line between their neighbours."""
    times, values = curve
    if len(times) <= _MANY_POINTS:
        return curve
    allowed = _THINNING_ERROR * np.average(np.abs(values[1:]), weights=np.diff(times))
    kept = np.array([0, len(times) - 1])
    while True:
        errors = np.abs(np.interp(times, times[kept], values[kept]) - values)
        missed = (np.maximum.reduceat(errors, kept[:-1]) > allowed) & (np.diff(kept) > 1)
        if not missed.any():
            return Series(times[kept], values[kept])
        kept = np.union1d(kept, (kept[:-1] + kept[1:])[missed] // 2)


def axis_sizes(choices: Choices, solution: Solution) -> dict[str, float]:
    """The height of the axis on which each control would be drawn.

    That is its range, unless no control uses much of its own, as with generous bounds.
    """
    peaks = {name: 2 * float(np.abs(values).max()) for name, values in solution.controls.items()}
    ranges = {
        name: np.inf if c.lower is None or c.upper is None else c.upper - c.lower
        for name, c in choices.controls.items()
        if c.at is None
    }
    shares = [peaks[name] / ranges[name] for name in choices.names]
    share, highest = min(max(shares), 1.0), max(peaks.values())
    sizes = {}
    for name, width in ranges.items():
        size = min(width * (share or 1), highest) if np.isfinite(width) else peaks[name]
        sizes[name] = size if size > 1e-6 * min(width, 1.0) else min(width, 1.0) or 1.0
    return sizes


def beyond(distance: Array, allowed: float) -> Array:
    """Which of these evenly spread distances are more than noise of size `allowed` explains."""
    over = distance > allowed
    if over.mean() > _STRAY_SHARE:
        return over
    run = np.cumsum(~over)
    return over & np.isin(run, run[distance > 2 * allowed])


def _runs(marked: Array) -> Array:
    """The first index of each run of True, and the one after its last."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def stretches(name: str, t: Array, marked: Array, given: Array, wanted: Array) -> list[Stretch]:
    """The runs of marked cells, whose middles are `t`."""
    half, found = (t[1] - t[0]) / 2, []
    for first, stop in _runs(marked):
        k = first + np.abs(given - wanted)[first:stop].argmax()
        numbers = t[first] - half, t[stop - 1] + half, t[k], given[k], wanted[k]
        found.append(Stretch(name, *(float(round(number, 12)) for number in numbers)))
    return found


def nearest_within(values: Array, curve: Array, reach: Array) -> Array:
    """For each cell, the value nearest to `values` that `curve` takes within `reach` cells."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    nearest = np.empty(len(values))
    for cells in np.unique(reach):
        low, high = (
            extreme(curve, 2 * int(cells) + 1, mode="nearest")
            for extreme in (minimum_filter1d, maximum_filter1d)
        )
        nearest[reach == cells] = np.clip(values, low, high)[reach == cells]
    return nearest


def time_slack(profile: Profile, name: str, t: Array, tolerance: float) -> Array:
    """By how many cells a feature may be misplaced: more between the points than at them."""
    times = profile.points[name].times
    after = np.clip(np.searchsorted(times, t), 1, len(times) - 1)
    before, later = np.abs(t - times[after - 1]), np.abs(times[after] - t)
    span = profile.end - profile.start
    between = np.minimum(np.maximum(before, later) / span, WIDEST_SPACING)
    between[np.minimum(before, later) < span / len(t)] = 0
    return np.maximum(np.ceil((tolerance / 2 + between) * len(t)), 2).astype(int)


def departures(
    profile: Profile,
    solution: Solution,
    sizes: Mapping[str, float],
    tolerance: float,
    shifts: bool = True,
) -> list[Stretch]:
    """Where the profile is not a copy of the solution's controls, read to this tolerance.

    Without `shifts`, only the spacing of the points may move a feature in time.
    """
    t, found = profile.cells(), []
    for name in solution.arcs or profile.curves:  # a simulation has no arcs
        given, curve = profile.at(name, t), cell_means(solution, solution[name])
        # A layer thinner than a cell still decides the value that is read at either end.
        curve[[0, -1]] = solution[name][[0, -1]]
        nearest = nearest_within(given, curve, time_slack(profile, name, t, tolerance * shifts))
        marked = beyond(np.abs(given - nearest), tolerance * sizes[name])
        found += stretches(name, t, marked, given, curve)
    return found


def confined(
    profile: Profile, name: str, s: Array, values: Array, size: float, tolerance: float
) -> Array:
    """A control at the scaled times `s`, cut back to what the profile reaches near each."""
    t, (times, knots) = profile.cells(), profile.curves[name]

    def cell(scaled: Array) -> Array:
        return np.clip((scaled * len(t)).astype(int), 0, len(t) - 1)

    slack, limits = time_slack(profile, name, t, tolerance), []
    for side, extreme in ((-1, np.minimum), (1, np.maximum)):
        reached = profile.at(name, t)
        extreme.at(reached, cell((times - profile.start) / (profile.end - profile.start)), knots)
        nearby = nearest_within(np.full(len(t), side * np.inf), reached, slack)
        limits.append(nearby[cell(s)] + 2 * side * tolerance * size)
    kept = np.clip(values, *limits)
    # A peak that falls between two neighbouring points is lost in any copy, however faithful.
    read = (profile.points[name].times - profile.start) / (profile.end - profile.start)
    for first, stop in _runs(kept != values):
        before, after = read[read <= s[first]], read[read >= s[stop - 1]]
        unread = not ((read >= s[first]) & (read <= s[stop - 1])).any()
        if unread and before.size and after.size and after[0] - before[-1] <= WIDEST_SPACING:
            kept[first:stop] = values[first:stop]
    return kept
