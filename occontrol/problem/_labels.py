"""Read values that carry the names of their groups: dicts, and pandas Series and DataFrames.

pandas is optional, so its objects are known by their attributes.
"""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ._errors import OccontrolError

Axis = tuple[str, ...]  # the groups along one axis of an array

_LISTED = 5  # The most labels that a message lists.


def is_labelled(value: Any) -> bool:
    """Whether it is a Series or a DataFrame."""
    return hasattr(type(value), "to_numpy") and hasattr(type(value), "axes")


def names_of(labels: Iterable[Any]) -> Axis:
    """Labels as the names of groups. The labels 1, 1.0 and "1" all name the group 1."""
    whole = (int(x) if isinstance(x, float) and x.is_integer() else x for x in labels)
    return tuple(map(str, whole))


def in_order(value: Any, axes: Sequence[Axis], what: str, error: type[OccontrolError]) -> Any:
    """Return a value with its labelled axes in the order of `axes`, and without the labels.

    Anything else, and a table with the wrong number of axes, keeps its order.
    """
    if is_labelled(value):
        array = value.to_numpy()
        if array.ndim != len(axes):
            return array
        parts = ["index"] if array.ndim == 1 else ["index", "columns"]
        for k, (labels, groups) in enumerate(zip(value.axes, axes, strict=True)):
            array = array.take(_positions(labels, groups, f"{what}: its {parts[k]}", error), k)
        return array
    if isinstance(value, Mapping):
        names = names_of(value)
        if sorted(names) != sorted(axes[0]):
            raise error(
                f"{what} must name each of the groups {_listed(axes[0])}. "
                + _differences(names, axes[0])
            )
        by_name = dict(zip(names, value.values(), strict=True))
        value = [by_name[group] for group in axes[0]]
    if isinstance(value, list | tuple) and len(axes) > 1:
        return [in_order(row, axes[1:], what, error) if is_labelled(row) else row for row in value]
    return value


def columns_in_order(table: Any, groups: Axis, what: str, error: type[OccontrolError]) -> Any:
    """Return a DataFrame with a column for each group as an array of shape (rows, groups).

    A column may also have the name of its entry, as "u[old]" has in `Solution.to_pandas()`.
    """
    labels = [_group_in(label) for label in table.columns]
    return table.to_numpy()[:, _positions(labels, groups, f"{what}: its columns", error)]


def _group_in(label: Any) -> Any:
    is_entry = isinstance(label, str) and label.endswith("]")
    return label[:-1].partition("[")[2] if is_entry else label


def _positions(
    labels: Iterable[Any], groups: Axis, what: str, error: type[OccontrolError]
) -> list[int]:
    """Return the place of each group among the labels of a pandas axis."""
    labels = list(labels)
    names = names_of(labels)
    if sorted(names) == sorted(groups):
        place = {name: k for k, name in enumerate(names)}
        return [place[group] for group in groups]
    if _are_row_numbers(labels, groups):
        return list(range(len(labels)))
    raise error(
        f"{what} must hold each of the groups {_listed(groups)} once. "
        f"{_differences(names, groups)} Rename the labels, or use .to_numpy() to go by position."
    )


def _are_row_numbers(labels: list[Any], groups: Axis) -> bool:
    """Whether they only count the rows, as pandas does by default and after a filter."""
    if not all(isinstance(label, Real) for label in labels):
        return False
    numbered_groups = any(group.lstrip("-").isdigit() for group in groups)
    return not numbered_groups or np.array_equal(labels, np.arange(len(labels)))


def _differences(names: Axis, groups: Axis) -> str:
    sentences = []
    if missing := [group for group in groups if group not in names]:
        sentences.append(f"It lacks {_listed(missing)}.")
    if unknown := [repr(name) for name in names if name not in groups]:
        sentences.append(f"It has {_listed(unknown)}.")
    if repeated := [group for group in groups if names.count(group) > 1]:
        sentences.append(f"It repeats {_listed(repeated)}.")
    return " ".join(sentences)


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more
