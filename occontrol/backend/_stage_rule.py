"""The chain rule through the stages of explicit Runge-Kutta steps, with sparse rates.

Differentiating and compiling a whole step takes longer than most solves. These two routines serve
every tableau and model instead. A tableau here has a's rows and then b, times the step's length.
"""

from typing import NamedTuple

import numpy as np

from ._calls import Array
from ._kernels import kernel
from ._source import VECTOR, WIDTH, Source, Strided, Value, described, padded

_FIRST_ORDER = [0] * 22  # in place of the sizes and arrays of the second derivatives


class Pattern(NamedTuple):
    """Row r has the entries `order[starts[r] : starts[r + 1]]`, with their `columns` alike."""

    starts: Array
    order: Array
    columns: Array

    @classmethod
    def of(cls, rows: Array, columns: Array, height: int) -> "Pattern":
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(height + 1))
        return cls(*(a.astype(np.int64) for a in (starts, order, columns[order])))


def available() -> bool:
    return _forward() is not None


class StageRule:
    """Steps whose stages have the rates' Jacobians `slopes` (steps, stages, entries).

    `maps` (steps or 1, 2, m, unknowns) gives the controls at a step's two ends, and `shares`
    (stages, 2) those at each stage. The first n unknowns are the states.
    """

    def __init__(
        self, tableaus: Array, shares: Array, maps: Array, pattern: Pattern, slopes: Array
    ) -> None:
        self.count, self.stages, self.n = len(slopes), len(shares), len(pattern.starts) - 2
        self.m, self.unknowns = maps.shape[2:]
        self.width = padded(self.unknowns)
        wide = np.zeros((*maps.shape[:3], self.width))
        wide[..., : self.unknowns] = maps
        start = np.eye(self.n + 1, self.width)
        start[-1] = 0
        self._rates = tableaus, *pattern, slopes
        self._given = *self._rates, shares, wide.swapaxes(1, 2), start

    def first(self) -> Array:
        """(steps, n + 1, unknowns): the derivatives of the next state, and then of the cost."""
        return self._run(1, self.count)[1]

    def moves(self) -> Array:
        """(steps, stages, n + m, unknowns): those of each stage's states and controls."""
        return self._run(self.count, 1)[0]

    def weights(self, last: Array) -> Array:
        """The weight of each stage's rates, if `last` weighs the next state and the cost."""
        weights = np.zeros((self.count, self.stages, self.n + 1))
        pulls = np.zeros((self.stages + 1, self.n + self.m + 1))
        code = _backward()
        assert code
        sizes = self.count, self.stages, self.n
        code(*sizes, *described(*self._rates, last, weights, pulls))
        return weights

    def second(self, curved: Array, pattern: Pattern, curvatures: Array) -> Array:
        """The steps' Hessians, from those of the weighted rates, in their `curved` rows."""
        hessians = np.empty((self.count, self.unknowns, self.width))
        sides = np.empty((2, self.stages * len(curved), self.width))
        arrays = described(curved, *pattern, curvatures, sides, hessians)
        self._run(1, 1, [len(curved), self.unknowns, *arrays])
        return hessians[..., : self.unknowns]

    def _run(
        self, kept_moves: int, kept_first: int, second: list[int] = _FIRST_ORDER
    ) -> tuple[Array, Array]:
        moves = np.empty((kept_moves, self.stages, self.n + self.m, self.width))
        first = np.empty((kept_first, self.n + 1, self.width))
        rates = np.empty((self.n + 1, self.stages, self.width))
        code = _forward()
        assert code
        sizes = self.count, self.stages, self.n, self.m, self.width
        code(*sizes, *described(*self._given, moves, first, rates), *second)
        return moves[..., : self.unknowns], first[..., : self.unknowns]


