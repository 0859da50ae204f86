"""The sweep for delays and fractional derivatives.

Each iteration integrates the states forward and the costates backward, by the advanced or the
right-sided adjoint equation. The controls then take Newton's step towards the minimum condition,
with a line search. Their bounds are kept by a primal-dual barrier, and constraints by an augmented
Lagrangian with a barrier on its slacks (Nocedal and Wright, 2006, chapters 17 and 19). Both are
weighted by the quadrature, so that short intervals converge like long ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from occontrol.backend._calls import Array
from occontrol.discretisation.memory._equations import Iterate, factorised
from occontrol.discretisation.memory._sizes import Sizes
from occontrol.methods._memory import Start, Unsolved, check, recorded
from occontrol.methods._run import Cause, Run
from occontrol.problem._solution import Iteration


class _Schedule(NamedTuple):
    """All relative to the size of the objective."""

    first_barrier: float
    last_barrier: float
    first_penalty: float
    violation: float


_SCHEDULES = {
    Start.COLD: _Schedule(1e-3, 1e-7, 1e2, 1e-5),
    Start.WARM: _Schedule(1e-6, 1e-12, 1e4, 1e-7),
}
_BARRIER_FALL = 30
# The penalty rises by this factor, up to a limit, unless the violation has fallen to this share.
_PENALTY_RISE, _LARGEST_PENALTY, _ENOUGH_FALL = 10, 1e12, 0.1
_MOST_ITERATIONS = 400
_NEAR_BOUND = 1e-2  # nearer than this, a first multiplier is the pressure on the bound
# Armijo's condition, the share of the way to a bound that a step may go, and the shortest step.
_SUFFICIENT, _TO_BOUNDARY, _SHORTEST_STEP = 1e-4, 0.995, 1e-9
# The merit is not known more exactly than this, since the states come from an iteration.
_NOISE = 1e-12
# The damping that makes Newton's matrix positive: its first value, its growth and its limit.
_FIRST_DAMPING, _DAMPING_RISE, _LARGEST_DAMPING = 1e-6, 8, 1e16
# Up to this many control values, the states are eliminated and convexity is seen exactly.
_FEW_CONTROLS = 300
_ENDLESS = 1e15  # an objective this many times its first size has no limit


class _Merit(NamedTuple):
    value: float
    multipliers: Array  # of the constraints, as the penalty estimates them
    stiffness: Array  # their derivatives in the constraints


class _Sweep:
    """Everything but `z` is in units of the sizes."""

    def __init__(self, start: Iterate, sizes: Sizes, schedule: _Schedule) -> None:
        self.equations = equations = start.equations
        system, self.own = equations.system, equations.controls
        self.scales, self.cost_scale = sizes.of_unknowns(start), sizes.objective
        self.limit_scales = sizes.of_limits(start)
        # A state constraint's multiplier may have a point mass in even the shortest interval.
        weights = np.maximum(equations.grid.weights, 1 / equations.grid.size)
        self.measure = np.append(np.repeat(weights, system.ng), np.ones(system.nh))
        self.to_density = self.measure * self.cost_scale / self.limit_scales
        self.to_density /= equations.measure[equations.limits]
        self.multipliers = start.densities[equations.limits] / self.to_density
        self.barrier, self.penalty, self.damping = (
            schedule.first_barrier,
            schedule.first_penalty,
            0.0,
        )
        self.bounds = (
            np.array([system.lower, system.upper])[:, equations.owners] / self.scales[self.own]
        )
        self.sides = np.isfinite(self.bounds) * np.array([[1], [-1]])
        self.bounds[self.sides == 0] = 0
        self.z = start.z.copy()
        push = np.maximum(self.barrier - self.distances(self.z), 0)
        self.z[self.own] += (self.sides * push).sum(axis=0) * self.scales[self.own]
        guess, self.z = self.z, equations.forward(self.z, warm=True)
        if not np.isfinite(self.z).all():
            self.z = equations.forward(guess)
        self.duals: Array | None = None
        self.outputs = equations.outputs(self.z)

    def distances(self, z: Array) -> Array:
        """Of each control value from its two bounds, and 1 where there is no bound."""
        gaps = self.sides * (z[self.own] / self.scales[self.own] - self.bounds)
        return np.where(self.sides == 0, 1.0, gaps)

    def merit(self, z: Array, outputs: Array) -> _Merit:
        equations, barrier, penalty = self.equations, self.barrier, self.penalty
        excess = outputs[equations.limits] / self.limit_scales
        shifted = self.multipliers + penalty * excess
        root = np.sqrt(shifted**2 + 4 * penalty * barrier)
        positive = np.where(
            shifted > 0, (root + shifted) / 2, 2 * penalty * barrier / (root - shifted)
        )
        slack = np.where(equations.equality, 0, barrier / positive)
        terms = (excess + slack) * (self.multipliers + penalty / 2 * (excess + slack))
        terms -= barrier * np.log(np.where(equations.equality, 1, slack))
        value = equations.cost_weights @ outputs / self.cost_scale + self.measure @ terms
        value -= barrier * np.log(self.distances(z)).sum(axis=0) @ equations.shares
        stiffness = penalty * np.where(equations.equality, 1, positive / root)
        return _Merit(value, np.where(equations.equality, shifted, positive), stiffness)

    def backward(self, merit: _Merit) -> Iterate:
        """Find the costates, and with them the gradient in the controls."""
        equations, scales = self.equations, sparse.diags(self.scales)
        self.jacobian = equations.slopes(self.z) @ equations.arguments @ scales
        rows = 1 / (
            (np.abs(equations.derivative.diagonal()) + 1 / equations.system.span)
            * self.scales[equations.states]
        )
        self.linearised = sparse.diags(rows) @ (
            self.jacobian[equations.rates] - equations.derivative @ scales
        )
        self.solve = factorised(self.linearised[:, equations.states])
        multipliers = equations.cost_weights.copy()
        multipliers[equations.limits] = (
            merit.multipliers * self.to_density * equations.measure[equations.limits]
        )
        forcing = self.jacobian.T @ multipliers
        costates = -self.solve(forcing[equations.states], True)
        self.gradient = (forcing + self.linearised.T @ costates)[self.own] / self.cost_scale
        multipliers[equations.rates] = rows * costates
        return Iterate(equations, self.z, multipliers / equations.measure)

    def newton(self, found: Iterate, merit: _Merit) -> tuple[Array, float]:
        """The step in all unknowns, and the fall that it promises."""
        equations, distances = self.equations, self.distances(self.z)
        shares, scales = equations.shares, sparse.diags(self.scales)
        if self.duals is None:
            pressed = np.maximum(self.sides * self.gradient / shares, 0)
            self.duals = np.abs(self.sides) * np.maximum(
                self.barrier / distances, pressed * (distances < _NEAR_BOUND)
            )
        hessian = equations.curvature(self.z, found.densities * equations.measure)
        normals = self.jacobian[equations.limits]
        stiffness = sparse.diags(self.measure * merit.stiffness / self.limit_scales**2)
        hessian = scales @ hessian @ scales / self.cost_scale + normals.T @ stiffness @ normals
        if not len(shares):
            return np.zeros(len(self.z)), 0.0
        few = len(shares) <= _FEW_CONTROLS or equations.system.fractional
        solver = (_condensed if few else _banded)(self, hessian)
        diagonal = (self.duals / distances).sum(axis=0)
        gradient = self.gradient - self.barrier * shares * (self.sides / distances).sum(axis=0)
        self.damping = self.damping / _DAMPING_RISE * (self.damping > _FIRST_DAMPING)
        while self.damping < _LARGEST_DAMPING:
            step = solver(shares * (diagonal + self.damping + _NOISE), gradient)
            if step is not None:
                return step, float(-gradient @ step[self.own])
            self.damping = max(_DAMPING_RISE * self.damping, _FIRST_DAMPING)
        raise Unsolved("no step, however damped, lowers the objective", found)

    def advance(self, step: Array, promised: float, merit: _Merit) -> bool:
        """Take as much of the step as lowers the merit."""
        assert self.duals is not None
        distances, moves = self.distances(self.z), self.sides * step[self.own]
        length = _longest(distances, moves)
        while length > _SHORTEST_STEP:
            z = self.equations.forward(self.z + length * step * self.scales, warm=True)
            outputs = self.equations.outputs(z)
            allowed = _NOISE * max(1, abs(merit.value)) - _SUFFICIENT * length * promised
            if self.merit(z, outputs).value - merit.value <= allowed:
                change = (
                    np.abs(self.sides)
                    * (self.barrier - self.duals * (distances + moves))
                    / distances
                )
                self.duals = np.maximum(self.duals + change, (1 - _TO_BOUNDARY) * self.duals)
                self.z, self.outputs = z, outputs
                return True
            length /= 3
        return False

    def violation(self, merit: _Merit) -> float:
        """How far the constraints are from holding with the slacks that the barrier gives them."""
        return float(np.abs(merit.multipliers - self.multipliers).max(initial=0) / self.penalty)


def _longest(distances: Array, moves: Array) -> float:
    return float(1 / np.max(-moves / (_TO_BOUNDARY * distances), initial=1))


Solver = Callable[[Array, Array], Array | None]  # (diagonal, gradient) -> a step, if it is convex


def _condensed(sweep: _Sweep, hessian: Any) -> Solver:
    """With the states' response to each control value, from the linearised forward sweep."""
    response = -sweep.solve(sweep.linearised[:, sweep.own].toarray())
    response = np.vstack([response, np.eye(response.shape[1])])
    reduced = response.T @ (hessian @ response)

    def solve(diagonal: Array, gradient: Array) -> Array | None:
        factor, failed = linalg.lapack.dpotrf(reduced + np.diag(diagonal))
        if failed or not np.isfinite(factor).all():
            return None
        return -response @ linalg.lapack.dpotrs(factor, gradient)[0]

    return solve


