"""Plain text for the results of a study."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ..model._errors import UnknownName, suggest


class Printed:
    """A result that shows the same text at the prompt as when it is printed."""

    def __repr__(self) -> str:
        return str(self)


class ByParameter(Printed, Mapping[str, float]):
    """A result that maps each parameter's name to a number."""

    _numbers: dict[str, float]

    def __getitem__(self, name: str) -> float:
        if name not in self._numbers:
            raise UnknownName(f"There is no entry for {name!r}. {suggest(name, self._numbers)}")
        return self._numbers[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def _largest_first(self) -> list[str]:
        return sorted(self, key=lambda name: -abs(self[name]))


def assignments(pairs: Iterable[tuple[str, float]]) -> str:
    """Names and values, as in "S = 990, I = 10"."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in pairs)


def table(rows: Iterable[Sequence[Any]]) -> list[str]:
    """Lines of aligned columns, the first to the left and the others to the right."""
    cells = [[f"{c:.6g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    widths = [max(map(len, cells_down)) for cells_down in zip(*cells, strict=True)]
    return [
        "  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in cells
    ]


def page(lines: Iterable[str], warnings: Iterable[str]) -> str:
    """A result's lines, followed by its warnings."""
    return "\n".join([*lines, *(f"Warning: {warning}" for warning in warnings)])
