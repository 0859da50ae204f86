"""Checks of a problem's horizon, and of the data, periods and events that must fit within it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ._declarations import Control, Declaration, Event, Free, Input
from ._errors import ModelError, suggest
from ._limits import check_step_count
from ._values import finite


def checked_times(start_time: Any, horizon: Any) -> dict[str, Any]:
    start = finite(start_time, "start_time")
    if horizon is None or isinstance(horizon, tuple | list):
        raise ModelError(
            "Set horizon to the final time, as in `horizon = 100` or `horizon = oc.Free(1, 30)`. "
            "For a start other than 0, set `start_time` too."
        )
    if isinstance(horizon, Free):
        horizon = replace(horizon, **horizon._checked("the horizon"))
        ends = [horizon.upper, horizon.guess, None if horizon.lower == start else horizon.lower]
    else:
        horizon = finite(horizon, "The horizon")
        ends = [horizon]
    for end in ends:
        if end is not None and end <= start:
            raise ModelError(
                f"The horizon is the final time, so {end:g} must lie after the start, {start:g}."
            )
    return {"start_time": start, "horizon": horizon}


def check_within(declared: Mapping[str, Declaration], start: float, horizon: float | Free) -> None:
    latest = horizon.upper if isinstance(horizon, Free) else horizon
    span = f"the horizon runs from {start:g} to {'any time' if latest is None else f'{latest:g}'}"
    events = {name: item for name, item in declared.items() if isinstance(item, Event)}
    moving = any(isinstance(time, Free) for event in events.values() for time in event.times)
    fixed = "a fixed horizon" if isinstance(horizon, Free) else "fixed times of events" * moving
    for name, item in declared.items():
        if isinstance(item, Input):
            _check_data(name, item, start, latest, span, fixed)
        elif isinstance(item, Event):
            for time in item.times:
                _check_time(time, start, latest, f"The event {name}", span)
        elif isinstance(item, Control):
            _check_control(name, item, events, fixed)
            first, last = item.during or (start, start)
            if item.during and (last <= start or (latest is not None and first >= latest)):
                raise ModelError(
                    f"{name} acts during {first:g} to {last:g}, but {span}. Move that period."
                )


def check_steps(declared: Mapping[str, Declaration], start: float, horizon: float | Free) -> None:
    """What discrete time rules out."""
    if isinstance(horizon, Free):
        raise ModelError("next_state needs a fixed horizon. Solve for several and compare them.")
    check_step_count(horizon - start)
    times = {"start_time": [start], "The horizon": [horizon]}
    for name, item in declared.items():
        if isinstance(item, Event):
            raise ModelError(
                f"The event {name} is not supported in discrete time. Write its jump into "
                "next_state, as in np.where(v.t == 5, ..., ...)."
            )
        if isinstance(item, Control):
            periods = [item.hold] if isinstance(item.hold, float) else [*(item.hold or ())]
            times |= {f"hold= of {name}": periods, f"during= of {name}": [*(item.during or ())]}
    for what, values in times.items():
        for value in (value for value in values if value != round(value)):
            raise ModelError(f"{what} must be a whole number in discrete time, not {value:g}.")


def _check_data(
    name: str, data: Input, start: float, latest: float | None, span: str, fixed: str
) -> None:
    first, *_, last = data.times
    slack = 1e-9 * (last - first)
    if latest is None or first > start + slack or last < latest - slack:
        raise ModelError(
            f"The data of {name} cover t = {first:g} to {last:g}, but {span}. "
            "Extend the data or shorten the horizon."
        )
    if fixed and (data.interpolation == "step" or len({*data.times}) < len([*data.times])):
        raise ModelError(
            f"The data of {name} jump, which needs {fixed}. Use linear interpolation "
            "between distinct times, or solve for several fixed times and compare them."
        )


def _check_time(time: Any, start: float, latest: float | None, what: str, span: str) -> None:
    first, last = (time.lower, time.upper) if isinstance(time, Free) else (time, time)
    early = last is not None and last < start
    if early or (first is not None and latest is not None and first > latest):
        raise ModelError(
            f"{what} is at t = {last if early else first:g}, but {span}. Move it inside the "
            "horizon, or lengthen that."
        )


def _check_control(name: str, control: Control, events: Mapping[str, Event], fixed: str) -> None:
    if control.hold is not None and fixed:
        raise ModelError(
            f"{name} is held over periods, which needs {fixed}. "
            "Solve for several fixed times and compare them."
        )
    if control.at is not None and not (isinstance(control.at, str) and control.at in events):
        raise ModelError(
            f"at= of {name} must be the name of an oc.Event in quotes, not {control.at!r:.40}. "
            f"{suggest(control.at, events)}"
        )
