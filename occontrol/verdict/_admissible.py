"""Whether a solution's times, constants and controls are among those that its class allows."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._declarations import Control, Event, Free
from occontrol.problem._problem import Problem, active_controls, declared
from occontrol.problem._solution import Solution

from ._chosen import ChosenModel
from ._rows import inner_times

# Times and bounds are copied, not computed, so only rounding may separate them.
_COPIED = 1e-7


def wrong_times(model: ChosenModel, solution: Solution, optimised: bool) -> Iterator[str]:
    """Whether it starts and ends when the class says. A simulation ends a free horizon."""
    first, last = solution.t[[0, -1]]
    start, end = model.start_time, model.problem.horizon
    if isinstance(end, Free):
        limits = (start if end.lower is None else end.lower, end.upper)
        end = float(np.clip(last, *limits)) if optimised else last
    if abs(first - start) > _COPIED * (last - first):
        yield f"it starts at t = {first:.9g}, not at {start:.9g}"
    if abs(end - last) > (_COPIED * (last - first)):
        yield f"it ends at t = {last:.9g}, which the horizon does not allow"
    if model.discrete and (np.diff(solution.t) != 1).any():
        yield "its times are not steps of 1"


def wrong_choices(model: ChosenModel, solution: Solution, tolerance: float) -> Iterator[str]:
    """Each free value or time outside its bounds, and each fixed time that is not the class's.

    A time's bounds may be constraints, which hold to the relative `tolerance`.
    """
    for name, free in model.free.items():
        value = solution.states[name][0] if name in model.states else solution.parameters[name]
        low, high = bounds_of(free)
        slack = _COPIED * max(abs(x) for x in (value, low, high) if np.isfinite(x))
        if not low - slack <= value <= high + slack:
            what = f"the initial value of {name}" if name in model.states else name
            yield f"{what} is {value:.6g}, outside its range, {low:g} to {high:g}"
    first, last = solution.t[[0, -1]]
    for name, event in declared(model.problem, Event).items():
        times = solution.events.get(name, np.empty(0))
        if len(times) != len(event.times):
            yield f"{name} happens {len(times)} times, not {len(event.times)}"
            continue
        if (np.diff(times) < -_COPIED * (last - first)).any():
            yield f"the times of {name} are out of order"
        for time, stated in zip(times, event.times, strict=True):
            moves = isinstance(stated, Free)
            low, high = bounds_of(stated) if moves else (stated, stated)
            slack = (tolerance if moves else _COPIED) * (last - first)
            if not max(low, first) - slack <= time <= min(high, last) + slack:
                yield f"{name} happens at t = {time:.9g}, which the class does not allow"


def ranges(control: Control, active: bool, times: Array) -> tuple[Array, Array]:
    """The lowest and the highest value of a control at each time. An idle one is `off`."""
    opens, closes = control.during or (-np.inf, np.inf)
    acts = (times >= opens) & (times < closes) & active
    low, high = bounds_of(control)
    return np.where(acts, low, control.off), np.where(acts, high, control.off)


def inadmissible_controls(
    problem: Problem,
    solution: Solution,
    tolerance: float,
    controls: Mapping[str, Control] | None = None,
) -> Iterator[str]:
    """Each control that breaks its bounds, period, levels, hold or rate limit.

    One with a rate limit is solved as a state, so its bounds hold to the relative `tolerance`.
    The check on plain floats gives its own reading of the `controls`.
    """
    t, times = solution.t, inner_times(solution.t)
    apart = np.diff(t) > _COPIED * np.ptp(t)
    # A row between two jumps belongs to neither side of them.
    sided = np.append(apart, False) | np.append(False, apart)
    for name, control in (controls or declared(problem, Control)).items():
        continuous = control.at is None
        u = solution.controls[name] if continuous else solution.impulses[name]
        active = name in active_controls(problem)
        low, high = ranges(control, active, times if continuous else np.zeros(len(u)))
        slack = (_COPIED if control.rate is None else tolerance) * np.abs(u).max()
        outside = ((u < low - slack) | (u > high + slack)) & (sided if control.during else True)
        if outside.any():
            row = outside.argmax()
            when = f", at t = {t[row]:.4g}" if control.during else ""
            yield f"{name} leaves its range, {low[row]:g} to {high[row]:g}{when}"
        if control.levels:
            between = np.abs(np.subtract.outer(u, control.levels)).min(axis=1) > slack
            ramps = (
                continuous and not solution.discrete and (np.abs(np.diff(u)) > slack)[apart].any()
            )
            if ramps or (between & (low < high)).any():
                yield f"{name} takes values between its levels"
        clock = t
        if control.hold is not None:
            clock = period_starts(control, problem.start_time, times)
            within = apart & (np.diff(clock) == 0) & (np.diff(low < high) == 0)
            if (np.abs(np.diff(u)) > _COPIED * np.abs(u).max())[within].any():
                yield f"{name} is not held over its periods"
        if control.rate is not None and beyond_rate(u, control.rate * clock).max() > slack:
            yield f"{name} changes faster than its rate limit, {control.rate:g}"


def period_starts(control: Control, start: float, times: Array) -> Array:
    if isinstance(control.hold, float):
        return start + (times - start) // control.hold * control.hold
    starts = np.array([start, *(time for time in control.hold or () if time > start)])
    return starts[np.searchsorted(starts[1:], times)]


def beyond_rate(u: Array, allowed: Array) -> Array:
    """At each time, the most by which it has moved further than `allowed` has, since any other."""
    ahead = np.array([u - allowed, -u - allowed])
    return (ahead - np.minimum.accumulate(ahead, axis=1)).max(axis=0)


def bounds_of(item: Any) -> tuple[float, float]:
    return (
        -np.inf if item.lower is None else item.lower,
        np.inf if item.upper is None else item.upper,
    )
