"""Write loops over arrays in LLVM's intermediate language."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from ._llvm import address_of

Value = str | int

WIDTH = 8  # rows of matrices are padded to whole vectors of this many entries
VECTOR = f"<{WIDTH} x double>"


def padded(length: int) -> int:
    return -(-length // WIDTH) * WIDTH


class Source:
    """The body of `void @run(ptr %words)`. Methods add instructions and return a result's name."""

    def __init__(self) -> None:
        self.lines = ["entry:"]
        self._block, self._numbers, self._arguments = "entry", count(), count()

    def module(self, declarations: str = "") -> str:
        body = "\n".join(self.lines)
        head = 'define void @run(ptr noalias %words) nounwind "no-builtins"'
        return f"{declarations}\n{head} {{\n{body}\nret void\n}}"

    def name(self) -> str:
        return f"n{next(self._numbers)}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, expression: str) -> str:
        result = f"%{self.name()}"
        self.do(f"{result} = {expression}")
        return result

    def begin(self, block: str) -> None:
        self.do(f"{block}:")
        self._block = block

    def add(self, a: Value, b: Value) -> str:
        return self.let(f"add i64 {a}, {b}")

    def subtract(self, a: Value, b: Value) -> str:
        return self.let(f"sub i64 {a}, {b}")

    def multiply(self, a: Value, b: Value) -> str:
        return self.let(f"mul i64 {a}, {b}")

    def least(self, a: Value, b: Value) -> str:
        return self.let(f"select i1 {self.let(f'icmp slt i64 {a}, {b}')}, i64 {a}, i64 {b}")

    def at(self, array: str, index: Value, stride: Value = 1) -> str:
        """The address `index · stride` eight-byte entries into an array."""
        offset = index if stride == 1 else self.multiply(index, stride)
        return self.let(f"getelementptr double, ptr {array}, i64 {offset}")

    def load(self, address: str, kind: str = "double") -> str:
        return self.let(f"load {kind}, ptr {address}, align 8")

    def store(self, value: str, address: str, kind: str = "double") -> None:
        self.do(f"store {kind} {value}, ptr {address}, align 8")

    def word(self, index: Value, kind: str = "i64") -> str:
        """One of the integers or addresses that the code was called with."""
        return self.load(self.at("%words", index), kind)

    def repeated(self, value: str, lanes: int) -> str:
        """A vector with this number in every lane."""
        kind = f"<{lanes} x double>"
        first = self.let(f"insertelement {kind} poison, double {value}, i32 0")
        return self.let(
            f"shufflevector {kind} {first}, {kind} poison, <{lanes} x i32> zeroinitializer"
        )

    @contextmanager
    def loop(self, stop: Value, step: Value = 1, start: Value = 0) -> Iterator[str]:
        """Repeat what is written inside for each index of `range(start, stop, step)`."""
        name, before = self.name(), self._block
        self.do(f"br label %{name}.test")
        self.begin(f"{name}.test")
        self.do(f"%{name} = phi i64 [{start}, %{before}], [%{name}.next, %{name}.again]")
        more = self.let(f"icmp slt i64 %{name}, {stop}")
        self.do(f"br i1 {more}, label %{name}.body, label %{name}.done")
        self.begin(f"{name}.body")
        yield f"%{name}"
        self.do(f"br label %{name}.again")
        self.begin(f"{name}.again")
        self.do(f"%{name}.next = add i64 %{name}, {step}")
        self.do(f"br label %{name}.test")
        self.begin(f"{name}.done")

    def accumulated(
        self, first: str, stop: Value, factors: Callable[[str], tuple[str, str]], kind: str
    ) -> str:
        """`first` plus the product of `factors(index)` for each index below `stop`, in turn."""
        total, before, place = f"%{self.name()}", self._block, len(self.lines)
        with self.loop(stop) as index:
            a, b = factors(index)
            later = self.let(f"fadd {kind} {total}, {self.let(f'fmul {kind} {a}, {b}')}")
        merge = f"{total} = phi {kind} [{first}, %{before}], [{later}, {index}.again]"
        self.lines.insert(place + 2, merge)  # at the top of the loop
        return total

    def copy(self, target: "Strided", source: "Strided", length: Value) -> None:
        with self.loop(length) as j:
            target[j].store(source[j].load())

    def combine(
        self,
        target: "Strided",
        start: "Strided | None",
        weights: "Strided",
        rows: "Strided",
        count: Value,
        width: Value,
    ) -> None:
        """target = start + weights[:count] @ rows[:count], on whole vectors that cover `width`."""
        with self.loop(width, WIDTH) as column:
            part = rows.T[column]

            def factors(i: str) -> tuple[str, str]:
                return self.repeated(weights[i].load(), WIDTH), part[i].load(VECTOR)

            first = start[column].load(VECTOR) if start else "zeroinitializer"
            target[column].store(self.accumulated(first, count, factors, VECTOR), VECTOR)

    def argument(self, kind: str = "i64") -> str:
        """The next of the words that the code was called with."""
        return self.word(next(self._arguments), kind)

    def array(self, axes: int) -> "Strided":
        """The next argument, an array as `described` gives it."""
        return Strided(self, self.argument("ptr"), tuple(self.argument() for _ in range(axes)))


@dataclass(frozen=True)
class Strided:
    """An array in the code being written. Indexing writes the arithmetic on its address."""

    code: Source
    address: str
    strides: tuple[Value, ...]

    def __getitem__(self, index: Value) -> "Strided":
        """A row, or an entry of a vector."""
        return replace(self.after(index), strides=self.strides[1:])

    def after(self, *skipped: Value) -> "Strided":
        """Without so many of the first rows, and then columns."""
        address = self.address
        for number, stride in zip(skipped, self.strides, strict=False):
            address = self.code.at(address, number, stride) if number else address
        return replace(self, address=address)

    @property
    def T(self) -> "Strided":
        return replace(self, strides=self.strides[::-1])

    def load(self, kind: str = "double") -> str:
        return self.code.load(self.address, kind)

    def store(self, value: str, kind: str = "double") -> None:
        self.code.store(value, self.address, kind)


def described(*arrays: Any) -> list[int]:
    """The address and strides of each array of 8-byte entries, which the caller must keep alive.

    An axis of length one serves every index.
    """
    words = []
    for array in arrays:
        words.append(address_of(array))
        words += [s // 8 * (n > 1) for s, n in zip(array.strides, array.shape, strict=True)]
    return words


def rows_of(arrays: list[Any], count: int) -> list[int]:
    """The address of each contiguous array and its stride: 0 if its one axis serves all points."""
    return [word for a in arrays for word in (address_of(a), a.size // count if a.ndim > 1 else 0)]
