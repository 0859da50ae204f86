"""Compile a scalar function, with the loop around it, for points that must be taken in order."""

from typing import Any

import casadi as ca
import numpy as np

from ._llvm import Unsupported, compiled, library_address
from ._source import Source, rows_of
from ._tape import ARITHMETIC, BINARY, INTRINSICS, UNARY, for_c_library

_TYPES = {"t": "double", "c": "i1", "suffix": "f64", "one": "1.0"}
# Each instruction may take eight bytes of the stack, of which a thread may have only 512 kB.
_MOST_INSTRUCTIONS = 50_000


class Steps:
    """A step's first argument may be what the step before it wrote."""

    def __init__(self, tape: Any, number: int) -> None:
        """`tape` has the rows that read and write this number of arrays."""
        if len(tape) > _MOST_INSTRUCTIONS:
            raise Unsupported("too long")
        code = Source()
        count, arrays = code.argument(), [code.array(1) for _ in range(number)]
        with code.loop(count) as k:
            code.lines += _translated(for_c_library(tape), [array[k].address for array in arrays])
        # Optimising straight-line arithmetic takes several times as long and gains little.
        self._code = compiled(code.module(INTRINSICS.format(**_TYPES)))

    def __call__(self, count: int, arrays: list[Any]) -> None:
        self._code(count, *rows_of(arrays, count))


def _translated(tape: Any, arrays: list[str]) -> list[str]:
    forms = {operation: _form(operation) for operation in np.unique(tape[:, 0]).tolist()}
    constants = tape.view(np.uint64)[:, 1]
    holds: dict[int, str] = {}  # CasADi reuses its registers, where LLVM names each value once
    lines = []
    for k, (operation, target, a, b) in enumerate(tape.tolist()):
        name = f"%v{k}"
        if operation == ca.OP_CONST:
            name = f"0x{int(constants[k]):016X}"
        elif operation == ca.OP_INPUT:
            lines.append(forms[operation].format(name, arrays[a], b))
        elif operation == ca.OP_OUTPUT:
            lines.append(forms[operation].format(name, arrays[target], b, holds[a]))
            continue
        else:
            lines.append(forms[operation].format(name, holds[a], holds.get(b)))
        holds[target] = name
    return lines


def _form(operation: int) -> str:
    """An operation's text, with numbered gaps for its result and its operands."""
    if operation in ARITHMETIC:
        return ARITHMETIC[operation].format(r="{0}", a="{1}", b="{2}", **_TYPES)
    if name := UNARY.get(operation) or BINARY.get(operation):
        # By address, so that LLVM cannot put in a version of its own.
        operands = "double {1}" if operation in UNARY else "double {1}, double {2}"
        return f"{{0}} = call double inttoptr (i64 {library_address(name)} to ptr)({operands})"
    entry = "{0}.p = getelementptr double, ptr {1}, i64 {2}\n"
    if operation == ca.OP_INPUT:
        return entry + "{0} = load double, ptr {0}.p"
    return entry + "store double {3}, ptr {0}.p"
