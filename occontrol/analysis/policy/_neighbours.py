"""Find the cases of a scan that a neighbour's control beats, and solve them again.

The optimum J*(p) cannot exceed J(u, p) for any feasible u, so in particular not for the optimal
control of a neighbouring case. That exposes an impossible trend, such as an optimal cost that falls
as a weight rises, without knowing how the parameter enters the problem.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._simulate import simulate
from occontrol.methods._run import Run
from occontrol.optimality._residuals import VIOLATION
from occontrol.parallel._workers import Failure, Workers
from occontrol.problem._errors import InputError, SolveError
from occontrol.problem._notices import Notice, Topic, topic_of
from occontrol.problem._problem import Problem, changed
from occontrol.problem._solution import Solution, free_parameters
from occontrol.solving._driver import watched_optimum
from occontrol.tracing._memory import system_for
from occontrol.verdict._replay import replay

from ._cases import Ledger

_MOST_NEIGHBOURS = 6  # two for each varied parameter, up to this number
# Policies are one optimum that has moved a little if they differ by less than this share of their
# size, on average over so many times.
_ALIKE = 0.05
_TIMES = 400
_UNUSED = 1e-4  # a control below this share of the largest is zero to rounding
_APART = 20  # objectives belong to different optima if they differ by this multiple of `tol`


class Challenge(NamedTuple):
    """A case with its solution, and those of its neighbours that have another policy."""

    point: dict[str, float]
    own: Solution
    others: list[Solution]


def solve_beaten_cases(problem: Problem, ledger: Ledger, pool: Workers, resumed: bool) -> None:
    """Challenge each case with its neighbours' controls, until none gains.

    The pool's job answers a `Challenge` with the finished case, or with None if it stands. A better
    optimum travels one case in each round, so the result does not depend on the workers' order.

    A scan that was `resumed` with every case finished has most likely been through this already. So
    there a case is challenged only by a control that is feasible for it and better.
    """
    solutions = {index: case.solution for index, case in ledger.finished.items() if case.solution}
    neighbours = _find_neighbours(ledger.cases.ranks(), sorted(solutions))
    fresh = set(solutions)
    while fresh:
        challenges = {}
        for index, near in neighbours.items():
            own = solutions[index]
            others = [solutions[k] for k in near if k in fresh and not _alike(own, solutions[k])]
            point = ledger.cases.point(index)
            if resumed and others:
                case = changed(problem, **point)
                others = [other for other in others if _is_feasible_and_better(case, other, own)]
            if others:
                challenges[index] = Challenge(point, own, others)
        fresh = set()
        for index, result in pool.run(challenges):
            if result is None or isinstance(result, Failure):
                continue
            if result.solution.objective != solutions[index].objective:
                fresh.add(index)
            solutions[index] = result.solution
            ledger.enter(index, result)


def answer_challenge(case: Problem, challenge: Challenge, method: str, run: Run) -> Solution | None:
    """Return a better solution from a neighbour's control, or None if the case's own stands.

    If such a control is better but leads to no optimum, the own solution comes back with a warning.
    Under constraints it gets none, since the control is not known to be feasible.
    """
    best = challenge.own
    sign = -1 if case.maximize else 1
    margin = _APART * run.tol * (best.objective_scale or 0)
    for other in challenge.others:
        bar = sign * best.objective - margin
        try:
            simulated = simulate(case, other).objective
        except (InputError, SolveError):  # as when the horizon is another; a guess may still serve
            simulated = None
        if simulated is not None and not sign * simulated < bar:
            continue
        try:
            system = system_for(case, tied=True)
            found = watched_optimum(system, method, run, other, only=True).solution
        except SolveError:
            if simulated is not None and not (system.ng or system.nh):
                best = _warn_of_defeat(best, simulated)
            continue
        if sign * found.objective < bar:
            best = _list_as_beaten(found, best)
    return None if best is challenge.own else best


def _is_feasible_and_better(case: Problem, other: Solution, own: Solution) -> bool:
    try:
        simulated = simulate(case, other)
    except (InputError, SolveError):
        return False
    tol = own.tol or 0.0
    gain = (own.objective - simulated.objective) * (-1 if case.maximize else 1)
    if gain <= _APART * tol * (own.objective_scale or 0):
        return False
    return (replay(case, simulated).violation or 0) <= VIOLATION * tol


def _list_as_beaten(found: Solution, old: Solution) -> Solution:
    text = (
        "The problem has several local optima: a start from a neighbouring case beat the usual "
        f"starts, which ended at {old.objective:.5g}."
    )
    warnings = [*found.warnings, Notice(text, Topic.SEVERAL_OPTIMA)]
    return replace(found, optima=[found.objective, *old.optima], warnings=warnings)


def _warn_of_defeat(solution: Solution, objective: float) -> Solution:
    text = (
        f"This is not the best control: that of a neighbouring case gives {objective:.7g}, but no "
        "optimum near it could be verified."
    )
    kept = [warning for warning in solution.warnings if topic_of(warning) is not Topic.BEATEN]
    return replace(solution, warnings=[*kept, Notice(text, Topic.BEATEN)])


def _find_neighbours(ranks: Array, indices: list[int]) -> dict[int, list[int]]:
    """Return, for each of these cases, the nearest of the others. `ranks` is (cases, names)."""
    count = min(2 * ranks.shape[1], _MOST_NEIGHBOURS)
    neighbours = {}
    for index in indices:
        distances = ((ranks[indices] - ranks[index]) ** 2).sum(axis=1)
        nearest = np.argsort(distances, kind="stable")[: count + 1]
        neighbours[index] = [indices[k] for k in nearest if indices[k] != index]
    return neighbours


def _alike(a: Solution, b: Solution) -> bool:
    """Whether two solutions have much the same controls, impulses, free values and times."""
    shares = (np.arange(_TIMES) + 0.5) / _TIMES

    def list_choices(solution: Solution) -> list[Array]:
        times = solution.t[0] + shares * np.ptp(solution.t)
        controls = [np.interp(times, solution.t, u) for u in solution.controls.values()]
        constants = [*solution.impulses.values(), *solution.events.values(), np.ptp(solution.t)]
        constants += free_parameters(solution).values()
        return [*controls, *map(np.atleast_1d, constants)]

    pairs = list(zip(list_choices(a), list_choices(b), strict=True))
    least = _UNUSED * max((np.abs(u).max() for u in a.controls.values()), default=0)
    return all(
        np.abs(first - second).mean() <= _ALIKE * max(np.abs([first, second]).mean(), least)
        for first, second in pairs
    )
