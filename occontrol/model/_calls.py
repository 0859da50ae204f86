"""Call CasADi functions on NumPy arrays without the cost of converting to and from DM."""

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def dense_function(name: str, inputs: list[Any], outputs: list[Any]) -> Any:
    """A CasADi function with dense outputs, as `call` and `over` need."""
    kind = type(inputs[0])
    return ca.Function(name, inputs, [ca.densify(kind(output)) for output in outputs])


def call(function: Any, *arguments: Any, stats: dict[str, Any] | None = None) -> list[Array]:
    """Evaluate `function`. A CasADi r×c matrix is a NumPy array of shape (c, r), both ways.

    A solver's statistics are added to `stats`.
    """
    buffer, evaluate = function.buffer()
    inputs = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
    outputs = [np.empty(function.size_out(i)[::-1]) for i in range(function.n_out())]
    for index, array in enumerate(inputs):
        assert array.size == function.nnz_in(index), (function.name(), index, array.shape)
        if array.size:
            buffer.set_arg(index, array.reshape(-1).data)
    for index, array in enumerate(outputs):
        if array.size:
            buffer.set_res(index, array.reshape(-1).data)
    evaluate()
    if stats is not None:
        stats.update(buffer.stats())
    elif buffer.ret():
        raise RuntimeError(f"CasADi could not evaluate {function.name()}")
    return outputs


def over(function: Any, *arguments: Any) -> list[Array]:
    """Evaluate `function` at many points.

    The last axis of each argument is the function's input and the others broadcast. A vector
    output gains one last axis; an r×c matrix output gains the two axes (c, r).
    """
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    points = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    spread = [np.broadcast_to(array, (*points, array.shape[-1])) for array in arrays]
    outputs = call(function.map(int(np.prod(points))), *spread)
    shapes = [function.size_out(i) for i in range(function.n_out())]
    return [
        output.reshape(*points, *((rows,) if columns == 1 else (columns, rows)))
        for output, (rows, columns) in zip(outputs, shapes, strict=True)
    ]
