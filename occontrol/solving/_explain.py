"""Say why a solve failed, and what the user can do about it."""

import casadi as ca
import numpy as np

from occontrol.discretisation._trajectory import ENDS, Trajectory
from occontrol.methods._run import Cause, Failed
from occontrol.optimality._feasibility import CLEAR_MISS, without_limit, worst_violation
from occontrol.optimality._hamiltonian import terms
from occontrol.optimality._residuals import VIOLATION, Residuals
from occontrol.optimality._survey import Survey
from occontrol.tracing._kinks import nodes_with
from occontrol.tracing._system import System

from ._refine import STATE_DEFECT
from ._thresholds import crossed_threshold

# The error estimate is itself good to a fifth or so.
ESTIMATE_SLACK = 1.2
# A cause is named if it makes up this share of the error.
_MUCH = 0.1
_OPERATION_CODES = 256  # more than CasADi has
_SMOOTH_OPERATIONS = {
    *(ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_PARAMETER),
    *(ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NEG, ca.OP_SQ, ca.OP_TWICE),
    *(ca.OP_SIN, ca.OP_COS),
}


def no_limit(system: System, name: str) -> str:
    return (
        f"{system.title} appears to be unbounded, or its optimum is never attained: nothing stops "
        f"{name} from growing. Bound {name}, or give it a cost."
    )


def threshold(moment: float) -> str:
    return (
        f"The equations jump near t = {moment:.6g}, where a state, a control or, on a free "
        "horizon, time crosses a threshold. The Pontryagin conditions do not hold across such a "
        "jump unless it is an event. Declare `crossing = oc.Event(oc.Free())`, switch on "
        '`v.crossing >= 1`, and add the terminal constraint `oc.at("crossing", v.x) == threshold`. '
        "Or use a smooth switch, such as (1 + np.tanh((x - threshold) / width)) / 2."
    )


def explained(failure: Failed, system: System, survey: Survey, method: str) -> str:
    """The message of the SolveError that a last failure becomes."""
    last = failure.last
    if failure.cause is Cause.INFEASIBLE and last is not None:
        violation = worst_violation(system, survey, last)
        if violation.relative > CLEAR_MISS:
            return (
                f"{system.title} appears to be infeasible: at the nearest point found, "
                f"{violation}. Relax that constraint, widen the controls' bounds or lengthen "
                "the horizon."
            )
    if failure.cause is Cause.ENDLESS:
        return no_limit(system, "the horizon")
    if failure.cause is Cause.UNBOUNDED:
        loose = np.flatnonzero(~np.isfinite(system.upper - system.lower))
        names = [system.unknown_names[j] for j in loose]
        advice = f"Bound {', '.join(names)}, or check" if names else "Check"
        return (
            f"{system.title} appears to be unbounded: the objective improves without limit. "
            f"{advice} the signs of the costs and `maximize`."
        )
    stalled = failure.cause is Cause.STALLED and not survey.linear.any()
    if stalled and last and (name := without_limit(system, survey, last, 0.0)):
        return no_limit(system, name)
    message = f"The {method} method failed on {system.title}: {failure}."
    if last and (moment := crossed_threshold(system, survey, last)) is not None:
        message += f" {threshold(moment)}"
    if stalled and last and not system.ng:
        message += _concavity(system, survey, last)
    if survey.trouble:
        message += f" Under every constant control tried, {survey.trouble}."
    return message


def _concavity(system: System, survey: Survey, last: Trajectory) -> str:
    """A hint, if H at the last iterate is a downward parabola in an unbounded control."""
    s = last.times(ENDS)[:, 1]
    at = terms(system, last.x[1:], last.u[:, 1], s, last.y[1:], np.zeros(system.ng))
    loose = survey.quadratic & ~system.held & np.isinf(system.upper - system.lower)
    for k, j in np.argwhere((at.duu < 0) & loose):
        name, time = system.unknown_names[j], system.time(s[k], last.u)
        return (
            f" The problem may be unbounded: from t = {time:.4g} the last iterate has states at "
            f"which the Hamiltonian has no minimum in {name}. Bound those states, or {name}."
        )
    return ""


