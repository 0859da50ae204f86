"""The canonical problem: the one form that every method, residual and integrator works on.

    minimise  Φ(x(1), c) + ∫ L(x, u, c, s) ds  over the controls u(s) and the constants c,
    where     dx/ds = f(x, u, c, s) in each flow, x⁺ = x⁻ + Δ(x⁻, u, c) across each map,
              x(0) = x0,  g(x, u, c, s) <= 0  and  h(x(1), c) <= 0, some of them as equalities.

Integrals are further states. Controls that are off are numbers. The constants follow the controls
in one vector, since a constant is a control that is held over the whole horizon.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array, call, over
from occontrol.problem._declarations import Free
from occontrol.problem._problem import Problem, active_controls, title

from ._breakpoints import switching_times
from ._equations import equations_of
from ._rewriting import Rewriting
from ._schedule import NO_PLAN, Plan
from ._ties import Ties
from ._trace import Trace

T = TypeVar("T")

# Equations are evaluated this fraction of an interval inside its ends, so that a jump in time at
# a mesh node is seen from the correct side.
MARGIN = 1e-9
# An interior-point method leaves a phase that should vanish about this much of its length.
_VANISHED = 1e-5


class StateBound(NamedTuple):
    """A path constraint that is a plain bound on one state."""

    row: int
    state: int
    side: float  # 1 for an upper bound, -1 for a lower one
    value: float


class System:
    """The functions `rhs`, `path` and `end`, with the numbers that go with them.

    With `free`, those controls are left to be given, with no limit on their rates; by default
    they are the strategy's. `tied` merges controls that a constraint ties together. `order` picks
    one of the `order_count` orders in which free times can fall. A `plan` fixes some controls.
    """

    def __init__(
        self,
        problem: Problem,
        free: tuple[str, ...] | None = None,
        smooth: bool = False,
        tied: bool = False,
        order: int = 0,
        plan: Plan = NO_PLAN,
    ) -> None:
        self.problem, self.title, self.t0 = problem, title(problem), problem.start_time
        self.trace = trace = Trace(problem)
        self.sign = -1.0 if problem.maximize else 1.0
        self._options: dict[str, Any] = {"free": free, "tied": tied, "order": order, "plan": plan}
        self.held_at = _constant_controls(problem, trace) if free is None else {}
        self.held_at |= dict.fromkeys(plan.values, np.nan)
        ties = Ties(trace, [name for name in trace.controls if tied and name not in self.held_at])
        self.held_at |= dict.fromkeys(ties.followers, 0.0)
        self.form = form = Rewriting(trace, self.held_at, ties, free is None, order, plan)
        self.order_count, self.timeline = form.order_count, form.schedule.timeline
        self._take_unknowns(form)
        self._take_states(form)
        self._take_equations(form, smooth)
        self._take_times(form)

    def _take_unknowns(self, form: Rewriting) -> None:
        unknowns = [*form.controls, *form.constants]
        self.m, self.unknown_names = len(unknowns), [one.name for one in unknowns]
        self.controls, self.constants = slice(len(form.controls)), slice(len(form.controls), self.m)
        self.control_names = self.unknown_names[self.controls]
        self.lower, self.upper, self.rest, self.guesses = (
            np.array([getattr(one, field) for one in unknowns], dtype=float)
            for field in ("lower", "upper", "rest", "guess")
        )
        # A free horizon's duration is the last constant.
        self.free_horizon = isinstance(self.problem.horizon, Free)
        self.free_time = self.free_horizon or bool(form.schedule.shares)
        # Whether its unknowns are other than the user's controls and horizon, or it has phases.
        extra = len(form.constants) > self.free_horizon or len(self.timeline.maps) > 1
        self.rewritten = extra or bool(form.limited) or self.trace.discrete
        # Each path constraint e <= c that stands for a peak, with its constant.
        self.peaks = [(row, self.unknown_names.index(peak.name)) for row, peak in form.peaks]

    def _take_states(self, form: Rewriting) -> None:
        states, hidden = self.trace.states.values(), form.hidden
        self.state_names, self.hidden_names = list(self.trace.states), [s.name for s in hidden]
        self.x0 = np.array([s.initial for s in states] + [s.initial for s in hidden], dtype=float)
        self.n = len(self.x0)
        self.targets = np.array([s.final for s in states] + [None] * len(hidden), dtype=float)
        stated = [[abs(v) for v in (s.initial, s.final, s.lower, s.upper) if v] for s in states]
        self.stated_sizes = np.array([max(v, default=1.0) for v in stated] + [1.0] * len(hidden))
        self.state_bounds = [
            StateBound(
                row,
                [*self.state_names, *self.hidden_names].index(c.bounded_state),
                1.0 if c.right.is_constant() else -1.0,
                float(c.right if c.right.is_constant() else c.left),
            )
            for row, c in enumerate(form.path)
            if c.bounded_state is not None
        ]

    def _take_equations(self, form: Rewriting, smooth: bool) -> None:
        self.equations = shared = equations_of(form, smooth)
        self.rhs, self.path, self.end = shared.rhs, shared.path, shared.end
        self.has_corners, self.corner_count = shared.has_corners, shared.corner_count
        self.has_end, self.varies_in_time = shared.has_end, shared.varies_in_time
        self.path_controls, self.mixed = shared.path_controls, shared.path_controls.any(axis=1)
        self.ng, self.nh = len(form.path), len(form.terminal)
        self.path_names, self.end_names = (
            [c.name for c in rows] for rows in (form.path, form.terminal)
        )
        self.path_equality = np.array([c.equality for c in form.path], dtype=bool)
        self.end_equality = np.array([c.equality for c in form.terminal], dtype=bool)
        # The length of a fixed horizon.
        self.span = np.nan if self.free_horizon else self.trace.horizon - self.t0
        values = [self.trace.parameters[name].value for name in form.parameters]
        values += [*[0.0] * self.corner_count, *np.nan_to_num([*self.held_at.values()]), self.t0]
        self.p = np.array(values + [self.span] * (not self.free_horizon), dtype=float)

    def _take_times(self, form: Rewriting) -> None:
        """`holds[j]` has the scaled times at which unknown j may change; None if at any time."""
        edges = self.timeline.edges
        self.holds = [one.periods for one in (*form.controls, *form.constants)]
        if self.trace.discrete:
            self.holds = [form.schedule.steps() if times is None else times for times in self.holds]
        self.held = np.array([times is not None for times in self.holds], dtype=bool)
        jumps, kinks = [edges], [times for times in self.holds if times is not None]
        if not (self.free_time or self.trace.discrete):
            if self.varies_in_time:
                jumps.append(switching_times(*self.equations.time_dependent, self.p))
            for data in self.trace.inputs.values():
                times = np.array(data.times)
                steps = times if data.interpolation == "step" else times[1:][np.diff(times) == 0]
                jumps.append(form.scaled(steps))
                kinks.append(form.scaled(times))
        # The scaled times at which the equations may jump, and those that need a node.
        self.jumps = self.timeline.among_edges(inner_times(np.concatenate(jumps)))
        self.breakpoints = self.timeline.among_edges(inner_times(np.concatenate(jumps + kinks)))

    def with_rounded_corners(self) -> "System":
        return System(self.problem, smooth=True, **self._options)

    def in_order(self, order: int) -> "System":
        """The same problem with its free times in another order."""
        options: dict[str, Any] = self._options | {"order": order}
        return System(self.problem, **options)

    def round_corners(self, share: float, sizes: Array) -> None:
        """Round each corner over this share of its argument's size."""
        first, widths = len(self.form.parameters), share * sizes
        lifts = widths * np.log(10 / share)
        self.p[first : first + self.corner_count] = np.column_stack([widths, lifts]).ravel()

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` derives from the equations, shared by problems that differ in numbers."""
        derived = self.equations.derived
        if key not in derived:
            derived[key] = build()
        return derived[key]

    def symbols(self) -> tuple[Any, Any, Any, Any]:
        """Fresh symbols for x, u, s and p."""
        sizes = {"x": self.n, "u": self.m, "s": 1, "p": len(self.p)}
        x, u, s, p = (ca.SX.sym(name, size) for name, size in sizes.items())
        return x, u, s, p

    def evaluate(self, function: Any, x: Array, u: Array, s: Any, *more: Array) -> list[Array]:
        """A function of (x, u, s, p, *more) at many points."""
        return over(function, x, u, np.asarray(s)[..., None], self.p, *more)

    def path_excess(self, x: Array, u: Array, s: Any) -> Array:
        """The path constraints at many points, with -inf where an inequality is not imposed.

        `path` has a nominal slack there, which could pass for the highest value of a peak.
        """
        (g,) = self.evaluate(self.path, x, u, s)
        if not (self.ng and self.timeline.maps.any()):
            return g
        (imposed,) = over(self.equations.imposed, np.asarray(s, dtype=float)[..., None])
        return np.where((imposed > 0) | self.path_equality, g, -np.inf)

    def at_end(self, x: Array, u: Array) -> tuple[float, Array]:
        """The terminal cost and the excess of each terminal constraint."""
        if not self.has_end:
            return 0.0, np.empty(0)
        payoff, excess = call(self.end, x, u, self.p)
        return float(payoff[0, 0]), excess.ravel()

    def duration(self, u: Array) -> float:
        """The length of the horizon, given any array of unknowns."""
        return float(u[..., -1].flat[0] if self.free_horizon else self.span)

    def clock(self, u: Array) -> Array:
        """The user's time at the edges of the schedule's phases."""
        return call(self.equations.clock, u[(0,) * (u.ndim - 1)], self.p)[0].ravel()

    def time(self, s: Any, u: Array) -> Any:
        """Scaled time in the user's units."""
        edges = self.form.schedule.edges
        if len(edges) == 2:
            return self.t0 + s * self.duration(u)
        return np.interp(s, edges, self.clock(u))

    def pace(self, s: Array, u: Array) -> Array:
        """dt/ds at each scaled time, with a map taken as one unit of time."""
        if len(self.form.schedule.edges) == 2:
            return np.full(len(s), self.duration(u))
        return over(self.equations.pace, u[(0,) * (u.ndim - 1)], s[:, None], self.p)[0][:, 0]

    def instant(self, s: Array, u: Array) -> Array:
        """For each interval, whether it takes no time: a map, or in a phase that has vanished."""
        return np.diff(self.time(s, u)) <= _VANISHED * self.duration(u) * np.diff(s)

    def idle(self, s: Array) -> Array:
        """For each interval and control, whether it has no effect there, and so is left alone."""
        idle = np.zeros((len(s) - 1, self.m), dtype=bool)
        if len(self.timeline.maps) == 1:
            return idle
        middles = (s[:-1] + s[1:]) / 2
        # An equality has no slack to take in a map, so its controls must go on meeting it.
        bound = self.held | self.path_controls[self.path_equality].any(axis=0)
        idle |= self.timeline.in_map(middles)[:, None] & ~bound
        for j, control in enumerate(self.form.controls):
            opens, closes = control.window
            outside = (middles < opens) | (middles > closes)
            if (times := self.holds[j]) is not None:
                # A period has one value, which counts if any of its intervals is in the window.
                period = np.searchsorted(times, middles)
                outside = ~np.isin(period, period[~outside])
            idle[:, j] |= outside
        return idle

    def periods(self, s: Array) -> Array:
        """For each interval and control, whether the control may take a new value there."""
        fresh = np.ones((len(s) - 1, self.m), dtype=bool)
        for j, times in enumerate(self.holds):
            if times is not None:
                period = np.searchsorted(times, (s[:-1] + s[1:]) / 2)
                fresh[1:, j] = np.diff(period) > 0
        return fresh


def inner_times(times: Array) -> Array:
    """The distinct values strictly between 0 and 1, sorted."""
    inside = np.sort(times[(times > 1e-9) & (times < 1 - 1e-9)])
    return inside[np.diff(inside, prepend=-1.0) > 1e-9] if inside.size else inside


def _constant_controls(problem: Problem, trace: Trace) -> dict[str, float]:
    constant = {}
    for name, control in trace.controls.items():
        if name not in active_controls(problem):
            constant[name] = control.off
        elif control.lower is not None and control.lower == control.upper:
            constant[name] = control.lower
    return constant
