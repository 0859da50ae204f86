"""Arrays whose entries are symbols, on which NumPy's functions act entry by entry.

A plain array of objects would turn each comparison into True or False, and lacks `np.maximum`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ._labels import is_labelled

# NumPy applies these to objects through Python's operators, which is right and is quicker.
_OPERATORS = (np.add, np.subtract, np.multiply, np.divide, np.negative, np.matmul)
_ENTRYWISE = (np.where, np.clip)


class Side(NamedTuple):
    """One of two axes whose entries an operation pairs by position."""

    array: Any
    axis: int


Pairing = Callable[[Side, Side], None]
_pairing: ContextVar[Pairing | None] = ContextVar("pairing", default=None)


@contextmanager
def pairings_checked_by(check: Pairing) -> Iterator[None]:
    """Within this block, `check` is shown each two axes that are paired, and may refuse them."""
    token = _pairing.set(check)
    try:
        yield
    finally:
        _pairing.reset(token)


def check_broadcast(*operands: Any) -> None:
    """Check the axes that broadcasting pairs, which are counted from the last."""
    if check := _pairing.get():
        for first, second in combinations(filter(_is_array, operands), 2):
            for axis in range(-min(first.ndim, second.ndim), 0):
                check(Side(first, axis), Side(second, axis))


def _check_product(first: Any, second: Any) -> None:
    """Check the axes that a product of vectors or matrices sums over."""
    if (check := _pairing.get()) and _is_array(first) and _is_array(second):
        check(Side(first, -1), Side(second, 0))


def _is_array(value: Any) -> bool:
    return is_labelled(value) or (isinstance(value, np.ndarray) and value.ndim > 0)


class Entries(np.ndarray):
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul:
            _check_product(*inputs)
        elif method == "__call__":
            check_broadcast(*inputs)
        operands = [as_objects(operand) for operand in inputs]
        if "out" in options:
            options["out"] = tuple(np.asarray(target) for target in options["out"])
        function = ufunc if ufunc in _OPERATORS else np.frompyfunc(ufunc, ufunc.nin, ufunc.nout)
        return as_entries(getattr(function, method)(*operands, **options))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.dot and len(args) == 2:
            _check_product(*args)
        if function in _ENTRYWISE and len(args) == 3:
            check_broadcast(*args)
            return as_entries(np.frompyfunc(_on_scalars(function), 3, 1)(*map(as_objects, args)))
        return as_entries(function._implementation(*args, **options))


def _on_scalars(function: Any) -> Any:
    def apply(*values: Any) -> Any:
        result = function(*values)
        return result.item() if isinstance(result, np.ndarray) else result

    return apply


def as_entries(value: Any) -> Any:
    """An array of objects as Entries; anything else as it is."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Entries) if value.ndim else value.item()
    return value


def as_objects(value: Any) -> np.ndarray:
    """A number, a symbol, a CasADi matrix or any array of those, as a plain array of scalars."""
    if isinstance(value, np.ndarray) or is_labelled(value):
        return np.asarray(value, dtype=object)
    if isinstance(value, list | tuple):
        return np.stack([as_objects(item) for item in value]) if value else np.empty(0, object)
    if hasattr(type(value), "numel") and not value.is_scalar():
        rows, columns = value.shape
        entries = np.empty(rows * columns, dtype=object)
        for index in range(entries.size):
            entries[index] = value[index]
        return entries.reshape((rows,) if columns == 1 else (rows, columns), order="F")
    entry = np.empty((), dtype=object)
    entry[()] = value
    return entry
