"""Runge-Kutta schemes under a control that is linear on each interval.

A scheme's tableau drives its step, its defect and, in `Stages`, their derivatives. So a new one is
one more `Scheme`. Methods and orders are those of Hairer, Nørsett and Wanner, Solving Ordinary
Differential Equations I (1993), and of Hairer and Wanner, volume II (1996).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array, dense_function
from occontrol.tracing._system import MARGIN, System

from ._mesh import parts_for_total

# The residuals interpolate by cubics, and so cannot see a higher order than this.
_HIGHEST_SEEN_ORDER = 4
# Newton's method on implicit stages: where it stops, and the relative defect that is accepted.
_STAGE_STEP, _STAGE_DEFECT = 1e-10, 1e-8
_STAGE_ITERATIONS = 40
# A stage is sized by at least this share of the largest state, and by the second if all are zero.
_LEAST_SHARE, _LEAST_SIZE = 1e-4, 1e-12


@dataclass(frozen=True, eq=False)
class Scheme:
    """A Butcher tableau. An implicit one must end on its last stage, as Radau IIA does."""

    name: str
    a: Array
    b: Array
    order: int

    @cached_property
    def c(self) -> Array:
        return self.a.sum(axis=1).round(15)

    @cached_property
    def tableau(self) -> Array:
        return np.vstack([self.a, self.b])

    @cached_property
    def shares(self) -> Array:
        """(stages, 2): the weights, in each stage's controls, of those at the step's two ends."""
        return np.column_stack([1 - self.c, self.c])

    @cached_property
    def implicit(self) -> bool:
        return bool(np.triu(self.a).any())

    @property
    def inner_stages(self) -> int:
        """How many stage states are unknowns of an NLP, besides the nodes."""
        return (len(self.b) - 1) * self.implicit

    def step(self, system: System) -> Any:
        """(x, left, right, s, h, p) -> (next x, cost, stage states). NaN if it has no solution."""
        build = self._implicit_step if self.implicit else self._explicit_step
        return system.cached(("step", self.name), lambda: build(system))

    def defects(self, system: System, x: Any, inner: Any, following: Any, *rest: Any) -> list[Any]:
        """The equations that tie an interval's states together (zero when solved), and its cost.

        `rest` is the step's arguments from `left` on.
        """
        if not self.implicit:
            reached, cost, _ = self.step(system)(x, *rest)
            return [reached - following, cost]
        left, right, s, h, p = rest
        count = len(self.b)
        stages = ca.horzcat(ca.reshape(inner, system.n, count - 1), following)
        seen = _as_seen(system, x, stages, *rest)
        points = _stage_inputs(self.c.tolist(), left, right, s, h)
        pairs = [system.rhs(seen[:, i], *point, p) for i, point in enumerate(points)]
        rates, costs = (ca.horzcat(*part) for part in zip(*pairs, strict=True))
        # In this form each equation holds one rate, which keeps the Jacobian sparse.
        rises = (stages - ca.repmat(x, 1, count)) @ ca.DM(np.linalg.inv(self.a).T)
        return [ca.vec(h * rates - rises), h * (costs @ ca.DM(self.b))]

    def parts(self, errors: Array, allowed: float) -> Array:
        """Into how many parts to split each interval, for its error to add up to `allowed`."""
        return parts_for_total(errors, allowed, min(self.order, _HIGHEST_SEEN_ORDER))

    def _explicit_step(self, system: System) -> Any:
        inputs = x, left, right, s, h, p = _interval_symbols(system, ca.SX)
        length, stage_length = _step_lengths(system, left, s, h, p)
        rates: list[Any] = []
        stages, costs = [], []
        points = _stage_inputs(self.c.tolist(), left, right, s, h)
        for row, point in zip(self.a.tolist(), points, strict=True):
            stages.append(_moved(x, stage_length, row, rates))
            rate, cost = system.equations.rates(stages[-1], *point, p)
            rates.append(rate)
            costs.append(cost)
        weights = self.b.tolist()
        reached, cost = _moved(x, length, weights, rates), _moved(ca.SX(0), length, weights, costs)
        # Every stage works out the same sums and products of parameters.
        return dense_function("step", inputs, ca.cse([reached, cost, ca.horzcat(*stages)]))

    def _implicit_step(self, system: System) -> Any:
        n, count = system.n, len(self.b)
        x, *rest = inputs = _interval_symbols(system, ca.SX)
        unknown, scale = ca.SX.sym("stages", count * n), ca.SX.sym("scale", count * n)
        defects, cost = self.defects(system, x, unknown[:-n], unknown[-n:], *rest)
        # Newton's own test is absolute, so it works on stages relative to the starting state.
        relative = ca.substitute(defects, unknown, unknown * scale)
        equations = ca.Function("equations", [unknown, scale, *inputs], [relative])
        options = {
            "abstol": 0,
            "abstolStep": _STAGE_STEP,
            "max_iter": _STAGE_ITERATIONS,
            "line_search": False,
        }
        quiet = {"error_on_fail": False, "show_eval_warnings": False}
        solver = ca.rootfinder("stages", "newton", equations, {**options, **quiet})
        size = ca.fabs(ca.jacobian(defects, unknown)) @ _magnitudes(unknown)
        solved = ca.mmin(ca.fabs(defects) <= _STAGE_DEFECT * size)
        stages = _as_seen(system, x, ca.reshape(unknown, n, count), *rest)
        finish = dense_function(
            "finish", [unknown, *inputs], [unknown[-n:] / solved, cost / solved, stages]
        )
        arguments = _interval_symbols(system, ca.MX)
        start = ca.repmat(arguments[0], count, 1)
        unit = ca.stop_diff(_magnitudes(start), 1)
        root = solver(start / unit, unit, *arguments) * unit
        return ca.Function("step", arguments, finish(root, *arguments))


def _radau() -> Scheme:
    """Radau IIA with three stages, which is stable however stiff the equations."""
    nodes = np.array([0.4 - 0.1 * 6**0.5, 0.4 + 0.1 * 6**0.5, 1.0])[:, None]
    powers = np.arange(3)
    a = (nodes ** (powers + 1) / (powers + 1)) @ np.linalg.inv(nodes**powers)
    return Scheme("radau", a, a[-1], order=5)


RK4 = Scheme("rk4", np.diag([0.5, 0.5, 1.0], -1), np.array([1, 2, 2, 1]) / 6, order=4)
RADAU = _radau()


def _moved(start: Any, length: Any, weights: Sequence[float], directions: Sequence[Any]) -> Any:
    """`start + length · Σ weight · direction` in SX, without the slow overloaded operators."""
    binary = ca.SX.binary
    sums: dict[float, Any] = {}
    for weight, direction in zip(weights, directions, strict=False):
        if weight:
            sums[weight] = (
                binary(ca.OP_ADD, sums[weight], direction) if weight in sums else direction
            )
    for weight, direction in sums.items():
        factor = binary(ca.OP_MUL, ca.SX(weight), length)
        start = binary(ca.OP_ADD, start, binary(ca.OP_MUL, factor, direction))
    return start


def _step_lengths(system: System, u: Any, s: Any, h: Any, p: Any) -> tuple[Any, Any]:
    """The factors of `system.equations.rates` in a step and in its stages, which a map freezes."""
    pace, flowing = system.equations.pace(u, s + h / 2, p)
    length = h * pace
    return length, length * flowing


def _stage_inputs(fractions: Sequence[float], left: Any, right: Any, s: Any, h: Any) -> list[Any]:
    """The controls and the time at each of some fractions of the way through an interval."""
    rise, one = ca.SX.binary(ca.OP_SUB, right, left), ca.SX(1)
    distinct = {
        c: (
            right if c == 1 else _moved(left, one, [c], [rise]),
            _moved(s, h, [min(max(c, MARGIN), 1 - MARGIN)], [one]),
        )
        for c in fractions
    }
    return [distinct[c] for c in fractions]


def _as_seen(system: System, x: Any, stages: Any, left: Any, _: Any, s: Any, h: Any, p: Any) -> Any:
    """The states at which the stages' rates are taken."""
    flowing = system.equations.pace(left, s + h / 2, p)[1]
    if flowing.is_one():
        return stages
    return flowing * stages + (1 - flowing) * ca.repmat(x, 1, stages.size2())


def _magnitudes(values: Any) -> Any:
    """Positive sizes, even for entries that are zero."""
    return ca.fabs(values) + _LEAST_SHARE * ca.mmax(ca.fabs(values)) + _LEAST_SIZE


def _interval_symbols(system: System, kind: Any) -> list[Any]:
    sizes = {"x": system.n, "left": system.m, "right": system.m, "s": 1, "h": 1, "p": len(system.p)}
    return [kind.sym(name, size) for name, size in sizes.items()]
