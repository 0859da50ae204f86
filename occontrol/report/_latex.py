"""Tables as LaTeX that needs no package."""

import re

from ..model._notation import escape
from ._blocks import Table


def table_latex(table: Table) -> str:
    """A table environment to paste into a paper."""
    numeric = table.numeric()
    rows = [
        [_cell(text, not isinstance(value, str)) for text, value in zip(shown, row, strict=True)]
        for shown, row in zip(table.cells(None), table.rows, strict=True)
    ]
    head, *body = (" & ".join(row) + r" \\" for row in [[_cell(h) for h in table.header], *rows])
    columns = "".join("r" if is_number else "l" for is_number in numeric)
    return "\n".join(
        [
            *(r"\begin{table}[htbp]", r"\centering", rf"\caption{{{escape(table.caption)}}}"),
            *(rf"\begin{{tabular}}{{{columns}}}", r"\hline", head, r"\hline", *body, r"\hline"),
            *(r"\end{tabular}", r"\end{table}", ""),
        ]
    )


def _cell(text: str, is_number: bool = False) -> str:
    if is_number and (match := re.fullmatch(r"([-+]?[\d.]+)(?:e([-+]\d+))?", text)):
        power = rf" \times 10^{{{int(match[2])}}}" if int(match[2] or 0) else ""
        return f"${match[1]}{power}$"
    # After the end of a row, LaTeX would read [ or * as its option.
    return "{}" * text.startswith(("[", "*")) + escape(text)
