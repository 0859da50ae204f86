"""The model without optimal control, which R0, equilibria and bifurcations belong to.

It is `uncontrolled_dynamics` if the problem has one, with each control constant at its baseline.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._applicability import UnsuitedModel
from occontrol.problem._declarations import Compartment, Control, Parameter, State
from occontrol.problem._errors import InputError, ModelError, suggest
from occontrol.problem._groups import entry_names
from occontrol.problem._labels import columns_in_order, is_labelled
from occontrol.problem._problem import Problem, declared, free_values, optional
from occontrol.tracing._features import Feature, require_supported
from occontrol.tracing._trace import Trace

from ._batches import all_finite, batched, growth_sign

# These concern only the costs and the choice of controls, not the model without optimal control.
OF_THE_POLICY = (
    *(Feature.INITIAL, Feature.AT, Feature.PEAK),
    *(Feature.RATE, Feature.DURING, Feature.LEVELS),
)
WITHOUT_MEMORY = (
    *OF_THE_POLICY,
    *(Feature.FREE_PARAMETER, Feature.FREE_INITIAL, Feature.INITIAL_STATE, Feature.HORIZON),
    *(Feature.EVENT, Feature.FREE_EVENT, Feature.DISCRETE),
)
MEMORY = (Feature.DELAY, Feature.FRACTIONAL)


def constants(problem: Problem) -> dict[str, float]:
    """The value of each parameter, then the constant rate of each control."""
    values = {name: item.value for name, item in declared(problem, Parameter).items()}
    for name, control in declared(problem, Control).items():
        values[name] = control.off if control.baseline is None else control.baseline
    return values


def parameter_names(problem: Problem) -> list[str]:
    """The fixed parameters, and the controls that count as such because they have a baseline."""
    controls, free = declared(problem, Control), free_values(problem)
    rates = [name for name, c in controls.items() if c.baseline is not None and c.at is None]
    return [*(name for name in declared(problem, Parameter) if name not in free), *rates]


def state_names(problem: Problem) -> list[str]:
    """The arrays of states, and then every single state."""
    states = declared(problem, State)
    return [*(name for name, g in problem._groups.items() if g.entries[0] in states), *states]


def check_constant(problem: Problem, name: Any) -> None:
    """Refuse a name that is neither a single parameter nor a single control."""
    known = constants(problem)
    if (entry := entry_names(problem._groups, [name])[0]) != name and entry in known:
        raise InputError(f"{name} has groups. Name one of its entries, such as {entry}.")
    if not isinstance(name, str) or name not in known:
        raise InputError(f"There is no parameter or control {name!r}. {suggest(name, known)}")


def for_each_entry(problem: Problem, given: Mapping[Any, Any]) -> dict[Any, Any]:
    """What is given for an array applies to each entry that is not given by itself."""
    return {
        entry: given.get(entry, item)
        for name, item in given.items()
        for entry in entry_names(problem._groups, [name])
    }


def by_entry(problem: Problem, data: Any) -> Any:
    """Data in a dict, with each array of the shape (times, groups) as a column for each entry."""
    if type(data) is not dict:
        return data
    columns: dict[Any, Any] = {}
    for name, values in data.items():
        group = problem._groups.get(name)
        if group and is_labelled(values) and values.ndim == 2 and len(group.axes) == 1:
            values = columns_in_order(values, group.axes[0], f"The data of {name}", InputError)
        if group and np.asarray(values, dtype=object).shape[1:] == group.shape:
            columns |= zip(group.entries, np.reshape(values, (len(values), -1)).T, strict=True)
        else:
            columns[name] = values
    return columns


def infected_states(trace: Trace) -> list[str]:
    """The problem's `infected`, checked."""
    names = optional(trace.problem, "infected")
    example = 'as in `infected = ["E", "I"]`'
    if names is None:
        raise UnsuitedModel(
            f"{type(trace.problem).__name__} does not say which compartments carry the infection. "
            f"List them in the class, {example}."
        )
    if not isinstance(names, list | tuple) or not names:
        raise ModelError(f"infected must list the names of states, {example}, not {names!r:.60}.")
    for name in names:
        if not isinstance(name, str) or name not in trace.states:
            raise ModelError(
                f"infected lists {name!r}, which is not the name of a state. "
                + suggest(name, trace.states)
            )
        if names.count(name) > 1:
            raise ModelError(f"infected lists {name} twice. Remove one.")
    return list(names)


def column(expressions: Iterable[Any]) -> Any:
    """Expressions as a column, which may be empty."""
    return ca.vertcat(ca.SX(0, 1), *expressions)


