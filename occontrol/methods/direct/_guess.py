"""Guesses for IPOPT, from some steps of single shooting with the constraints as penalties.

IPOPT started far from the optimum leaves the region where the model makes sense. Single shooting
cannot, because every iterate is a simulation.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array, call, chain, dense_function
from occontrol.discretisation._schemes import Scheme
from occontrol.discretisation._trajectory import Trajectory, without_multipliers
from occontrol.methods._run import GRADIENT_WORK, Run
from occontrol.methods._starts import on_mesh
from occontrol.optimality._curves import sizes_of
from occontrol.optimality._survey import Survey
from occontrol.problem._solution import Iteration
from occontrol.tracing._system import MARGIN, System

# Penalties make descent slow, and IPOPT is the better judge of constraints.
_STEPS, _CONSTRAINED_STEPS = 60, 15
# A constraint that is missed by a tenth of its size costs as much as the whole objective.
_PENALTY = 10
# The merit is taken logarithmically beyond a tenth of its size, which tames objectives that grow
# exponentially with the control. A failed simulation counts as this much above the best one.
_TAMING, _FAILED_RISE, _HIGHEST = 10, 10.0, 1e3
# A descent has settled when a step gains this share of the merit, about what `tol` asks for.
_SETTLED = 2.2e-5
# An objective within this share of a known optimum's may be on its way there.
_CLOSE = 1e-2
# Shares of the way to an optimum, and by what share the objective may rise on reaching each.
# Descent leaves a little undone, so the line may dip below its end by as much.
_ALONG, _RISES = (0.05, 0.3, 0.6, 1), np.array([1e-7, 1e-4, 1e-4, 1e-4])
# A horizon within this factor of its lower bound has collapsed.
_COLLAPSED = 1.01
_NO_OWN_TESTS: dict[str, Any] = {"factr": 10, "pgtol": 1e-12}  # L-BFGS-B stops only at rounding


class _Settled(Exception):
    """The descent can gain no more."""


class _Known(Exception):
    """The descent is heading for an optimum that is known."""


class Descent(NamedTuple):
    merit: float
    trajectory: Trajectory
    settled: bool  # whether it stopped because it could gain no more


class Shooting:
    """Simulations on one mesh, with each control constant on each interval."""

    def __init__(self, system: System, survey: Survey, scheme: Scheme, s: Array, run: Run) -> None:
        self.system, self.survey, self.s, self.run = system, survey, s, run
        self.constrained = bool(system.ng + system.nh)
        self.fresh = system.periods(s)
        index = np.zeros(self.fresh.shape, dtype=int)
        index[self.fresh] = np.arange(self.fresh.sum())
        self.index = np.maximum.accumulate(index)
        self.h = np.diff(s)
        self._steps = np.column_stack([s[:-1], self.h])
        self._backward, self._end = system.cached(
            ("shooting", scheme.name), lambda: _functions(system, scheme)
        )
        self._step = scheme.step(system)

    def _states(self, u: Array) -> list[Array]:
        given = self.system.x0, u, u, self.s[:-1], self.h, self.system.p
        return chain(self._step, *given, results=2)

    def simulate(self, u: Array) -> Trajectory | None:
        x, costs = self._states(u)
        trajectory = without_multipliers(
            self.system, self.s, x, np.stack([u, u], axis=1), costs.ravel()
        )
        return (
            trajectory
            if np.isfinite(x).all() and np.isfinite(trajectory.objective(self.system))
            else None
        )

    def controls(self, start: Array) -> Array:
        return on_mesh(start, self.s)[self.fresh][self.index]

    def promising(self, trajectories: list[Trajectory]) -> list[Descent]:
        """Each start after its descent, the lowest first."""
        steps = _CONSTRAINED_STEPS if self.constrained else _STEPS
        descents: list[Descent] = []
        for trajectory in trajectories:
            known = [descent.trajectory for descent in descents if descent.settled]
            if descent := self.descend(trajectory, steps, known=known):
                descents.append(descent)
                if self._cut_short(descent.trajectory):
                    descents.append(Descent(np.inf, trajectory, settled=False))
        return sorted(descents, key=lambda descent: descent.merit)

    def _cut_short(self, trajectory: Trajectory) -> bool:
        """Whether descent ended the horizon at once, because the penalties cost less than time.

        Every start then leads to the same place, so IPOPT should see the start itself too.
        """
        system = self.system
        free = self.constrained and system.free_horizon
        return free and system.duration(trajectory.u) <= _COLLAPSED * system.lower[-1]

    def leads_to(self, guess: Trajectory, optimum: Trajectory) -> bool:
        """Whether the objective falls all the way along the straight line to a known optimum."""
        if self.constrained:
            return False
        start, move = guess.u[:, 0], optimum.u.mean(axis=1) - guess.u[:, 0]
        along = [guess, *(self.simulate(start + share * move) for share in _ALONG)]
        objectives = np.array(
            [trajectory.objective(self.system) if trajectory else np.nan for trajectory in along]
        )
        return bool((np.diff(objectives) <= _RISES * abs(objectives[0])).all())

    def _merit(self, u: Array, weights: Array) -> tuple[float, Array, Array]:
        """The weighted objective plus penalties, and its gradients in the controls and states."""
        system, (x, _) = self.system, self._states(u)
        last, of_state, of_control = call(self._end, x[-1], u[-1], system.p, weights)
        try:
            reverse = x[-2::-1], u[::-1], self._steps[::-1], system.p
            y, gradient, merits = chain(self._backward, of_state, *reverse, weights)
        except RuntimeError:  # an implicit step's equations are singular there
            return np.nan, np.full_like(u, np.nan), np.zeros_like(x)
        gradient[0] += of_control.ravel()
        return merits.sum() + last.item(), gradient[::-1], y[::-1]

    def descend(
        self,
        trajectory: Trajectory,
        steps: int,
        objective: bool = True,
        known: Sequence[Trajectory] = (),
    ) -> Descent | None:
        """Lower the objective plus penalties or, without `objective`, the penalties alone.

        None if it is plainly heading for a `known` optimum.
        """
        from scipy.optimize import fmin_l_bfgs_b

        system, index = self.system, self.index
        sizes = sizes_of(system, self.survey, trajectory)
        scale = max(sizes.objective, self.survey.typical_objective)
        weights = np.concatenate([[objective / scale], _PENALTY / sizes.path, _PENALTY / sizes.end])
        # In these units the Euclidean norm is the L2 norm of the control, whatever the mesh.
        lengths = np.bincount(index.ravel(), np.repeat(self.h, system.m))
        column = np.nonzero(self.fresh)[1]
        unit = self.survey.control_sizes[column] / np.sqrt(lengths)
        lower, upper = system.lower[column], system.upper[column]
        best, best_u, history = np.inf, trajectory.u[:, 0], []
        targets = np.array([other.objective(system) for other in known])

        def merit(z: Array) -> tuple[float, Array]:
            nonlocal best, best_u
            self.run.count_iteration(trajectory.count, GRADIENT_WORK)
            self.run.check(trajectory)
            u = np.clip(z * unit, lower, upper)[index]
            value, gradient, _ = self._merit(u, weights)
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return min(np.arcsinh(_TAMING * best), _HIGHEST) + _FAILED_RISE, np.zeros_like(z)
            gradient = unit * np.bincount(index.ravel(), gradient.ravel())
            if value < best:
                best, best_u = value, u
                step = np.clip(z - gradient, lower / unit, upper / unit) - z
                history.append(Iteration(value * scale, float(np.linalg.norm(step)), len(u)))
                close = np.abs(value * scale - targets) < _CLOSE * np.abs(targets)
                if close.any() and self.leads_to(
                    self.simulate(u) or trajectory, known[int(close.argmax())]
                ):
                    raise _Known
            return np.arcsinh(_TAMING * value), _TAMING / np.hypot(1, _TAMING * value) * gradient

        merits: list[float] = []

        def end_if_settled(z: Array) -> None:
            # The first step's length comes from our guess at the scales, so its gain says nothing.
            merits.append(np.arcsinh(_TAMING * best))
            gain = merits[-2] - merits[-1] if len(merits) > 1 else np.inf
            if objective and gain <= _SETTLED * max(abs(merits[-1]), 1):
                raise _Settled

        settled = True
        try:
            if system.m:
                *_, report = fmin_l_bfgs_b(
                    merit,
                    trajectory.u[:, 0][self.fresh] / unit,
                    bounds=np.column_stack([lower / unit, upper / unit]),
                    maxiter=steps,
                    maxfun=2 * steps,
                    callback=end_if_settled,
                    **_NO_OWN_TESTS,
                )
                settled = report["warnflag"] == 0 and bool(history)
        except _Settled:
            pass
        except _Known:
            return None
        # The costates tell how finely to scale each state, and warm-start IPOPT.
        y = self._merit(best_u, np.eye(len(weights))[0])[2]
        trajectory = replace(self.simulate(best_u) or trajectory, y=np.nan_to_num(y))
        if not self.constrained:
            trajectory = replace(trajectory, history=history)
        trajectory = trajectory.reached_by("L-BFGS-B", len(history))
        return Descent(best * scale, trajectory, settled and not self.constrained)


def _functions(system: System, scheme: Scheme) -> tuple[Any, Any]:
    """The adjoint of one step with its share of the merit, and the final time's share."""
    kind, ng = ca.MX if scheme.implicit else ca.SX, system.ng
    x, u, y = kind.sym("x", system.n), kind.sym("u", system.m), kind.sym("y", system.n)
    step, weights = kind.sym("step", 2), kind.sym("weights", 1 + ng + system.nh)
    p = kind.sym("p", len(system.p))

    def penalty(excess: Any, equality: Array, row_weights: Any) -> Any:
        return ca.sumsqr(row_weights * ca.fmax(excess, ca.DM(np.where(equality, -np.inf, 0))))

    def gradients(value: Any) -> list[Any]:
        return ca.vertsplit(
            ca.gradient(value, ca.vertcat(x, u)), [0, system.n, system.n + system.m]
        )

    s, h = step[0], step[1]
    reached, cost, _ = scheme.step(system)(x, u, u, s, h, p)
    merit = weights[0] * cost
    if ng:
        g = system.path(reached, u, s + (1 - MARGIN) * h, p)
        merit += h * penalty(g, system.path_equality, weights[1 : 1 + ng])
    payoff, excess = system.end(x, u, p)
    last = weights[0] * payoff
    if system.nh:
        last += penalty(excess, system.end_equality, weights[1 + ng :])
    adjoint = [*gradients(merit + ca.dot(y, reached)), merit]
    return (
        dense_function("backward", [y, x, u, step, p, weights], adjoint),
        dense_function("last", [x, u, p, weights], [last, *gradients(last)]),
    )
