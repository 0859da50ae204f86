"""When the marks of a trial may fall: their ranges, and the other orders that these allow."""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._declarations import Event, Free
from occontrol.problem._problem import declared

from ._chosen import SAME_TIME, ChosenModel, Mark

MAX_ORDERS = 12  # As many as the solvers take on.
SHORTEST_HORIZON = 1e-3  # Of a trial, as a share of the result's.


def with_edges(model: ChosenModel, marks: list[Mark]) -> list[Mark]:
    """Add the times at which `hold` and `during` let a control jump."""
    if model.discrete:
        return marks
    start = model.start_time
    edges: list[float] = []
    for control in model.controls.values():
        edges += control.during or ()
        if isinstance(control.hold, float):
            edges += np.arange(start, model.horizon, control.hold).tolist()
        else:
            edges += control.hold or ()
    margin = SAME_TIME * (model.horizon - start)
    taken = {mark.time for mark in marks if not mark.free}
    inside = {time for time in edges if start + margin < time < model.horizon - margin}
    added = [Mark(time) for time in sorted(inside - taken)]
    merged = []
    for mark in marks:
        while added and added[0].time < mark.time:
            merged.append(added.pop(0))
        merged.append(mark)
    return merged + added


def time_ranges(model: ChosenModel, marks: list[Mark]) -> tuple[Array, Array]:
    """Return the earliest and the latest time of each mark and of the horizon, in this order."""
    own = np.array([*(_declared_range(model, mark) for mark in marks), _horizon_range(model)])
    earliest = np.maximum.accumulate(np.maximum(own[:, 0], model.start_time))
    latest = np.minimum.accumulate(own[::-1, 1])[::-1]
    return earliest, latest


def _declared_range(model: ChosenModel, mark: Mark) -> tuple[float, float]:
    if not mark.free:
        return mark.time, mark.time
    free = declared(model.problem, Event)[str(mark.event)].times[mark.occurrence]
    return (
        -np.inf if free.lower is None else free.lower,
        np.inf if free.upper is None else free.upper,
    )


def _horizon_range(model: ChosenModel) -> tuple[float, float]:
    """A free horizon may double, but not pass a time at which a control is switched on or off."""
    free = model.problem.horizon
    if not isinstance(free, Free):
        return free, free
    span = model.horizon - model.start_time
    edges = [time for control in model.controls.values() for time in control.during or ()]
    latest = [time for time in edges if time >= model.horizon - SAME_TIME * span]
    latest.append(model.horizon + span if free.upper is None else free.upper)
    earliest = [model.start_time + SHORTEST_HORIZON * span]
    if free.lower is not None:
        earliest.append(free.lower)
    return max(earliest), min(latest)


def other_orders(model: ChosenModel, marks: list[Mark]) -> Iterator[list[Mark]]:
    """Yield the marks in each other order that their ranges allow, the free ones spread out."""
    moving = dict.fromkeys(mark.event for mark in marks if mark.free)
    chains = [[mark for mark in marks if mark.event == event] for event in moving]
    chains.append([mark for mark in marks if mark.event not in moving])
    if sum(map(bool, chains)) < 2:
        return
    place = {mark: k for k, mark in enumerate(marks)}
    for order in islice(_merges(model, chains), MAX_ORDERS**2):
        swapped = [(a, b) for a, b in combinations(order, 2) if place[a] > place[b]]
        # Two marks that can only meet at the ends of their ranges do not change places.
        has_room = all(
            _declared_range(model, a)[0] < _declared_range(model, b)[1] for a, b in swapped
        )
        earliest, latest = time_ranges(model, order)
        if swapped and has_room and (earliest <= latest).all() and earliest[-1] <= model.horizon:
            yield _spread_out(order, earliest, np.minimum(latest, model.horizon), model.start_time)


def _merges(model: ChosenModel, chains: list[list[Mark]]) -> Iterator[list[Mark]]:
    """Yield each way to merge the chains in which no mark comes before one that must precede it."""
    stack: list[tuple[list[Mark], list[list[Mark]]]] = [([], chains)]
    while stack:
        order, rest = stack.pop()
        rest = [chain for chain in rest if chain]
        if not rest:
            yield order
            continue
        deadline = min(_declared_range(model, mark)[1] for chain in rest for mark in chain)
        for k, chain in enumerate(rest):
            if _declared_range(model, chain[0])[0] <= deadline:
                stack.append(([*order, chain[0]], [*rest[:k], chain[1:], *rest[k + 1 :]]))


def _spread_out(order: list[Mark], earliest: Array, latest: Array, start: float) -> list[Mark]:
    """Give each mark an equal share of the room that it has in common with the later ones."""
    spread = []
    time = start
    for k, mark in enumerate(order):
        time = max(time, earliest[k])
        sharing = int((earliest[k:-1] < latest[k]).sum())
        time += (latest[k] - time) / (sharing + 1)
        spread.append(mark._replace(time=float(time)) if mark.free else mark)
    return spread
