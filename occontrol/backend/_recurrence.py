"""Linear recurrences along the mesh."""

from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from ._calls import Array, chain
from ._kernels import kernel
from ._source import Source, described


def carried(matrices: Array, terms: Array) -> Array:
    """The rows v[0] = 0 and v[k + 1] = terms[k] + v[k] @ matrices[k]."""
    count, size = terms.shape
    assert matrices.shape == (count, size, size)
    if code := _kernel():
        matrices, terms = (np.asarray(a, float) for a in (matrices, terms))
        rows = np.zeros((count + 1, size))
        code(count, size, *described(matrices, terms, rows))
        return rows
    return chain(_step(size), np.zeros(size), matrices, terms)[0]


@cache
def _step(size: int) -> Any:
    row, term = ca.MX.sym("row", size), ca.MX.sym("term", size)
    transposed = ca.MX.sym("transposed", size, size)
    return ca.Function("carried", [row, transposed, term], [ca.mac(transposed, row, term)])


@kernel
def _kernel() -> str:
    """For every size, with the sums in CasADi's order."""
    code = Source()
    count, size = code.argument(), code.argument()
    matrices, terms, rows = code.array(3), code.array(2), code.array(2)
    with code.loop(count) as k:
        columns, term, row, following = matrices[k].T, terms[k], rows[k], rows[code.add(k, 1)]
        with code.loop(size) as j:
            column = columns[j]
            total = code.accumulated(
                term[j].load(), size, lambda i: (row[i].load(), column[i].load()), "double"
            )
            following[j].store(total)
    return code.module()
