"""Guesses for IPOPT, from a few steps of single shooting with the constraints as penalties.

IPOPT started far from the optimum leaves the region where the model makes sense. Single shooting
cannot, because every iterate is a simulation.
"""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ..model._calls import Array, call
from ..model._schemes import Scheme, step_function
from ..model._system import MARGIN, System
from ..pontryagin._curves import sizes_of
from ..pontryagin._hamiltonian import slopes
from ..pontryagin._run import Run
from ..pontryagin._starts import on_mesh
from ..pontryagin._survey import Survey
from ..pontryagin._trajectory import Trajectory, unpriced

# Penalties make descent slow, and IPOPT is the better judge of constraints.
_STEPS, _CONSTRAINED_STEPS = 60, 20


class Shooting:
    """Simulations on one mesh, with each control constant on each interval."""

    def __init__(self, system: System, survey: Survey, scheme: Scheme, s: Array, run: Run) -> None:
        self.system, self.survey, self.s, self.run = system, survey, s, run
        count = len(s) - 1
        self.fresh = system.periods(s)
        index = np.zeros(self.fresh.shape, dtype=int)
        index[self.fresh] = np.arange(self.fresh.sum())
        self.index = np.maximum.accumulate(index)
        self.mesh = np.column_stack([s[:-1], np.diff(s)])
        self._rollout, self._merit, self._adjoint = system.compiled(
            ("shooting", scheme.name, count), lambda: _functions(system, scheme, count)
        )

    def simulate(self, u: Array) -> Trajectory | None:
        x, costs = call(self._rollout, self.system.x0, u, self.mesh, self.system.p)
        x = np.vstack([self.system.x0, x])
        path = unpriced(self.system, self.s, x, np.stack([u, u], axis=1), costs.ravel())
        return path if np.isfinite(x).all() and np.isfinite(path.objective(self.system)) else None

    def controls(self, start: Array) -> Array:
        return on_mesh(start, self.s)[self.fresh][self.index]

    def straight_line(self, start: Array) -> Trajectory:
        """States that go straight to their final values, for when simulation is no guide."""
        system, u = self.system, self.controls(start)
        final = system.x0.copy()
        for i, state in enumerate(system.trace.states.values()):
            final[i] = final[i] if state.final is None else state.final
        x = system.x0 + self.s[:, None] * (final - system.x0)
        _, rates = system.evaluate(system.rhs, x[1:], u, self.s[1:] - MARGIN)
        costs = np.nan_to_num(rates[:, 0]) * self.mesh[:, 1]
        return unpriced(system, self.s, x, np.stack([u, u], axis=1), costs)

    def promising(self, paths: list[Trajectory]) -> list[Trajectory]:
        """Each start after its descent, the lowest first."""
        steps = _CONSTRAINED_STEPS if self.system.ng + self.system.nh else _STEPS
        descended = [self.descend(path, steps) for path in paths]
        return [path for _, path in sorted(descended, key=lambda pair: pair[0])]

    def leads_to(self, guess: Trajectory, optimum: Trajectory) -> bool:
        """Whether the objective falls all the way along the straight line to a known optimum."""
        system = self.system
        if system.ng + system.nh:
            return False
        start, move = guess.u[:, 0], optimum.u.mean(axis=1) - guess.u[:, 0]
        along = (self.simulate(start + share * move) for share in (0, 0.05, 0.3, 0.6, 1))
        objectives = np.array([path.objective(system) if path else np.nan for path in along])
        return bool((np.diff(objectives) <= 1e-7 * abs(objectives[0])).all())

    def descend(
        self, path: Trajectory, steps: int, objective: bool = True
    ) -> tuple[float, Trajectory]:
        """Lower the objective plus penalties or, without `objective`, the penalties alone."""
        from scipy.optimize import fmin_l_bfgs_b

        system, index = self.system, self.index
        if not system.m:
            return 0.0, path
        sizes = sizes_of(system, self.survey, path)
        scale = max(sizes.objective, self.survey.typical_objective)
        weights = np.concatenate([[objective / scale], 10 / sizes.path, 10 / sizes.end])
        # In these units the Euclidean norm is the L2 norm of the control, whatever the mesh.
        lengths = np.bincount(index.ravel(), np.repeat(self.mesh[:, 1], system.m))
        column = np.nonzero(self.fresh)[1]
        unit = self.survey.control_sizes[column] / np.sqrt(lengths)
        lower, upper = system.lower[column], system.upper[column]
        best: list[Any] = [np.inf, path.u[:, 0]]

        def merit(z: Array) -> tuple[float, Array]:
            self.run.check(path)
            u = np.clip(z * unit, lower, upper)[index]
            value, gradient = call(self._merit, system.x0, u, self.mesh, system.p, weights)
            if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
                return min(best[0], 1e3) + 10.0, np.zeros_like(z)
            # Objectives that grow exponentially with the control are tamer in this form.
            level, slope = np.arcsinh(10 * value.item()), 10 / np.hypot(1, 10 * value.item())
            if level < best[0]:
                best[:] = level, u
            return level, slope * unit * np.bincount(index.ravel(), gradient.ravel())

        fmin_l_bfgs_b(
            merit,
            path.u[:, 0][self.fresh] / unit,
            bounds=np.column_stack([lower / unit, upper / unit]),
            maxiter=steps,
            maxfun=2 * steps,
            factr=1e11 if objective else 10,
            pgtol=1e-12,
        )
        return float(np.sinh(best[0]) * scale), self._with_costates(self.simulate(best[1]) or path)

    def _with_costates(self, path: Trajectory) -> Trajectory:
        """The objective's sensitivity to each state, which tells how finely to scale it."""
        system = self.system
        arguments = path.x[:-1], path.u[:, 0], self.mesh, np.tile(system.p, (path.count, 1))
        final = slopes(system, "end", path.x[-1], path.u[-1, 0], 1.0)[0, : system.n]
        (y,) = call(self._adjoint, final, *(a[::-1] for a in arguments))
        return replace(path, y=np.nan_to_num(np.vstack([y[::-1], final])))


