"""The Riccati recursion: the backward pass of differential dynamic programming.

See Jacobson and Mayne, Differential Dynamic Programming (1970). Each step forms the quadratic model
of the cost to go in the states and decisions, as its Hessian with the gradient as a last column,
and removes the decisions by Gaussian elimination. CasADi and the compiled kernel do the same
operations in the same order.
"""

from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ._calls import Array, chain, dense_function
from ._kernels import kernel
from ._llvm import MachineCode
from ._source import VECTOR, WIDTH, Source, Strided, Value, described, padded


class Policy(NamedTuple):
    """The change of decisions `step + gains · (change of state)` that minimises the model."""

    step: Array
    gains: Array
    gain: float  # the fall in the objective that the model predicts
    convex: bool


def riccati_pass(jacobians: Array, hessians: Array, gradients: Array, damping: Array) -> Policy:
    """Minimise a quadratic cost along linear dynamics, with a free final state.

    Each array has a row for each interval, whose unknowns are its states and then its decisions.
    `jacobians` give the next states, and `damping` adds to the decisions' diagonal of `hessians`.
    """
    count, states, size = jacobians.shape
    assert (hessians.shape, gradients.shape) == ((count, size, size), (count, size))
    damping = damping + np.zeros((count, size - states))
    given = [np.asarray(a, float) for a in (jacobians, hessians, gradients, damping)]
    policy, pivots = _by_kernel(code, *given) if (code := _kernel()) else _by_casadi(*given)
    step, gains = policy[..., -1].copy(), policy[..., :states].copy()
    with np.errstate(all="ignore"):
        gain = float((pivots[:, 1] / pivots[:, 0] * pivots[:, 1]).sum()) / 2
    convex = (pivots[:, 0] > 0).all() and np.isfinite(step).all() and np.isfinite(gains).all()
    return Policy(step, gains, gain, bool(convex))


def _by_casadi(jacobians: Array, *costs: Array) -> list[Array]:
    """For each step the policy's rows, and each decision's curvature and slope when eliminated."""
    count, states, size = jacobians.shape
    backward = (array[::-1] for array in (jacobians, *costs))
    _, policy, pivots = chain(_step(states, size), np.zeros(states), *backward)
    return [
        policy.reshape(count, size - states, states + 1)[::-1],
        pivots.reshape(count, 2, size - states)[::-1],
    ]


@cache
def _step(states: int, size: int) -> Any:
    """In MX, whose products are far quicker than sums unrolled in SX. Rows are columns here."""
    value, jacobian = ca.MX.sym("value", states, states + 1), ca.MX.sym("jacobian", size, states)
    hessian, gradient = ca.MX.sym("hessian", size, size), ca.MX.sym("gradient", size)
    damping = ca.MX.sym("damping", size - states)
    reached = ca.vertcat(jacobian @ value[:, :states], value[:, states].T)
    model = ca.mac(reached, jacobian.T, ca.vertcat(hessian, gradient.T))
    earlier, policy, pivots = (
        model[[*range(states), size], :states],
        ca.MX(states + 1, 0),
        ca.MX(0, 2),
    )
    if size > states:
        coupling, scaled, policy, pivots = _elimination(states, size)(model[:, states:], damping)
        earlier = ca.mac(scaled, coupling, earlier)
    # Rounding errors that are not symmetric would grow.
    place = np.arange(states)[:, None] * (states + 1) + np.arange(states)
    kept = np.append(np.minimum(place, place.T), place[:, 0] + states)
    outputs = [earlier.nz[kept.tolist()].reshape(value.shape), policy, pivots]
    return dense_function("riccati", [value, jacobian, hessian, gradient, damping], outputs)


def _elimination(states: int, size: int) -> Any:
    decisions = size - states
    given, damping = ca.SX.sym("rows", size + 1, decisions), ca.SX.sym("damping", decisions)
    rows = ca.horzsplit(given)
    scaled: list[Any] = []
    for j, row in enumerate(rows):
        row[states + j] += damping[j]
        for i in range(j):
            row += rows[i][states + j] * scaled[i]
        rows[j] = row
        scaled.append(row / -row[states + j])
    shortened = [row[[*range(states), size]] for row in scaled]
    policy = shortened.copy()
    for j in reversed(range(decisions)):
        for i in range(j + 1, decisions):
            policy[j] = policy[j] + scaled[j][states + i] * policy[i]
    whole = ca.hcat(rows)
    pivots = ca.horzcat(ca.diag(whole[states:size, :]), whole[size, :].T)
    outputs = [whole[:states, :].T, ca.hcat(shortened), ca.hcat(policy), pivots]
    return dense_function("elimination", [given, damping], outputs)


