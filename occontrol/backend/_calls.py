"""Evaluate CasADi functions on NumPy arrays: by machine code where that pays, or else by CasADi."""

import math
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ._lanes import LANES, Lanes
from ._lease import Lease
from ._steps import Steps
from ._tape import read_tape, reads_first, without_zero_outputs

Array = NDArray[Any]

# Prices are in instructions that CasADi interprets: so many for each of a function's own, and so
# many for even the shortest function.
_READING_PRICE, _LEAST_READING_PRICE = 100, 30_000
_COMPILING_PRICE, _LEAST_COMPILING_PRICE = 5000, 1_000_000
# Of CasADi's setting out to evaluate at a new number of points, and to chain them.
_MAPPING_PRICE, _CHAINING_PRICE = 30_000, 300_000
_LOADING_PRICE = 12_000_000  # of LLVM itself, once for each process
_REMEMBERED_MAPS = 8

_worth_loading = Lease(lambda: True, _LOADING_PRICE)


def dense_function(name: str, inputs: list[Any], outputs: list[Any]) -> Any:
    """A CasADi function with dense outputs, as `call`, `over` and `chain` need."""
    kind = type(inputs[0])
    outputs = [output if isinstance(output, kind) else kind(output) for output in outputs]
    return ca.Function(name, inputs, [o if o.is_dense() else ca.densify(o) for o in outputs])


class _Program:
    """A scalar function's instruction list, for results that start as zeros."""

    def __init__(self, function: Any) -> None:
        rows, self.lookups = read_tape(function)
        rows, length = without_zero_outputs(rows), len(rows)
        self.lanes = Lanes(rows, function.sz_w())
        # A call is made beforehand, when the carried state is not known yet.
        self.chains = self.lookups is None or not reads_first(self.lookups)
        arrays = function.n_in() + function.n_out() + (self.lookups is not None)
        price = _COMPILING_PRICE * length + _LEAST_COMPILING_PRICE
        self.steps = Lease(partial(Steps, rows, arrays), price)

    def arrays(self, count: int, inputs: list[Array], outputs: list[Array]) -> list[Array]:
        """With the one that the list reads in place of making calls, if it has any."""
        if self.lookups is None:
            return inputs + outputs
        facts = _facts(self.lookups)
        values = [np.empty((count, *facts.brief_shapes[0]))]
        _evaluate(facts.repeated("map", count), _tiled(inputs, count), values)
        return inputs + outputs + values


class _Facts:
    """What is slow to ask of a function, or to derive from it, on every call."""

    def __init__(self, function: Any) -> None:
        self.function = ca.Function(function)  # another handle, so that there is no cycle
        self.sizes = [function.nnz_in(i) for i in range(function.n_in())]
        self.shapes = [function.size_out(i)[::-1] for i in range(function.n_out())]
        self.brief_shapes = [shape[1:] if shape[0] == 1 else shape for shape in self.shapes]
        self._repeated: dict[tuple[str, int], Any] = {}
        self.length = function.n_instructions() if function.is_a("SXFunction") else 0
        price = _READING_PRICE * self.length + _LEAST_READING_PRICE
        self.read = Lease(partial(_Program, self.function), price)

    def repeated(self, how: str, count: int) -> Any:
        """The function's "map" or "mapaccum"."""
        if count == 1:
            return self.function
        if (known := self._repeated.get((how, count))) is None:
            if len(self._repeated) >= _REMEMBERED_MAPS:
                self._repeated = {}
            known = self._repeated[how, count] = getattr(self.function, how)(count)
        return known

    def bins(self, wanted: int) -> list[Array]:
        """Room for the outputs after the `wanted` ones, which every point overwrites."""
        return [np.empty(rows * columns) for rows, columns in self.shapes[wanted:]]

    def program(self, count: int, setting_out: int) -> _Program | None:
        """What should do the work at so many points, unless CasADi should."""
        if self.read.bought or not self.length:
            return self.read.bought
        work = count * self.length + setting_out * (count > 1)
        loaded = "llvmlite.binding" in sys.modules or _worth_loading.after(work)
        return self.read.after(work) if loaded else None


def _facts(function: Any) -> _Facts:
    attached = vars(function)
    return attached.get("_facts") or attached.setdefault("_facts", _Facts(function))


def _evaluate(
    function: Any, inputs: Sequence[Array], outputs: Sequence[Array], stats: Any = None
) -> None:
    buffer, evaluate = function.buffer()
    for place, arrays in ((buffer.set_arg, inputs), (buffer.set_res, outputs)):
        for index, array in enumerate(arrays):
            if array.size:
                place(index, array.data)
    evaluate()
    if stats is not None:
        stats.update(buffer.stats())
    elif buffer.ret():
        raise RuntimeError(f"CasADi could not evaluate {function.name()}")