def _banded(sweep: _Sweep, hessian: Any) -> Solver:
    """The linearised state and adjoint equations together, at a cost linear in the horizon.

    Only the curvature along the step is seen (Chiang and Zavala, 2016, Comput. Optim. Appl. 64).
    """
    none = np.zeros(sweep.linearised.shape[0])

    def solve(diagonal: Array, gradient: Array) -> Array | None:
        damped = hessian + sparse.diags(np.append(none, diagonal))
        matrix = sparse.bmat([[damped, sweep.linearised.T], [sweep.linearised, None]])
        step = factorised(matrix, causal=False)(np.concatenate([none, -gradient, none]))
        step = step[: damped.shape[0]]
        return step if gradient @ step[sweep.own] <= 0 else None

    return solve


def optimise(start: Iterate, sizes: Sizes, kind: Start, run: Run) -> Iterate:
    schedule, steps, previous = _SCHEDULES[kind], list[Iteration](), np.inf
    sweep = _Sweep(start, sizes, schedule)
    if not np.isfinite(sweep.outputs).all():
        raise Unsolved("the equations have no finite solution under its first controls", start)
    while len(steps) < _MOST_ITERATIONS:
        merit = sweep.merit(sweep.z, sweep.outputs)
        found = sweep.backward(merit)
        step, promised = sweep.newton(found, merit)
        steps.append(Iteration(found.objective, promised, found.equations.grid.count))
        found = recorded(found, start, "Newton sweep", steps)
        run.report(steps[-1])
        check(run, found)
        if merit.value < -_ENDLESS:
            raise Unsolved("the objective improves without limit", found, Cause.UNBOUNDED)
        # A damped step promises less than there is to gain.
        settled = promised * (1 + sweep.damping) <= max(sweep.barrier, _NOISE * abs(merit.value))
        last = sweep.barrier <= schedule.last_barrier
        if settled and last and sweep.violation(merit) <= schedule.violation:
            return found
        if not sweep.advance(step, promised, merit) and not settled:
            sweep.damping = _DAMPING_RISE**3 * max(sweep.damping, _FIRST_DAMPING)
        if settled:
            merit = sweep.merit(sweep.z, sweep.outputs)
            violation, sweep.multipliers = sweep.violation(merit), merit.multipliers
            if violation > max(_ENOUGH_FALL * previous, schedule.violation):
                sweep.penalty *= _PENALTY_RISE
            if sweep.penalty > _LARGEST_PENALTY:
                raise Unsolved("the constraints could not be met", found, Cause.INFEASIBLE)
            previous, sweep.barrier = (
                violation,
                max(sweep.barrier / _BARRIER_FALL, schedule.last_barrier),
            )
    raise Unsolved(f"it did not converge in {_MOST_ITERATIONS} iterations", found)
