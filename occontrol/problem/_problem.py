"""The base class of every problem: its declarations, its variants and its strategies."""

from collections.abc import Iterator, KeysView, Mapping, Sequence, ValuesView
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from occontrol.backend._console import printable

from ._by_entry import by_entry
from ._declarations import Control, Declaration, Event, Free, Parameter, State
from ._derivatives import Derivative, Kernel
from ._errors import InputError, ModelError, UnknownVariable, suggest
from ._groups import Grouped, entries_of, entry_names, grouping
from ._interface import Interface
from ._limits import check_declared_sizes
from ._members import declarations_in, helpers_in, members_of, with_value
from ._repeats import NoRepeats
from ._times import check_steps, check_within, checked_times
from ._variables import Variables

if TYPE_CHECKING:
    from ._solution import Solution

D = TypeVar("D", bound=Declaration)
P = TypeVar("P", bound="Problem")


class Problem(Interface, metaclass=NoRepeats):
    """An optimal control problem. Subclass it, declare the variables and write the equations.

    Instances are immutable. Each method below takes `v`, which holds every declared name.

    Parameters
    ----------
    **changes
        New values for parameters, initial states, inputs, times of events, `horizon` or
        `start_time`.

    Attributes
    ----------
    horizon : float or Free
        The final time.
    start_time : float
        The first time, 0 by default.
    maximize : bool
        Whether the objective is maximised.
    strategies : dict
        Named lists of the controls in use: ``{"A": ["u1", "u2"]}``.
    infected : list of str
        The infected classes, for R0. Infection flows imply them.
    derivative : Caputo, AtanganaBaleanu or CaputoFabrizio
        The fractional derivative that `dynamics` gives, if it is not the ordinary one.
    time_unit : str
        For axes and tables, as in "days".

    Examples
    --------
    >>> import occontrol as oc
    >>> class Outbreak(oc.Problem):
    ...     horizon = 60
    ...     S, I = oc.Compartment(0.99), oc.Compartment(0.01)
    ...     u = oc.Control(0, 0.6)
    ...     beta = oc.Parameter(0.5)
    ...
    ...     def flows(self, v):
    ...         return [
    ...             oc.Flow("S", "I", (1 - v.u) * v.beta * v.S * v.I, infection=True),
    ...             oc.Flow("I", None, 0.2 * v.I),
    ...         ]
    ...
    ...     def running_cost(self, v):
    ...         return v.I + 0.2 * v.u**2
    >>> oc.cross_check(Outbreak(beta=0.4)).verdict
    'agree'
    """

    horizon: float | Free
    start_time: float = 0.0
    maximize: bool = False
    strategies: Mapping[Any, Sequence[str]] = {}

    _declared: dict[str, Declaration]  # with each array's entries in its place
    _groups: dict[str, Grouped]
    # The changes as given, the latest last, for the check on plain floats. Users name their own
    # helpers with an underscore too, so this name must be one that no released class has.
    _occontrol_changes: dict[str, Any]
    _helpers: frozenset[str]
    _active: tuple[str, ...]
    _strategy: str | None

    def __init__(self, /, **changes: Any) -> None:
        members = members_of(type(self), Problem)
        vars(self).update(_declared={}, _groups={}, _helpers=helpers_in(members), _strategy=None)
        vars(self)["_occontrol_changes"] = {}
        declarations = declarations_in(type(self), members)
        check_declared_sizes(type(self).__name__, declarations)
        for name, item in declarations.items():
            if grouped := grouping(name, item):
                self._groups[name], vars(self)[name] = grouped, item
            self._declared.update(entries_of(name, item, grouped) if grouped else {name: item})
        vars(self)["_active"] = tuple(declared(self, Control))
        self._apply(changes)
        _check_has_a_state(self)
        _check_strategies(self)

    def _apply(self, changes: Mapping[str, Any]) -> None:
        times = {
            key: changes.get(key, getattr(self, key, None)) for key in ("start_time", "horizon")
        }
        new: dict[str, Declaration] = {}
        for name, value in changes.items():
            new |= {} if name in times else _redeclared(self, name, value)
        self._declare(self._declared | new, **checked_times(**times))
        if derived := initial_values(self):
            for name in derived.keys() & new.keys():
                raise ModelError(
                    f"The initial value of {name} comes from initial_state, so it cannot be set. "
                    "Change the parameters that it is made from."
                )
            states = {name: with_value(self._declared[name], x) for name, x in derived.items()}
            self._declare(self._declared | states)
        check_within(self._declared, self.start_time, self.horizon)
        derivative_of(self)  # checks the order
        if is_discrete(self):
            check_steps(self._declared, self.start_time, self.horizon)
        given = {name: x for name, x in self._occontrol_changes.items() if name not in changes}
        given |= {name: _snapshot(value) for name, value in changes.items()}
        vars(self)["_occontrol_changes"] = given

    def _declare(self, items: Mapping[str, Declaration], **settings: Any) -> None:
        items = {name: replace(item, **item._checked(name)) for name, item in items.items()}
        vars(self).update(items, _declared=items, **settings)
        for name, grouped in self._groups.items():
            if isinstance(item := getattr(self, name), State | Parameter):
                option = "value" if isinstance(item, Parameter) else "initial"
                values = {entry: getattr(items[entry], option) for entry in grouped.entries}
                vars(self)[name] = with_value(item, grouped.array(values))

    def only(self: P, *controls: str) -> P:
        """The same problem with every control but these held at its `off` value."""
        known, controls = declared(self, Control), tuple(entry_names(self._groups, controls))
        for name in controls:
            if not isinstance(name, str) or name not in known:
                raise InputError(f"{title(self)} has no control {name!r}. {suggest(name, known)}")
        variant = copy(self)
        vars(variant).update(_active=tuple(c for c in known if c in controls), _strategy=None)
        return variant

    def strategy(self: P, name: str | int) -> P:
        """The same problem with only the controls that `strategies[name]` lists."""
        known = strategies(self)
        if str(name) not in known:
            raise InputError(f"{title(self)} has no strategy {name!r}. {suggest(name, known)}")
        variant = self.only(*known[str(name)])
        vars(variant)["_strategy"] = str(name)
        return variant

    def simulate(self, controls: Mapping[str, Any] | None = None) -> "Solution":
        """Integrate the equations under given controls; see `occontrol.simulate`."""
        from occontrol.discretisation._simulate import simulate

        return simulate(self, controls)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"Problems are immutable. Make a new one: {type(self).__name__}({name}=...)."
        )

    def __delattr__(self, name: str) -> None:
        raise AttributeError("Problems are immutable.")

    def __repr__(self) -> str:
        return f"<Problem {title(self)}>"

    def __str__(self) -> str:
        from occontrol.symbolic._printing import problem_text

        return printable(problem_text(self))

    def _repr_latex_(self) -> str:
        from occontrol.symbolic._printing import problem_latex

        return problem_latex(self)


