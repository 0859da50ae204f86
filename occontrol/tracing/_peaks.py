"""Whether a peak can be solved as an upper bound.

`oc.peak(e)` becomes a constant c with the path constraint e <= c. That is a relaxation, and it is
exact only if the optimum has c = max e, or would be no worse with it. A class in which a higher
peak is plainly better is refused when it is traced. Since that depends on the values that the
peak takes, each optimum is tested as well, in `solving/_minimum.py`.
"""

from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._errors import ModelError
from occontrol.problem._variables import Functional

if TYPE_CHECKING:
    from ._trace import Asked, Trace

_SAMPLES = 64  # Points at which the terminal methods' slopes are sampled.
_DECADES = 6  # Each variable is sampled over this many decades on either side of 1.
_GENERIC = 0.618  # An irregular share of a range, at which no term vanishes by accident.
REMEDY = 'To reach a level, declare when = oc.Event(oc.Free()) and use oc.at("when", ...).'


def check_peaks(trace: "Trace") -> set[str]:
    """Refuse peaks of which a higher one can be better, for either sign that they may have.

    Returns the names of those for which lower is better only while they are negative, as in
    log(-peak(-x)). Their bounds must stay below zero.
    """
    peaks = trace.asked(Functional.PEAK)
    if not peaks or (if_positive := _lower_is_better(trace, set())):
        return set()
    negative = {peak.symbol.name() for peak in peaks if _starts_negative(trace, peak)}
    as_at_start = _lower_is_better(trace, negative)
    if as_at_start:
        return negative
    if False in (if_positive, as_at_start):
        raise ModelError(
            "peak() can be minimised, or bounded from above, but here a higher peak can be better "
            f"or required. Check its sign. {REMEDY}"
        )
    return set()


def _starts_negative(trace: "Trace", peak: "Asked") -> bool:
    """Whether a peak's argument is negative at the initial state, under some admissible control."""
    values = {"t": trace.problem.start_time}
    values |= {name: state.initial or _GENERIC for name, state in trace.states.items()}
    values |= {name: parameter.value for name, parameter in trace.parameters.items()}
    for name, control in trace.controls.items():
        upper = 1.0 if control.upper is None else control.upper
        lower = min(0.0, upper - 1) if control.lower is None else control.lower
        values[name] = max(lower, lower + _GENERIC * (upper - lower))
    argument = trace.with_data(peak.expression)
    symbols = ca.symvar(argument)
    function = ca.Function("argument", [ca.vertcat(ca.SX(0, 1), *symbols)], [argument])
    value = function(np.array([values.get(symbol.name(), 1.0) for symbol in symbols]))
    return float(value) < 0


def _lower_is_better(trace: "Trace", negative: set[str]) -> bool | None:
    """Whether no sample has a cost or a constraint that a higher peak eases.

    Variables are positive, but for the `negative` ones. None if some row is nowhere defined.
    """
    sense = -1 if trace.problem.maximize else 1
    rows = [sense * trace.terminal_cost, *(c.excess for c in trace.terminal)]
    rows += [-c.excess for c in trace.terminal if c.equality]
    peaks = ca.vertcat(*(peak.symbol for peak in trace.asked(Functional.PEAK)))
    column = trace.with_data(ca.vertcat(*(row for row in rows if ca.depends_on(row, peaks))))
    if not column.numel():
        return True
    values, slopes = _sample(trace, negative, column, ca.jacobian(column, peaks))
    defined = np.isfinite(values)
    if (defined & (slopes < 0)).any():
        return False
    return True if defined.any(axis=1).all() else None


def _sample(trace: "Trace", negative: set[str], *matrices: Any) -> list[Array]:
    """Each matrix at random points, with shape (rows, samples, columns)."""
    symbols = ca.symvar(ca.horzcat(*matrices))
    random = np.random.default_rng(0)
    points = 10 ** random.uniform(-_DECADES, _DECADES, (len(symbols), _SAMPLES))
    for row, symbol in zip(points, symbols, strict=True):
        if symbol.name() in trace.parameters:
            row[:] = trace.parameters[symbol.name()].value
        elif symbol.name() in negative:
            row *= -1
    function = ca.Function("sampled", [ca.vertcat(*symbols)], list(matrices))
    sampled = function.map(_SAMPLES)(points)
    return [matrix.full().reshape(matrix.size1(), _SAMPLES, -1) for matrix in sampled]
