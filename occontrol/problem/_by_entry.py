"""A user's methods as the rest of occontrol calls them: on single entries, with flows summed."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ._declarations import Control, Event, Input, Parameter, State
from ._entries import as_objects
from ._flows import Flow, infected_classes, infections, net_rates, single_flows
from ._groups import Grouped, entry_names
from ._variables import Variables, delays_by

if TYPE_CHECKING:
    from ._problem import Problem

Method = Callable[[Variables], Any]


def by_entry(problem: "Problem", name: str, own: Callable[[str], Any]) -> Any:
    """A method or setting, or None. `own` gives what the class itself defines."""
    given, groups = own(name), problem._groups
    if name == "infected" and isinstance(given, list | tuple):
        return entry_names(groups, given)
    if groups and callable(given):
        given = on_entries(given, groups, name)
    if name not in ("flows", "dynamics", "new_infections", "infected") or own("flows") is None:
        return given
    states = {key for key, item in problem._declared.items() if isinstance(item, State)}

    def flows(v: Variables) -> list[Flow]:
        return single_flows(own("flows")(with_arrays(v, groups)), states, groups)

    def dynamics(v: Variables) -> Any:
        others = given(v) if given else {}
        return net_rates(flows(v), others) if isinstance(others, Mapping) else others

    if name in ("flows", "dynamics"):
        return flows if name == "flows" else dynamics
    if given is not None:
        return given
    with np.errstate(all="ignore"), delays_by(lambda value, lag: value):
        sample = flows(_sample(problem, set()))
        if not any(flow.infection for flow in sample):
            return None
        if name == "new_infections":
            return lambda v: infections(flows(v))
        initial = {key: item.initial for key, item in problem._declared.items() if key in states}  # type: ignore[attr-defined]
        rates = by_entry(problem, "dynamics", own)
        return infected_classes(sample, initial, lambda empty: rates(_sample(problem, empty)))


def on_entries(method: Method, groups: Mapping[str, Grouped], what: str) -> Method:
    """The method, given arrays, and with the arrays in any dict that it returns taken apart."""
    return lambda v: _taken_apart(method(with_arrays(v, groups)), groups, what)


def with_arrays(v: Variables, groups: Mapping[str, Grouped]) -> Variables:
    values = vars(v)
    arrays = {
        name: group.array(values) for name, group in groups.items() if group.entries[0] in values
    }
    return Variables(values | arrays) if arrays else v


def _taken_apart(result: Any, groups: Mapping[str, Grouped], what: str) -> Any:
    if not isinstance(result, Mapping):
        return result
    entries: dict[Any, Any] = {}
    for key, value in result.items():
        if what == "jumps":
            entries[key] = _taken_apart(value, groups, f"the jump at {key}")
        elif what.endswith("_constraints") or what == "observables":
            entries |= _by_position(key, value, groups)
        elif key in groups:
            items = groups[key].receive(value, f"The equation for {key} in {what}")
            # An entry that is also given by itself, as at a boundary, takes that value.
            pairs = zip(groups[key].entries, items, strict=True)
            entries |= {entry: item for entry, item in pairs if entry not in result}
        else:
            entries[key] = value
    return entries


def _by_position(key: Any, value: Any, groups: Mapping[str, Grouped]) -> dict[Any, Any]:
    """An array under a free name. Its entries are named by group if only one set of them fits."""
    array = as_objects(value)
    if not array.ndim:
        return {key: value}
    fitting = {group.axes for group in groups.values() if group.shape == array.shape}
    axes = fitting.pop() if len(fitting) == 1 else [range(size) for size in array.shape]
    return {
        f"{key}[{','.join(str(axis[i]) for axis, i in zip(axes, index, strict=True))}]": item
        for index, item in np.ndenumerate(array)
    }


def _sample(problem: "Problem", empty: set[str]) -> Variables:
    """A point with some states at zero, and no other value at which a flow would stop by chance."""
    values = {"t": problem.start_time + 0.618, "horizon": problem.start_time + 1}
    for name, item in problem._declared.items():
        if isinstance(item, State):
            values[name] = 0.0 if name in empty else abs(item.initial) or 1.0
        elif isinstance(item, Parameter):
            values[name] = item.value
        elif isinstance(item, Control):
            values[name] = item.off + 0.382 * (
                (1.0 if item.upper is None else item.upper) - item.off
            )
        elif isinstance(item, Input | Event):
            values[name] = float(np.mean(list(item.values))) if isinstance(item, Input) else 0.0
    return Variables({name: np.float64(value) for name, value in values.items()})
