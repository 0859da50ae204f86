"""A user's class evaluated on plain numbers, as a witness against its translation into symbols.

Nothing here may come from tracing, discretisation or the solvers, nor from the modules that give
them flows, groups and fractional kernels: a fault that they share must not reach this module.
"""

import threading
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import count
from math import nan
from typing import Any, NamedTuple

import numpy as np

from ._declarations import Control, Event, Free, Input, Parameter, State
from ._number import Number
from ._plain_groups import PlainMethods, read_declarations, read_layouts
from ._problem import Problem
from ._variables import Functional, delays_by, functionals_by

Point = Mapping[str, Any]  # the value of every declared name, and of t


class NeedsSymbols(Exception):
    """A method does not run on numbers, as when it differentiates with CasADi."""


class Relation(NamedTuple):
    """`left <= right`, or `left == right`. The sides are NaN if only its truth could be seen."""

    name: str
    left: float
    right: float
    equality: bool = False

    @property
    def excess(self) -> float:
        """By how much it is broken; zero or less if it holds."""
        return abs(self.left - self.right) if self.equality else self.left - self.right


class PlainModel:
    """The rates, costs and constraints of a problem at a point. Call it within `quietly()`."""

    def __init__(self, problem: Problem) -> None:
        layouts = read_layouts(problem)
        declared = read_declarations(problem, layouts)

        def of_kind(kind: type) -> dict[str, Any]:
            return {name: item for name, item in declared.items() if isinstance(item, kind)}

        self.problem = problem
        self.states: dict[str, State] = of_kind(State)
        self.controls: dict[str, Control] = of_kind(Control)
        self.inputs: dict[str, Input] = of_kind(Input)
        self.parameters = {name: p.value for name, p in of_kind(Parameter).items()}
        self.free: dict[str, Free] = {
            name: item._free for name, item in declared.items() if getattr(item, "_free", None)
        }
        self.start_time = problem.start_time
        self.sign = -1.0 if problem.maximize else 1.0  # makes the objective one to minimise
        # Free values stand at any admissible number until a solution's are put in their place.
        self.declared_start: list[Any] = [state.initial for state in self.states.values()]
        self.horizon: Any = _admissible(problem.horizon, self.start_time)
        self.events = {
            name: sorted(_admissible(time, self.start_time) for time in event.times)
            for name, event in of_kind(Event).items()
        }
        # The point at an earlier time, which whoever evaluates a model with delays must supply.
        self.past: Callable[[float], Point] | None = None
        constants = {name: x for name, x in self.parameters.items() if name not in self.free}
        self._method = cache(PlainMethods(problem, layouts, constants).get)
        self.discrete = self._method("next_state") is not None

    def point(self, t: float, states: Sequence[float], controls: Sequence[float]) -> Point:
        """Every name's value, given the states and all the controls in their declared order."""
        point = {**self.parameters, "t": t, "horizon": self.horizon}
        point.update(zip(self.states, states, strict=True))
        point.update(zip(self.controls, controls, strict=True))
        for name, data in self.inputs.items():
            point[name] = _input_at(data, t)
        for name, times in self.events.items():
            point[name] = float(bisect_right(times, t))
        return point

    def initial_states(self) -> list[float]:
        """The states before any event at the start."""
        if self._method("initial_state") is None:
            return self.declared_start
        start = self.point(self.start_time, self.declared_start, [0.0] * len(self.controls))

        def read(given: dict[str, float]) -> list[float]:
            return [self.real(given.get(name, start[name])) for name in self.states]

        return self._call("initial_state", start, read)

    def before_start(self, t: float) -> Point:
        """The point that the history gives."""
        offs = [control.off for control in self.controls.values()]
        point = self.earlier_point(t, self.initial_states(), offs)
        given = self._call("history", point, lambda h: {name: self.real(h[name]) for name in h})
        return {**point, **(given or {})}

    def earlier_point(self, t: float, states: Sequence[float], controls: Sequence[float]) -> Point:
        """Like `point`, but an input keeps its first value before its data begin."""
        held = {
            name: _input_at(data, max(t, min(data.times))) for name, data in self.inputs.items()
        }
        return {**self.point(t, states, controls), **held}

    def rates(self, point: Point) -> list[float]:
        """The derivatives or, in discrete time, the changes over a step."""
        method = "next_state" if self.discrete else "dynamics"
        real = self.real
        values = self._call(method, point, lambda f: [real(f[name]) for name in self.states])
        if self.discrete:
            return [x - real(point[name]) for name, x in zip(self.states, values, strict=True)]
        return values

    def after(self, event: str, point: Point) -> list[float]:
        """The states just after an event."""

        def read(jumps: Any) -> list[float]:
            changed = jumps.get(event, {})
            return [self.real(changed.get(name, point[name])) for name in self.states]

        return self._call("jumps", point, read) or read({})

    def running_cost(self, point: Point) -> float:
        return self._call("running_cost", point, self.real, absent=0.0)

    def path_constraints(self, point: Point) -> list[Relation]:
        """The states' bounds, then the constraints of the method."""
        bounds = []
        for name, state in self.states.items():
            if state.lower is not None:
                bounds.append(Relation(f"{name}.lower", state.lower, point[name]))
            if state.upper is not None:
                bounds.append(Relation(f"{name}.upper", point[name], state.upper))
        return bounds + (self._call("path_constraints", point, _relations, (Number,)) or [])

    def integrands(self, point: Point) -> list[float]:
        return [value for *_, value in self.functionals(point)]

    def functionals(self, point: Point) -> list[tuple[Functional, Any, float]]:
        """Each `integral`, `peak`, `initial` and `at`, with its time and its argument's value.

        Those in the terminal cost come first, then those in the constraints.
        """
        found: list[tuple[Functional, Any, float]] = []

        def record(kind: Functional, expression: Any, when: Any) -> float:
            found.append((kind, when, self.real(expression)))
            return 1.0

        with functionals_by(record):
            for name in ("terminal_cost", "terminal_constraints"):
                before = len(found)
                try:
                    self._call(name, point, _ignore, (float,))
                except NeedsSymbols:
                    del found[before:]
                    self._call(name, point, _ignore, (Number,))
        return found

    def terminal(self, point: Point, integrals: Sequence[float]) -> tuple[float, list[Relation]]:
        """The terminal cost; and the final values, then the constraints of the method."""
        finals = [
            Relation(f"{name}.final", point[name], state.final, True)
            for name, state in self.states.items()
            if state.final is not None
        ]
        totals = iter(integrals)
        with functionals_by(lambda *_: self.wrap(Number, next(totals))):
            cost = self._call("terminal_cost", point, self.real, (Number,), absent=0.0)
            stated = self._call("terminal_constraints", point, _relations, (Number,))
        return cost, finals + (stated or [])

    @staticmethod
    def real(value: Any) -> Any:
        """Read a value that a method returned."""
        if type(value) is float:
            return value
        if isinstance(value, np.ndarray):
            value = value.item()
        # Python's root of a negative float is complex.
        return nan if isinstance(value, complex) else float(value)

    @staticmethod
    def wrap(kind: type, value: Any) -> Any:
        """Make a value that a method is given."""
        return kind(value)

    def _call(
        self,
        name: str,
        point: Point,
        read: Callable[[Any], Any],
        kinds: tuple[type, ...] = (float, Number),
        absent: Any = None,
    ) -> Any:
        """`read` of the method's result, on the first kind of number that works.

        Floats are fast, but raise on 1 / 0 even in the branch that `np.where` does not take.
        """
        method = self._method(name)
        if method is None:
            return absent
        for kind in kinds:
            values = point if kind is float else {k: self.wrap(kind, x) for k, x in point.items()}
            try:
                with delays_by(_Recall(self, method, point["t"], kind)):
                    return read(method(values))
            except Exception as error:
                failure = error
        raise NeedsSymbols(f"{name} does not run on plain numbers") from failure