def _by_kernel(code: MachineCode, jacobians: Array, *costs: Array) -> list[Array]:
    count, states, size = jacobians.shape
    width = padded(size + 1)
    policy, pivots = np.empty((count, size - states, width)), np.empty((count, 2, size - states))
    room = np.zeros((4, size, width))
    code(count, states, size, width, *described(jacobians, *costs, policy, pivots, room))
    return [policy[..., : size + 1], pivots]


@kernel
def _kernel() -> str:
    return _Kernel().code.module()


class _Kernel:
    """Writes the whole pass, for every size."""

    def __init__(self) -> None:
        self.code = code = Source()
        count, self.states, self.size, self.width = (code.argument() for _ in range(4))
        *given, policy, pivots, room = map(code.array, (3, 3, 2, 2, 3, 3, 3))
        self.decisions = code.subtract(self.size, self.states)
        # Between steps, the states' rows of `model` hold the cost to go.
        self.model, self.jacobian, self.reached, self.scaled = (room[i] for i in range(4))
        with code.loop(count) as done:
            k = code.subtract(code.subtract(count, 1), done)
            jacobian, hessian, gradient, damping = (array[k] for array in given)
            self._expand(jacobian, hessian, gradient)
            self._eliminate(damping, pivots[k])
            self._substitute(policy[k])
            self._reduce()

    def _expand(self, jacobian: Strided, hessian: Strided, gradient: Strided) -> None:
        code, model, states, size = self.code, self.model, self.states, self.size
        with code.loop(states) as i:
            code.copy(self.jacobian[i], jacobian[i], size)
        with code.loop(states) as i:
            self._combine(self.reached[i], None, model[i], self.jacobian, states)
        code.copy(self.reached.T[size], model.T[size], states)
        with code.loop(size) as i:
            code.copy(model[i], hessian[i], size)
            model[i][size].store(gradient[i].load())
        with code.loop(size) as i:
            self._combine(model[i], model[i], self.jacobian.T[i], self.reached, states)

    def _eliminate(self, damping: Strided, pivots: Strided) -> None:
        code, rows = self.code, self.model.after(self.states)
        with code.loop(self.decisions) as j:
            row, own, scaled = rows[j], code.add(self.states, j), self.scaled[j]
            row[own].store(code.let(f"fadd double {row[own].load()}, {damping[j].load()}"))
            self._combine(row, row, rows.T[own], self.scaled, j)
            pivot = row[own].load()
            pivots[0][j].store(pivot)
            pivots[1][j].store(row[self.size].load())
            divisor = code.repeated(code.let(f"fneg double {pivot}"), WIDTH)
            with code.loop(self.width, WIDTH) as column:
                quotient = code.let(f"fdiv {VECTOR} {row[column].load(VECTOR)}, {divisor}")
                scaled[column].store(quotient, VECTOR)

    def _substitute(self, policy: Strided) -> None:
        code = self.code
        with code.loop(self.decisions) as done:
            later = code.subtract(self.decisions, done)
            j = code.subtract(later, 1)
            weights = self.scaled[j].after(code.add(self.states, later))
            self._combine(policy[j], self.scaled[j], weights, policy.after(later), done)

    def _reduce(self) -> None:
        code, model = self.code, self.model
        with code.loop(self.states) as i:
            weights = model.after(self.states).T[i]
            self._combine(model[i], model[i], weights, self.scaled, self.decisions)
        with code.loop(self.states) as i:
            code.copy(model[i], model.T[i], i)

    def _combine(
        self, target: Strided, start: Strided | None, weights: Strided, rows: Strided, count: Value
    ) -> None:
        self.code.combine(target, start, weights, rows, count, self.width)
