"""Challenge a check's best result, and solve again from any control that beats it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from occontrol.methods._run import Run
from occontrol.problem._errors import Interrupted
from occontrol.problem._problem import Problem
from occontrol.problem._solution import Solution

from ._challenge import Challenge, challenge

if TYPE_CHECKING:
    from ._cross_check import CrossCheck

MAX_RESTARTS = 4  # Of both methods, each time from the control that beat their last result.

# (the beaten check, the control that beat it) -> the check of the results from that control
Restart = Callable[["CrossCheck", Solution], "CrossCheck"]


def with_challenge(
    check: "CrossCheck", problem: Problem, run: Run, restart: Restart | None
) -> "CrossCheck":
    """Return the check with its `challenge`. One whose result stays beaten is never "agree"."""
    for restarts in range(MAX_RESTARTS + 1):
        outcome = _challenge_best(check, problem, run)
        if outcome is None:
            return check
        limits = [f"The check on plain numbers is partial: {limit}." for limit in outcome.limits]
        # With no trials at all, the replay has given the reason already.
        check = replace(check, challenge=outcome, notes=check.notes + limits * bool(outcome.tried))
        if outcome.better is None:
            return check
        if restart is None or restarts == MAX_RESTARTS or run.should_stop():
            return _as_beaten(check, outcome, "")
        run.say("solving again from a control that beats the result")
        again = restart(check, outcome.better)
        if not _is_as_good(again.best, outcome.better, outcome):
            return _as_beaten(check, outcome, " Solving again from it gave nothing as good.")
        note = (
            f"An earlier result, {outcome.objective:.7g}, was beaten on plain numbers by a control "
            f"that gives {outcome.better.objective:.7g}. Both methods were started again from that."
        )
        check = replace(again, seeded=True, notes=[note, *again.notes])
    return check


def _challenge_best(check: "CrossCheck", problem: Problem, run: Run) -> Challenge | None:
    """Return None if there is no result that has passed its replay."""
    results = {role: getattr(check, role) for role in check.replays}
    role = next((role for role, result in results.items() if result is check.best), None)
    if role is None or check.best is None or not check.replays[role].passed:
        return None
    seen = [one for one in (*results.values(), check.partial) if one and one is not check.best]
    run.say("trying to beat the result")
    try:
        return challenge(problem, check.best, check.replays[role], seen)
    except KeyboardInterrupt:
        raise Interrupted("The check was interrupted.", check.best) from None


def _is_as_good(result: Solution | None, better: Solution, outcome: Challenge) -> bool:
    """Whether a result has all that `better` gained, but for half the noise."""
    if result is None:
        return False
    sign = -1 if result.maximize else 1
    return sign * (result.objective - better.objective) <= outcome.noise * outcome.scale / 2


def _as_beaten(check: "CrossCheck", outcome: Challenge, sequel: str) -> "CrossCheck":
    assert outcome.better is not None and outcome.best is not None
    text = (
        f"The best result, {outcome.objective:.8g}, is not the optimum: on plain numbers a "
        f"feasible control gives {outcome.better.objective:.8g} (from {outcome.best.kind}).{sequel}"
    )
    best = replace(
        outcome.better,
        warnings=["The best control here is a trial that beat the solvers. It is not an optimum."],
    )
    if check.verdict == "agree":
        return replace(check, verdict="disagree", reason=text, best=best)
    return replace(check, reason=f"{check.reason} {text}", best=best)
