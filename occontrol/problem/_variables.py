"""What a problem's methods work with: the namespace `v`, and functions of whole curves."""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from enum import Enum
from typing import Any

import numpy as np

from ._entries import as_entries, as_objects
from ._errors import ModelError, UnknownVariable, suggest


class Functional(Enum):
    """What a terminal method may ask of a curve. Each value is the public function's name."""

    INTEGRAL = "integral"
    INITIAL = "initial"
    AT = "at"
    PEAK = "peak"


# (functional, expression, time or event) -> its value, on symbols or on numbers.
Evaluator = Callable[[Functional, Any, Any], Any]
_evaluator: ContextVar[Evaluator] = ContextVar("evaluator")
# (expression, lag) -> its earlier value.
_recall: ContextVar[Callable[[Any, Any], Any]] = ContextVar("recall")


class Variables:
    """What a problem's methods are given: every declared name, the time `t` and the `horizon`.

    Each is the value at one instant: a CasADi symbol while the problem is translated, and a plain
    number while that translation is checked.
    `v["S1"]` is `v.S1`, for names that are built in a loop. A variable with groups is an
    array, and `v["S[old]"]` is one entry of it.
    """

    def __init__(self, symbols: Mapping[str, Any]) -> None:
        vars(self).update(symbols)

    def __getattr__(self, name: str) -> Any:
        raise UnknownVariable(f"v.{name} is not declared. {suggest(name, vars(self))}")

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        raise ModelError(f"v.{name} cannot be assigned. Use a local variable instead.")


def integral(integrand: Any) -> Any:
    """The integral of an expression over the horizon, for use in the terminal methods.

    Parameters
    ----------
    integrand
        An expression of `v`. A budget reads `{"doses": oc.integral(v.u * v.S) <= v.supply}`.

    Returns
    -------
    expression
        The integral from the start to the final time.
    """
    return _evaluated(Functional.INTEGRAL, integrand)


def initial(expression: Any) -> Any:
    """The value of an expression at the start, for use in the terminal methods.

    Parameters
    ----------
    expression
        Of states and parameters. A periodic stock reads `{"cycle": v.x == oc.initial(v.x)}`.

    Returns
    -------
    expression
        Its value at `start_time`, before any event there.
    """
    return _evaluated(Functional.INITIAL, expression)


def at(time: float | str, expression: Any) -> Any:
    """The value of an expression at a fixed time or at an event, for use in the terminal methods.

    Parameters
    ----------
    time : float or str
        A time within the horizon, or the name of an `Event`.
    expression
        Of states, parameters and that event's impulse controls.

    Returns
    -------
    expression
        Its value just before any jump. For an event, the sum over the event's times.
    """
    return _evaluated(Functional.AT, expression, time)


def peak(expression: Any) -> Any:
    """The largest value of an expression over the horizon, for use in the terminal methods.

    Parameters
    ----------
    expression
        Of `v`. A lower peak must be better: it can be minimised, or bounded from above.

    Returns
    -------
    expression
        Its maximum over time.
    """
    return _evaluated(Functional.PEAK, expression)


def delayed(expression: Any, lag: Any) -> Any:
    """The value of an expression at the earlier time ``v.t - lag``.

    Parameters
    ----------
    expression
        Of states, controls and time. Before the start, these follow the method `history`.
    lag : float or expression of parameters
        Zero or more. An array gives each group its own.

    Returns
    -------
    expression

    Examples
    --------
    >>> import occontrol as oc
    >>> class Feedback(oc.Problem):
    ...     horizon = 2
    ...     x = oc.State(1)
    ...
    ...     def dynamics(self, v):
    ...         return {"x": -oc.delayed(v.x, 1)}
    >>> round(float(oc.simulate(Feedback())["x"][-1]), 6)
    -0.5
    """
    recall = _recall.get(None)
    if recall is None:
        raise ModelError("delayed() belongs in the equations, the costs or the constraints.")
    values = np.frompyfunc(recall, 2, 1)(as_objects(expression), as_objects(lag))
    if isinstance(values, np.ndarray) and all(isinstance(x, float) for x in values.flat):
        return values.astype(float)
    return as_entries(values)


def _evaluated(kind: Functional, expression: Any, when: Any = None) -> Any:
    evaluate = _evaluator.get(None)
    if evaluate is None:
        raise ModelError(f"{kind.value}() belongs inside terminal_constraints or terminal_cost.")
    each = np.frompyfunc(lambda entry: evaluate(kind, entry, when), 1, 1)
    return as_entries(each(as_objects(expression)))


class _Answering:
    """Sets a context variable for a block. A replay enters one at every step, so it is brief."""

    def __init__(self, variable: ContextVar[Any], answer: Any) -> None:
        self._variable, self._answer = variable, answer

    def __enter__(self) -> None:
        self._token = self._variable.set(self._answer)

    def __exit__(self, *raised: object) -> None:
        self._variable.reset(self._token)


def functionals_by(evaluate: Evaluator) -> _Answering:
    """Within this block, `integral` and its kin are answered by `evaluate`."""
    return _Answering(_evaluator, evaluate)


def delays_by(recall: Callable[[Any, Any], Any]) -> _Answering:
    """Within this block, `delayed` is answered by `recall`, one entry at a time."""
    return _Answering(_recall, recall)