def not_converging(found: Residuals, tol: float, cause: Cause = Cause.STALLED) -> Failed:
    """The failure of refinement, which names the measure that is still not met."""
    system, trajectory, summary = found.system, found.trajectory, found.summary()
    worst = (found.integration + found.gap + found.violation + found.state / STATE_DEFECT).argmax()
    if found.error > ESTIMATE_SLACK * tol:
        unmet = f"did not reach tol = {tol:g}: the estimated error is {found.error:.1e}, most of it"
    elif summary["constraints"] > VIOLATION / 2 * tol:
        unmet = f"left a constraint missed by {summary['constraints']:.1e} of its size"
    else:
        unmet = "left curves that still change, or that a simulation does not reproduce,"
    time = system.time(trajectory.s[worst], trajectory.u)
    reason = f"refining the grid to {trajectory.count} intervals {unmet} near t = {time:.6g}"
    return Failed(reason, trajectory, cause, _remedy(found))


def switches_not_settling(found: Residuals, control: int) -> Failed:
    """The failure of refinement when every measure is met but the switching times of a control."""
    reason = (
        f"refining the grid to {found.trajectory.count} intervals did not settle the switching "
        f"times of {found.system.control_names[control]}"
    )
    advice = (
        "The objective may hardly depend on them. Try the other method, give the control a small "
        "quadratic cost, or set its hold="
    )
    return Failed(reason, found.trajectory, Cause.STALLED, advice)


def without_minimum(found: Residuals) -> Failed:
    """The failure of a result at which H falls without end in some control."""
    system, trajectory, descent = found.system, found.trajectory, found.valleys.descent
    assert descent is not None
    name = system.unknown_names[descent.control]
    reason = (
        "the problem appears to be unbounded, or its optimum is never attained, since the "
        f"Hamiltonian has no minimum in {name} near t = {system.time(descent.s, trajectory.u):.4g}"
    )
    advice = f"Bound {name}, give it a cost that grows faster, or constrain what it uses up"
    return Failed(reason, trajectory, Cause.CHATTERING, advice)


def nonconvexity(found: Residuals) -> str:
    """The advice if far better controls make up much of the error, as no finer grid mends that."""
    if not found.valleys.gain.sum() > _MUCH * found.gap.sum() * found.sizes.objective > 0:
        return ""
    if found.valleys.split_by:
        return (
            f"Constraint {found.system.path_names[min(found.valleys.split_by)]!r} splits the "
            "controls' values into separate sets, and the optimum may be chattering between "
            "them. Relax it, or declare an on-off control with `levels=` and `hold=`"
        )
    return (
        "The Hamiltonian is not convex in the control, and the optimum may be chattering "
        "between two values. Make the cost convex in the control"
    )


def _remedy(found: Residuals) -> str:
    system = found.system
    if advice := nonconvexity(found):
        return advice
    for j, name in enumerate(system.control_names):
        if found.survey.linear[j] and not np.isfinite(system.upper[j] - system.lower[j]):
            return (
                f"{name} enters linearly and lacks a bound, so the optimum may be an impulse. "
                "Bound it, or give it a quadratic cost"
            )
    if _is_smooth_everywhere(system):
        return "Try the other method or another guess, or raise tol"
    return "Look for a singularity or a jump in the equations there, or raise tol"


def _is_smooth_everywhere(system: System) -> bool:
    """Whether the rates and path constraints are sure to have no pole, corner or jump."""
    x, u, s, p = system.symbols()
    rows = ca.vertcat(*system.equations.rates(x, u, s, p), system.path(x, u, s, p))
    others = tuple(set(range(_OPERATION_CODES)) - _SMOOTH_OPERATIONS)
    # Only its divisor can give a quotient a pole.
    arguments = [
        node.dep(1) if node.op() == ca.OP_DIV else node for node in nodes_with(rows, others)
    ]
    return not ca.depends_on(ca.vertcat(ca.SX(0, 1), *arguments), ca.vertcat(x, u, s))
