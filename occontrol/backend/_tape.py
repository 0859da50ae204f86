"""The instruction list of a scalar CasADi function, and each operation's meaning in LLVM."""

import ctypes
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ._llvm import Unsupported, library_address

# Lines that compute {r} from {a} and {b}, all of type {t}. {c} is the type of a comparison.
_TRUTH = "\n{r} = select {c} {r}.c, {t} {one}, {t} zeroinitializer"
_NONZERO = "{r}.a = fcmp une {t} {a}, zeroinitializer\n{r}.b = fcmp une {t} {b}, zeroinitializer\n"
ARITHMETIC = {
    ca.OP_ADD: "{r} = fadd {t} {a}, {b}",
    ca.OP_SUB: "{r} = fsub {t} {a}, {b}",
    ca.OP_MUL: "{r} = fmul {t} {a}, {b}",
    ca.OP_DIV: "{r} = fdiv {t} {a}, {b}",
    ca.OP_NEG: "{r} = fneg {t} {a}",
    ca.OP_SQ: "{r} = fmul {t} {a}, {a}",
    ca.OP_TWICE: "{r} = fadd {t} {a}, {a}",
    ca.OP_INV: "{r} = fdiv {t} {one}, {a}",
    ca.OP_SQRT: "{r} = call {t} @llvm.sqrt.{suffix}({t} {a})",
    ca.OP_FABS: "{r} = call {t} @llvm.fabs.{suffix}({t} {a})",
    ca.OP_LT: "{r}.c = fcmp olt {t} {a}, {b}" + _TRUTH,
    ca.OP_LE: "{r}.c = fcmp ole {t} {a}, {b}" + _TRUTH,
    ca.OP_EQ: "{r}.c = fcmp oeq {t} {a}, {b}" + _TRUTH,
    ca.OP_NE: "{r}.c = fcmp une {t} {a}, {b}" + _TRUTH,
    ca.OP_NOT: "{r}.c = fcmp oeq {t} {a}, zeroinitializer" + _TRUTH,
    ca.OP_AND: _NONZERO + "{r}.c = and {c} {r}.a, {r}.b" + _TRUTH,
    ca.OP_OR: _NONZERO + "{r}.c = or {c} {r}.a, {r}.b" + _TRUTH,
    ca.OP_IF_ELSE_ZERO: "{r}.c = fcmp une {t} {a}, zeroinitializer\n"
    "{r} = select {c} {r}.c, {t} {b}, {t} zeroinitializer",
    ca.OP_SIGN: "{r}.n = fneg {t} {one}\n{r}.b = fcmp olt {t} {a}, zeroinitializer\n"
    "{r}.a = select {c} {r}.b, {t} {r}.n, {t} {a}\n{r}.c = fcmp ogt {t} {a}, zeroinitializer\n"
    "{r} = select {c} {r}.c, {t} {one}, {t} {r}.a",
}
INTRINSICS = "declare {t} @llvm.sqrt.{suffix}({t})\ndeclare {t} @llvm.fabs.{suffix}({t})\n"

# The rest are the C library's, as in CasADi: their names there, by the number of arguments.
_OF_ONE = "exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf"
_OF_TWO = "pow fmin fmax fmod remainder atan2 hypot copysign"
UNARY = {getattr(ca, f"OP_{name.upper()}"): name for name in [*_OF_ONE.split(), "floor", "ceil"]}
BINARY = {getattr(ca, f"OP_{name.upper()}"): name for name in _OF_TWO.split()}
BINARY[ca.OP_CONSTPOW] = "pow"

_KNOWN = np.zeros(256, dtype=bool)
_KNOWN[[*ARITHMETIC, *UNARY, *BINARY, ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CALL]] = True


class Tape(NamedTuple):
    """One row of four integers for each instruction, of which the first is the operation.

    The others are (register, array, entry) for an input, (array, register, entry) for an output,
    the register and the two halves of a constant, and otherwise three registers: the result's and
    the operands'. The arrays are the arguments, then the results, then the result of `lookups`.
    """

    rows: Any
    lookups: Any  # a function of the same arguments for the values of all calls, or None


