"""The pieces of the NLP: one interval and the final time, each differentiated once in SX."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..model._calls import Array
from ..model._schemes import Scheme, radau_defects, rk4_step
from ..model._system import MARGIN, System
from ..pontryagin._survey import Survey


class Block(NamedTuple):
    """Functions of (scaled unknowns, data); derivatives come as their non-zeros alone.

    The data are the unknowns' scales, the weights of the cost and of each row, then the rest.
    """

    values: Any  # -> cost, rows
    gradient: Any  # -> cost, its gradient
    jacobian: Any  # -> rows, their Jacobian
    hessian: Any  # (…, cost multiplier, row multipliers) -> upper triangle
    jacobian_pattern: tuple[Array, Array]
    hessian_pattern: tuple[Array, Array]


def general_rows(system: System, survey: Survey) -> Array:
    """(2, ng): the path constraints that are rows of the NLP. State bounds are simple bounds."""
    return survey.imposed & np.array([c.bounded_state is None for c in system.trace.path], bool)


def interval_block(system: System, survey: Survey, scheme: Scheme, timed: bool) -> Block:
    """Unknowns: x, left controls, sloped right controls, inner stages, next x and, if `timed`,
    the two movable times that the interval lies between.
    """
    key = ("interval", scheme.name, timed, survey.sloped.tobytes(), survey.imposed.tobytes())
    return system.compiled(key, lambda: _interval_block(system, survey, scheme, timed))


def _interval_block(system: System, survey: Survey, scheme: Scheme, timed: bool) -> Block:
    n, sloped = system.n, np.flatnonzero(survey.sloped).tolist()
    counts = [n, system.m, len(sloped), 2 * n * scheme.implicit, n, 2 * timed]
    scaled, scales = ca.SX.sym("z", sum(counts)), ca.SX.sym("scales", sum(counts))
    x, left, own_right, inner, following, times = ca.vertsplit(
        scaled * scales, [0, *np.cumsum(counts).tolist()]
    )
    right = ca.SX(left)
    for place, j in enumerate(sloped):
        right[j] = own_right[place]
    s, h, p = ca.SX.sym("s"), ca.SX.sym("h"), ca.SX.sym("p", len(system.p))
    data = ca.vertcat(s, h, p)
    if timed:
        s, h = times[0] + s * (times[1] - times[0]), h * (times[1] - times[0])
    if scheme.implicit:
        stages = ca.horzcat(ca.reshape(inner, n, 2), following)
        defects, cost = radau_defects(system, x, stages, left, right, s, h, p)
    else:
        reached, cost, _ = rk4_step(system, x, left, right, s, h, p)
        defects = reached - following
    at_left, at_right = (np.flatnonzero(rows).tolist() for rows in general_rows(system, survey))
    g_left = system.path(x, left, s + MARGIN * h, p)
    g_right = system.path(following, right, s + (1 - MARGIN) * h, p)
    rows = [ca.vec(defects), *(g_left[i] for i in at_left), *(g_right[i] for i in at_right)]
    return _differentiated(scaled, scales, data, cost, ca.vertcat(*rows))


def end_block(system: System) -> Block:
    """Unknowns: the final state and the last controls, among which is a free duration."""

    def build() -> Block:
        size = system.n + system.m
        scaled, scales, p = ca.SX.sym("z", size), ca.SX.sym("d", size), system.symbols()[3]
        x, u = ca.vertsplit(scaled * scales, [0, system.n, size])
        return _differentiated(scaled, scales, p, *system.end(x, u, p))

    return system.compiled("end block", build)


def _differentiated(z: Any, scales: Any, rest: Any, cost: Any, rows: Any) -> Block:
    weights = ca.SX.sym("weights", 1 + rows.numel())
    cost, rows = ca.densify(weights[0] * cost), ca.densify(weights[1:, :] * rows)
    inputs = [z, ca.vertcat(scales, weights, rest)]
    of_cost, of_rows = ca.SX.sym("of_cost"), ca.SX.sym("of_rows", rows.numel())
    jacobian = ca.jacobian(rows, z)
    hessian = ca.triu(ca.hessian(of_cost * cost + ca.dot(of_rows, rows), z)[0])

    def entries(matrix: Any) -> Any:
        return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))

    def pattern(matrix: Any) -> tuple[Array, Array]:
        row, column = matrix.sparsity().get_triplet()
        return np.array(row, dtype=int), np.array(column, dtype=int)

    return Block(
        ca.Function("values", inputs, [cost, rows]),
        ca.Function("gradient", inputs, [cost, ca.densify(ca.gradient(cost, z))]),
        ca.Function("jacobian", inputs, [rows, entries(jacobian)]),
        ca.Function("hessian", [*inputs, of_cost, of_rows], [entries(hessian)]),
        pattern(jacobian),
        pattern(hessian),
    )
