"""The last tests that a converged result is a minimum, and what its reader must know of it."""

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._trajectory import ENDS, Trajectory
from occontrol.methods._run import Failed
from occontrol.optimality._arcs import Structure
from occontrol.optimality._redundancy import redundant_constraints
from occontrol.optimality._residuals import Residuals
from occontrol.optimality._singular import maximising_arc
from occontrol.problem._errors import ModelError
from occontrol.problem._notices import Notice, Topic
from occontrol.tracing._peaks import REMEDY

from ._explain import without_minimum
from ._result import Optimum, optimum_of

_LISTED = 5
# The most that a result may gain, relatively, from a peak's bound lying above the peak.
_PEAK_TOLERANCE = 1e-6


def accepted(
    found: Residuals, structure: Structure, shown: Trajectory, method: str, dense: bool
) -> Optimum:
    """The result with its warnings, or Failed if it cannot be a minimum."""
    if found.valleys.descent:
        raise without_minimum(found)
    if arc := maximising_arc(structure):
        start, end = found.system.time(np.array(arc[1:]), found.trajectory.u)
        raise Failed(
            f"the singular arc of {found.system.control_names[arc[0]]} from t = {start:.4g} to "
            f"{end:.4g} breaks the generalised Legendre-Clebsch condition, so it is not a minimum",
            found.trajectory,
            advice="Try starts=20, or a guess= that switches between the bounds there",
        )
    if found.system.peaks and not _peaks_are_exact(found):
        raise ModelError(
            "peak() can be minimised, or bounded from above, but near this problem's optimum a "
            "higher peak is better or required, as with the square of a peak that is negative. "
            f"For the largest size, write oc.peak(expression**2). {REMEDY}"
        )
    optimum = optimum_of(found, structure, shown, method, dense)
    return optimum.amended(*_impulses(structure), *_redundancy(found))


def _peaks_are_exact(found: Residuals) -> bool:
    """Whether the bounds that stand for peaks could be lowered onto their curves at no loss."""
    system, trajectory, sizes = found.system, found.trajectory, found.sizes
    excess = system.path_excess(found.curves.x, trajectory.u, trajectory.times(ENDS))
    bounds = trajectory.u[-1, 1]
    lowered = bounds.copy()
    for row, j in system.peaks:
        lowered[j] += min(excess[..., row].max(), 0.0)
        if lowered[j] > system.upper[j] - _PEAK_TOLERANCE * sizes.u[j]:
            return False  # it was kept negative, which the class does not ask for

    def outcome(u: Array) -> Array:
        """The terminal cost, and the violation of each terminal constraint."""
        payoff, missed = system.at_end(trajectory.x[-1], u)
        return np.append(payoff, np.where(system.end_equality, np.abs(missed), missed.clip(0)))

    loss = outcome(lowered) - outcome(bounds)
    return bool((loss <= _PEAK_TOLERANCE * np.append(sizes.objective, sizes.end)).all())


def _redundancy(found: Residuals) -> list[str]:
    if not (names := redundant_constraints(found)):
        return []
    listed = ", ".join(names[: min(len(names) - 1, _LISTED)])
    last = names[-1] if len(names) <= _LISTED + 1 else f"{len(names) - _LISTED} more"
    text = (
        f"Constraints {listed} and {last} are redundant: where they bind, one follows from the "
        "rest. The optimum is not affected, but their multipliers are an arbitrary split of one "
        "shadow price. Leave one out to read the others'."
    )
    return [Notice(text, Topic.REDUNDANT)]


def _impulses(structure: Structure) -> list[str]:
    system, u, warnings = structure.system, structure.trajectory.u, list[str]()
    for name, spikes in structure.impulses.items():
        listed = ", ".join(
            f"{spike.amount:.4g} at t = {system.time(spike.s, u):.4g}" for spike in spikes[:_LISTED]
        )
        text = (
            f"Control {name} has a spike that is really an impulse, a dose given at one instant "
            f"({listed}). Its height depends only on the grid. Bound {name}, give it a quadratic "
            "cost, or state the dose as an event."
        )
        warnings.append(Notice(text, Topic.IMPULSE))
    return warnings
