"""The one way to the solvers: an ordered list of attempts, of which the first success counts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from occontrol.discretisation._schemes import RADAU, RK4, Scheme
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._run import Cause, Failed, Run, kept_in
from occontrol.methods._solver import Solver
from occontrol.optimality._arcs import Structure
from occontrol.optimality._feasibility import check_initial_state, without_limit
from occontrol.optimality._survey import Survey
from occontrol.problem._errors import SolveError
from occontrol.problem._notices import Notice, Topic
from occontrol.problem._solution import Step
from occontrol.tracing._system import System

from ._converge import assess
from ._corners import optimise_with_corners
from ._explain import explained, no_limit, threshold
from ._fixed_grid import fixed_grid_optimum
from ._guess import NO_GUESS, Guess
from ._replay import printed_controls
from ._result import Optimum, bare_solution, optimum_of, route_of
from ._surveying import take_survey
from ._thresholds import crossed_threshold
from ._unbeaten import solve_unbeaten


class Attempt(NamedTuple):
    """A method with a scheme, and the failures of the attempt before it that it may mend."""

    family: Callable[[System, Survey, Scheme, Run], Solver]
    scheme: Scheme
    mends: Callable[[Failed], bool] = lambda failure: False


def attempts(method: str, stiff: bool, run: Run) -> list[Attempt]:
    """Each family is imported here, so that a solve loads only its own."""
    if method == "sweep":
        from occontrol.methods.sweep._solver import Sweep

        if stiff:
            return [Attempt(Sweep, RADAU)]
        return [Attempt(Sweep, RK4), Attempt(Sweep, RADAU, _unstable_or_unresolved)]
    from occontrol.methods.direct._solver import Direct

    if method == "direct" and run.intervals is not None:
        return [Attempt(Direct, RK4)]
    if method == "collocation" or stiff:
        return [Attempt(Direct, RADAU)]
    return [Attempt(Direct, RK4), Attempt(Direct, RADAU, _not_the_problems_fault)]


def _unstable_or_unresolved(failure: Failed) -> bool:
    return failure.last is None or failure.cause is Cause.UNRESOLVED


def _not_the_problems_fault(failure: Failed) -> bool:
    return failure.cause not in (Cause.UNBOUNDED, Cause.ENDLESS, Cause.CHATTERING)


def find_optimum(
    system: System, method: str, run: Run, guess: Guess = NO_GUESS, survey: Survey | None = None
) -> Optimum:
    """A verified optimum, or SolveError. `survey` may be that of a very similar problem."""
    check_initial_state(system)
    survey = survey or take_survey(system, run)
    solve_from = partial(_solve_and_check, system, survey, method, run)
    # The textbook sweep shows where a paper's own method stops, however poor that is.
    if method == "textbook" or run.local:
        return solve_from(guess)
    return solve_unbeaten(system, survey, run, guess, solve_from)


def _solve_and_check(
    system: System, survey: Survey, method: str, run: Run, guess: Guess
) -> Optimum:
    """Return the optimum, unless the problem is unbounded or its equations jump: SolveError."""
    try:
        if method == "textbook":
            from occontrol.methods.sweep._textbook import textbook

            advice = "Raise intervals, or use 'sweep'"
            optimum = fixed_grid_optimum(textbook(system, survey, run), method, run.tol, advice)
        else:
            optimum = _first_success(system, survey, method, run, guess)
    except Failed as failure:
        last = failure.last and bare_solution(system, failure.last, method)
        raise SolveError(explained(failure, system, survey, method), last) from None
    solution = optimum.solution
    if name := without_limit(system, survey, optimum.shown, solution.objective_scale or 0.0):
        raise SolveError(no_limit(system, name), solution)
    if (moment := crossed_threshold(system, survey, optimum.shown)) is not None:
        message = f"No optimum of {system.title} can be verified. {threshold(moment)}"
        raise SolveError(message, solution)
    return optimum._replace(survey=survey)


def optimum_on_mesh(
    system: System, survey: Survey, guess: Trajectory, methods: Sequence[str]
) -> Optimum:
    """The discrete optimum on a guess's own mesh, by the first of `methods` to reach it, or Failed.

    It is not verified, but it varies smoothly with the parameters, as finite differences need.
    """
    failures: list[Failed] = []
    for method in methods:
        first = attempts(method, survey.stiff, run := Run())[0]
        solver = first.family(system, survey, first.scheme, run)
        with kept_in(failures):
            found = assess(solver, solver.improve(guess))
            shown = printed_controls(found, smooth=True)
            return optimum_of(found, Structure(found), shown, solver.name, dense=False)
    raise failures[-1]


def _first_success(system: System, survey: Survey, method: str, run: Run, guess: Guess) -> Optimum:
    planned = attempts(method, survey.stiff, run)
    route: list[Step] = []
    while True:
        attempt = planned.pop(0)
        try:
            optimum = _carried_out(attempt, system, survey, run, guess)
            break
        except Failed as failure:
            if not (planned and planned[0].mends(failure)):
                raise
            if failure.last and crossed_threshold(system, survey, failure.last) is not None:
                raise  # no scheme can mend that
            steps = route_of(failure.last, method, failure.reason) if failure.last else []
            route += steps or [Step(method, "none", 0, 0, failure.reason)]
            run.say(f"{method}: going on by collocation")
    notes = []
    if method == "direct" and attempt.scheme.implicit:
        reason = route[-1].reason if route else "the equations are stiff"
        text = f"Solved by collocation, since RK4 could not reach tol at a sane cost: {reason}."
        notes.append(Notice(text, Topic.COLLOCATION))
    return optimum.amended(*notes, route=route + optimum.solution.route)


def _carried_out(
    attempt: Attempt, system: System, survey: Survey, run: Run, guess: Guess
) -> Optimum:
    seen = replace(survey, stiff=attempt.scheme.implicit)
    return optimise_with_corners(
        system, seen, lambda version: attempt.family(version, seen, attempt.scheme, run), guess
    )
