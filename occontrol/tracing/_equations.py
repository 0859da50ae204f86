"""The canonical problem's functions, shared by problems that differ only in numbers."""

import hashlib
from collections import OrderedDict
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from occontrol.backend._calls import dense_function
from occontrol.problem._errors import ModelError

from ._kinks import corners, jump_conditions, rounded, with_guarded_roots
from ._knots import has_knots, round_knots
from ._rewriting import Rewriting
from ._roles import names_in
from ._trace import Trace

_REMEMBERED = 8
remembered: OrderedDict[bytes, "Equations"] = OrderedDict()


class Equations:
    """Functions of (x, u, s, p). In u are the controls and then the constants. In p are the
    parameters, the widths of any rounded corners, the controls that are not chosen, the start time
    and, unless it is free, the duration.
    """

    def __init__(self, form: Rewriting, parts: list[Any], smooth: bool) -> None:
        trace, s, x, schedule = form.trace, form.s, form.x, form.schedule
        sign = -1.0 if trace.problem.maximize else 1.0
        u = ca.vertcat(ca.SX(0, 1), *(one.symbol for one in (*form.controls, *form.constants)))
        parts = with_guarded_roots(parts)
        free_time = ca.depends_on(form.time, u)
        # With a free time, the corners and jumps in time move across the mesh as a state's do.
        moving = ca.vertcat(x, trace.t) if free_time else x
        whole = ca.vertcat(*parts)
        knotted = _inputs_with_knots(trace, whole) if free_time else []
        self.has_corners = bool(knotted or corners(whole, ca.vertcat(moving, u)))
        conditions = jump_conditions(ca.vertcat(*parts[:2]), ca.vertcat(moving, u))
        widths = arguments = ca.SX(0, 1)
        if smooth:
            whole, widths, arguments = rounded(whole, moving, u)
            for name in knotted:
                width_and_lift = ca.SX.sym("width", 2)
                knots = round_knots(trace.inputs[name], trace.t, width_and_lift[0])
                symbol = trace.symbols[name]
                whole = ca.substitute(whole, symbol, symbol + knots.correction)
                widths = ca.vertcat(widths, width_and_lift)
                arguments = ca.vertcat(arguments, knots.side)
            parts = ca.vertsplit(whole, np.cumsum([0] + [part.numel() for part in parts]).tolist())
        self.corner_count = widths.numel()
        span = [] if ca.depends_on(form.duration, u) else [form.duration]
        numbers = trace.vector(form.parameters), widths, trace.vector(form.held_at)
        p = ca.vertcat(*numbers, form.start, *span)

        def timed(expressions: list[Any], time: Any) -> Any:
            return ca.substitute([*map(trace.with_data, expressions)], [trace.t], [time])

        f, cost, arguments, conditions = timed([*parts[:2], arguments, conditions], form.time)
        (g,) = timed([parts[2]], form.path_time)
        payoff, h = timed(parts[3:], form.start + form.duration)
        # Per unit of the user's time, or per map. A scheme scales its step, which takes less work.
        self.rates = dense_function("rates", [x, u, s, p], [f, sign * cost])
        # The rates' factor in scaled time, and 1 in a flow or 0 in a map.
        self.pace = dense_function("pace", [u, s, p], [pace := schedule.pace(), form.flowing])
        f, cost = pace * f, sign * pace * cost
        self.rhs = dense_function("rhs", [x, u, s, p], [f, cost])
        self.path = dense_function("path", [x, u, s, p], [g])
        self.end = dense_function("end", [x, u, p], [sign * payoff, h])
        self.has_end = bool(h.numel()) or not payoff.is_zero()
        self.corner_arguments, self.jump_conditions = (
            dense_function("kinks", [x, u, s, p], [part]) if part.numel() else None
            for part in (arguments, conditions)
        )
        # Which controls each path constraint involves; constants do not count.
        self.path_controls = np.zeros((g.numel(), u.numel()), dtype=bool)
        if g.numel() and form.controls:
            rows, columns = ca.jacobian_sparsity(g, u).get_triplet()
            self.path_controls[rows, columns] = True
            self.path_controls[:, len(form.controls) :] = False
        self.path_varies = np.array(
            [ca.depends_on(g[i], ca.vertcat(x, s)) for i in range(g.numel())], dtype=bool
        )
        self.time_dependent = ca.vertcat(f, cost, g), s, p
        self.varies_in_time = bool(ca.depends_on(*self.time_dependent[:2]))
        self._form, self._symbols = form, [x, u, s, p]
        self.derived: dict[Hashable, Any] = {}

    @cached_property
    def clock(self) -> Any:
        """(u, p) -> the user's time at the edges of the schedule's phases."""
        times = [self._form.start, *(phase.ends for phase in self._form.schedule.phases)]
        return dense_function("clock", self._symbols[1::2], [ca.vertcat(*times)])

    @cached_property
    def imposed(self) -> Any:
        """s -> for each path constraint, 1 if it is imposed there and otherwise 0."""
        return dense_function("imposed", [self._form.s], [self._form.imposed])

    @cached_property
    def applied(self) -> Any:
        """(x, u, s, p) -> every declared control, as the user's equations feel it."""
        return dense_function("applied", self._symbols, [self._form.applied])


def _inputs_with_knots(trace: Trace, expressions: Any) -> list[str]:
    used = names_in(expressions)
    return [name for name, data in trace.inputs.items() if name in used and has_knots(data)]


def equations_of(form: Rewriting, smooth: bool) -> Equations:
    """Built anew only if no recent problem had the same expressions."""
    trace, unknowns = form.trace, (*form.controls, *form.constants)
    parts = [form.f, form.cost, form.g, form.payoff, form.h]
    known = [*trace.symbols.values(), form.x, *(one.symbol for one in unknowns)]
    symbols = ca.symvar(ca.vertcat(*known, form.s, form.start, form.duration))
    timing = [form.time, form.path_time, form.schedule.pace(), form.applied]
    try:
        expressions = ca.Function("traced", [ca.vertcat(*symbols)], parts + timing).serialize()
    except RuntimeError as error:
        raise ModelError(
            "The equations use a symbol that does not come from v. Declare it as a Parameter, "
            "State or Control."
        ) from error
    roles = [*trace.states], form.parameters, [*form.held_at], [one.name for one in unknowns]
    relations = [(c.equality, c.bounded_state) for c in (*form.path, *form.terminal)]
    settings = smooth, trace.problem.maximize, trace.discrete, len(form.controls)
    text = repr((expressions, roles, relations, settings, trace.inputs))
    key = hashlib.sha256(text.encode()).digest()
    found = remembered.pop(key, None) or Equations(form, parts, smooth)
    remembered[key] = found
    while len(remembered) > _REMEMBERED:
        remembered.popitem(last=False)
    return found
