"""Bars that count outcomes, such as claims by their status."""

from collections.abc import Mapping, Sequence
from typing import Any

from ._canvas import GREEN, GREY, SKY, VERMILION, bar_panel, legend

_LOOKS = {
    **dict.fromkeys(("reproduced", "proven"), (GREEN, "")),
    **dict.fromkeys(("not reproduced", "violated"), (VERMILION, "////")),
    "sampled": (SKY, "xxx"),
    "undetermined": (GREY, "...."),
}


def draw_tally(figure: Any, statuses: Mapping[str, Sequence[str]], noun: str) -> None:
    """One stacked bar for each name."""
    on, reached = bar_panel(figure, list(statuses)), [0] * len(statuses)
    for status, (colour, hatch) in _LOOKS.items():
        counts = [found.count(status) for found in statuses.values()]
        if any(counts):
            style = {"color": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0}
            on.barh(range(len(counts)), counts, 0.7, reached, label=status, **style)
            reached = [a + b for a, b in zip(reached, counts, strict=True)]
    on.set_xlabel(noun)
    on.locator_params(axis="x", integer=True)
    legend(figure, [on])