class _Recall:
    """Answers the k-th `delayed` in a method with its k-th argument, run at the earlier time."""

    def __init__(self, model: PlainModel, method: Any, t: float, kind: type) -> None:
        self.model, self.method, self.t, self.kind = model, method, t, kind
        self.calls = count()
        self.earlier: dict[float, list[Any]] = {}

    def __call__(self, value: Any, lag: Any) -> Any:
        return self._answer(next(self.calls), value, self.t, float(lag))

    def _answer(self, index: int, value: Any, t: float, lag: float) -> Any:
        if lag == 0:
            return value
        if t - lag not in self.earlier:
            self.earlier[t - lag] = self._arguments(t - lag, 0)
        found = self.earlier[t - lag][index]
        # NaN marks an argument that holds an earlier delay, which must then be answered too.
        if index and np.isnan(self.model.real(found)).any():
            return self._arguments(t - lag, index)[index]
        return found

    def _arguments(self, t: float, answered: int) -> list[Any]:
        assert self.model.past is not None
        found: list[Any] = []

        def record(value: Any, lag: Any) -> Any:
            found.append(value)
            if len(found) <= answered or float(lag) == 0:
                return self._answer(len(found) - 1, value, t, float(lag))
            return self.model.wrap(self.kind, nan)

        values = {name: self.model.wrap(self.kind, x) for name, x in self.model.past(t).items()}
        with delays_by(record), functionals_by(lambda *_: self.model.wrap(self.kind, 1)):
            self.method(values)
        return found


class _WarningsOff:
    """All threads share Python's filters, so the first in saves them and the last out restores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entered = 0
        self._filters = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._entered:
                self._filters.enter_context(warnings.catch_warnings())
                warnings.simplefilter("ignore")
            self._entered += 1

    def __exit__(self, *raised: object) -> None:
        with self._lock:
            self._entered -= 1
            if not self._entered:
                self._filters.close()


_warnings_off = _WarningsOff()


@contextmanager
def quietly() -> Iterator[None]:
    """Outside an equation's domain its value is NaN, and no cause for a warning."""
    with np.errstate(all="ignore"), _warnings_off:
        yield


def _admissible(time: float | Free, start: float) -> float:
    if not isinstance(time, Free):
        return time
    choices = (time.guess, time.upper, time.lower, start + 1)
    return next(t for t in choices if t is not None and t != start)


def _ignore(result: Any) -> None:
    pass


def _relations(stated: Mapping[Any, Any]) -> list[Relation]:
    found = []
    for name, relation in stated.items():
        relation = relation.item() if isinstance(relation, np.ndarray) else relation
        sides = getattr(relation, "sides", (nan, nan, False))
        found.append(Relation(str(name), *sides))
    return found


def _input_at(data: Any, t: float) -> float:
    times, values = data.times, data.values
    k = min(max(bisect_right(times, t) - 1, 0), len(times) - 2)
    if data.interpolation == "step" or times[k] == times[k + 1]:
        return values[k]
    return values[k] + (values[k + 1] - values[k]) * (t - times[k]) / (times[k + 1] - times[k])
