"""The canonical problem with memory: delays, or a fractional derivative.

    minimise  Φ(z) + ∫ L(y, t) dt  over the controls u(t),
    where     x = x0 + a f(y, t) + b Iᵅ f(y, t),  g(y, t) <= 0  and  h(z) <= 0, some as equalities.

y is x(t), u(t) and single states and controls at t - lag. z is x at the end and at the times of
`at`. Integrals are further states, which obey ordinary equations.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array, dense_function, over
from occontrol.problem._applicability import HasMemory, UnsuitedModel
from occontrol.problem._declarations import Control, Free
from occontrol.problem._errors import ModelError
from occontrol.problem._limits import check_period_count
from occontrol.problem._problem import Problem, active_controls, kernel_of, optional, title
from occontrol.problem._variables import Functional

from ._breakpoints import switching_times
from ._delays import Lagged
from ._features import Feature, require_supported
from ._kinks import jump_conditions, rounded
from ._system import System, inner_times
from ._trace import Trace

_SUPPORTED = (Feature.INITIAL_STATE, Feature.INITIAL, Feature.AT, Feature.DURING)


class Smooth:
    """A vector function of (y, t), with the nonzeros of its first two derivatives in y."""

    def __init__(self, y: Any, t: Any, outputs: Any) -> None:
        self.values = dense_function("values", [y, t], [outputs])
        self.width, self.height = y.numel(), outputs.numel()
        self._y, self._t, self._outputs = y, t, outputs
        self.pattern = np.zeros((self.height, self.width), dtype=bool)
        self.pattern[ca.jacobian_sparsity(outputs, y).get_triplet()] = True

    @cached_property
    def jacobian(self) -> tuple[Any, Array]:
        """(y, t) -> the nonzeros; and their rows and columns."""
        return _by_nonzeros([self._y, self._t], ca.jacobian(self._outputs, self._y))

    @cached_property
    def hessian(self) -> tuple[Any, Array]:
        """Likewise of (y, t, weights), for the weighted sum of the outputs."""
        weights = ca.SX.sym("weights", self.height)
        matrix = ca.hessian(ca.dot(weights, self._outputs), self._y)[0]
        return _by_nonzeros([self._y, self._t, weights], matrix)


def _by_nonzeros(inputs: list[Any], matrix: Any) -> tuple[Any, Array]:
    if not matrix.nnz():  # an empty output has no shape to map over
        matrix[0, 0] = ca.SX(0)
    function = dense_function("nonzeros", inputs, [ca.vertcat(*matrix.nonzeros())])
    return function, np.array(matrix.sparsity().get_triplet(), dtype=int)


class MemorySystem:
    """`point` gives (f, L, g) and `end` gives (Φ, h), in the minimising sense.

    Every declared control is in u. One that the strategy leaves out has equal bounds. If they are
    `given`, as in a simulation, none has bounds or periods.
    `lagged` has the place in (x, u) and the lag, as a share of the horizon, of the rest of y.
    """

    def __init__(self, problem: Problem, given: bool = False) -> None:
        self.problem, self.title, self.t0 = problem, title(problem), problem.start_time
        self.trace = trace = Trace(problem, memory=True)
        _check_supported(trace)
        self.sign, self.span = -1.0 if problem.maximize else 1.0, trace.horizon - self.t0
        self.kernel, self.fractional = kernel_of(problem), trace.derivative is not None
        self.state_names = list(trace.states)
        initial = [state.initial for state in trace.states.values()]
        self.x0 = np.array(initial + [0.0] * len(trace.integrals))
        self.n, self.m = len(self.x0), len(trace.controls)
        self.ng, self.nh = len(trace.path), len(trace.terminal)
        self.path_equality, self.end_equality = (
            np.array([c.equality for c in rows], dtype=bool)
            for rows in (trace.path, trace.terminal)
        )
        self._take_controls(given)
        x = ca.vertcat(trace.x, *(symbol for symbol, _ in trace.integrals))
        self._take_equations(x)
        self._take_end(x)

    def _take_controls(self, given: bool) -> None:
        controls, active = self.trace.controls, active_controls(self.problem)
        if given:
            controls = {n: Control(off=c.off, during=c.during) for n, c in controls.items()}
            active = tuple(controls)
        bounds = [_bounds(c) if name in active else (c.off, c.off) for name, c in controls.items()]
        self.lower, self.upper = np.array(bounds, dtype=float).reshape(-1, 2).T
        self.off = np.array([control.off for control in controls.values()], dtype=float)
        self.rest, self.chosen = np.clip(self.off, self.lower, self.upper), self.lower < self.upper
        self.control_names = [name for name, own in zip(controls, self.chosen, strict=True) if own]
        # The scaled times at which each control may change, or None; and between which it acts.
        self.holds = [self._hold_times(name, control) for name, control in controls.items()]
        self.held = np.array([times is not None for times in self.holds], dtype=bool)
        self._middle = np.nan_to_num([self.lower, self.upper], posinf=0, neginf=0).mean(axis=0)
        self._damping = np.zeros(self.m)
        self.windows = [self.scaled(c.during or (-np.inf, np.inf)) for c in controls.values()]

    def _hold_times(self, name: str, control: Control) -> Array | None:
        if isinstance(control.hold, float):
            check_period_count(name, self.span, control.hold)
            return inner_times(np.arange(0, self.span, control.hold) / self.span)
        return None if control.hold is None else inner_times(self.scaled(control.hold))

    def _take_equations(self, x: Any) -> None:
        trace, lagged = self.trace, Lagged(self.trace)
        rates = [trace.dynamics, *(integrand for _, integrand in trace.integrals)]
        rows = ca.vertcat(*rates, self.sign * trace.running_cost, *(c.excess for c in trace.path))
        outputs = self._with_numbers(lagged(rows))
        y = ca.vertcat(x, trace.u, *lagged.symbols.values())
        self.point = self.exact = Smooth(y, trace.t, outputs)
        names = [*trace.states, *[""] * len(trace.integrals), *trace.controls]
        self.lagged = [(names.index(name), lag / self.span) for name, lag in lagged.symbols]
        # Which of (x, u) each entry of y is a value of.
        self.sources = np.array([*range(len(names)), *(place for place, _ in self.lagged)])
        history = [lagged(trace.history[name], lag) for name, lag in lagged.symbols]
        before = self._with_numbers(ca.vertcat(ca.SX(0, 1), *history))
        self.history = dense_function("history", [trace.t], [before])
        self.thresholds = dense_function("jumps", [y, trace.t], [jump_conditions(outputs, y)])
        steered = self.sources >= self.n
        x, u = (y[np.flatnonzero(which).tolist(), 0] for which in (~steered, steered))
        *self._rounded, arguments = y, *rounded(outputs, x, u)
        self.corners = dense_function("corners", [y, trace.t], [arguments])
        self._take_times(ca.vertcat(outputs, before))

    def _take_times(self, expressions: Any) -> None:
        """`breakpoints` are the scaled times at which something given may jump."""
        s, nothing = ca.SX.sym("s"), ca.SX.sym("p")
        timed = ca.substitute(expressions, self.trace.t, self.time(s))
        found = [switching_times(timed, s, nothing, np.zeros(1)), *self.windows]
        found += [times for times in self.holds if times is not None]
        knots = [np.empty(0)]
        for data in self.trace.inputs.values():
            times = self.scaled(data.times)
            found.append(times if data.interpolation == "step" else times[1:][np.diff(times) == 0])
            knots.append(times)
        self.breakpoints = inner_times(np.concatenate(found))
        self.knots = inner_times(np.concatenate(knots))

    def _take_end(self, x: Any) -> None:
        trace = self.trace
        samples = [*trace.asked(Functional.INITIAL), *trace.asked(Functional.AT)]
        times = sorted({asked.when for asked in samples} - {None, self.t0, trace.horizon})
        states = {time: ca.SX.sym("x", self.n) for time in times} | {trace.horizon: x}
        self.sampled = self.scaled(list(states))
        rows = ca.vertcat(self.sign * trace.terminal_cost, *(c.excess for c in trace.terminal))
        rows = ca.substitute(trace.with_data(rows), trace.t, ca.SX(trace.horizon))
        for asked in samples:
            time = self.t0 if asked.when is None else asked.when
            there = ca.vertcat(states.get(time, ca.SX(ca.DM(self.x0))), time)
            value = ca.substitute(trace.with_data(asked.expression), ca.vertcat(x, trace.t), there)
            rows = ca.substitute(rows, asked.symbol, value)
        self.end = Smooth(ca.vertcat(*states.values()), trace.t, self._with_numbers(rows))

    def _with_numbers(self, expressions: Any) -> Any:
        values = ca.DM([parameter.value for parameter in self.trace.parameters.values()])
        return ca.substitute(expressions, self.trace.p, ca.SX(values))

    def soften(self, share: float, corner_sizes: Array, damping: Array) -> None:
        """Make `point` easier to optimise than `exact`.

        Each corner of abs, max and min is rounded over this share of its argument's size, and each
        control pays `damping` times its squared distance from the middle of its range.
        """
        (y, outputs, symbols), widths = self._rounded, share * corner_sizes
        numbers = ca.DM(np.column_stack([widths, widths * np.log(10 / share)]).ravel())
        outputs = ca.substitute(outputs, symbols, ca.SX(numbers)) if widths.size else ca.SX(outputs)
        for j in np.flatnonzero(damping).tolist():
            outputs[self.n] += damping[j] * (y[self.n + j] - self._middle[j]) ** 2
        self.point, self._damping = Smooth(y, self.trace.t, outputs), damping

    def damping_cost(self, u: Array) -> Array:
        """What `soften` has added to L."""
        return (u - self._middle) ** 2 @ self._damping

    @cached_property
    def linear(self) -> Array:
        """The controls that may change at any time, and in which nothing is curved."""
        rows, columns = self.exact.hessian[1]
        curved = np.isin(self.n + np.arange(self.m), self.sources[rows[rows == columns]])
        return self.chosen & ~(curved | self.held)

    def time(self, s: Any) -> Any:
        return self.t0 + self.span * s

    def scaled(self, t: Any) -> Array:
        return (np.asarray(t, dtype=float) - self.t0) / self.span

    def first_arguments(self, u: Array) -> Array:
        """y at the start, under these controls."""
        return np.concatenate([self.x0, u, self.history(self.t0).full().ravel()])

    def outputs(self, y: Array, s: Array) -> Array:
        """(f, L, g) at many points."""
        return over(self.point.values, y, self.time(s)[..., None])[0]


def system_for(problem: Problem, **options: Any) -> System | MemorySystem:
    """The canonical problem of whichever kind it is. `options` are those of System."""
    try:
        return System(problem, **options)
    except HasMemory:
        return MemorySystem(problem)


def _bounds(control: Control) -> tuple[float, float]:
    lower, upper = control.lower, control.upper
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _check_supported(trace: Trace) -> None:
    own = Feature.FRACTIONAL if trace.derivative else Feature.DELAY
    what = f"A problem with {own.value}"
    if isinstance(trace.problem.horizon, Free):
        raise UnsuitedModel(
            f"{what} does not support a free horizon, which {title(trace.problem)} has. Fix the "
            "horizon, and scan it to compare several."
        )
    require_supported(trace, what, own, *_SUPPORTED)
    if trace.derivative and optional(trace.problem, "history") is not None:
        trace.warnings.append(
            "history is not used: a fractional derivative remembers only what follows the start."
        )
    known = {*trace.symbols, *(delay.symbol.name() for delay in trace.delays)}
    known |= {asked.symbol.name() for asked in trace.functionals}
    used = ca.symvar(ca.vertcat(trace.dynamics, trace.running_cost, trace.terminal_cost))
    if any(symbol.name() not in known for symbol in used):
        raise ModelError(
            "The equations use a symbol that does not come from v. Declare it as a Parameter, "
            "State or Control."
        )
