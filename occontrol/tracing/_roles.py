"""Refuse a variable that is used where it has no value, or that nothing would determine."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import casadi as ca

from occontrol.problem._declarations import Free
from occontrol.problem._errors import ModelError, suggest
from occontrol.problem._variables import Functional

if TYPE_CHECKING:
    from ._trace import Asked, Trace


def names_in(*expressions: Any) -> set[str]:
    return {symbol.name() for symbol in ca.symvar(ca.vertcat(ca.SX(0, 1), *expressions))}


def check_roles(trace: "Trace") -> None:
    final = {"terminal_cost": trace.terminal_cost}
    final |= {f"Terminal constraint {c.name!r}": c.excess for c in trace.terminal}
    for what, expression in final.items():
        for name in () if expression.is_constant() else _controls(trace, expression):
            event = trace.controls[name].at
            total = f'oc.at("{event}", v.{name})' if event else f"oc.integral(v.{name})"
            raise ModelError(
                f"{what} uses the control {name}, which has no final value. "
                f"For a total over time, write {total}."
            )
    for name in {c.name for c in trace.path} & {c.name for c in trace.terminal}:
        raise ModelError(f"Two constraints are named {name!r}. Rename one.")
    if any(control.at for control in trace.controls.values()):
        _check_impulses(trace)
    for event, after in trace.jumps.items():
        _check_instant(trace, f"The jump at {event}", after, event)
    for asked in trace.functionals:
        _check_functional(trace, asked)
    if trace.delays:
        _check_delays(trace, final)
    if (trace.free or trace.events) and not trace.has_memory:
        _check_determined(trace)


def _check_delays(trace: "Trace", final: dict[str, Any]) -> None:
    instants = (*trace.asked(Functional.AT), *trace.asked(Functional.INITIAL))
    final = final | {f"{asked.kind.value}()": asked.expression for asked in instants}
    for what, expression in final.items():
        if names_in(expression) & {delay.symbol.name() for delay in trace.delays}:
            raise ModelError(
                f"{what} uses delayed() outside an integral. For the value at one earlier time, "
                "write oc.at(time, ...)."
            )


def _controls(trace: "Trace", expression: Any) -> list[str]:
    used = names_in(expression)
    return [name for name in trace.controls if name in used]


def _check_impulses(trace: "Trace") -> None:
    lasting = {"The dynamics use": trace.dynamics, "running_cost uses": trace.running_cost}
    lasting |= {f"Constraint {c.name!r} uses": c.excess for c in trace.path}
    for asked in (*trace.asked(Functional.INTEGRAL), *trace.asked(Functional.PEAK)):
        lasting[f"{asked.symbol} uses".replace("_", " ").capitalize()] = asked.expression
    for what, expression in lasting.items():
        for name in _controls(trace, expression):
            if event := trace.controls[name].at:
                raise ModelError(
                    f"{what} the impulse control {name}, which has values only at {event}. Use "
                    f'it in jumps, and for its cost write oc.at("{event}", ...) in terminal_cost.'
                )


def _check_instant(trace: "Trace", what: str, expression: Any, event: Any) -> None:
    for name in _controls(trace, expression):
        if (own := trace.controls[name].at) is None or own != event:
            remedy = f"Declare it with at={event!r}." if isinstance(event, str) else ""
            raise ModelError(
                f"{what} uses the control {name}, which has no value at that one instant. "
                f"{remedy or 'Use states there, or oc.integral.'}"
            )


def _check_functional(trace: "Trace", asked: "Asked") -> None:
    call, when = f"{asked.kind.value}()", asked.when
    if names_in(asked.expression) & {other.symbol.name() for other in trace.functionals}:
        raise ModelError(f"The argument of {call} uses an integral() or its like, inside another.")
    if asked.kind in (Functional.AT, Functional.INITIAL):
        _check_instant(trace, call, asked.expression, when)
    if isinstance(when, str) and when not in trace.events:
        raise ModelError(f"at() names {when!r}, which is no event. {suggest(when, trace.events)}")
    if isinstance(when, float):
        start, horizon = trace.problem.start_time, trace.problem.horizon
        end = horizon.upper if isinstance(horizon, Free) else horizon
        if when < start or (end is not None and when > end):
            raise ModelError(
                f"at() asks for t = {when:g}, outside the horizon, which runs from {start:g} to "
                f"{'any time' if end is None else f'{end:g}'}. Change that time or the horizon."
            )
        if trace.discrete and when != round(when):
            raise ModelError(f"at() needs a whole number in discrete time, not {when:g}.")


def _check_determined(trace: "Trace") -> None:
    """A free value must reach the objective or a constraint, at least through the equations."""
    causes: dict[str, set[str]] = {}
    for k, state in enumerate(trace.states):
        causes[state] = names_in(trace.dynamics[k], trace.initial.get(state, 0))
        for event, after in trace.jumps.items():
            if not ca.is_equal(after[k], trace.x[k]):
                causes[state] |= names_in(after[k]) | {event}
    for asked in trace.functionals:
        causes[asked.symbol.name()] = names_in(asked.expression) | {asked.when}
    constraints = [c.excess for c in (*trace.path, *trace.terminal)]
    felt = _closure(names_in(trace.running_cost, trace.terminal_cost, *constraints), causes)
    moving = [n for n, e in trace.events.items() if any(isinstance(t, Free) for t in e.times)]
    for name in (name for name in (*trace.free, *moving) if name not in felt):
        what = "time" if name in moving else "initial value" if name in trace.states else "value"
        raise ModelError(
            f"The {what} of {name} is free, but nothing determines it: it affects no cost and no "
            "constraint. Use it in one, or give it a fixed value."
        )


def _closure(names: Iterable[str], causes: dict[str, set[str]]) -> set[str]:
    found, pending = set(names), list(names)
    while pending:
        new = causes.get(pending.pop(), set()) - found
        found |= new
        pending += new
    return found