def symbols_in(expression: Any) -> set[str]:
    """The names of the symbols that an expression uses."""
    return {symbol.name() for symbol in ca.symvar(expression)}


def rates_of(trace: Trace) -> tuple[str, dict[str, Any]]:
    """The method that states the model, and each state's rate, or its change over a step."""
    if optional(trace.problem, "uncontrolled_dynamics") is not None:
        if trace.discrete:
            raise UnsuitedModel(
                "uncontrolled_dynamics is not supported in discrete time. Remove it, and give "
                "the controls a baseline= in its place."
            )
        return "uncontrolled_dynamics", trace.by_state("uncontrolled_dynamics", complete=True)
    rates = dict(zip(trace.states, ca.vertsplit(trace.dynamics), strict=True))
    for name, change in rates.items() if trace.discrete else ():
        # A running total appears in its own next value, but not in its change.
        if ca.jacobian(change, trace.symbols[name]).is_zero():
            rates[name] = ca.substitute(change, trace.symbols[name], 0)
    return "next_state" if trace.discrete else "dynamics", rates


def at_baselines(trace: Trace, expression: Any, varied: Collection[str] = ()) -> Any:
    """With the controls that are not `varied` at their constant values, so that terms drop out."""
    names, values = (
        [name for name in trace.controls if name not in varied],
        constants(trace.problem),
    )
    return ca.substitute(expression, trace.vector(names), column(ca.SX(values[n]) for n in names))


def jumping_events(trace: Trace, varied: Collection[str] = ()) -> set[str]:
    """The events that move a state in the model without optimal control."""
    return {
        event
        for event, after in trace.jumps.items()
        if not (at_baselines(trace, after, varied) - trace.x).is_zero()
    }


