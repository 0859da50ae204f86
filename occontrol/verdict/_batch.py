"""Run the user's methods on the floats of many trials at once.

A `Batch` holds one float for each trial and acts like a single number, so that `np.sum([a, b])`
still adds a and b. All the arithmetic is NumPy's own. Nothing is recorded or translated.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from occontrol.backend._calls import Array
from occontrol.problem._number import as_cells, boxed, for_each_cell
from occontrol.problem._plain import NeedsSymbols, Point

from ._chosen import ChosenModel

MAX_BRANCHES = 8  # Runs of one method for one batch, when its trials take different branches.

_LOGICAL = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.invert: np.logical_not,
}
_SMALLER_SIDE = {np.less: 0, np.less_equal: 0, np.equal: 0, np.greater: 1, np.greater_equal: 1}
# Those trials for which every branch of the current run was the right one.
_on_this_branch: ContextVar[Array] = ContextVar("on_this_branch")


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[[Any, Any], Any]:
    """Return a Python operator that skips NumPy's dispatch, which costs more than the sum."""

    def apply(self: "Batch", other: Any) -> Any:
        if type(other) is Batch:
            other = other.floats
        elif not isinstance(other, float | int):
            return ufunc(other, self) if reflected else ufunc(self, other)
        return Batch(ufunc(other, self.floats) if reflected else ufunc(self.floats, other))

    return apply


class Batch(NDArrayOperatorsMixin):
    """`floats` has shape (trials,). The result of a comparison has `sides`, as a Number's has."""

    __slots__ = ("floats", "sides")
    sides: tuple[Any, Any, bool]

    def __init__(self, floats: Any) -> None:
        self.floats = floats

    __add__ = __radd__ = __iadd__ = _operator(np.add)
    __mul__ = __rmul__ = __imul__ = _operator(np.multiply)
    __sub__ = __isub__ = _operator(np.subtract)
    __rsub__ = _operator(np.subtract, reflected=True)
    __truediv__ = __itruediv__ = _operator(np.divide)
    __rtruediv__ = _operator(np.divide, reflected=True)

    def __pow__(self, exponent: Any) -> Any:
        if isinstance(exponent, float | int):
            return Batch(self.floats**exponent)
        return np.power(self, exponent)

    def __neg__(self) -> "Batch":
        return Batch(-self.floats)

    def __float__(self) -> float:
        return float(_follow_branch(self.floats))

    def __bool__(self) -> bool:
        return bool(_follow_branch(self.floats != 0))

    def __DM__(self) -> Any:
        """Let CasADi's elementwise functions, such as `casadi.exp`, see a column."""
        import casadi

        return casadi.DM(self.floats)

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, np.exp calls each entry's method `exp`.
        function = vars(np).get(name)
        if not isinstance(function, np.ufunc):
            raise AttributeError(name)
        return lambda *others: function(self, *others)

    def __array_ufunc__(
        self, ufunc: Any, method: str, *inputs: Any, out: Any = (), **_: Any
    ) -> Any:
        if method == "reduce":  # as in np.sum of a single value
            return self
        if any(map(_is_array, inputs)):
            result = for_each_cell(ufunc, *inputs)
            if out and isinstance(out[0], np.ndarray):
                out[0][...] = result
                return out[0]
            return result
        operands = [floats_of(operand) for operand in inputs]
        result = Batch(np.asarray(_LOGICAL.get(ufunc, ufunc)(*operands), dtype=float))
        if ufunc in _SMALLER_SIDE:
            smaller = _SMALLER_SIDE[ufunc]
            result.sides = operands[smaller], operands[1 - smaller], ufunc is np.equal
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.interp:
            return Batch(np.interp(floats_of(args[0]), *args[1:], **options))
        if function not in (np.where, np.clip):
            args = [boxed(x) if isinstance(x, Batch) else x for x in args]
            return as_cells(function._implementation(*args, **options))
        if any(map(_is_array, args)):
            return for_each_cell(function, *args)
        bounds = {key: floats_of(x) for key, x in options.items()}
        return Batch(function(*map(floats_of, args), **bounds))


def _is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def floats_of(value: Any) -> Any:
    """Return the floats of a batch, or the single number that stands for all of them."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if type(value) is Batch:
        return value.floats
    return value.full().ravel() if hasattr(value, "full") else value


def _follow_branch(values: Any) -> Any:
    """Return the value of the first trial on this branch, and drop the trials that differ."""
    if np.ndim(values) == 0:
        return values
    followed = _on_this_branch.get()
    first = followed.argmax()
    followed &= values == values[first]
    followed[first] = True
    return values[first]


def evaluate(function: Callable[[], list[Any]], count: int) -> Array:
    """Return the values that `function` lists, with shape (values, count).

    Python takes one branch at a time, as in `np.max([a, b])`, so the function is run again for the
    trials that would have taken another.
    """
    pending = np.ones(count, dtype=bool)
    table = None
    for _ in range(MAX_BRANCHES):
        followed = pending.copy()
        token = _on_this_branch.set(followed)
        try:
            values = function()
            found = np.empty((len(values), count))
            for row, value in enumerate(values):
                found[row] = value
        except (TypeError, ValueError):  # a value that is not one float for each trial
            break
        finally:
            _on_this_branch.reset(token)
        table = found if table is None else np.where(followed, found, table)
        pending ^= followed
        if not pending.any():
            return table
    raise NeedsSymbols("a method does not run on many trials at once")


class BatchModel(ChosenModel):
    """The class on batches. Its methods return an array or a float for each value."""

    real = staticmethod(floats_of)

    @staticmethod
    def wrap(kind: type, value: Any) -> Any:
        return value if type(value) is Batch else Batch(np.asarray(value, dtype=float))

    def batch_point(self, t: Any, x: Array, u: Array, counts: dict[str, Any]) -> Point:
        """Return a point from x (states, trials), u (controls, trials) and the events so far.

        The time is a float, or an array with one for each trial.
        """
        point = {**self.parameters, **counts, "horizon": self.horizon}
        point["t"] = t if isinstance(t, float) else Batch(t)
        point.update(zip(self.states, map(Batch, x), strict=True))
        point.update(zip(self.controls, map(Batch, u), strict=True))
        for name, data in self.inputs.items():
            point[name] = Batch(_input_at(data, t))
        return point


def _input_at(data: Any, t: Any) -> Array:
    if data.interpolation == "linear":
        return np.interp(t, data.times, data.values)
    latest = np.searchsorted(data.times[:-1], t, side="right") - 1
    return np.take(data.values, latest, mode="clip")
