"""Arrays over groups and flows, as the check on plain floats reads them.

This repeats on purpose what `_groups`, `_flows` and `_by_entry` do for the solvers, and imports
none of them: a fault there must not reach the check. It starts from the values as the user gave
them. It does not explain mistakes, since the translation has refused those already.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ._declarations import Control, Declaration, Free, Parameter, State
from ._members import members_of
from ._number import Cells
from ._problem import Problem
from ._variables import Variables

# The options that bear on the optimum and may differ by group. The first is what a change sets.
_OPTIONS = {
    State: ("initial", "final", "lower", "upper"),
    Control: ("lower", "upper", "off", "rate"),
    Parameter: ("value",),
}


class Layout(NamedTuple):
    """An array's labels along each axis, and each entry's name by its labels, row by row."""

    axes: list[list[str]]
    shape: tuple[int, ...]
    names: dict[tuple[str, ...], str]

    def unpack(self, value: Any) -> list[Any]:
        """Return the item of `value` for each entry. Labels count, where `value` has them."""
        if isinstance(value, np.ndarray) and value.shape == self.shape:
            return value.ravel().tolist()
        return _unpack(value, self.axes)


def _unpack(value: Any, axes: list[list[str]]) -> list[Any]:
    if not axes:
        return [value.item() if isinstance(value, np.ndarray) else value]
    rows = _rows_of(value, axes[0])
    return [item for row in rows for item in _unpack(row, axes[1:])]


def _rows_of(value: Any, labels: list[str]) -> list[Any]:
    """Split `value` along its first axis into one part for each label. A scalar is repeated."""
    if hasattr(value, "iloc"):  # a pandas Series or DataFrame
        rows = [value.iloc[k] for k in range(len(value))]
        own = [str(label) for label in value.index]
        if sorted(own) != sorted(labels):
            return rows
        value = dict(zip(own, rows, strict=True))
    if isinstance(value, Mapping):
        by_label = {str(label): row for label, row in value.items()}
        return [by_label[label] for label in labels]
    value = _without_casadi(value)
    if isinstance(value, list | tuple) or getattr(value, "shape", ()) != ():
        return list(value)
    return [value] * len(labels)


def _without_casadi(value: Any) -> Any:
    """Turn what a CasADi function returns for numbers into an array. A column is a vector."""
    if hasattr(type(value), "full"):
        matrix = value.full()
        return matrix.squeeze() if matrix.shape[1] == 1 else matrix
    return value.to_numpy() if hasattr(type(value), "to_numpy") else value


def read_layouts(problem: Problem) -> dict[str, Layout]:
    """Return the layout of each variable that has `groups=`."""
    layouts = {}
    for name, item in members_of(type(problem), Problem).items():
        if not isinstance(item, Declaration) or getattr(item, "groups", None) is None:
            continue
        given = list(item.groups)  # type: ignore[attr-defined]
        is_matrix = not isinstance(given[0], str) and np.iterable(given[0])
        axes = [[str(label) for label in axis] for axis in (given if is_matrix else [given])]
        names = {labels: f"{name}[{','.join(labels)}]" for labels in product(*axes)}
        layouts[name] = Layout(axes, tuple(len(axis) for axis in axes), names)
    return layouts


def read_declarations(problem: Problem, layouts: Mapping[str, Layout]) -> dict[str, Any]:
    """Return every declaration, with the entries of arrays made anew from the user's values."""
    members = members_of(type(problem), Problem)
    found: dict[str, Any] = dict(problem._declared)
    entries: dict[str, Any] = {}
    for name, layout in layouts.items():
        entries |= _declare_entries(members[name], layout)
    for name, value in problem._occontrol_changes.items():
        if name in layouts and isinstance(value, Declaration) and not isinstance(value, Free):
            entries |= _declare_entries(value, layouts[name])
        elif name in layouts:
            pairs = zip(layouts[name].names.values(), layouts[name].unpack(value), strict=True)
            entries |= {entry: _set_value(entries[entry], item) for entry, item in pairs}
        elif name in entries:
            entries[name] = _set_value(entries[name], value)
    return found | {name: replace(item, **item._checked(name)) for name, item in entries.items()}


def _options_of(item: Declaration) -> tuple[str, ...]:
    return next(options for kind, options in _OPTIONS.items() if isinstance(item, kind))


def _declare_entries(item: Any, layout: Layout) -> dict[str, Any]:
    columns = {option: layout.unpack(getattr(item, option)) for option in _options_of(item)}
    # These two may be lists as well, and mean nothing to the check.
    unused = {"guess": None, "baseline": None} if isinstance(item, Control) else {}
    return {
        entry: replace(item, groups=None, **unused, **{key: x[k] for key, x in columns.items()})
        for k, entry in enumerate(layout.names.values())
    }


def _set_value(item: Any, value: Any) -> Any:
    if isinstance(value, type(item)):
        return value
    return replace(item, **{_options_of(item)[0]: value}, _free=None)