class _Sparse:
    """A `Pattern` and its entries, in the code being written."""

    def __init__(self, code: Source) -> None:
        self.code = code
        self.starts, self.order, self.columns, self.entries = map(code.array, (1, 1, 1, 3))

    def span(self, row: Value) -> tuple[str, str]:
        return self.starts[row].load("i64"), self.starts[self.code.add(row, 1)].load("i64")

    def at(self, entries: Strided, place: Value) -> tuple[str, str]:
        """An entry's value and its column."""
        return entries[self.order[place].load("i64")].load(), self.columns[place].load("i64")

    def multiply(
        self, target: Strided, entries: Strided, row: Value, matrix: Strided, width: Value
    ) -> None:
        """target = this row @ matrix"""
        code, (begin, end) = self.code, self.span(row)
        with code.loop(width, WIDTH) as column:

            def factors(place: str) -> tuple[str, str]:
                value, j = self.at(entries, code.add(begin, place))
                return code.repeated(value, WIDTH), matrix[j][column].load(VECTOR)

            count = code.subtract(end, begin)
            target[column].store(
                code.accumulated("zeroinitializer", count, factors, VECTOR), VECTOR
            )


@kernel
def _forward() -> str:
    code = Source()
    count, stages, n, m, width = (code.argument() for _ in range(5))
    tableaus, slopes = code.array(3), _Sparse(code)
    shares, maps, start, moves, first, rates = map(code.array, (2, 4, 2, 4, 3, 3))
    height, unknowns = code.argument(), code.argument()
    curved, curvatures = code.array(1), _Sparse(code)
    sides, hessians = code.array(3), code.array(3)
    with code.loop(count) as k:
        with code.loop(stages) as i:
            move = moves[k][i]
            with code.loop(n) as r:
                code.combine(move[r], start[r], tableaus[k][i], rates[r], i, width)
            with code.loop(m) as r:
                code.combine(move[code.add(n, r)], None, shares[i], maps[k][r], 2, width)
            with code.loop(code.add(n, 1)) as r:
                slopes.multiply(rates[r][i], slopes.entries[k][i], r, move, width)
            with code.loop(height) as r:
                place = code.add(code.multiply(i, height), r)
                code.copy(sides[0][place], move[curved[r].load("i64")], unknowns)
                curvatures.multiply(sides[1][place], curvatures.entries[k][i], r, move, width)
        with code.loop(code.add(n, 1)) as r:
            code.combine(first[k][r], start[r], tableaus[k][stages], rates[r], stages, width)
        terms = code.multiply(stages, height)
        with code.loop(unknowns) as r:
            row = hessians[k][r]
            code.combine(row, None, sides[0].T[r], sides[1], terms, code.add(r, 1))
            code.copy(hessians[k].T[r], row, r)
    return code.module()


@kernel
def _backward() -> str:
    code = Source()
    count, stages, n = (code.argument() for _ in range(3))
    tableaus, slopes = code.array(3), _Sparse(code)
    last, weights, pulls = map(code.array, (2, 3, 2))
    with code.loop(count) as k:
        code.copy(pulls[stages], last[k], code.add(n, 1))
        with code.loop(stages) as done:
            later = code.subtract(stages, done)
            i = code.subtract(later, 1)
            shares, weight, pull = tableaus[k].after(later).T[i], weights[k][i], pulls[i]
            with code.loop(code.add(n, 1)) as r:
                pull[r].store("0.0")
            with code.loop(code.add(n, 1)) as r:
                column = pulls.after(later).T[r]
                total = code.accumulated(
                    "0.0",
                    code.add(done, 1),
                    lambda j: (shares[j].load(), column[j].load()),
                    "double",
                )
                weight[r].store(total)
                begin, end = slopes.span(r)
                with code.loop(end, start=begin) as place:
                    value, j = slopes.at(slopes.entries[k][i], place)
                    term = code.let(f"fmul double {value}, {total}")
                    pull[j].store(code.let(f"fadd double {pull[j].load()}, {term}"))
            pull[n].store("0.0")  # a control's, where the cost's belongs
    return code.module()