class Baseline:
    """The equations dx/dt = f(x, p), where p holds the parameters and the constant controls.

    States that no equation uses, such as cumulative deaths, need never settle. They are left out
    of x and listed in `counters`. In discrete time, f is the change over a step. With `memory`,
    delays and a fractional order are accepted: f then has their equilibria, but not their dynamics.
    """

    def __init__(self, problem: Problem, memory: bool = False) -> None:
        self.problem, self.trace = problem, Trace(problem, memory)
        trace = self.trace
        self.method, rates = rates_of(trace)
        self.rates = {name: self.steady(rate) for name, rate in rates.items()}
        self.require_constant(column(self.rates.values()))
        self.infected = [] if optional(problem, "infected") is None else infected_states(trace)
        self.names = self._coupled_states()
        self.counters = [name for name in trace.states if name not in self.names]
        self.constants = constants(problem)
        self.values = np.array(list(self.constants.values()), dtype=float)
        self.x, self.p = trace.vector(self.names), trace.vector(self.constants)
        self.f = column(self.rates[name] for name in self.names)
        self.with_delays = column(rates[name] for name in self.names)
        self.require_autonomous(self.f, self.method)
        self.initial = np.array([trace.states[name].initial for name in self.names], dtype=float)
        self.start = self._start()
        self.size = float(np.abs(self.initial).sum()) or 1.0
        self.is_infected = np.array([name in self.infected for name in self.names], dtype=bool)
        self.positive = np.array([self._counts_something(name) for name in self.names], dtype=bool)
        self.evaluate = batched([self.x, self.p], [self.f, ca.jacobian(self.f, self.x)])

    def steady(self, expression: Any) -> Any:
        """With each delayed value at its present one, as at an equilibrium."""
        for delay in reversed(self.trace.delays):
            expression = ca.substitute(expression, delay.symbol, delay.expression)
        return expression

    def require_constant(self, expression: Any) -> None:
        """Refuse the features under which an expression, or the states, have no fixed law."""
        trace, used = self.trace, symbols_in(expression)
        supported = [*OF_THE_POLICY, Feature.INITIAL_STATE, Feature.DISCRETE, Feature.FREE_INITIAL]
        supported += [*MEMORY, *[Feature.HORIZON] * ("horizon" not in used)]
        free = sorted(used & trace.free.keys() & trace.parameters.keys())
        supported += [Feature.FREE_PARAMETER] * (not free)
        if not (jumping_events(trace) or used & trace.events.keys()):
            supported += [Feature.EVENT, Feature.FREE_EVENT]
        remedy = f"Give {', '.join(free)} a fixed value." if free else ""
        require_supported(trace, "The theory of R0 and equilibria", *supported, remedy=remedy)

    def check_varied(self, names: Iterable[str]) -> None:
        """Refuse an impulse control, whose jumps these equations leave out."""
        for name in names:
            if name in self.trace.controls and self.trace.controls[name].at:
                raise UnsuitedModel(
                    f"The theory of R0 and equilibria does not support events, at which {name} "
                    "acts. Vary another parameter, or use an outcome such as the burden."
                )

    def _start(self) -> Any:
        """The initial state as an expression of p, and of the initial values that are free."""
        trace = self.trace
        fixed = [name for name in trace.states if name not in trace.free]
        values = [*(trace.states[name].initial for name in fixed), self.problem.start_time]
        stated = column(trace.initial.get(name, trace.symbols[name]) for name in self.names)
        return ca.substitute(stated, trace.vector([*fixed, "t"]), column(map(ca.SX, values)))

    def totals(self, laws: Array) -> Any:
        """The initial value of each conserved total, as an expression of p."""
        totals = ca.mtimes(ca.DM(laws), self.start)
        # A free value that one class gains and another loses leaves the total as it is.
        for name in sorted(symbols_in(totals) & {*self.trace.free, "horizon"}):
            symbol = self.trace.variables[name]
            if not ca.jacobian(totals, symbol).is_zero():
                kind = "free initial values" if name in self.trace.states else "free parameters"
                raise UnsuitedModel(
                    f"The theory of R0 and equilibria does not support {kind} that decide a "
                    f"conserved total. Give {name} a fixed value."
                )
            totals = ca.substitute(totals, symbol, 0)
        return totals

    def growth(self, eigenvalues: Array) -> Array:
        """Whether disturbances grow (1), decay (-1) or neither, for each row of f's eigenvalues."""
        return growth_sign(eigenvalues, self.trace.discrete)

    def _coupled_states(self) -> list[str]:
        uses = {name: symbols_in(rate) for name, rate in self.rates.items()}
        names = list(self.rates)
        while True:
            used = set(self.infected).union(*(uses[name] for name in names))
            if used.issuperset(names):
                return names
            names = [name for name in names if name in used]

    def _counts_something(self, name: str) -> bool:
        state = self.trace.states[name]
        bounded = state.lower is not None and state.lower >= 0
        return isinstance(state, Compartment) or bounded or name in self.infected

    def require_autonomous(self, expression: Any, method: str) -> None:
        """Refuse an expression that changes with time."""
        if timed := sorted(symbols_in(expression) & {"t", *self.trace.inputs}):
            raise UnsuitedModel(
                f"{method} depends on time through v.{timed[0]}, but R0 and equilibria need "
                "constant rates. Write the rate as a Parameter, in a subclass or in "
                "`uncontrolled_dynamics(self, v)`, or use effective_reproduction."
            )

    def conserved(self, varied: Iterable[str]) -> Array:
        """Rows L for which L @ x never changes, whatever the values of the `varied` constants."""
        random, count = np.random.default_rng(0), 2 * len(self.names) + 20
        x = self.size / len(self.names) * random.uniform(0.1, 1, (count, len(self.names)))
        moves = np.isin(list(self.constants), list(varied))
        shifted = np.where(self.values == 0, 0.1, self.values)
        p = np.where(moves, shifted * random.uniform(0.5, 1, (count, len(moves))), self.values)
        # The past varies by itself, since a total that people leave for a lag is not conserved.
        past = column(delay.symbol for delay in self.trace.delays)
        earlier = self.size * random.uniform(0.1, 1, (count, past.numel()))
        written = batched([ca.vertcat(self.x, past), self.p], [self.with_delays])
        rates = written(np.hstack([x, earlier]), p)[0][..., 0]
        rates = rates[all_finite(rates)]
        if len(rates) <= len(self.names):
            return np.empty((0, len(self.names)))
        sizes = np.linalg.norm(rates, axis=0)
        sizes[sizes == 0] = 1
        _, singular, directions = np.linalg.svd(rates / sizes)
        return _echelon(directions[singular < 1e-13] / sizes)

    def named(self, x: Array) -> dict[str, float]:
        """A state by name."""
        return dict(zip(self.names, map(float, x), strict=True))


def _echelon(laws: Array) -> Array:
    """The same laws as plain sums, such as one for the hosts and one for the vectors."""
    laws = laws.copy()
    for row in range(len(laws)):
        pivot = np.abs(laws[row]).argmax()
        laws[row] /= laws[row, pivot]
        others = np.arange(len(laws)) != row
        laws[others] -= np.outer(laws[others, pivot], laws[row])
    return np.where(np.abs(laws - laws.round()) < 1e-7, laws.round(), laws)