def _functions(system: System, scheme: Scheme, count: int) -> tuple[Any, Any, Any]:
    x0, u = ca.MX.sym("x0", system.n), ca.MX.sym("u", system.m, count)
    mesh, p = ca.MX.sym("mesh", 2, count), ca.MX.sym("p", len(system.p))
    weights = ca.MX.sym("weights", 1 + system.ng + system.nh)
    s, h = mesh[0, :], mesh[1, :]
    x, costs, _ = step_function(system, scheme).mapaccum(count)(x0, u, u, s, h, p)
    payoff, excess = system.end(x[:, -1], u[:, -1], p)
    merit = weights[0] * (ca.sum2(costs) + payoff)

    def violation(values: Any, equality: Array, row_weights: Any) -> Any:
        floor = ca.repmat(ca.DM(np.where(equality, -np.inf, 0)), 1, values.size2())
        return ca.sum1((ca.diag(row_weights) @ ca.fmax(values, floor)) ** 2)

    if system.ng:
        g = system.path.map(count)(x, u, s + (1 - MARGIN) * h, p)
        merit += ca.dot(h, violation(g, system.path_equality, weights[1 : 1 + system.ng]))
    if system.nh:
        merit += violation(excess, system.end_equality, weights[1 + system.ng :])
    inputs = [x0, u, mesh, p]
    outputs = [ca.densify(merit), ca.densify(ca.gradient(merit, u))]
    return (
        ca.Function("rollout", inputs, [x, costs]),
        ca.Function("merit", [*inputs, weights], outputs),
        _adjoint_step(system, scheme).mapaccum("adjoint", count, [0], [0]),
    )


def _adjoint_step(system: System, scheme: Scheme) -> Any:
    def build() -> Any:
        y, x, u = ca.MX.sym("y", system.n), ca.MX.sym("x", system.n), ca.MX.sym("u", system.m)
        mesh, p = ca.MX.sym("mesh", 2), ca.MX.sym("p", len(system.p))
        reached, cost, _ = step_function(system, scheme)(x, u, u, mesh[0], mesh[1], p)
        earlier = ca.densify(ca.gradient(cost + ca.dot(y, reached), x))
        return ca.Function("adjoint", [y, x, u, mesh, p], [earlier])

    return system.compiled(("adjoint step", scheme.name), build)
