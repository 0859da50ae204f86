"""Whether each limit that a solver holds active is one that the class declares.

A translation that narrows the problem gives a result that is feasible and replays well. It shows in
a control that rests on a bound which the class does not have, or in the shadow price of a
constraint that has room to spare.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from occontrol.problem._declarations import Control, Event, Free
from occontrol.problem._plain import Relation
from occontrol.problem._problem import declared
from occontrol.problem._solution import Arc, Solution

from ._admissible import bounds_of, period_starts
from ._chosen import ChosenModel
from ._rows import inner_times

BRIEF = 1e-2  # An arc shorter than this share of the horizon may be a switch that the grid smears.
SAME_TIME = 1e-12  # An arc's ends and the rows at them differ by this share of the horizon.
RATE_REACHED = 0.9  # The share of its limit at which a rate is taken to be at that limit.
BARELY_MOVING = 1e-2  # Below this share of its limit, a control is taken to be at rest.
ON_END = 1e-6  # A free value is at an end of its range within this share of the range.


def undeclared_limits(model: ChosenModel, solution: Solution, tolerance: float) -> Iterator[str]:
    """Yield each bound of a control or free value that acts, but is not the class's.

    A control is on a bound within `tolerance` of its size.
    """
    for name, arcs in solution.arcs.items():
        control = model.controls[name]
        yield from _undeclared_bounds(solution, name, control, tolerance)
        limited = [arc for arc in arcs if arc.kind == "constrained"]
        if control.rate is not None and not _has_other_cause(solution, name, control):
            yield from _undeclared_rate(model, solution, name, limited)
    for name, free in model.free.items():
        if name in solution.parameters and name in solution.bounds:
            yield from _undeclared_range(solution, name, free)


def _undeclared_bounds(
    solution: Solution, name: str, control: Control, tolerance: float
) -> Iterator[str]:
    t = solution.t
    u = solution.controls[name]
    bounds = dict(zip(("lower", "upper"), bounds_of(control), strict=True))
    width = bounds["upper"] - bounds["lower"]
    size = width if np.isfinite(width) else max(np.abs(u).max(), 1.0)
    rounding = SAME_TIME * np.ptp(t)
    for arc in solution.arcs[name]:
        values = u[(t >= arc.start - rounding) & (t <= arc.end + rounding)]
        if arc.kind not in bounds or not values.size or arc.end - arc.start < BRIEF * np.ptp(t):
            continue
        distances = np.abs(np.subtract.outer(values, list(bounds.values()))).min(axis=1)
        if not distances.min() <= tolerance * size:
            yield (
                f"{name} rests at {np.median(values):.6g} from t = {arc.start:.4g} as if that "
                f"were its {arc.kind} bound, which the class does not declare"
            )
            return


def _has_other_cause(solution: Solution, name: str, control: Control) -> bool:
    """Whether a path constraint acts, to which this control's "constrained" arcs may be due."""
    causes = set(solution.multiplier_densities)
    # Its own bounds are such constraints, but only in steps do they mark the time beside them.
    if control.hold is None and not solution.discrete:
        causes -= {f"{name}.lower", f"{name}.upper"}
    return any(solution.multipliers.get(cause) for cause in causes)


def _undeclared_rate(
    model: ChosenModel, solution: Solution, name: str, arcs: list[Arc]
) -> Iterator[str]:
    control = model.controls[name]
    opens, closes = control.during or (-np.inf, np.inf)
    limited = sum(max(min(arc.end, closes) - max(arc.start, opens), 0) for arc in arcs)
    if limited < BRIEF * np.ptp(solution.t):
        return
    clock = solution.t
    if control.hold is not None:
        clock = period_starts(control, model.start_time, inner_times(solution.t))
    moves = np.abs(np.diff(solution.controls[name]))
    passing = np.diff(clock) > 0
    fastest = (moves[passing] / np.diff(clock)[passing]).max(initial=0)
    if BARELY_MOVING * control.rate < fastest < RATE_REACHED * control.rate:
        yield (
            f"{name} is held to a rate of {fastest:.4g}, but the class allows {control.rate:.4g}"
        )


def _undeclared_range(solution: Solution, name: str, free: Free) -> Iterator[str]:
    value = solution.parameters[name]
    for used, stated in zip(solution.bounds[name], (free.lower, free.upper), strict=True):
        if used is not None and used != stated and abs(value - used) <= ON_END * abs(used):
            yield f"{name} stops at {value:.6g}, which is no end of its range in the class"


def undeclared_prices(
    model: ChosenModel, solution: Solution, room: Mapping[str, tuple[Relation, float]], least: float
) -> Iterator[str]:
    """Yield each shadow price whose constraint is not in the class, or does not bind there.

    `room` has each of the class's constraints at its tightest, with its slack relative to what a
    result may miss it by. A price counts if that slack is worth more than `least` to the objective.
    """
    for name, price in solution.multipliers.items():
        if not price:
            continue
        if name in room:
            relation, slack = room[name]
            if not relation.equality and slack > 1 and price * -relation.excess > least:
                yield (
                    f"constraint {name!r} has the shadow price {price:.4g}, but in the class it "
                    f"has {-relation.excess:.4g} to spare"
                )
        elif not _stands_for_a_declaration(model, name):
            yield f"{name!r} has a shadow price, but the class has no such constraint"


def _stands_for_a_declaration(model: ChosenModel, name: str) -> bool:
    """Whether the solvers impose a peak by it, or the range of a control or of a time."""
    owner = name.rpartition(".")[0] or name
    first_word = owner.partition(" ")[0]
    events = declared(model.problem, Event)
    return owner in model.controls or first_word in (*events, "peak", "switch")
