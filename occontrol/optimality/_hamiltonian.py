"""The Hamiltonian H = L + λ·f + μ·g, its derivatives, and the control that minimises it."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array, dense_function, over
from occontrol.tracing._system import System

from ._sparse import sparse_hessians, sparse_jacobians

# Newton's steps that bring a trial onto the constraints, and the relative miss that is left.
_PROJECTIONS, _ON_CONSTRAINT = 8, 1e-9
# Coordinate descent: its most passes and halvings, the relative step at which it stops, and how
# many sizes of a control away it first looks for another valley.
_PASSES, _HALVINGS, _SETTLED, _REACH = 100, 30, 1e-10, 10
_GRID, _ROUNDING = 17, 1e-13


class Terms(NamedTuple):
    """The Hamiltonian and its parts at some points."""

    cost: Array
    f: Array
    g: Array
    value: Array
    dx: Array
    du: Array  # the switching functions
    duu: Array  # the diagonal of the Hessian in the controls


def hamiltonian_function(system: System) -> Any:
    """(x, u, s, p, λ, μ) -> the fields of `Terms`."""

    def build() -> Any:
        x, u, s, p = system.symbols()
        costate, density = ca.SX.sym("costate", system.n), ca.SX.sym("density", system.ng)
        f, cost = system.rhs(x, u, s, p)
        g = system.path(x, u, s, p)
        value = cost + ca.dot(costate, f) + ca.dot(density, g)
        dx, du = ca.vertsplit(
            ca.gradient(value, ca.vertcat(x, u)), [0, system.n, system.n + system.m]
        )
        duu = ca.diag(ca.jacobian(du, u, {"symmetric": True})) if system.m else du
        outputs = [cost, f, g, value, dx, du, duu]
        return dense_function("hamiltonian", [x, u, s, p, costate, density], outputs)

    return system.cached("hamiltonian", build)


def terms(system: System, x: Array, u: Array, s: Any, costate: Array, density: Array) -> Terms:
    cost, f, g, value, *rest = system.evaluate(
        hamiltonian_function(system), x, u, s, costate, density
    )
    return Terms(cost[..., 0], f, g, value[..., 0], *rest)


def jacobian_of(system: System, which: str, x: Array, u: Array, s: Any) -> Array:
    return sparse_jacobians(system, which, x, u, s).dense()


def hessian_of(system: System, which: str, x: Array, u: Array, s: Any, weights: Array) -> Array:
    return sparse_hessians(system, which, x, u, s, weights).dense()


def newton_move(du: Array, duu: Array, down: Array, up: Array) -> Array:
    """The step between `down` and `up` that minimises the local quadratic model of H."""
    with np.errstate(all="ignore"):
        step = np.where(duu > 0, -du / duu, -np.sign(du) * np.inf)
    return np.clip(np.where(du == 0, 0.0, step), down, up)


def value_and_excess(system: System, x: Array, u: Array, s: Any, costate: Array) -> list[Array]:
    """L + λ·f and the path constraints: all that a search over the controls needs."""

    def build() -> Any:
        symbols, weight = system.symbols(), ca.SX.sym("costate", system.n)
        f, cost = system.rhs(*symbols)
        outputs = [cost + ca.dot(weight, f), system.path(*symbols)]
        return dense_function("value", [*symbols, weight], outputs)

    value, excess = system.evaluate(system.cached("value", build), x, u, s, costate)
    return [np.nan_to_num(value[..., 0], nan=np.inf), excess]


def onto_constraints(
    system: System, block: Array, x: Array, u: Array, s: Array, sizes: Array, present: Array
) -> tuple[Array, Array]:
    """Trial controls with those of `block` projected onto the mixed constraints, and which of them
    then meet those as well as the `present` excesses do.
    """
    rows = np.flatnonzero(system.path_controls[:, block].any(axis=1))
    if not rows.size:
        return u, np.ones(u.shape[:-1], dtype=bool)

    def build() -> Any:
        symbols = system.symbols()
        g = system.path(*symbols)[rows.tolist()]
        normals = ca.jacobian(g, symbols[1][block.tolist()])
        return dense_function("normals", list(symbols), [g, ca.vec(normals.T)])

    def misses(g: Array) -> Array:
        return np.where(system.path_equality[rows], np.abs(g), np.maximum(g, 0))

    function = system.cached(("normals", block.tobytes()), build)
    shape, lower, upper = u.shape, system.lower[block], system.upper[block]
    u, allowed = u.reshape(-1, system.m).copy(), np.zeros(shape[:-1], dtype=bool)
    left, tolerated = np.arange(len(u)), misses(present[:, rows])
    with np.errstate(all="ignore"):
        for _ in range(_PROJECTIONS + 1):
            point = left % len(x)
            g, normals = system.evaluate(function, x[point], u[left], s[point])
            normals = normals.reshape(len(left), len(rows), len(block)) * sizes
            lengths = np.linalg.norm(normals, axis=-1)
            met = misses(g) <= np.fmax(tolerated[point], _ON_CONSTRAINT * lengths)
            allowed.flat[left[met.all(axis=1)]] = True
            k = np.flatnonzero(~met.all(axis=1))
            worst = np.where(met, 0, misses(g) / lengths)[k].argmax(axis=1)
            left, normal, g = left[k], normals[k, worst], g[k, worst, None]
            values = u[np.ix_(left, block)]
            normal[np.where(g * normal > 0, values <= lower, values >= upper)] = 0
            step = g * normal / (normal**2).sum(axis=1, keepdims=True)
            u[np.ix_(left, block)] = np.clip(values - sizes * step, lower, upper)
            left = left[np.isfinite(step).all(axis=1)]
            if not left.size:
                break
    return u.reshape(shape), allowed


def best_on_a_grid(
    system: System, j: int, x: Array, u: Array, s: Array, costate: Array, reach: float
) -> tuple[Array, Array]:
    """The best of several values of control j at each point, and how much it lowers H.

    Derivatives cannot see a second, lower valley of H; this can.
    """
    low = np.maximum(system.lower[j], u[:, j] - reach)
    high = np.minimum(system.upper[j], u[:, j] + reach)
    trials = np.repeat(u[None], 1 + _GRID, axis=0)
    trials[1:, :, j] = np.linspace(low, high, _GRID)
    (present,) = system.evaluate(system.path, x, u, s)
    trials, allowed = onto_constraints(
        system, np.array([j]), x, trials, s, np.array([reach]), present
    )
    values = np.where(allowed, value_and_excess(system, x, trials, s, costate)[0], np.inf)
    best, point = values.argmin(axis=0), np.arange(len(u))
    return trials[best, point, j], values[0] - values[best, point]


def pointwise_minimiser(
    system: System, x: Array, u: Array, s: Array, costate: Array, sizes: Array, convex: Array
) -> Array:
    """The controls within their bounds that minimise H at each point, starting from `u`.

    One pass is exact when H is a sum of quadratics, which is the textbook's min-max formula.
    Coupled and non-quadratic controls take further passes of coordinate descent.
    """
    u, none = u.copy(), np.zeros(system.ng)
    for j in np.flatnonzero(~convex).tolist():
        u[:, j], _ = best_on_a_grid(system, j, x, u, s, costate, _REACH * sizes[j])
    for _ in range(_PASSES):
        largest = 0.0
        for j in range(system.m):
            here = terms(system, x, u, s, costate, none)
            room = system.lower[j] - u[:, j], system.upper[j] - u[:, j]
            step = newton_move(here.du[:, j], here.duu[:, j], *room)
            step = np.where(np.isinf(step), np.sign(step) * sizes[j], step)
            before = u[:, j].copy()
            for _halving in range(1 if convex[j] else _HALVINGS):
                u[:, j] = before + step
                rise = value_and_excess(system, x, u, s, costate)[0] - here.value
                worse = rise > _ROUNDING * np.abs(here.value)
                if not worse.any():
                    break
                step = np.where(worse, step / 2, step)
            largest = max(largest, np.abs(step).max() / sizes[j])
        if not largest > _SETTLED:
            break
    return u


def singular_order_terms(
    system: System, j: int, x: Array, u: Array, s: Array, y: Array, order: int = 1
) -> Array:
    """∂/∂u of the switching function's time derivative 2·order; zero on an arc of higher order."""

    def build() -> Any:
        state, control, time, p = system.symbols()
        costate = ca.SX.sym("costate", system.n)
        parts = hamiltonian_function(system)(state, control, time, p, costate, ca.DM(system.ng, 1))
        variables, flow = ca.vertcat(state, costate, time), ca.vertcat(parts[1], -parts[4], 1)
        derivative = parts[5][j]
        for _ in range(2 * order):
            derivative = ca.jtimes(derivative, variables, flow)
        inputs = [state, control, time, p, costate]
        return dense_function("order", inputs, [ca.jacobian(derivative, control[j])])

    return over(system.cached(("order", j, order), build), x, u, s[:, None], system.p, y)[0][:, 0]