def read_tape(function: Any) -> Tape:
    rows = _serialised_rows(function)
    rows[rows[:, 0] == ca.OP_OUTPUT, 1] += function.n_in()
    return _calls_as_inputs(function, rows) if ca.OP_CALL in rows[:, 0] else Tape(rows, None)


def _calls_as_inputs(function: Any, rows: Any) -> Tape:
    """Only CasADi can call another function, such as an interpolant, so it does that beforehand."""
    nodes, array = function.instructions_sx(), function.n_in() + function.n_out()
    values: list[Any] = []
    pieces, start = [], 0
    for k in np.flatnonzero(rows[:, 0] == ca.OP_CALL).tolist():
        pieces.append(rows[start:k])
        for output, register in enumerate(function.instruction_output(k)):
            if register >= 0:
                pieces.append([[ca.OP_INPUT, register, array, len(values)]])
                values.append(nodes[k].get_output(output))
        start = k + 1
    lookups = ca.Function("lookups", function.sx_in(), [ca.vcat(values)])
    return Tape(np.vstack([*pieces, rows[start:]]).astype(np.int32), lookups)


def reads_first(function: Any) -> bool:
    """Whether it reads its first argument, which a derivative would overlook in a step function."""
    return any(
        function.instruction_id(k) == ca.OP_INPUT and function.instruction_input(k)[0] == 0
        for k in range(function.n_instructions())
    )


def _serialised_rows(function: Any) -> Any:
    """Three times as quick as asking for each. The format is not promised, so some are compared."""
    count = function.n_instructions() if function.is_a("SXFunction") else 0
    if not count:
        raise Unsupported(function.name())
    letters = np.frombuffer(function.serialize().encode(), np.uint8) - ord("a")
    serialised = (letters[::2] | letters[1::2] << 4).tobytes()
    last = np.array(_instruction(function, count - 1), np.int32).tobytes()
    start = serialised.rfind(last) - len(last) * (count - 1)
    if start < 0:
        raise Unsupported(function.name())
    tape = np.frombuffer(serialised, np.int32, 4 * count, start).reshape(count, 4).copy()
    if not _KNOWN.take(tape[:, 0], mode="clip").all():
        raise Unsupported(function.name())
    for k in (0, count // 3, count // 2):
        row = _instruction(function, k)
        if tape[k, : len(row)].tolist() != row:
            raise Unsupported(function.name())
    return tape


def for_c_library(rows: Any) -> Any:
    """The rows with their operands in the order in which CasADi hands them to the C library."""
    rows = rows.copy()
    for operation in _swapped():
        which = rows[:, 0] == operation
        rows[which, 2:] = rows[which, :1:-1]
    return rows


def without_zero_outputs(tape: Any) -> Any:
    """Most entries of a dense derivative are copies of a constant zero."""
    code, target, first, second = tape.T
    is_output = code == ca.OP_OUTPUT
    needless = np.zeros(len(tape), dtype=bool)
    for k in np.flatnonzero((code == ca.OP_CONST) & (first == 0) & (second == 0)):
        overwritten = np.logical_or.accumulate((~is_output & (target == target[k]))[k + 1 :])
        needless[k + 1 :] |= (is_output & (first == target[k]))[k + 1 :] & ~overwritten
    return tape[~needless]


@cache
def _swapped() -> list[int]:
    """Operations whose operands CasADi's C compiler exchanged, which decides between 0 and -0."""
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    of_two = ctypes.CFUNCTYPE(*[ctypes.c_double] * 3)
    return [
        operation
        for operation in (ca.OP_FMIN, ca.OP_FMAX)
        if np.signbit(float(ca.Function("tie", [a, b], [ca.SX.binary(operation, a, b)])(0.0, -0.0)))
        != np.signbit(of_two(library_address(BINARY[operation]))(0.0, -0.0))
    ]


def _instruction(function: Any, k: int) -> list[int]:
    if (code := function.instruction_id(k)) == ca.OP_CALL:
        return [code]
    targets, sources = function.instruction_output(k), function.instruction_input(k)
    return [code, targets[0], *sources, *targets[1:]]
