"""Interpret a scalar function's instruction list, with vector instructions across many points.

One compiled routine serves every function. It goes through the list once for each block of points,
and so shares the cost of interpreting an instruction among them all. Blocks are taken in order, so
each may read what the one before it wrote. A second routine is for blocks of one point.
"""

from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np

from ._kernels import kernel
from ._llvm import Unsupported, address_of, library_address
from ._source import Source, rows_of
from ._tape import ARITHMETIC, BINARY, INTRINSICS, UNARY, for_c_library

# Points in a block. Fewer spend longer on interpreting, and more overflow the fastest cache.
LANES = 64
_WIDTH = 16  # points in one vector, which LLVM splits to fit the processor
_CACHE_LINE = 64
_HEADER = 6  # words before the address and stride of each array


class Lanes:
    """An instruction list made ready for the routines."""

    def __init__(self, rows: Any, registers: int) -> None:
        if _wide() is None:
            raise Unsupported("llvmlite")
        # These are held for as long as their addresses are.
        self._rows, self._library = for_c_library(rows), _library()
        self._header = address_of(self._rows), len(rows), address_of(self._library)
        self._registers = registers

    def __call__(self, count: int, arrays: list[Any], block: int = LANES) -> None:
        routine, lanes = (_narrow(), 1) if min(count, block) == 1 else (_wide(), LANES)
        assert routine
        registers = np.empty(self._registers * lanes * 8 + _CACHE_LINE, np.uint8)
        aligned = -(-address_of(registers) // _CACHE_LINE) * _CACHE_LINE
        routine(count, block, aligned, *self._header, *rows_of(arrays, count))


@cache
def _library() -> Any:
    """The address of the C function for each operation that has one."""
    names = {**UNARY, **BINARY}
    addresses = [library_address(names[k]) if k in names else 0 for k in range(max(names) + 1)]
    return np.array(addresses, np.int64)


@kernel
def _wide() -> str:
    return _interpreter(LANES)


@kernel
def _narrow() -> str:
    return _interpreter(1)


def _interpreter(lanes: int) -> str:
    code = Source()
    count, block = code.argument(), code.argument()
    registers, tape = code.argument("ptr"), code.argument("ptr")
    length, library = code.argument(), code.argument("ptr")
    with code.loop(count, block if lanes > 1 else 1) as first:
        used = code.least(code.subtract(count, first), block) if lanes > 1 else "1"
        with code.loop(length) as k:
            one = _Instruction(code, lanes, code.at(tape, k, 2), registers, first, used)
            one.dispatch(library)
    return code.module(INTRINSICS.format(**one.types))


class _Instruction:
    """Writes the code that carries out the tape's `row` on `used` points, from the `first`."""

    def __init__(
        self, code: Source, lanes: int, row: str, registers: str, first: str, used: str
    ) -> None:
        self.code, self.row, self.registers = code, row, registers
        self.first, self.used, self.lanes = first, used, lanes
        self.width = width = min(lanes, _WIDTH)
        self.vector, ones = f"<{width} x double>", ", ".join(["double 1.0"] * width)
        self.types = {"t": self.vector, "c": f"<{width} x i1>", "suffix": f"v{width}f64"}
        self.types["one"] = f"<{ones}>"
        self.operation, self.target, self.a, self.b = map(self._field, range(4))

    def dispatch(self, library: str) -> None:
        code = self.code
        blocks = {op: f"op{op}" for op in (*ARITHMETIC, ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT)}
        blocks.update(dict.fromkeys(BINARY, "binary"))
        cases = " ".join(f"i64 {op}, label %{block}" for op, block in blocks.items())
        code.do(f"switch i64 {self.operation}, label %unary [{cases}]")
        writers: dict[str, Any] = {
            **{blocks[op]: partial(self._arithmetic, text) for op, text in ARITHMETIC.items()},
            blocks[ca.OP_CONST]: self._constant,
            blocks[ca.OP_INPUT]: self._input,
            blocks[ca.OP_OUTPUT]: self._output,
            "unary": partial(self._library_call, library, [self.a]),
            "binary": partial(self._library_call, library, [self.a, self.b]),
        }
        for block, write in writers.items():
            code.begin(block)
            write()
            code.do("br label %next")
        code.begin("next")

    def _field(self, index: int) -> str:
        address = self.code.let(f"getelementptr i32, ptr {self.row}, i64 {index}")
        return self.code.let(f"zext i32 {self.code.let(f'load i32, ptr {address}')} to i64")

    def _register(self, number: str) -> str:
        return self.code.at(self.registers, number, self.lanes)

    def _arithmetic(self, text: str) -> None:
        code, result = self.code, f"%{self.code.name()}"
        target, *sources = map(self._register, (self.target, self.a, self.b))
        with code.loop(self.used, self.width) as lane:
            a, b = (code.load(code.at(source, lane), self.vector) for source in sources)
            code.do(text.format(r=result, a=a, b=b, **self.types))
            code.store(result, code.at(target, lane), self.vector)

    def _fill(self, address: str) -> None:
        code, target = self.code, self._register(self.target)
        vector = code.repeated(code.load(address), self.width)
        for lane in range(0, self.lanes, self.width):
            code.store(vector, code.at(target, lane), self.vector)

    def _constant(self) -> None:
        self._fill(self.code.at(self.row, 1))

    def _entry(self, array: str) -> tuple[str, str]:
        """The address of this instruction's entry at the first point, and the array's stride."""
        code = self.code
        place = code.add(code.multiply(array, 2), _HEADER)
        start, stride = code.word(place, "ptr"), code.word(code.add(place, 1))
        return code.at(code.at(start, self.b), self.first, stride), stride

    def _input(self) -> None:
        code, (entry, stride) = self.code, self._entry(self.a)
        # This settles an argument that all points share, and gives idle lanes a harmless value.
        self._fill(entry)
        register = self._register(self.target)
        code.do(f"br i1 {code.let(f'icmp eq i64 {stride}, 0')}, label %next, label %varying")
        code.begin("varying")
        with code.loop(self.used) as lane:
            code.store(code.load(code.at(entry, lane, stride)), code.at(register, lane))

    def _output(self) -> None:
        code, (entry, stride) = self.code, self._entry(self.target)
        register = self._register(self.a)
        with code.loop(self.used) as lane:
            code.store(code.load(code.at(register, lane)), code.at(entry, lane, stride))

    def _library_call(self, library: str, operands: list[str]) -> None:
        code = self.code
        function = code.load(code.at(library, self.operation), "ptr")
        target, *sources = map(self._register, [self.target, *operands])
        with code.loop(self.used) as lane:
            values = ", ".join(f"double {code.load(code.at(source, lane))}" for source in sources)
            code.store(code.let(f"call double {function}({values})"), code.at(target, lane))
