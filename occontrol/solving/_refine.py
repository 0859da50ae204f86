"""Choose the next mesh from the residuals on this one."""

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._mesh import (
    FEWEST_INTERVALS,
    MOST_PARTS,
    NARROWEST,
    ideal_parts,
    parts_for_each,
    parts_for_total,
    spread,
    steps_needed,
)
from occontrol.discretisation._schemes import Scheme
from occontrol.optimality._arcs import Structure
from occontrol.optimality._modes import mode_matrices
from occontrol.optimality._residuals import VIOLATION, Residuals
from occontrol.tracing._diagnose import NEGATIVE_NOISE

from ._sliding import near_jumps

# What the summed defects of the states and costates may be, as multiples of `tol`.
STATE_DEFECT, _ADJOINT_DEFECT = 50, 300
# Whatever `tol`, the solvers' own precision leaves so much in the costates and the controls.
_ADJOINT_FLOOR, _CONTROL_FLOOR = 1e-5, 1e-4
# The orders at which errors fall with an interval's length. The gap and the control's error lie
# between their orders at a corner and where all is smooth.
_GAP_ORDER, _CONTROL_ORDER, _ADJOINT_ORDER, _VIOLATION_ORDER, _CUBIC_ORDER = 2.5, 1.5, 3, 2, 4
_CHEAP_INTERVALS = 400  # up to here, intervals to spare cost less than another round
_GRADATION = 0.1  # the share by which an interval of a smooth mesh may exceed its neighbour
# The gap's estimate can be this many times too large, on singular and constrained arcs.
PESSIMISM = 30
_SETTLING = 0.2  # the share of the gap that is left after a round in which the objective may settle
_SLIGHT = 0.05  # a need for this much more than a whole number of parts is rounded down
# A share of `tol` that is worth another round: of a held control's gap, or of the last gain.
_NOTABLE = 0.1
# Around a creeping jump, intervals are split into at most so many, down to this multiple of `tol`.
_CREEPING_PARTS, _CREEPING_WIDTH = 4, 10
# A new mesh has this margin on the steps for stability, and merges at most five intervals.
_STABILITY_MARGIN, _FEWEST_PARTS = 1.3, 0.2
# The widest intervals, as fractions of the horizon, around a switch and around a junction.
_SWITCH_WIDTH, _JUNCTION_WIDTH = 2e-5, 3e-3
_CREEPING_REACH = 3  # intervals on each side of a jump, within which it may still move


def parts_needed(
    found: Residuals,
    structure: Structure,
    scheme: Scheme,
    tol: float,
    settled: float | None,
    exact: bool = True,
) -> Array:
    """Into how many parts to split each interval; all ones when every measure is met."""
    h = found.trajectory.h
    # A narrow stretch of wrong control is harmless, and cannot be avoided at a near-jump.
    control = np.minimum(found.control, found.control * h / np.sqrt(tol)) * exact
    # A rough solution has no slopes, so its controls say little about the mesh that they need.
    judged = settled is None and (exact or not found.survey.sloped.any())
    wanted = np.max(
        [
            scheme.parts(found.integration, tol / 2),
            parts_for_total(found.gap, _gap_allowed(found, tol) if judged else np.inf, _GAP_ORDER),
            scheme.parts(found.state, STATE_DEFECT * tol),
            parts_for_total(
                found.adjoint, max(_ADJOINT_DEFECT * tol, _ADJOINT_FLOOR), _ADJOINT_ORDER
            ),
            parts_for_each(control, max(np.sqrt(tol), _CONTROL_FLOOR), _CONTROL_ORDER),
            found.survey.forced_parts(found.system, found.trajectory) / 2,
            parts_for_each(found.violation, VIOLATION / 2 * tol, _VIOLATION_ORDER),
            parts_for_each(found.undershoot, NEGATIVE_NOISE / 2, _CUBIC_ORDER),
        ],
        axis=0,
    )
    if found.held_gap > _NOTABLE * tol:
        wanted = np.maximum(wanted, scheme.parts(found.state, found.state.sum() / MOST_PARTS))
    if not structure.chattering:
        for node in structure.junctions:
            near = slice(max(node - 1, 0), node + 1)
            wanted[near] = np.maximum(wanted[near], np.ceil(h[near] / _JUNCTION_WIDTH))
    wanted[found.curves.maps] = 1
    parts = np.clip(np.ceil(_worst_first(wanted) - _SLIGHT), 1, MOST_PARTS)
    if parts.max() == 1 and wanted.max() > 1:
        parts[wanted.argmax()] = 2
    return np.where(h / parts < NARROWEST, 1, parts).astype(int)


