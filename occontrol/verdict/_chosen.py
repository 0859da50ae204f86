"""A class on plain numbers, with what a solution chose in place of its free values and times."""

from collections.abc import Iterator
from itertools import groupby, islice, permutations, product
from typing import NamedTuple

from occontrol.problem._declarations import Event, Free
from occontrol.problem._plain import PlainModel
from occontrol.problem._problem import Problem, declared
from occontrol.problem._solution import Solution

# Times closer than this share of the horizon are one instant, as are the two sides of a jump.
SAME_TIME = 1e-9
_MOST_ORDERS = 24  # each takes a replay


class Mark(NamedTuple):
    """One occurrence of an event or, without one, a time that `at` asks for."""

    time: float
    event: str | None = None
    occurrence: int = 0
    free: bool = False


class ChosenModel(PlainModel):
    """Whatever the class fixes comes from the class, even if the solution says otherwise."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        super().__init__(problem)
        for name in self.free.keys() & self.parameters.keys():
            self.parameters[name] = solution.parameters[name]
        if isinstance(problem.horizon, Free):
            self.horizon = float(solution.t[-1])
        self.marks = [
            Mark(float(solution.events[name][k]), name, k, True)
            if isinstance(time, Free)
            else Mark(time, name, k)
            for name, event in declared(problem, Event).items()
            for k, time in enumerate(event.times)
        ]
        self.events = {
            name: [m.time for m in self.marks if m.event == name] for name in self.events
        }
        self.declared_start = [
            float(solution.states[name][0]) if name in self.free else state.initial
            for name, state in self.states.items()
        ]


def orders(marks: list[Mark], span: float) -> Iterator[list[Mark]]:
    """The marks in time. Those that coincide come as declared, and then in each other order that
    a free time allows, since a solution does not say from which side it met another.
    """
    instants: list[float] = []
    for time in sorted(mark.time for mark in marks):
        instants += [time] * (not instants or time - instants[-1] > SAME_TIME * span)

    def instant(mark: Mark) -> float:
        return max(time for time in instants if time <= mark.time)

    ties = [list(tie) for _, tie in groupby(sorted(marks, key=instant), key=instant)]
    for choice in islice(product(*map(_arrangements, ties)), _MOST_ORDERS):
        yield [mark for tie in choice for mark in tie]


def _arrangements(tie: list[Mark]) -> list[list[Mark]]:
    """The fixed marks keep their order, and so do the times of one event."""
    if len({mark.event for mark in tie}) == 1 or not any(mark.free for mark in tie):
        return [tie]
    chains = [[mark for mark in tie if mark.event == name] for name in {m.event for m in tie}]
    chains.append([mark for mark in tie if not mark.free])
    return [
        list(order)
        for order in islice(permutations(tie), _MOST_ORDERS**2)
        if all([mark for mark in order if mark in chain] == chain for chain in chains)
    ]
