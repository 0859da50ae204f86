"""Solve again from any control that beats a result, and refuse a result that stays beaten."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from occontrol.methods._run import Run, Stopped
from occontrol.methods._starts import PIECES
from occontrol.optimality._curves import sizes_of
from occontrol.optimality._growth import find_unresolved_growth
from occontrol.optimality._survey import Survey
from occontrol.problem._errors import SolveError
from occontrol.problem._notices import Notice, Topic, topic_of
from occontrol.tracing._system import System

from ._candidates import several_optima
from ._guess import Guess
from ._incumbent import Challenger, Incumbent
from ._result import Optimum, bare_solution

# A result that stays beaten by this share of the objective is refused. A smaller gain gets a
# warning, since the error estimate of a singular or chattering control can be that far out.
_CLEAR_GAIN = 1e-3
# Two objectives belong to different optima if they differ by this multiple of `tol`.
_APART = 20


def solve_unbeaten(
    system: System, survey: Survey, run: Run, guess: Guess, solve_from: Callable[[Guess], Optimum]
) -> Optimum:
    """Return `solve_from(guess)`, or a better optimum near a control that beats it.

    The controls are the constant starts, the guess, and all that the search simulated or reached.
    SolveError is raised if one of them is feasible and clearly better than every verified optimum.
    """
    optimum = solve_from(guess)
    incumbent = Incumbent(system, survey)
    incumbent.offer_search(optimum)
    if guess.sample is not None:
        incumbent.offer(guess.sample)
    challenger = incumbent.find_challenger(optimum, run.tol)
    restarts = _list_restarts(incumbent, challenger, run) if challenger else iter(())
    try:
        while challenger and (restart := next(restarts, None)):
            run.say("starting again from a control that beats the optimum")
            with suppress(SolveError):
                optimum = _keep_better(system, optimum, solve_from(restart), run.tol)
                challenger = incumbent.find_challenger(optimum, run.tol)
    except Stopped:
        if run.interrupted:
            raise
    if challenger and challenger.feasible:
        optimum = _report_defeat(system, optimum, challenger, run)
    return optimum.amended(*_warn_of_unresolved_growth(system, optimum))


def _list_restarts(incumbent: Incumbent, challenger: Challenger, run: Run) -> Iterator[Guess]:
    """Yield the challenger as a warm start on its own mesh, and then as an ordinary start."""
    trajectory = challenger.trajectory
    if run.intervals is None:
        yield Guess(trajectory=incumbent.resolve_growth(trajectory, run.tol), only=True)
    middles = (np.arange(PIECES) + 0.5) / PIECES
    yield Guess(start=trajectory.u[np.searchsorted(trajectory.s, middles) - 1, 0], only=True)


def _keep_better(system: System, old: Optimum, new: Optimum, tol: float) -> Optimum:
    """Return the better of two optima. If it is the new one, it lists those of the old search."""
    objective = new.solution.objective
    if system.sign * objective >= system.sign * old.solution.objective:
        return old
    apart = _APART * tol * (new.solution.objective_scale or 0.0)
    worse = [value for value in old.solution.optima if system.sign * (value - objective) > apart]
    if _warn_of_unresolved_growth(system, old):  # it was no extremal
        worse = worse[1:]
    optima = [objective, *worse]
    warnings = [
        *new.solution.warnings,
        *(text for text in old.solution.warnings if topic_of(text) is Topic.SEARCH_BUDGET),
    ]
    if worse:
        warnings.append(several_optima(optima))
    solution = replace(new.solution, optima=optima, warnings=warnings)
    return new._replace(solution=solution, others=(old.trajectory, *old.others))


def _report_defeat(system: System, optimum: Optimum, challenger: Challenger, run: Run) -> Optimum:
    """Raise SolveError, or warn if the gain is slight or the user's grid may be the cause."""
    solution = optimum.solution
    better = bare_solution(system, challenger.trajectory, solution.method)
    finding = (
        f"a feasible control gives {better.objective:.7g}, which is better than the "
        f"{solution.objective:.7g} of the best optimum that was verified"
    )
    if challenger.gain < _CLEAR_GAIN or run.intervals is not None:
        return optimum.amended(Notice(f"This is not the best control: {finding}.", Topic.BEATEN))
    raise SolveError(
        f"The {solution.method} method failed on {system.title}: {finding}. No optimum near that "
        "control was reached. It is in .partial: give it as guess= to another method.",
        better,
    )


def _warn_of_unresolved_growth(system: System, optimum: Optimum) -> list[str]:
    """Return a warning if the implicit scheme damped a growing mode."""
    trajectory = optimum.trajectory
    if not optimum.survey.stiff:
        return []
    sizes = sizes_of(system, optimum.survey, trajectory)
    unresolved = np.flatnonzero(find_unresolved_growth(system, trajectory, sizes.x, sizes.u))
    if not unresolved.size:
        return []
    moment = system.time(trajectory.s[unresolved[-1] + 1], trajectory.u)
    text = (
        f"The costates and switching functions before t = {moment:.4g} are not verified, and may "
        "have the wrong sign. The solution rests on an unstable state, from which the least "
        "disturbance grows faster than the grid can follow. If a state that starts at zero could "
        "multiply, give it a small initial value."
    )
    return [Notice(text, Topic.UNSTABLE_COSTATES)]