class PlainMethods:
    """The user's methods as functions of a table of single values, which return single values.

    `constants` has the parameters that are not free. Their arrays are put together only once.
    """

    def __init__(
        self, problem: Problem, layouts: Mapping[str, Layout], constants: Mapping[str, float]
    ) -> None:
        self._problem = problem
        self._layouts = layouts
        self._constant_arrays = {
            name: _array([constants[entry] for entry in layout.names.values()], layout)
            for name, layout in layouts.items()
            if all(entry in constants for entry in layout.names.values())
        }
        self._targets: dict[tuple[Any, Any], list[tuple[Any, Any]]] = {}

    def get(self, name: str) -> Callable[[Mapping[str, Any]], Any] | None:
        """Return the method with this name, or None if the class has none."""
        method = self._defined(name)
        if name == "dynamics" and (flows := self._defined("flows")):
            return lambda values: self._sum_flows(flows, method, self._variables(values))
        if method is None:
            return None
        split = {
            "jumps": lambda jumps: {event: self._by_state(x) for event, x in jumps.items()},
            "path_constraints": self._by_constraint,
            "terminal_constraints": self._by_constraint,
        }.get(name, self._by_state)
        if not self._layouts or name.endswith("_cost"):
            return lambda values: method(self._variables(values))
        return lambda values: split(method(self._variables(values)))

    def _defined(self, name: str) -> Any:
        method = getattr(self._problem, name, None)
        inherited = getattr(method, "__func__", None) is getattr(Problem, name)
        return (
            None if inherited or name in self._problem._helpers or not callable(method) else method
        )

    def _variables(self, values: Mapping[str, Any]) -> Variables:
        v = Variables(values)
        for name, layout in self._layouts.items():
            if name in self._constant_arrays:
                # A copy, in case the method changes it in place.
                vars(v)[name] = self._constant_arrays[name].copy()
            else:
                vars(v)[name] = _array([values[entry] for entry in layout.names.values()], layout)
        return v

    def _by_state(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Split the arrays among the values. An entry that is also given by itself keeps that."""
        found: dict[str, Any] = {}
        for name, value in given.items():
            if layout := self._layouts.get(name):
                found.update(zip(layout.names.values(), layout.unpack(value), strict=True))
        return found | {name: x for name, x in given.items() if name not in self._layouts}

    def _by_constraint(self, given: Mapping[Any, Any]) -> dict[Any, Any]:
        """Split arrays of comparisons. They are named by group if only one set of groups fits."""
        found = {}
        for name, value in given.items():
            comparisons = np.asarray(_without_casadi(value), dtype=object)
            if not comparisons.ndim:
                found[name] = value
                continue
            fitting = [one.axes for one in self._layouts.values() if one.shape == comparisons.shape]
            axes = [[str(k) for k in range(size)] for size in comparisons.shape]
            if fitting and all(other == fitting[0] for other in fitting):
                axes = fitting[0]
            for labels, comparison in zip(product(*axes), comparisons.flat, strict=True):
                found[f"{name}[{','.join(labels)}]"] = comparison
        return found

    def _sum_flows(self, flows: Any, dynamics: Any, v: Variables) -> dict[str, Any]:
        """Return the terms of `dynamics`, plus each state's inflows, minus its outflows."""
        rates = self._by_state(dynamics(v)) if dynamics else {}
        for flow in flows(v):
            layout = self._layouts.get(flow.source) or self._layouts.get(flow.target)
            amounts = layout.unpack(flow.rate) if layout else [_single(flow.rate)]
            ends = self._ends(flow.source, flow.target)
            for (source, target), amount in zip(ends, amounts, strict=True):
                if source is not None:
                    rates[source] = rates.get(source, 0.0) - amount
                if target is not None:
                    rates[target] = rates.get(target, 0.0) + amount
        return rates

    def _ends(self, source: Any, target: Any) -> list[tuple[Any, Any]]:
        """Pair the single states that a flow joins. Arrays with the same labels go by label."""
        if (source, target) not in self._targets:
            leaving = self._layouts.get(source)
            entering = self._layouts.get(target)
            sources = list(leaving.names.values()) if leaving else [source]
            targets = list(entering.names.values()) if entering else [target]
            if leaving and entering:
                axes = [
                    ours if sorted(ours) == sorted(theirs) else theirs
                    for ours, theirs in zip(leaving.axes, entering.axes, strict=True)
                ]
                targets = [entering.names[labels] for labels in product(*axes)]
                pairs = list(zip(sources, targets, strict=True))
            else:
                pairs = list(product(sources, targets))
            self._targets[source, target] = pairs
        return self._targets[source, target]


def _single(rate: Any) -> Any:
    while isinstance(rate, list | tuple):
        (rate,) = rate
    return rate.item() if isinstance(rate, np.ndarray) else rate


def _array(items: list[Any], layout: Layout) -> np.ndarray:
    if all(isinstance(item, float) for item in items):
        return np.array(items).reshape(layout.shape)
    return np.fromiter(items, object, len(items)).reshape(layout.shape).view(Cells)
