"""Whether further refinement is worth its cost: it may be beaten, settled or getting nowhere."""

from occontrol.methods._run import Cause, Failed, Run
from occontrol.optimality._feasibility import endless
from occontrol.optimality._residuals import SUSTAINED, Residuals

from ._explain import not_converging, without_minimum
from ._refine import PESSIMISM

# Whoever asks for more starts wants the other optima too, to this relative error.
_LISTED_ERROR = 1e-3
# The objective's own changes are trusted instead of the gap, once that has fallen to a third.
_GAP_FALL = 3
# Chattering keeps this share of its gain when the mesh is twice as fine.
_PERSISTENT = 0.1


class Beaten(Exception):
    """A candidate that cannot overtake the best, even if its error is all in its favour."""

    def __init__(self, found: Residuals) -> None:
        self.found = found


def give_up_if_beaten(found: Residuals, to_beat: float, run: Run) -> None:
    known = not run.starts or found.error < _LISTED_ERROR
    if known and found.objective - 2 * found.error * found.sizes.objective > to_beat:
        raise Beaten(found)


def require_progress(earlier: list[Residuals], found: Residuals, tol: float) -> None:
    """Raise Failed as soon as it is clear that no mesh will do."""
    if endless(found.system, found.survey, found.trajectory.u):
        raise Failed("the horizon grows without limit", found.trajectory, Cause.ENDLESS)
    if found.valleys.descent and earlier and earlier[-1].valleys.descent:
        raise without_minimum(found)
    if _chatters(earlier, found, tol):
        raise not_converging(found, tol, Cause.CHATTERING)


def settled_change(earlier: list[Residuals], found: Residuals, tol: float) -> float | None:
    """The objective's last change, if refining no longer moves it although the estimate fell."""
    gap = found.gap.sum()
    coarser = [k for k, other in enumerate(earlier) if other.gap.sum() > _GAP_FALL * gap]
    # A held control that is stuck away from its optimum leaves the objective unchanged too.
    if not coarser or max(gap, found.held_gap) > PESSIMISM * tol or found.valleys.gain.any():
        return None
    changes = [abs(other.objective - found.objective) for other in earlier[coarser[-1] :]]
    change = max(changes) / found.sizes.objective
    return change if change < tol / 2 else None


def _chatters(earlier: list[Residuals], found: Residuals, tol: float) -> bool:
    """Whether a far better control remains at many times, however the mesh is refined."""
    if len(earlier) < 2 or found.trajectory.count <= 2 * earlier[-2].trajectory.count:
        return False
    if found.trajectory.h @ (found.valleys.gain > 0) < SUSTAINED:  # a jump, not yet in its place
        return False
    before = earlier[-2].valleys.gain.sum()
    return found.valleys.gain.sum() > max(_PERSISTENT * before, tol * found.sizes.objective)
