"""Run a problem's methods on symbols, and report whatever is wrong with them."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from occontrol.problem._applicability import HasMemory
from occontrol.problem._declarations import Control, Event, Free, Input, Parameter, State
from occontrol.problem._entries import as_objects, pairings_checked_by
from occontrol.problem._errors import ModelError, suggest
from occontrol.problem._problem import (
    Problem,
    declared,
    derivative_of,
    free_values,
    is_discrete,
    optional,
    title,
)
from occontrol.problem._variables import Functional, Variables, delays_by, functionals_by

from ._delays import Delay, history_of, recorded
from ._explain import explain
from ._group_orders import GroupOrders
from ._numpy_bridge import numpy_on_symbols
from ._peaks import check_peaks
from ._roles import check_roles
from ._spot_check import spot_check

# How many operations deep two expressions are compared; the work can double with each.
_COMPARED_DEPTH = 8


@dataclass(frozen=True)
class Constraint:
    """`left <= right`, or `left == right`."""

    name: str
    left: Any
    right: Any
    equality: bool = False
    bounded_state: str | None = None  # set when it comes from State(lower=, upper=, final=)

    @property
    def excess(self) -> Any:
        return self.left - self.right


class Asked(NamedTuple):
    """A use of `integral`, `peak`, `initial` or `at`, and the symbol that stands for its value."""

    kind: Functional
    symbol: Any
    expression: Any
    when: Any  # of `at`: a time, or an event's name


class Trace:
    """A problem as CasADi expressions, in the user's own units, sense and time.

    Every control is a symbol here, whatever the strategy. So are inputs, the counts of events and
    the `functionals`. In discrete time, `dynamics` is the change over one step.
    Each of the `delays` is a symbol too, and `history` then has every state and control before the
    start. `derivative` is the fractional one that `dynamics` gives, or None. A lag of zero and an
    order of 1 leave no mark. Both are refused unless `memory` says that the caller handles them,
    since it would otherwise read `dynamics` as ordinary equations.
    `warnings` has sentences on what is allowed but probably not meant.
    """

    def __init__(self, problem: Problem, memory: bool = False) -> None:
        self.problem, self._memory = problem, memory
        self.states = declared(problem, State)
        self.controls = declared(problem, Control)
        self.parameters = declared(problem, Parameter)
        self.inputs = declared(problem, Input)
        self.symbols = {name: ca.SX.sym(name) for name in (*problem._declared, "t")}
        self.t = self.symbols["t"]
        self.events, self.free = declared(problem, Event), free_values(problem)
        self.discrete, free_horizon = is_discrete(problem), isinstance(problem.horizon, Free)
        self.horizon: Any = ca.SX.sym("horizon") if free_horizon else problem.horizon
        self.variables = self.symbols | ({"horizon": self.horizon} if free_horizon else {})
        self.x, self.u, self.p = map(self.vector, (self.states, self.controls, self.parameters))
        self.derivative = derivative_of(problem)
        self._group_orders = GroupOrders(problem)
        self.warnings: list[str] = list(self._group_orders.warn_of_tables())
        self._translate()
        spot_check(self)

    def repeated(self) -> "Trace":
        """The result of running the methods once more on the same symbols, unchecked."""
        twin = copy(self)
        twin._translate()
        return twin

    def _translate(self) -> None:
        self.functionals: list[Asked] = []
        self.delays: list[Delay] = []
        self.dynamics = self._dynamics()
        self.initial, self.jumps = self.by_state("initial_state"), self._jumps()
        self.running_cost = self.scalar("running_cost")
        self.path = self._state_bounds() + self._constraints("path_constraints")
        with functionals_by(self._functional):
            self.terminal_cost = self.scalar("terminal_cost")
            self.terminal = self._final_values() + self._constraints("terminal_constraints")
        self.integrals = [(a.symbol, a.expression) for a in self.asked(Functional.INTEGRAL)]
        self.history = history_of(self) if self.delays else {}
        # Whether the rates depend on the past. Later calls, as of `burden`, may add to `delays`.
        self.has_memory = bool(self.delays or self.derivative)
        check_roles(self)
        self.negative_peaks = check_peaks(self)

    def _dynamics(self) -> Any:
        if not self.discrete:
            return ca.vertcat(*self.by_state("dynamics", complete=True).values())
        if optional(self.problem, "dynamics") is not None:
            raise ModelError("next_state stands in place of dynamics and flows. Keep one of them.")
        return ca.vertcat(*self.by_state("next_state", complete=True).values()) - self.x

    def _jumps(self) -> dict[str, Any]:
        """The states just after each event."""
        example = '{"dose": {"x": v.x + 1}}'
        given = self.mapping("jumps", example)
        for event, states in given.items():
            if event not in self.events:
                raise ModelError(
                    f"jumps has the entry {event!r}, which is not an oc.Event. "
                    f"{suggest(event, self.events)}"
                )
            if not isinstance(states, Mapping):
                raise ModelError(f"jumps must give a dict for each event, as in {example}.")
        after = {
            event: self._checked_states(given.get(event, {}), f"the jump at {event}", False)
            for event in self.events
        }
        return {
            event: ca.vertcat(*(new.get(name, self.symbols[name]) for name in self.states))
            for event, new in after.items()
        }

    def _functional(self, kind: Functional, expression: Any, when: Any) -> Any:
        if kind is Functional.AT and not isinstance(when, str):
            when = self.number(when, "The time in at()")
        symbol = ca.SX.sym(f"{kind.value}_{len(self.asked(kind)) + 1}")
        what = "An integrand" if kind is Functional.INTEGRAL else f"The argument of {kind.value}()"
        self.functionals.append(Asked(kind, symbol, self.expression(expression, what), when))
        return symbol

    def asked(self, kind: Functional) -> list[Asked]:
        return [asked for asked in self.functionals if asked.kind is kind]

    def number(self, value: Any, what: str) -> float:
        """A number, or an expression of parameters that are not free, as a float."""
        fixed = {name: p.value for name, p in self.parameters.items() if name not in self.free}
        values = ca.SX(ca.DM(list(fixed.values())))
        number = ca.substitute(self.expression(value, what), self.vector(fixed), values)
        if not number.is_constant():
            raise ModelError(
                f"{what} must be a number or a fixed parameter. For a time that the solver "
                "chooses, declare an oc.Event(oc.Free(lower, upper))."
            )
        return float(number)

    def vector(self, names: Any) -> Any:
        """The named symbols as a column."""
        return ca.vertcat(ca.SX(0, 1), *(self.symbols[name] for name in names))

    def call(self, method: Callable[..., Any], what: str, **extra_symbols: Any) -> Any:
        """Call a user's function of `v`; any failure becomes a ModelError that shows its line."""

        def warn(text: str) -> None:
            if (warning := f"In {what}: {text}") not in self.warnings:
                self.warnings.append(warning)

        v = Variables({**self.symbols, "horizon": self.horizon, **extra_symbols})
        try:
            with (
                numpy_on_symbols(warn),
                delays_by(partial(recorded, self)),
                pairings_checked_by(self._group_orders.require_same),
            ):
                result = method(v)
        except Exception as error:
            raise ModelError(explain(error, what, self.problem)) from error
        if (self.delays or self.derivative) and not self._memory:
            used = "delays" if self.delays else "fractional derivatives"
            raise HasMemory(
                f"This analysis does not support {used}, which {title(self.problem)} uses."
            )
        return result

    def expression(self, value: Any, what: str) -> Any:
        """`value` as a scalar symbol, or a ModelError that names `what`."""
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, Real):
            value = float(value)
        if isinstance(value, ca.SX) and value.is_scalar(True):
            return value
        if not isinstance(value, float | ca.SX | ca.DM) or not ca.SX(value).is_scalar():
            shown = f"{value!r:.80}." + " Is a `return` missing?" * (value is None)
            if getattr(value, "shape", ()):
                shape = as_objects(value).shape
                shown = f"an array. It has shape {shape}, where () is needed: use np.sum."
            raise ModelError(f"{what} must be one number or expression, not {shown}")
        return ca.densify(ca.SX(value))

    def scalar(self, name: str) -> Any:
        """The value of an optional scalar method; zero if it is absent."""
        method = optional(self.problem, name)
        return ca.SX(0) if method is None else self.expression(self.call(method, name), name)

    def by_state(self, name: str, complete: bool = False) -> dict[str, Any]:
        """The value of a method that returns `{state: expression}`, in the order of the states."""
        return self._checked_states(self.mapping(name, '{"S": ..., "I": ...}'), name, complete)

    def _checked_states(
        self, given: Mapping[Any, Any], name: str, complete: bool
    ) -> dict[str, Any]:
        for key in given:
            if key not in self.states:
                unused = [state for state in self.states if state not in given]
                raise ModelError(
                    f"{name} gives an equation for {key!r}, which is not a state. "
                    + (suggest(key, unused) if unused else "Declare it, or remove the equation.")
                )
        missing = [state for state in self.states if state not in given]
        if complete and missing:
            raise ModelError(
                f"{name} gives no equation for {', '.join(missing)}. "
                "Add one for every state, with 0 for a state that stays constant."
            )
        return {
            state: self.expression(given[state], f"The equation for {state} in {name}")
            for state in self.states
            if state in given
        }

    def with_data(self, expression: Any) -> Any:
        """`expression` with each input replaced by the interpolation of its data at `t`."""
        if not self.inputs:
            return expression
        curves = ca.vertcat(*(_interpolant(data)(self.t) for data in self.inputs.values()))
        return ca.substitute(expression, self.vector(self.inputs), curves)

    def mapping(self, name: str, example: str) -> Mapping[Any, Any]:
        method = optional(self.problem, name)
        given = {} if method is None else self.call(method, name)
        if not isinstance(given, Mapping):
            raise ModelError(
                f"{name} must return a dict such as {example}, not {type(given).__name__}."
            )
        return given

    def _state_bounds(self) -> list[Constraint]:
        bounds = []
        for name, state in self.states.items():
            symbol = self.symbols[name]
            if state.lower is not None:
                bounds.append(Constraint(f"{name}.lower", ca.SX(state.lower), symbol, False, name))
            if state.upper is not None:
                bounds.append(Constraint(f"{name}.upper", symbol, ca.SX(state.upper), False, name))
        return bounds

    def _final_values(self) -> list[Constraint]:
        return [
            Constraint(f"{name}.final", self.symbols[name], ca.SX(state.final), True, name)
            for name, state in self.states.items()
            if state.final is not None
        ]

    def _constraints(self, method: str) -> list[Constraint]:
        constraints = []
        for name, relation in self.mapping(method, '{"cap": v.I <= 100}').items():
            what = f"Constraint {name!r} in {method}"
            if isinstance(relation, np.bool_):
                relation = bool(relation)
            relation = self.expression(relation, what)
            # CasADi folds relations such as x**2 >= 0 into a constant.
            if relation.is_one() or _compares_with_itself(relation):
                raise ModelError(
                    f"{what} is always true, so it constrains nothing. Remove it, or check its "
                    "two sides: for a state's value at the start, write oc.initial(v.name)."
                )
            if relation.is_zero():
                raise ModelError(f"{what} can never hold, so the problem is infeasible.")
            if relation.op() not in (ca.OP_LE, ca.OP_LT, ca.OP_EQ):
                raise ModelError(f"{what} must be one comparison: a <= b, a >= b or a == b.")
            left, right = relation.dep(0), relation.dep(1)
            constraints.append(Constraint(str(name), left, right, relation.op() == ca.OP_EQ))
        return constraints


def _compares_with_itself(relation: Any) -> bool:
    if relation.op() not in (ca.OP_LE, ca.OP_EQ):
        return False
    return bool(ca.is_equal(relation.dep(0), relation.dep(1), _COMPARED_DEPTH))


def _interpolant(data: Input) -> Any:
    """The data as a CasADi function of time."""
    times, values = np.array(data.times), np.array(data.values)
    if data.interpolation == "step":
        times, values = np.repeat(times, 2)[1:-1], np.repeat(values[:-1], 2)
    # A jump is a ramp far narrower than the margin that integrators keep from each mesh node.
    ramp = 4 * np.spacing(np.abs(times).max())
    for k in np.flatnonzero(np.diff(times) == 0)[::-1]:
        times[k] = times[k + 1] - ramp
    return ca.interpolant("data", "linear", [times.tolist()], values.tolist())
