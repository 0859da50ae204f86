"""Rewrite a trace as the expressions of the canonical problem.

Feature                       Becomes
integral                      a state
free parameter, free horizon  a constant
free initial value            a constant, put into the state by a map at the start
free time of an event         a constant that stretches the phases beside it
impulse control               a control that is held from one of its maps to the next
at                            a state that is zero, to which a map adds the value
initial                       an expression of the constants
peak                          a constant c, with the path constraint e <= c
rate limit                    the control is a state, and its bounded rate the control
discrete time                 a map for each step
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._declarations import Control, Free
from occontrol.problem._errors import ModelError
from occontrol.problem._limits import check_period_count
from occontrol.problem._variables import Functional

from ._imposing import (
    nominal_scales,
    scaled_time_seen,
    where_a_step_has_ended,
    where_controls_act,
    where_inside,
    where_states_are_set,
)
from ._roles import names_in
from ._schedule import START, Mark, Plan, Schedule, in_time_order, orders
from ._ties import Ties
from ._timeline import SAME_TIME
from ._trace import Constraint, Trace

SHORTEST_HORIZON = 1e-9  # of a free horizon, which must stay positive


@dataclass
class Unknown:
    """A control or a constant. `periods` has the scaled times at which it may change."""

    name: str
    symbol: Any
    lower: float = -np.inf
    upper: float = np.inf
    rest: float = 0.0
    guess: float | None = None
    periods: Array | None = None
    window: tuple[float, float] = (-np.inf, np.inf)  # the scaled times between which it acts


@dataclass
class Hidden:
    """A state that the user did not declare."""

    name: str
    symbol: Any
    rate: Any = 0
    initial: float = 0.0


class Rewriting:
    """Expressions in `x`, the unknowns, `s`, the trace's time, its inputs and the `numbers`.

    `chosen` are the controls left to choose, and `held_at` the values of the rest. `limited` says
    whether rate limits apply. `order` picks one of the `order_count` orders of the free times.
    """

    def __init__(
        self,
        trace: Trace,
        held_at: dict[str, float],
        ties: Ties,
        limited: bool,
        order: int,
        plan: Plan,
    ) -> None:
        self.trace, self.held_at, self.ties, self.t0 = (
            trace,
            held_at,
            ties,
            trace.problem.start_time,
        )
        self.plan = plan
        self.s, self.start, self.duration = map(ca.SX.sym, ("s", "start", "duration"))
        self.chosen = {name: c for name, c in trace.controls.items() if name not in held_at}
        self.limited = [name for name, c in self.chosen.items() if limited and c.rate is not None]
        self.carried: list[str] = []  # constraints on a control, in discrete time
        self.hidden = [
            Hidden(f"integral {i}", symbol, rate)
            for i, (symbol, rate) in enumerate(trace.integrals, 1)
        ]
        self.constants: list[Unknown] = []
        self.path = [c for c in trace.path if c.name not in {*ties.rows, *plan.met}]
        self.terminal, self.peaks = list(trace.terminal), list[tuple[int, Unknown]]()
        self._changes: dict[Hashable, dict[int, Any]] = {}  # by label, then by state
        self._replaced: list[tuple[Any, Any]] = []  # what each of the trace's symbols stands for
        self._windows: dict[int, tuple[float, float]] = {}  # of path constraints, by row
        self._initials: list[tuple[Any, Any]] = []
        self._free_values()
        self._peaks()
        self._schedule(order)
        self.controls = [self._control(name, control) for name, control in self.chosen.items()]
        self.constants.sort(key=lambda constant: constant.symbol is self.duration)  # it goes last
        self._samples()
        self._assemble()

    def _add_state(self, state: Hidden) -> int:
        self.hidden.append(state)
        return len(self.trace.states) + len(self.hidden) - 1

    def _add_constant(self, name: str, symbol: Any, free: Free, rest: float) -> Unknown:
        lower, upper = _infinite(free.lower, free.upper)
        self.constants.append(Unknown(name, symbol, lower, upper, rest, free.guess, np.zeros(1)))
        return self.constants[-1]

    def _free_values(self) -> None:
        trace, first = self.trace, []
        self.parameters = [name for name in trace.parameters if name not in trace.free]
        for name, item in trace.parameters.items():
            if name in trace.free:
                self._add_constant(name, trace.symbols[name], trace.free[name], item.value)
            elif item.value == 0 and "," in name:  # a matrix's zeros keep the equations sparse
                self._replaced.append((trace.symbols[name], ca.SX(0)))
        for name, state in trace.states.items():
            first.append(ca.SX.sym(f"{name}0") if name in trace.free else ca.SX(state.initial))
            if name in trace.free:
                what = f"the initial value of {name}"
                self._add_constant(what, first[-1], trace.free[name], state.initial)
        stated = ca.vertcat(*first)
        for k, name in enumerate(trace.states):
            given = trace.initial.get(name)
            if given is not None and names_in(given) & {*trace.free, "horizon"}:
                first[k] = ca.substitute([given], [trace.x, trace.t], [stated, self.start])[0]
            if not first[k].is_constant():
                self._changes.setdefault(START, {})[k] = first[k] - trace.x[k]
        self.first = ca.vertcat(*first)

    def _peaks(self) -> None:
        for number, asked in enumerate(self.trace.asked(Functional.PEAK), 1):
            if not self._is_felt(asked.symbol):  # as under a weight of zero
                self._replaced.append((asked.symbol, ca.SX(0)))
                continue
            negative = asked.symbol.name() in self.trace.negative_peaks
            bounds = Free(upper=0.0) if negative else Free()
            peak = self._add_constant(f"peak {number}", asked.symbol, bounds, 0.0)
            self.peaks.append((len(self.path), peak))
            self.path.append(Constraint(peak.name, asked.expression, asked.symbol))

    def _is_felt(self, symbol: Any) -> bool:
        trace = self.trace
        values = ca.DM([trace.parameters[name].value for name in self.parameters])
        ends = ca.vertcat(trace.terminal_cost, _excesses(trace.terminal))
        return bool(
            ca.depends_on(ca.substitute(ends, trace.vector(self.parameters), values), symbol)
        )

    def _marks(self, end: float) -> Iterator[Mark]:
        """Those at fixed times that are not events."""
        # Constraints on a constant must hold at the start too, where only a map has a right end.
        if START in self._changes or self.limited or (self.constants and self.path):
            yield Mark(self.t0, self.t0, START)
        for time in dict.fromkeys(asked.when for asked in self.trace.asked(Functional.AT)):
            if isinstance(time, float) and time > self.t0:
                yield Mark(time, time, ("at", time))
        for name, control in self.trace.controls.items():
            for time in control.during or ():
                if self.t0 < time < end and self.held_at.get(name) != control.off:
                    yield Mark(time, time, optional=True)
            if name in self.limited and control.hold is not None:
                for time in self._hold_times(name, control):
                    yield Mark(time, time, ("hold", name))

    def _schedule(self, order: int) -> None:
        trace, t0 = self.trace, self.t0
        horizon = _mark(trace.problem.horizon, t0, np.inf)
        self._latest_end = horizon.upper
        fixed, moving = list(self._marks(horizon.upper)), []
        for name, event in trace.events.items():
            names = [
                name if len(event.times) == 1 else f"{name} {k + 1}"
                for k in range(len(event.times))
            ]
            marks = [
                _mark(time, t0, horizon.upper)._replace(label=("event", name), name=own)
                for time, own in zip(event.times, names, strict=True)
            ]
            if all(mark.fixed for mark in marks):
                fixed += marks
            else:
                moving.append(marks)
        if all(mark.fixed for mark in self.plan.switches):
            fixed += self.plan.switches
        else:
            moving.append(list(self.plan.switches))
        possible = orders([in_time_order(fixed, t0, horizon), *moving], t0, horizon)
        self.order_count, marks = len(possible), possible[order]
        symbols = self.s, self.start, self.duration
        self.schedule = schedule = Schedule(marks, t0, symbols, trace.discrete)
        for share in schedule.shares:
            self._add_constant(share.name, share.symbol, Free(0, 1), share.rest)
        self.terminal += [Constraint(*limit) for limit in schedule.limits]
        if isinstance(trace.problem.horizon, Free):
            lower, upper, guess = marks[-1].lower - t0, marks[-1].upper - t0, horizon.guess
            lower = lower or SHORTEST_HORIZON * min(upper, 1.0)
            guess = None if guess is None else float(np.clip(guess - t0, lower, upper))
            self._add_constant("the horizon", self.duration, Free(lower, upper, guess), lower)
            self._replaced.append((trace.horizon, self.start + self.duration))

    def _hold_times(self, name: str, control: Control) -> list[float]:
        """The times within the horizon, which is fixed, at which a held control may change."""
        end = self.trace.horizon
        times: Any = control.hold
        if isinstance(times, float):
            check_period_count(name, end - self.t0, times)
            times = self.t0 + np.arange(0, end - self.t0, times)
        margin = 1e-9 * (end - self.t0)
        return [float(t) for t in np.array(times) if self.t0 + margin < t < end - margin]

    def _window(self, control: Control) -> tuple[float, float]:
        first, last = control.during or (-np.inf, np.inf)
        opens = self.schedule.edge_at(first) if first > self.t0 else -np.inf
        # One that lasts to the end never closes, even if something else happens at that time.
        lasts = last - self.t0 >= (1 - SAME_TIME) * (self._latest_end - self.t0)
        return opens, np.inf if lasts else self.schedule.edge_at(last)

    def _periods_by(self, label: Hashable) -> Array:
        """One period for each map with this label."""
        return np.append(0.0, self.schedule.edges[self.schedule.maps_of(label)[1:]])

    def _control(self, name: str, control: Control) -> Unknown:
        lower, upper = self.ties.bounds[name]
        rest, window = float(np.clip(control.off, lower, upper)), self._window(control)
        symbol = self.trace.symbols[name]
        unknown = Unknown(name, symbol, lower, upper, rest, control.guess, None, window)
        if name in self.limited:
            return self._rate(unknown, control)
        if control.at is not None:
            unknown.periods = self._periods_by(("event", control.at))
        elif control.hold is not None:
            edges = [edge for edge in window if math.isfinite(edge)]
            unknown.periods = np.union1d(
                [0.0, *edges], self.scaled(self._hold_times(name, control))
            )
        return unknown

    def _rate(self, value: Unknown, control: Control) -> Unknown:
        """The control becomes a state, and its rate is returned to take its place."""
        name, symbol, off = value.name, value.symbol, control.off
        window = value.window
        if self.trace.discrete and control.during and window[0] > 0:
            # A step's rate leads to the next step's value, so it must act one step earlier.
            window = float(self.scaled(control.during[0] - 1)), window[1]
        rate = Unknown(name, ca.SX.sym(f"{name}'"), -control.rate, control.rate, window=window)
        if control.during and value.rest != off:
            raise ModelError(f"{name} has rate= and during=, so off= must lie within its bounds.")
        change = _inside(self.s, window, rate.symbol, 0)
        k = self._add_state(Hidden(name, symbol, change, value.rest))
        if control.hold is not None:
            label, times = (
                ("hold", name),
                iter(np.diff([self.t0, *self._hold_times(name, control)])),
            )
            lengths = [next(times) if p.label == label else 0.0 for p in self.schedule.phases]
            self._changes[label] = {k: self.schedule.by_phase(lengths) * rate.symbol}
            self.hidden[-1].rate, rate.periods = 0, self._periods_by(label)
        if value.window[0] < 0:
            free = Free(control.lower, control.upper, control.guess)
            first = self._add_constant(
                f"the first value of {name}", ca.SX.sym(name), free, value.rest
            )
            self._changes.setdefault(START, {})[k] = first.symbol - symbol
        if math.isfinite(value.window[1]):
            self.terminal.append(Constraint(f"{name}.off", symbol, ca.SX(off), True))
        self._bound_as_a_state(value, control)
        return rate

    def _bound_as_a_state(self, value: Unknown, control: Control) -> None:
        """Add the bounds of a control with a rate limit as path constraints."""
        windowed = any(map(math.isfinite, value.window))
        for side, bound in (("lower", control.lower), ("upper", control.upper)):
            if bound is None:
                continue
            name = f"{value.name}.{side}"
            left, right = ca.SX(bound), value.symbol
            if side == "upper":
                left, right = right, left
            if windowed and bound == control.off:
                # Outside its window the control rests on this bound whatever is chosen. Imposed
                # there, it would leave no interior, and its multipliers would be unbounded.
                self._windows[len(self.path)] = value.window
                self.path.append(Constraint(name, left, right))
            else:
                self.path.append(Constraint(name, left, right, bounded_state=value.name))

    def scaled(self, times: Any) -> Array:
        """Times as scaled times, if none is free. One on a map is taken as after it."""
        ends = [mark.lower for mark in self.schedule.marks]
        known = dict(zip(map(id, self.schedule.times), ends, strict=True))
        clock = [self.t0, *(known[id(phase.ends)] for phase in self.schedule.phases)]
        return np.interp(times, clock, self.schedule.edges)

    def _samples(self) -> None:
        trace = self.trace
        for event, after in trace.jumps.items():
            changed = [k for k in range(after.numel()) if not ca.is_equal(after[k], trace.x[k])]
            self._changes["event", event] = {k: after[k] - trace.x[k] for k in changed}
        counts = trace.vector(trace.events)
        for asked in (*trace.asked(Functional.INITIAL), *trace.asked(Functional.AT)):
            if asked.when is None or asked.when == self.t0:
                old, new = [trace.x, trace.t, counts], [self.first, self.start, 0 * counts]
                (value,) = ca.substitute([trace.with_data(asked.expression)], old, new)
                self._initials.append((asked.symbol, value))
            else:
                label = "event" if isinstance(asked.when, str) else "at", asked.when
                k = self._add_state(Hidden(f"the value at {asked.when}", asked.symbol))
                self._changes.setdefault(label, {})[k] = asked.expression

    def _applied(self, name: str, control: Control) -> Any:
        """A control as the equations feel it. A follower's own symbol is an offset of zero."""
        value = self.trace.symbols[name]
        if name in self.plan.values:
            names = {mark.name for mark in self.plan.switches}
            marks = zip(self.schedule.marks, self.schedule.passed, strict=True)
            value, *later = self.plan.values[name]
            for edge, level in zip(
                (e for mark, e in marks if mark.name in names), later, strict=True
            ):
                value = ca.if_else(self.s >= edge, level, value)
            return _inside(self.s, self._window(control), ca.SX(value), control.off)
        if tie := self.ties.followers.get(name):
            value = value + tie.factor * self.trace.symbols[tie.leader] + tie.offset
        if name in self.limited or (self.held_at.get(name) == control.off and not tie):
            return value
        return _inside(self.s, self._window(control), value, control.off)

    def _substituted(self, expression: Any, counts: list[Any]) -> Any:
        trace = self.trace
        late = [(trace.u, self.applied), (trace.vector(trace.events), _column(counts))]
        for pairs in (self._initials, self._replaced + late):
            old, new = (_column([pair[side] for pair in pairs]) for side in (0, 1))
            expression = ca.substitute(expression, old, new)
        return expression

    def _assemble(self) -> None:
        trace, schedule = self.trace, self.schedule
        self.applied = _column([self._applied(*pair) for pair in trace.controls.items()])
        counts = [schedule.count(("event", name)) for name in trace.events]
        self.time = ca.floor(schedule.time()) if trace.discrete else schedule.time()
        self._impose_path(self._substituted(_excesses(self.path), counts))
        self.x = ca.vertcat(trace.x, *(state.symbol for state in self.hidden))
        f = ca.vertcat(trace.dynamics, *(state.rate for state in self.hidden), trace.running_cost)
        maps = dict.fromkeys(phase.label for phase in schedule.phases if phase.label)
        if maps:
            f = ca.if_else(schedule.within(None), f, 0)
        for label in maps:
            inside = schedule.within(label)
            for k, change in self._changes.get(label, {}).items():
                f[k] += ca.if_else(inside, change, 0)
        f = self._substituted(ca.densify(f), counts)
        self.f, self.cost = f[:-1], f[-1]
        totals = [len(event.times) for event in trace.events.values()]
        end = self._substituted(ca.vertcat(trace.terminal_cost, _excesses(self.terminal)), totals)
        self.payoff, self.h = end[0], end[1:, 0]
        self.flowing = ca.SX(0) if trace.discrete else schedule.within(None) if maps else ca.SX(1)

    def _impose_path(self, excesses: Any) -> None:
        """Set `g`, which has room to spare wherever its row of `imposed` is 0.

        Time in `g` is `path_time`. See `_imposing` for the rules.
        """
        schedule = self.schedule
        discrete = self.trace.discrete
        self.g = excesses
        self.path_time = self.time
        self.imposed = ca.SX.ones(len(self.path))
        if not (self.path and schedule.timeline.maps.any()):
            return
        seen = scaled_time_seen(schedule, discrete)
        self.path_time = ca.substitute(self.time, self.s, seen)
        self.g = ca.substitute(excesses, self.s, seen)
        on_states = where_states_are_set(schedule)
        on_controls = where_controls_act(schedule, discrete)
        unknowns = _column([control.symbol for control in self.controls])
        scales = nominal_scales(self.trace, _excesses(self.path))
        for k, constraint in enumerate(self.path):
            slack = 0.0 if constraint.equality else -float(scales[k])
            mixed = ca.depends_on(excesses[k], unknowns)
            if mixed and discrete:
                self.g[k] = self._carry(constraint.name, excesses[k], slack)
                self.imposed[k] = where_a_step_has_ended(schedule)
            elif mixed:
                kept = constraint.equality and self._can_hold_in_maps(constraint, excesses[k])
                self.imposed[k] = 1 if kept else schedule.within(None)
            elif k in self._windows:
                self.imposed[k] = on_controls * where_inside(schedule, self._windows[k], discrete)
            elif constraint.bounded_state is None and self._controls_in(constraint):
                self.imposed[k] = on_controls
            else:
                self.imposed[k] = on_states
            self.g[k] = ca.if_else(self.imposed[k], self.g[k], slack)

    def _carry(self, name: str, excess: Any, slack: float) -> Any:
        """Add a state that takes a constraint from a step's left end, where its control is, to the
        right end, where constraints are imposed.
        """
        symbol = ca.SX.sym("excess")
        self._add_state(Hidden(f"constraint {name!r}", symbol, excess - symbol, slack))
        self.carried.append(name)
        return symbol

    def _controls_in(self, constraint: Constraint) -> list[Control]:
        used = names_in(constraint.excess)
        return [control for name, control in self.trace.controls.items() if name in used]

    def _can_hold_in_maps(self, equality: Constraint, excess: Any) -> bool:
        """Whether an equality on controls restricts nothing if it is imposed in maps too.

        That keeps its Jacobian of full rank. But a held control cannot follow what changes there.
        """
        if all(control.hold is None for control in self._controls_in(equality)):
            return True
        trace = self.trace
        changing = [self.s, trace.t, trace.x, trace.vector([*trace.inputs, *self.limited])]
        return not ca.depends_on(excess, _column(changing))


def _mark(time: float | Free, earliest: float, latest: float) -> Mark:
    if not isinstance(time, Free):
        return Mark(time, time)
    lower, upper = _infinite(time.lower, time.upper)
    return Mark(max(lower, earliest), min(upper, latest), guess=time.guess)


def _infinite(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _inside(s: Any, window: tuple[float, float], value: Any, otherwise: float) -> Any:
    if window[0] > 0:
        value = ca.if_else(s >= min(window[0], 2.0), value, otherwise)
    return ca.if_else(s < window[1], value, otherwise) if window[1] < 1 else value


def _column(expressions: list[Any]) -> Any:
    return ca.vertcat(ca.SX(0, 1), *expressions)


def _excesses(constraints: list[Constraint]) -> Any:
    return _column([constraint.excess for constraint in constraints])
