"""Variables that are arrays over groups.

Each entry is declared again as a variable of its own, named as in "S[old]". Only the user's
methods see arrays: everything else in occontrol works on the entries.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ._declarations import Declaration
from ._entries import as_entries, as_objects, check_broadcast
from ._errors import ModelError, OccontrolError
from ._labels import in_order, is_labelled

# The options that may give one value for each group.
_BY_GROUP = ("initial", "final", "lower", "upper", "off", "guess", "baseline", "rate", "value")


class Grouped(NamedTuple):
    """A variable's groups along each axis, and the names of its entries, row by row."""

    axes: tuple[tuple[str, ...], ...]
    entries: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    def spread(self, value: Any, what: str, error: type[OccontrolError] = ModelError) -> list[Any]:
        """One item for each entry, from an array of this shape, a labelled one, or one item."""
        value = in_order(value, self.axes, what, error)
        try:
            array = as_objects(np.asarray(value) if hasattr(value, "to_numpy") else value)
        except ValueError:
            raise error(f"{what} has rows of different lengths, not shape {self.shape}.") from None
        if array.shape not in ((), self.shape):
            raise error(
                f"{what} has shape {array.shape}, but its groups have shape {self.shape}. Give "
                "one value for each group, or a single value for all."
            )
        return list(np.broadcast_to(array, self.shape).flat)

    def receive(self, value: Any, what: str) -> list[Any]:
        """`spread` of what a method has worked out for this array, perhaps from other arrays."""
        if is_labelled(value):
            check_broadcast(value, value.to_numpy())
        else:
            check_broadcast(np.array(self.entries, dtype=object).reshape(self.shape), value)
        return self.spread(value, what)

    def in_order_of(self, other: "Grouped") -> tuple[str, ...]:
        """Its entries, with each axis in the order of another array's if it has the same groups."""
        entries = np.array(self.entries, dtype=object).reshape(self.shape)
        for k, (own, theirs) in enumerate(zip(self.axes, other.axes, strict=True)):
            if own != theirs and sorted(own) == sorted(theirs):
                entries = entries.take([own.index(group) for group in theirs], k)
        return tuple(entries.flat)

    def array(self, values: Mapping[str, Any]) -> Any:
        """Its entries among `values`, as the array that a method sees."""
        items = [values[name] for name in self.entries]
        if all(isinstance(item, float) for item in items):
            return np.array(items).reshape(self.shape)
        array = np.empty(len(items), dtype=object)
        for index, item in enumerate(items):
            array[index] = item
        return as_entries(array.reshape(self.shape))


def grouping(name: str, item: Declaration) -> Grouped | None:
    given: Any = getattr(item, "groups", None)
    if given is None:
        return None
    given = list(given) if _is_list(given) else given
    matrix = isinstance(given, list) and len(given) == 2 and all(map(_is_list, given))
    axes = tuple(_axis(axis, name) for axis in (given if matrix else [given]))
    return Grouped(axes, tuple(f"{name}[{','.join(index)}]" for index in product(*axes)))


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | set | frozenset)


def _axis(given: Any, name: str) -> tuple[str, ...]:
    given = list(given) if _is_list(given) else []
    if not given or not all(isinstance(group, str | Integral) for group in given):
        raise ModelError(
            f'groups= of {name} must list names, as in groups=["young", "old"] or groups=range(5); '
            "for a matrix, groups=(rows, columns)."
        )
    groups = tuple(map(str, given))
    for group, count in Counter(groups).items():
        if not group.strip() or set(group) & set("[],") or count > 1:
            raise ModelError(
                f"{name} has the group {group!r}. Each needs a name of its own, with no comma or "
                "square bracket."
            )
    return groups


def entries_of(name: str, item: Any, grouped: Grouped) -> dict[str, Declaration]:
    """A declaration for each entry."""
    columns = {
        option: grouped.spread(getattr(item, option), f"{option} of {name}")
        for option in _BY_GROUP
        if hasattr(item, option)
    }
    entries = {}
    for k, entry in enumerate(grouped.entries):
        label = item.label and f"{item.label}, {split_name(entry)[1]}"
        values = {option: column[k] for option, column in columns.items()}
        entries[entry] = replace(item, groups=None, label=label, **values)
    return entries


def split_name(name: str) -> tuple[str, str]:
    """("S", "old") from "S[old]", and (name, "") from the name of a single variable."""
    base, bracket, index = name.partition("[")
    return (base, index[:-1]) if bracket and name.endswith("]") else (name, "")


def entry_names(groups: Mapping[str, Grouped], names: Iterable[Any]) -> list[Any]:
    """The names, with each array's replaced by those of its entries."""
    pairs = ((name, groups.get(name) if isinstance(name, str) else None) for name in names)
    return [entry for name, group in pairs for entry in (group.entries if group else [name])]


def stacked(table: Mapping[str, Any], name: str) -> Any:
    """The entries of an array in a table, with the groups on the last axes; None if it has none."""
    indices = {key: index for key in table if (index := _index_of(key, name))}
    if not indices:
        return None
    values = np.stack([table[key] for key in indices], axis=-1)
    shape = [len(set(axis)) for axis in zip(*indices.values(), strict=True)]
    return values.reshape(*values.shape[:-1], *shape) if np.prod(shape) == len(indices) else values


def _index_of(key: str, name: str) -> list[str]:
    base, index = split_name(key)
    return index.split(",") if index and base == name else []
