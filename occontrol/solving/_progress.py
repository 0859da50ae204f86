"""Whether further refinement is worth its cost: it may be beaten, settled or getting nowhere."""

import numpy as np

from occontrol.methods._run import Cause, Failed, Run
from occontrol.optimality._feasibility import endless
from occontrol.optimality._residuals import SUSTAINED, VIOLATION, Residuals

from ._explain import not_converging, without_minimum
from ._refine import PESSIMISM, STATE_DEFECT

# Whoever asks for more starts wants the other optima too, to this relative error.
_LISTED_ERROR = 1e-3
_COSTLY_INTERVALS = 2000  # from which on further refinement must earn its cost
# The objective's own changes are trusted instead of the gap, once that has fallen to a third.
_GAP_FALL = 3
_GROWTH = 4  # of the mesh, over which the rate of convergence is judged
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


def require_progress(earlier: list[Residuals], found: Residuals, tol: float, limit: int) -> None:
    """Raise Failed as soon as it is clear that no mesh of `limit` intervals will do."""
    if endless(found.system, found.survey, found.trajectory.u):
        raise Failed("the horizon grows without limit", found.trajectory, Cause.ENDLESS)
    if found.valleys.descent and earlier and earlier[-1].valleys.descent:
        raise without_minimum(found)
    if _chatters(earlier, found, tol):
        raise not_converging(found, tol, Cause.CHATTERING)
    if _stagnates(earlier, found, tol, limit):
        raise not_converging(found, tol, Cause.UNRESOLVED)


def settled_change(earlier: list[Residuals], found: Residuals, tol: float) -> float | None:
    """The objective's last change, if refining no longer moves it although the estimate fell."""
    gap = found.gap.sum()
    coarser = [k for k, other in enumerate(earlier) if other.gap.sum() > _GAP_FALL * gap]
    if not coarser or gap > PESSIMISM * tol or found.valleys.gain.any():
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


def _stagnates(earlier: list[Residuals], found: Residuals, tol: float, limit: int) -> bool:
    """Whether the errors, falling at their observed order, would be too large at the limit."""
    count = found.trajectory.count
    coarser = [k for k, other in enumerate(earlier) if _GROWTH * other.trajectory.count <= count]
    if count < _COSTLY_INTERVALS or not coarser:
        return False
    since = earlier[coarser[-1] :]
    now, before = _shortfall(found, tol), max(_shortfall(other, tol) for other in since)
    if now <= 1:
        return False
    order = np.log(max(before / now, 1)) / np.log(count / since[0].trajectory.count)
    return bool(np.log(now) > order * np.log(limit / count))


def _shortfall(found: Residuals, tol: float) -> float:
    """By what factor the worst measure is too large, allowing for the estimates' pessimism."""
    worst = max(found.error, found.violation.max() / VIOLATION, found.state.sum() / STATE_DEFECT)
    return worst / tol / PESSIMISM