def call(function: Any, *arguments: Any, stats: dict[str, Any] | None = None) -> list[Array]:
    """Evaluate `function`. A CasADi r×c matrix is a NumPy array of shape (c, r), both ways.

    A solver's statistics are added to `stats`.
    """
    facts = _facts(function)
    inputs = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
    assert [array.size for array in inputs] == facts.sizes[: len(inputs)], function.name()
    outputs = [np.empty(shape) for shape in facts.shapes]
    _evaluate(function, inputs, outputs, stats)
    return outputs


def over(function: Any, *arguments: Any, results: int | None = None) -> list[Array]:
    """Evaluate `function` at many points, for all its outputs or only so many `results`.

    The last axis of each argument is the function's input and the others broadcast. A vector
    output gains one last axis; an r×c matrix output gains the two axes (c, r).
    """
    facts = _facts(function)
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    assert [array.shape[-1] for array in arrays] == facts.sizes, function.name()
    points = _points(arrays)
    count = math.prod(points)
    outputs = [np.zeros(points + shape) for shape in facts.brief_shapes[:results]]
    if not count:
        return outputs
    inputs = [_spread(array, points) for array in arrays]
    if program := facts.program(count, _MAPPING_PRICE):
        program.lanes(count, program.arrays(count, inputs, outputs + facts.bins(len(outputs))))
    else:
        _evaluate(facts.repeated("map", count), _tiled(inputs, count), outputs)
    return outputs


def chain(function: Any, first: Array, *arguments: Any, results: int | None = None) -> list[Array]:
    """Apply `function` step after step, with its first output as its next first input.

    The first argument has a row for each step. The others have too, or have one row for all. So
    has each output, of which only so many `results` are wanted. The first starts with `first`, and
    so has one row more.
    """
    facts, count = _facts(function), len(arguments[0])
    inputs = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
    inputs = [
        array if array.shape == (size,) else array.reshape(count, size)
        for array, size in zip(inputs, facts.sizes[1:], strict=True)
    ]
    return _chained(facts, (count,), first, inputs, results)


def chains(function: Any, first: Array, *arguments: Any, results: int | None = None) -> list[Array]:
    """Many chains side by side. Arguments broadcast as in `over`, to (steps, chains)."""
    facts, arrays = _facts(function), [np.asarray(argument, dtype=float) for argument in arguments]
    assert [array.shape[-1] for array in arrays] == facts.sizes[1:], function.name()
    steps, number = _points(arrays)
    program = facts.program(steps * number, _CHAINING_PRICE)
    batch, found = LANES if program and program.chains else 1, []
    for k in range(0, number, batch):
        points = steps, min(batch, number - k)
        own = (a[..., k : k + batch, :] if a.shape[-2:-1] == (number,) else a for a in arrays)
        found.append(_chained(facts, points, first, [_spread(a, points) for a in own], results))
    return [np.concatenate(parts, axis=1) for parts in zip(*found, strict=True)]


def _chained(
    facts: _Facts, points: tuple[int, ...], first: Array, inputs: list[Array], results: int | None
) -> list[Array]:
    steps, count, (state, *shapes) = points[0], math.prod(points), facts.brief_shapes
    carried = np.zeros((steps + 1, *points[1:], *state))
    carried[0] = first
    wanted = len(shapes) if results is None else results - 1
    outputs = [carried[1:], *(np.zeros(points + shape) for shape in shapes[:wanted])]
    if count and (program := facts.program(count, _CHAINING_PRICE)) and program.chains:
        arrays = program.arrays(count, [carried[:-1], *inputs], outputs + facts.bins(len(outputs)))
        if count == steps and (compiled := program.steps.after(count * facts.length)):
            compiled(count, arrays)
        else:
            program.lanes(count, arrays, count // steps)
    elif count:
        _evaluate(facts.repeated("mapaccum", count), [carried[0], *_tiled(inputs, count)], outputs)
    return [carried, *outputs[1:]]


def _points(arrays: list[Array]) -> tuple[int, ...]:
    shapes = {array.shape[:-1] for array in arrays if array.ndim > 1}
    if len(shapes) > 1:
        return np.broadcast(*[array[..., :0] for array in arrays]).shape[:-1]
    return shapes.pop() if shapes else ()


def _tiled(arrays: list[Array], count: int) -> list[Array]:
    return [np.tile(a, count) if a.ndim == 1 and count > 1 else a for a in arrays]


def _spread(array: Array, points: tuple[int, ...]) -> Array:
    """Contiguous, and with a row for each point unless one axis serves them all."""
    if array.ndim == 1 or array.shape[:-1] == points:
        return np.ascontiguousarray(array)
    spread = np.empty((*points, array.shape[-1]))
    spread[...] = array
    return spread
