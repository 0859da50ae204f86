"""A float whose comparisons remember their two sides, so that `a <= b` says how far it is off.

All the arithmetic is NumPy's own, on floats.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

_LOGICAL = {np.bitwise_and: np.logical_and, np.bitwise_or: np.logical_or}
_ASCENDING, _DESCENDING = (np.less, np.less_equal, np.equal), (np.greater, np.greater_equal)


class Number(NDArrayOperatorsMixin):
    """It is not a subclass of float, which `np.array` would turn back into bare floats."""

    def __init__(self, value: Any) -> None:
        self.value = float(value)

    def __float__(self) -> float:
        return self.value

    def __bool__(self) -> bool:
        return bool(self.value)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # On an array of objects, np.exp calls each entry's method `exp`.
        if not isinstance(function := vars(np).get(name), np.ufunc):
            raise AttributeError(name)
        return partial(function, self)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = ()) -> Any:
        operands = [_floats(operand) for operand in inputs]
        result = getattr(_LOGICAL.get(ufunc, ufunc), method)(*operands)
        if ufunc in _ASCENDING + _DESCENDING and np.size(result) == 1:
            left, right = (side.item() for side in operands[:: 1 if ufunc in _ASCENDING else -1])
            return Comparison(result.item(), (left, right, ufunc is np.equal))
        # Like a float, a Number is never changed in place: `a += b` makes a new one.
        if out and isinstance(out[0], np.ndarray):
            out[0][...] = _numbers(result)
            return out[0]
        return _numbers(result)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        def bare(argument: Any) -> Any:
            return (
                _floats(argument) if isinstance(argument, Number | np.ndarray | list) else argument
            )

        return _numbers(function(*map(bare, args), **{k: bare(x) for k, x in options.items()}))


class Comparison(Number):
    """1 or 0, with `sides`: the smaller side, the larger, and whether they should be equal."""

    def __init__(self, value: Any, sides: tuple[float, float, bool]) -> None:
        super().__init__(value)
        self.sides = sides


def _floats(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=float)


_numbers = np.frompyfunc(Number, 1, 1)


class Cells(np.ndarray):
    """An array over groups whose entries are Numbers, or other objects that stand for floats.

    On a plain array of objects NumPy would reduce each comparison to True or False.
    """

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        target = options.pop("out", None)
        if ufunc not in _BY_OPERATORS:
            ufunc = np.frompyfunc(ufunc, ufunc.nin, 1)
        result = getattr(ufunc, method)(*map(boxed, inputs), **options)
        if target is not None:
            np.asarray(target[0])[...] = result
            return target[0]
        return as_cells(result)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in (np.where, np.clip) and len(args) == 3:
            return for_each_cell(function, *args)
        return as_cells(function._implementation(*args, **options))


_BY_OPERATORS = (np.add, np.subtract, np.multiply, np.matmul)


def boxed(value: Any) -> np.ndarray:
    """Return a plain array of objects, on which NumPy asks no entry how to do the whole job."""
    return np.asarray(value, dtype=object)


def as_cells(value: Any) -> Any:
    is_boxed = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(Cells) if is_boxed else value


def for_each_cell(function: Callable[..., Any], *operands: Any) -> Any:
    """Broadcast the operands over their groups, and call `function` on each set of entries."""

    def call(*entries: Any) -> Any:
        result = function(*entries)
        return result[()] if isinstance(result, np.ndarray) else result

    return as_cells(np.frompyfunc(call, len(operands), 1)(*map(boxed, operands)))