def _gap_allowed(found: Residuals, tol: float) -> float:
    """Point masses exaggerate the gap. A costly mesh need only show that the objective settles."""
    gap, costly = found.gap.sum(), found.trajectory.count >= _CHEAP_INTERVALS
    pessimistic = costly and found.curves.masses.any() and gap < PESSIMISM * tol
    return max(tol / 2, _SETTLING * gap * pessimistic)


def _worst_first(wanted: Array) -> Array:
    """Spare the other intervals while the worst cannot be resolved in one round (Betts, 2010).

    An unresolved layer spreads its error, and so exaggerates what the rest of the mesh needs.
    """
    if np.clip(wanted, 1, MOST_PARTS).sum() < _CHEAP_INTERVALS:
        return wanted
    return wanted * min(1.0, MOST_PARTS / wanted.max())


def while_creeping(before: Residuals, found: Residuals, tol: float) -> Array:
    """Parts around the near-jumps of nonlinear controls, if the last rounds still gained much.

    Jumps that can move together gain more than the pointwise estimate of each one shows.
    """
    jumps = near_jumps(found.system, found.trajectory, found.sizes.u, found.survey.sloped)
    gained = (before.objective - found.objective) / found.sizes.objective
    near = np.convolve(np.append(jumps, False), np.ones(2 * _CREEPING_REACH)) > 0
    near = near[_CREEPING_REACH - 1 : -_CREEPING_REACH]
    wanted = np.ceil(
        near * (gained > _NOTABLE * tol) * found.trajectory.h / (_CREEPING_WIDTH * tol)
    )
    return np.clip(wanted, 1, _CREEPING_PARTS).astype(int)


def around_switches(found: Residuals, structure: Structure) -> Array:
    h = found.trajectory.h
    parts = np.ones(len(h), dtype=int)
    for switch in structure.switches:
        near = slice(switch.first, switch.stop)
        if switch.first == switch.stop:
            near = slice(switch.first - 1, switch.stop + 1)
        parts[near] = np.clip(np.ceil(h[near] / _SWITCH_WIDTH), 1, 2 * MOST_PARTS)
    return parts


def remeshed(found: Residuals, tol: float) -> Array:
    """A new mesh for a rough solution of a smooth problem, coarser than the first where it can be.

    The first mesh had to suit every start; this one need suit the optimum only.
    """
    system, trajectory = found.system, found.trajectory
    middle = found.curves.x.mean(axis=1), trajectory.u.mean(axis=1), found.middles
    rates = steps_needed(mode_matrices(system, *middle, found.sizes.x))[int(found.survey.stiff)]
    wanted = np.max(
        [
            ideal_parts(found.integration, tol / 2, _CUBIC_ORDER),
            # From so coarse a mesh these fall faster than their order in the limit.
            ideal_parts(found.state, STATE_DEFECT * tol, _CUBIC_ORDER + 1),
            ideal_parts(
                found.adjoint, max(_ADJOINT_DEFECT * tol, _ADJOINT_FLOOR), _CUBIC_ORDER + 1
            ),
            trajectory.h * np.maximum(_STABILITY_MARGIN * rates, FEWEST_INTERVALS),
            found.survey.forced_parts(system, trajectory),
        ],
        axis=0,
    )
    wanted[found.curves.maps] = 1
    wanted = np.clip(wanted, _FEWEST_PARTS, MOST_PARTS)
    return spread(trajectory.s, np.append(0, np.cumsum(wanted)), system.breakpoints)


def smoothly_graded(found: Residuals, s: Array) -> Array:
    """A costly mesh without sudden changes of length, if the state runs along a constraint.

    Its multiplier is a point mass at each node, which is off centre between unequal intervals.
    """
    system, h, middles = found.system, np.diff(s), (s[:-1] + s[1:]) / 2
    jumping = (found.survey.linear & ~system.held).any() or system.timeline.maps.any()
    if len(h) < _CHEAP_INTERVALS or jumping or not found.curves.masses.any():
        return s
    ramp = _GRADATION * middles
    forward = np.minimum.accumulate(h - ramp) + ramp
    lengths = np.minimum.accumulate((forward + ramp)[::-1])[::-1] - ramp
    return spread(s, np.append(0, np.cumsum(h / lengths)), system.breakpoints)