def declared(problem: Problem, kind: type[D]) -> dict[str, D]:
    """The problem's declarations of one kind, in the order written, with current values."""
    return {name: item for name, item in problem._declared.items() if isinstance(item, kind)}


def active_controls(problem: Problem) -> tuple[str, ...]:
    """The controls that the current strategy uses."""
    return problem._active


def strategies(problem: Problem) -> dict[str, tuple[str, ...]]:
    """The named strategies, with their names as text."""
    return {
        str(name): tuple(entry_names(problem._groups, controls))
        for name, controls in problem.strategies.items()
    }


def changed(problem: P, /, **changes: Any) -> P:
    """A copy with further changes, keeping its strategy."""
    variant = copy(problem)
    variant._apply(changes)
    return variant


def optional(problem: Problem, name: str) -> Any:
    """A method or setting that the class defines, or None. Methods work on single entries.

    A variable or a helper of the same name does not count.
    """
    return by_entry(problem, name, partial(_own, problem))


def _own(problem: Problem, name: str) -> Any:
    if name in problem._declared or name in problem._groups or name in problem._helpers:
        return None
    given = getattr(problem, name, None)
    return None if getattr(given, "__func__", False) is vars(Interface).get(name) else given


def free_values(problem: Problem) -> dict[str, Free]:
    """The parameters, and the states, whose value or initial value the solver chooses."""
    found = {name: getattr(item, "_free", None) for name, item in problem._declared.items()}
    return {name: free for name, free in found.items() if free is not None}


def is_discrete(problem: Problem) -> bool:
    return _own(problem, "next_state") is not None


def derivative_of(problem: Problem) -> Derivative | None:
    """The fractional derivative. None for the ordinary one, which is also that of order 1."""
    given = getattr(problem, "derivative", None)
    fractional = isinstance(given, Derivative) and given.order_among(problem._declared) < 1
    return given if fractional else None


def kernel_of(problem: Problem) -> Kernel:
    """The numbers of the integral equation that the states obey."""
    given = derivative_of(problem)
    return Kernel() if given is None else given.kernel(given.order_among(problem._declared))


