"""Sizes beyond which a problem is refused at once, rather than after memory runs out."""

import math
from collections.abc import Mapping, Sized
from typing import Any

from ._declarations import Control, Declaration, Parameter, State
from ._errors import ModelError

MAX_STATES = 500
MAX_CONTROLS = 200
MAX_PARAMETERS = 1_000_000  # entries of all arrays: four matrices over the most states
MAX_INTERVALS = 100_000  # of a solve, whose steps they are in discrete time
MAX_SIMULATED_STEPS = 2_000_000  # in discrete time; each takes about a kilobyte
MOST_CHOSEN_INTERVALS = 30_000  # by automatic refinement
# Second derivatives take up to intervals × (states + 2 controls)² numbers, several times over.
MAX_HESSIAN_ENTRIES = 50_000_000


def most_intervals(states: int, controls: int, coupled: int | None = None) -> int:
    """The finest grid allowed for a problem of this size.

    A method that uses sparsity says with how many unknowns of an interval each is `coupled`.
    """
    width = states + 2 * controls
    return min(MAX_INTERVALS, MAX_HESSIAN_ENTRIES // (width * min(width, coupled or width)))


def check_declared_sizes(title: str, declarations: Mapping[str, Declaration]) -> None:
    """Refuse too many variables, counting the entries of arrays without making them."""
    for noun, kind, limit in (
        ("states", State, MAX_STATES),
        ("controls", Control, MAX_CONTROLS),
        ("parameters", Parameter, MAX_PARAMETERS),
    ):
        of_kind = [item for item in declarations.values() if isinstance(item, kind)]
        count = sum(_count_entries(getattr(item, "groups", None)) for item in of_kind)
        if count > limit:
            raise ModelError(f"{title} has {count:,} {noun}; the limit is {limit:,}.")


def _count_entries(groups: Any) -> int:
    """The number of entries under `groups=`. A malformed one counts as 1, and is refused later."""
    if not _is_axis(groups):
        return 1
    if len(groups) == 2 and all(map(_is_axis, groups)):
        return math.prod(map(len, groups))
    return len(groups)


def _is_axis(groups: Any) -> bool:
    return (
        isinstance(groups, Sized) and not isinstance(groups, str) and getattr(groups, "ndim", 1) > 0
    )


def check_step_count(steps: float) -> None:
    """Refuse more steps of discrete time than can be simulated."""
    if steps > MAX_SIMULATED_STEPS:
        raise ModelError(
            f"The horizon has {steps:,.0f} steps; the limit is {MAX_INTERVALS:,} for solving and "
            f"{MAX_SIMULATED_STEPS:,} for simulating. Shorten it, or take longer steps."
        )


def check_period_count(name: str, span: float, hold: float) -> None:
    """Refuse a control that is held over more periods than a grid can have intervals."""
    if span / hold > MAX_INTERVALS:
        raise ModelError(
            f"hold= of {name} gives more than {MAX_INTERVALS} periods. Hold it for longer, or "
            "leave hold= out."
        )
