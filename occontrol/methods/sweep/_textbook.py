"""The plain forward-backward sweep of Lenhart and Workman (2007), as papers use it.

RK4 forward for the states, RK4 backward for the costates, then the average of the old control
and the one that minimises the Hamiltonian. It starts from no control and has no safeguard.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array, chain
from occontrol.discretisation._mesh import uniform
from occontrol.discretisation._schemes import RK4
from occontrol.discretisation._trajectory import Trajectory, without_multipliers
from occontrol.methods._run import Failed, Run
from occontrol.optimality._curves import Curves
from occontrol.optimality._hamiltonian import hamiltonian_function, jacobian_of, pointwise_minimiser
from occontrol.optimality._residuals import Residuals
from occontrol.optimality._survey import Survey
from occontrol.problem._solution import Iteration
from occontrol.tracing._system import MARGIN, System
from occontrol.tracing._table import ends, off_the_jumps

from ._textbook_steps import backward_recursion, held_ends, only_steps

_GRIDS = (1000, 2000, 4000, 8000)
_MOST_ITERATIONS = 500
_RELAXATION = 0.5
# A control that vanishes has its changes measured against this share of its range.
_LEAST_SHARE = 1e-3
# It oscillates if the changes in so many iterations keep this share of those in as many before.
_WINDOW, _UNDAMPED = 50, 0.7


class Equations(NamedTuple):
    """The optimality system that is swept, in the scaled time and minimising sense of a System."""

    adjoint: Any  # CasADi function (x, u, s, p, λ) -> dλ/ds
    law: Callable[[Array, Array, Array, Array], Array]  # (x, u, s, λ) at the nodes -> controls


def derived_equations(system: System, survey: Survey) -> Equations:
    def build() -> Any:
        symbols, costate = system.symbols(), ca.SX.sym("costate", system.n)
        gradient = hamiltonian_function(system)(*symbols, costate, ca.DM(system.ng, 1))[4]
        return ca.Function("adjoint", [*symbols, costate], [-gradient])

    def law(x: Array, u: Array, s: Array, costate: Array) -> Array:
        return pointwise_minimiser(system, x, u, s, costate, survey.control_sizes, survey.quadratic)

    return Equations(system.cached("adjoint rate", build), law)


def textbook(system: System, survey: Survey, run: Run) -> Residuals:
    """The result on the user's grid, or on the first of the usual ones that meets the tolerance."""
    equations = derived_equations(system, survey)
    for count in _GRIDS if run.intervals is None else (run.intervals,):
        found = Residuals(Curves(system, survey, relaxed_sweep(system, equations, count, run)))
        if found.error <= run.tol or system.trace.discrete:
            break
    return found


def relaxed_sweep(system: System, equations: Equations, count: int, run: Run) -> Trajectory:
    """Sweep until the controls stop changing; raise Failed if they never do."""
    stepwise = only_steps(system)
    one_phase = not system.held.any() and len(system.timeline.maps) == 1
    if system.ng or system.nh or not (stepwise or one_phase):
        reason = "it does not apply to constraints, held controls, events or free values and times"
        raise Failed(reason, None, advice="Use 'sweep'")
    s = system.timeline.edges if stepwise else uniform(count, system.breakpoints)
    steps = s[:-1], np.diff(s), np.tile(system.p, (len(s) - 1, 1))
    forward = RK4.step(system)
    backward = (backward_recursion if stepwise else _backward_step)(system, equations.adjoint)
    u = np.tile(system.rest, (len(s), 1))
    history: list[Iteration] = []
    trajectory = None
    for _ in range(_MOST_ITERATIONS):
        pairs = held_ends(u) if stepwise else ends(u)
        x, costs, _ = chain(forward, system.x0, pairs[:, 0], pairs[:, 1], *steps)
        final = jacobian_of(system, "end", x[-1], u[-1], 1.0)[0, : system.n]
        costate = chain(backward, final, *(a[::-1] for a in (ends(x), pairs, *steps)))[0][::-1]
        # Clipping to the bounds would hide a NaN, so look before computing the control.
        if not all(np.isfinite(values).all() for values in (x, costate, costs)):
            reason = f"it diverged in iteration {len(history) + 1}"
            raise Failed(reason, trajectory, advice="Raise intervals, or use 'sweep'")
        if stepwise:
            wanted = np.vstack(
                [equations.law(x[:-1], u[:-1], ends(s).mean(axis=1), costate[1:]), u[-1:]]
            )
        else:
            wanted = equations.law(x, u, off_the_jumps(s), costate)
        totals = np.maximum(np.abs(wanted).sum(axis=0), np.abs(u).sum(axis=0))
        totals = np.maximum(
            totals, len(s) * _LEAST_SHARE * np.nan_to_num(system.upper - system.lower, posinf=0)
        )
        change = (np.abs(wanted - u).sum(axis=0) / np.where(totals > 0, totals, 1)).max(initial=0)
        trajectory = replace(
            without_multipliers(system, s, x, pairs, costs.ravel()), y=costate, history=history
        )
        history.append(Iteration(trajectory.objective(system), float(change), len(s) - 1))
        run.report(history[-1])
        run.check(trajectory)
        if change <= run.tol:
            return trajectory.reached_by("relaxation", len(history))
        u = u + _RELAXATION * (wanted - u)
    raise Failed(_why_not(system, history), trajectory, advice="Use 'sweep', which is safeguarded")


def _why_not(system: System, history: list[Iteration]) -> str:
    objectives = system.sign * np.array([step.objective for step in history[-2 * _WINDOW :]])
    changes = np.array([step.residual for step in history[-2 * _WINDOW :]])
    if changes[_WINDOW:].max() > _UNDAMPED * changes[:_WINDOW].max():
        return (
            f"it oscillates instead of converging: after {len(history)} iterations the objective "
            f"still moves between {objectives.min():.6g} and {objectives.max():.6g}, and the "
            f"controls change by {changes[_WINDOW:].max():.1%} a step"
        )
    return f"it did not converge in {len(history)} iterations"


def _backward_step(system: System, adjoint: Any) -> Any:
    """One RK4 step backward, with the states and controls averaged at the midpoint."""
    later, x, u = ca.SX.sym("y", system.n), ca.SX.sym("x", system.n, 2), ca.SX.sym("u", system.m, 2)
    s, h, p = ca.SX.sym("s"), ca.SX.sym("h"), ca.SX.sym("p", len(system.p))
    rates: list[Any] = []
    for back in RK4.c.tolist():
        blend = ca.DM([back, 1 - back])
        moment = s + h * float(np.clip(1 - back, MARGIN, 1 - MARGIN))
        stage = later - back * h * rates[-1] if rates else later
        rates.append(adjoint(x @ blend, u @ blend, moment, p, stage))
    earlier = later - h * ca.horzcat(*rates) @ ca.DM(RK4.b)
    return ca.Function("backward", [later, x, u, s, h, p], [ca.densify(earlier)])