def initial_values(problem: Problem) -> dict[str, float]:
    """What `initial_state` gives. In it, other states stand for their initial values."""
    if (method := optional(problem, "initial_state")) is None:
        return {}
    states, horizon = declared(problem, State), problem.horizon
    values = {name: item.value for name, item in declared(problem, Parameter).items()}
    values |= {name: state.initial for name, state in states.items()} | {"t": problem.start_time}
    values["horizon"] = (
        horizon.guess or horizon.upper or 1.0 if isinstance(horizon, Free) else horizon
    )
    try:
        values |= dict.fromkeys(method(Variables(values)), float("nan"))
        given = {name: float(x) for name, x in method(Variables(values)).items()}
    except UnknownVariable as error:
        raise ModelError(f"initial_state may use parameters and initial values. {error}") from None
    except (AttributeError, TypeError, ValueError, ArithmeticError) as error:
        raise ModelError(
            f'initial_state must return a dict of numbers, such as {{"S": v.N - 1}}: {error}'
        ) from error
    for name in given.keys() - states.keys():
        raise ModelError(f"initial_state sets {name!r}, which is no state. {suggest(name, states)}")
    for name in (name for name, x in given.items() if not np.isfinite(x)):
        raise ModelError(
            f"initial_state gives no finite value for {name}. It may not use a state that it sets."
        )
    return given


def title(problem: Problem) -> str:
    """The class name, with the strategy if one is chosen."""
    name = type(problem).__name__
    if problem._strategy is not None:
        return f"{name}, strategy {problem._strategy}"
    if len(problem._active) < len(declared(problem, Control)):
        return (
            f"{name}, {'only ' + ', '.join(problem._active) if problem._active else 'no control'}"
        )
    return name


def as_problem(problem: Any) -> Problem:
    """The argument of a public function as an instance; a class is instantiated."""
    if isinstance(problem, type) and issubclass(problem, Problem):
        return problem()
    if not isinstance(problem, Problem):
        hint = f" Use occontrol.load({problem!r})." if isinstance(problem, str) else ""
        raise InputError(f"Expected an occontrol.Problem, not {type(problem).__name__}.{hint}")
    return problem


def _redeclared(problem: Problem, name: str, value: Any) -> dict[str, Declaration]:
    grouped = problem._groups.get(name)
    item = getattr(problem, name) if grouped else problem._declared.get(name)
    if item is None:
        known = [*problem._groups, *problem._declared, "horizon", "start_time"]
        raise ModelError(
            f"{type(problem).__name__} has no parameter or state {name!r}. {suggest(name, known)}"
        )
    if isinstance(value, type(item)):
        if grouping(name, value) not in (None, grouped):
            raise ModelError(f"The groups of {name} cannot be changed. Write another class.")
        return entries_of(name, value, grouped) if grouped else {name: value}
    if isinstance(item, Parameter | State | Event):
        values = grouped.spread(value, f"The new value of {name}") if grouped else [value]
        pairs = zip(grouped.entries if grouped else [name], values, strict=True)
        return {entry: with_value(problem._declared[entry], x) for entry, x in pairs}
    kind = type(item).__name__
    message = f"{name} is not a number to set. Replace it whole: {name}=oc.{kind}(...)."
    if isinstance(item, Control):
        message += " For R0 and the like at a constant rate, give it a `baseline` in the class."
    raise ModelError(message)


def _snapshot(value: Any) -> Any:
    """A copy that later edits of the user's arrays cannot reach, and that can be pickled."""
    if isinstance(value, Declaration):
        return replace(value, **{key: _snapshot(item) for key, item in vars(value).items()})
    if isinstance(value, Iterator | KeysView | ValuesView):  # times, which have been read already
        return tuple(value)
    return deepcopy(dict(value) if isinstance(value, Mapping) else value)


def _check_has_a_state(problem: Problem) -> None:
    if not declared(problem, State):
        raise ModelError(f"{title(problem)} declares no state. Add one: `x = oc.State(1.0)`.")


def _check_strategies(problem: Problem) -> None:
    example = 'as in strategies = {"A": ["u1", "u2"]}'
    if not isinstance(problem.strategies, Mapping):
        raise ModelError(f"strategies must map each name to a list of controls, {example}.")
    known = declared(problem, Control)
    for name, controls in problem.strategies.items():
        if not isinstance(controls, list | tuple | set | frozenset):
            raise ModelError(f"Strategy {name!r} must be a list of controls, {example}.")
        for control in entry_names(problem._groups, controls):
            if control not in known:
                raise ModelError(
                    f"Strategy {name!r} lists {control!r}, which is not a control. "
                    f"{suggest(control, known)}"
                )
