"""Adaptive integration of the state equation, independent of any solver's scheme."""

from typing import Any

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array, chain
from occontrol.backend._silence import silenced
from occontrol.tracing._system import MARGIN, System

# A state is followed at its present value down to this share of its size.
_FLOOR = 1e-8
# One that falls to this share of its floor and then regrows is followed again, down to the second.
_LOST, _NO_FLOOR = 1e-2, 1e-280
# Within an interval a state may fall to this share of its value and keep its digits.
_FALL = 1e-4
# The last try at an interval, as across a jump in the rates, has floors at this share of the sizes.
_LOOSE = 1e-2
# The most steps in an interval at a tolerance of 1, by Adams's method and by BDF. Both are taken to
# be of fifth order.
_ADAMS_STEPS, _BDF_STEPS = 20, 100


def integrate(system: System, s: Array, u: Array, rtol: float = 1e-10) -> tuple[Array, Array]:
    """States and accumulated running cost at the times `s`; NaN from where the solution fails.

    `u` has shape (intervals, 2, controls): each control's values at the ends of each interval.
    """
    sizes = _sizes(system, u[0, 0])
    tiny = _FLOOR * sizes
    path = _pass(system, s, u, rtol, sizes, tiny)
    # A class that falls below its absolute tolerance and then regrows does so from mere noise.
    seeded = np.append(system.x0 != 0, False)
    lost = np.logical_or.accumulate(np.abs(path) < _LOST * tiny) & seeded
    if (lost & ~(np.abs(path) < tiny)).any():
        path = _pass(system, s, u, rtol, sizes, np.where(lost[-1], _NO_FLOOR, tiny))
    return path[:, :-1], path[:, -1]


def _pass(system: System, s: Array, u: Array, rtol: float, sizes: Array, floors: Array) -> Array:
    """States and cost, each followed to `rtol` of its present value down to its floor."""
    count = len(s) - 1
    intervals = np.column_stack([s[:-1], np.diff(s), u.reshape(count, 2 * system.m)])
    path = np.full((count + 1, system.n + 1), np.nan)
    path[0] = np.append(system.x0, 0.0)

    def advance(first: int, last: int, stiff: bool, limits: Array) -> bool:
        steps = last - first
        arguments = np.column_stack([intervals[first:last], np.tile(system.p, (steps, 1))])
        stepper = system.cached(("cvodes", rtol, stiff), lambda: _stepper(system, rtol, stiff))
        try:
            with silenced():
                (reached,) = chain(stepper, path[first], arguments, np.tile(limits, (steps, 1)))
        except RuntimeError:
            return False
        path[first : last + 1] = reached
        return True

    strict = np.append(floors, _FLOOR * sizes)
    for k in () if advance(0, count, False, strict) else range(count):
        loose = np.tile(_LOOSE * np.maximum(sizes, np.abs(path[k])), 2)
        if not (advance(k, k + 1, True, strict) or advance(k, k + 1, True, loose)):
            break
    return path


def _sizes(system: System, u: Array) -> Array:
    """A first idea of each state's size, and the cost's, from the start alone."""
    rate, cost = system.evaluate(system.rhs, system.x0, u, MARGIN)
    sizes = np.abs(np.append(system.x0, 0.0))
    sizes = np.where(sizes > 0, sizes, np.abs(np.append(rate, cost)))
    known = np.isfinite(sizes) & (sizes > 0)
    return np.where(known, sizes, sizes[known].min() if known.any() else 1.0)


def _stepper(system: System, rtol: float, stiff: bool) -> Any:
    n, m = system.n, system.m
    scaled, r = ca.SX.sym("scaled", n + 1), ca.SX.sym("r")
    data, scale = ca.SX.sym("data", 2 + 2 * m + len(system.p)), ca.SX.sym("scale", n + 1)
    s, h, left, right, p = ca.vertsplit(data, [0, 1, 2, 2 + m, 2 + 2 * m, data.numel()])
    moment = s + h * (MARGIN + (1 - 2 * MARGIN) * r)
    rate, cost = system.rhs((scaled * scale)[:n], left + r * (right - left), moment, p)
    change = h * ca.vertcat(rate, cost)
    flowing = system.equations.pace(left, moment, p)[1]
    equations = {
        "x": scaled,
        "t": r,
        "p": ca.vertcat(data, scale),
        "ode": ca.densify(ca.if_else(flowing, change, 0) / scale),
    }
    options: dict[str, Any] = {
        "reltol": rtol,
        "abstol": rtol,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
        "max_num_steps": round((_BDF_STEPS if stiff else _ADAMS_STEPS) * rtol ** (-1 / 5)),
    }
    if not stiff:
        options.update(linear_multistep_method="adams", nonlinear_solver_iteration="functional")
    solver = ca.integrator("cvodes", "cvodes", equations, 0, 1, options)
    x, arguments = ca.MX.sym("x", n + 1), ca.MX.sym("data", data.numel())
    limits = ca.MX.sym("limits", n + 1, 2)
    unit = ca.fmax(limits[:, 0], ca.fmin(_FALL * ca.fabs(x), limits[:, 1]))
    reached = solver(x0=x / unit, p=ca.vertcat(arguments, unit))["xf"] * unit
    if not flowing.is_one():
        jump = ca.Function("jump", [scaled, r, data, scale], [ca.if_else(flowing, 0, change)])
        reached += jump(x, 0.5, arguments, 1)
    return ca.Function("stepper", [x, arguments, limits], [reached])
