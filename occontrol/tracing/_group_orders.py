"""Find arrays that a method combines by position although their groups come in different orders.

NumPy knows nothing of groups, so `v.w @ v.x` would weight the young by the value for the old. An
array's order is read from its entries: the symbols of `v.beta * v.S` still name their groups.
"""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np

from occontrol.problem._entries import Side, as_objects
from occontrol.problem._errors import ModelError
from occontrol.problem._groups import split_name
from occontrol.problem._labels import Axis, is_labelled, names_of
from occontrol.problem._problem import Problem

from ._roles import names_in


class GroupOrders:
    """`declared` has each order of groups in a problem, with the first array that has it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.declared: dict[Axis, str] = {}
        for name, grouped in problem._groups.items():
            for axis in grouped.axes:
                self.declared.setdefault(axis, name)
        self._conflicting = len({*map(frozenset, self.declared)}) < len(self.declared)

    def require_same(self, first: Side, second: Side) -> None:
        """Refuse to pair two axes that hold the same groups in different orders."""
        if not (self._conflicting or is_labelled(first.array) or is_labelled(second.array)):
            return
        one, other = self._order_of(first), self._order_of(second)
        if one and other and one != other and sorted(one) == sorted(other):
            raise ModelError(
                f"The groups of {self._described(one)} meet those of {self._described(other)}. "
                "Arrays combine by position, so declare them with their groups in one order, and "
                "a pandas table as an oc.Parameter with groups=, which reads it by label."
            )

    def warn_of_tables(self) -> Iterator[str]:
        """A warning for each pandas table that a method names, if its order is not the groups'.

        pandas does some arithmetic, such as `table @ v.x`, where it cannot be seen.
        """
        for name, table in _tables_in_methods(type(self.problem)).items() if self.declared else ():
            orders = {names_of(labels) for labels in table.axes} - self.declared.keys()
            for axis, array in self.declared.items():
                if any(sorted(order) == sorted(axis) for order in orders):
                    yield (
                        f"The table {name} has the groups of {array} in another order. Arithmetic "
                        "between it and an array goes by position, not by label. Declare it as an "
                        "oc.Parameter with groups=, which reads it by label."
                    )
                    break

    def _order_of(self, side: Side) -> Axis | None:
        """The groups along an axis, if they are a table's labels or in a declared order."""
        if is_labelled(side.array):
            return names_of(side.array.axes[side.axis])
        slices = np.moveaxis(as_objects(side.array), side.axis, 0)
        used = [_entry_names(np.ravel(part)) for part in slices]
        # A total over the groups, as in a force of infection, is in every slice.
        everywhere = set.intersection(*used) if used else set()
        order = []
        for names in used:
            indices = [set(split_name(name)[1].split(",")) for name in names - everywhere]
            common = set.intersection(*indices) if indices else set()
            if len(common) != 1:
                return None
            order.append(common.pop())
        return tuple(order) if tuple(order) in self.declared else None

    def _described(self, order: Axis) -> str:
        shown = ", ".join(order[:3]) + (", ..." if len(order) > 3 else "")
        return f"{self.declared.get(order, 'a pandas table')} ({shown})"


def _entry_names(values: Any) -> set[str]:
    """The entries of arrays that some values depend on. A string stands for the entry it names."""
    names = {value for value in values if isinstance(value, str)}
    names |= names_in(*(value for value in values if isinstance(value, ca.SX)))
    return {name for name in names if split_name(name)[1]}


def _tables_in_methods(cls: type) -> dict[str, Any]:
    """The Series and DataFrames that a class's methods name, or the helpers that those call."""
    tables = {}
    methods = inspect.getmembers(cls, inspect.isfunction)
    pending = [method for name, method in methods if method is not getattr(Problem, name, None)]
    seen = set(pending)
    while pending:
        function = pending.pop()
        for name, value in _named_by(function, cls).items():
            if is_labelled(value):
                tables[name] = value
            elif inspect.isfunction(value) and value.__module__ == function.__module__:
                pending += {value} - seen
                seen.add(value)
    return tables


def _named_by(function: Any, cls: type) -> dict[str, Any]:
    """The class attributes, globals and enclosed variables that a function's code names."""
    codes = [function.__code__]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
    names = [name for code in codes for name in code.co_names]
    named = {name: getattr(cls, name, function.__globals__.get(name)) for name in names}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            named[name] = cell.cell_contents
    return named
