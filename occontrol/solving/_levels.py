"""Controls with `levels`: round the relaxed optima, and solve for all that is left to choose.

Schedules are ranked by their own objectives, since the best relaxed optimum need not round best.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._run import Run
from occontrol.methods._starts import on_mesh
from occontrol.problem._declarations import Control
from occontrol.problem._errors import SolveError
from occontrol.problem._notices import Topic, topic_of
from occontrol.problem._problem import Problem, active_controls, changed, declared
from occontrol.problem._solution import Arc, Solution
from occontrol.tracing._schedule import Plan
from occontrol.tracing._system import System

from ._given_schedule import Table, read_schedule
from ._guess import guess_from
from ._plans import plan_of, with_free_switches
from ._result import Optimum, bare_solution
from ._rounding import ScheduleSearch

# Of choosing a schedule under the other unknowns, and then those under the schedule.
MAX_ALTERNATIONS = 3
MAX_OTHER_OPTIMA = 4  # Relaxed optima that are rounded, besides the best.

# (system, a guess to start from) -> its optimum
Solve = Callable[[System, Any], Optimum]


def with_levels(problem: Problem) -> dict[str, Control]:
    controls = declared(problem, Control)
    return {name: controls[name] for name in active_controls(problem) if controls[name].levels}


def relaxation(problem: Problem) -> Problem:
    """The problem with any value allowed between each control's lowest and highest level."""
    return changed(problem, **{n: replace(c, levels=None) for n, c in with_levels(problem).items()})


def rounded(system: System, relaxed: Optimum, guess: Any, run: Run, solve: Solve) -> Optimum:
    """Return the best schedule found from the `relaxed` optima of `system`, and a user's guess."""
    schedules = _Schedules(system, run, solve)
    if guess is not None:
        schedules.try_given(guess, relaxed.solution)
    schedules.round_all(relaxed)
    if schedules.best is None:
        raise SolveError(
            f"No schedule of levels was found for {system.title}, although the relaxed problem, "
            "which is in .partial, has a solution. Add levels, shorten hold=, or loosen the "
            f"constraints. Under the best schedule tried: {schedules.failure}",
            relaxed.solution,
        )
    if _gap(system, schedules.best.solution, relaxed.solution) < -run.tol:
        # A schedule is a relaxed control too, so the relaxation has a better optimum near it.
        with suppress(SolveError):
            nearer = solve(system, schedules.best.solution)
            if _gap(system, nearer.solution, relaxed.solution) < 0:
                relaxed = nearer
                schedules.round_all(relaxed)
    return _described(system, schedules.best, relaxed.solution)


def _gap(system: System, solution: Solution, relaxed: Solution) -> float:
    """Return how much worse `solution` is, relative to the scale of the relaxed objective."""
    return system.sign * (solution.objective - relaxed.objective) / (relaxed.objective_scale or 1)


class _Schedules:
    """The schedules that have been solved under: the `best`, and the latest `failure`."""

    def __init__(self, system: System, run: Run, solve: Solve) -> None:
        self.system = system
        self.run = run
        self.solve = solve
        self.levels = {
            system.control_names.index(name): np.array(control.levels)
            for name, control in with_levels(system.problem).items()
        }
        self.best: Optimum | None = None
        self.failure: SolveError | None = None
        self._has_other_unknowns = system.m > len(self.levels) + len(system.peaks)
        self._given: list[Table] = []
        self._tried: list[tuple[Plan, Any]] = []  # each with its start

    def try_given(self, guess: Any, relaxed: Solution) -> None:
        """Solve under a guess as it stands, if it is a schedule already."""
        system = self.system
        if (table := read_schedule(system, self.levels, guess)) is None:
            return
        self._given.append(table)
        if not isinstance(guess, Solution):
            # A guess must give one of the controls that are left to choose.
            names = [name for j, name in enumerate(system.control_names) if j not in self.levels]
            off = {name: system.trace.controls[name].off for name in names}
            guess = {**off, **guess} if names else relaxed
        self._solve_under(table, guess)

    def round_all(self, relaxed: Optimum) -> None:
        """Round the best relaxed optimum, and then others that may lead to a better schedule."""
        system = self.system
        self.try_given(relaxed.solution, relaxed.solution)
        if self.best and abs(_gap(system, self.best.solution, relaxed.solution)) <= self.run.tol:
            return
        others = relaxed.others[:MAX_OTHER_OPTIMA]
        if not self._has_other_unknowns:
            # Simulation alone ranks the schedules, so one search can start from every optimum.
            tables = [Table(other.s, other.u.mean(axis=1)) for other in others]
            search = ScheduleSearch(
                system, relaxed.survey, relaxed.trajectory, self.levels, self.run
            )
            self._solve_under(search.find_best(False, self._given + tables), relaxed.solution)
            return
        self._alternate(relaxed, relaxed.trajectory, relaxed.solution)
        for other in others:
            # No schedule in its basin is better than a relaxed optimum.
            if other.objective(system) < self._objective(self.best):
                self._alternate(relaxed, other, bare_solution(system, other, "direct"))

    def _alternate(self, relaxed: Optimum, trajectory: Trajectory, start: Solution) -> None:
        """Choose schedules and the other unknowns in turn, from one of the relaxed optima."""
        system = self.system
        search = ScheduleSearch(system, relaxed.survey, trajectory, self.levels, self.run)
        pricings = [False, True] if system.ng + system.nh else [False]
        for _ in range(MAX_ALTERNATIONS):
            tables = [search.find_best(priced, self._given) for priced in pricings]
            found = min((self._solve_under(table, start) for table in tables), key=self._objective)
            if found is None:
                return
            unknowns = guess_from(system, found.solution).start
            assert unknowns is not None
            search.u = np.repeat(on_mesh(unknowns, search.s)[:, None], 2, axis=1)

    def _solve_under(self, table: Table, start: Any) -> Optimum | None:
        """Solve with the switching times optimised where they may move, or else as they are.

        None if that fails, or if the same was tried before.
        """
        system = self.system
        fixed = plan_of(system, list(self.levels), table)
        for plan, earlier_start in self._tried:
            if plan == fixed and (earlier_start is start or not self._has_other_unknowns):
                return None
        self._tried.append((fixed, start))
        for plan in filter(None, [with_free_switches(system, fixed), fixed]):
            try:
                found = self.solve(System(system.problem, tied=True, plan=plan), start)
            except SolveError as error:
                self.failure = error
                continue
            self.best = min(self.best, found, key=self._objective)
            return found
        return None

    def _objective(self, optimum: Optimum | None) -> float:
        return np.inf if optimum is None else self.system.sign * optimum.solution.objective


def _described(system: System, found: Optimum, relaxed: Solution) -> Optimum:
    """Add the gap to the relaxed optimum, the arcs of the schedule and the whole route."""
    solution = found.solution
    controls = with_levels(system.problem)
    gap = max(_gap(system, solution, relaxed), 0)
    # A relaxed objective near zero makes a percentage meaningless.
    within = f"{gap:.2%}" if gap <= 1 else f"{abs(solution.objective - relaxed.objective):.4g}"
    note = (
        f"The schedule of {', '.join(controls)} was found by rounding and search, and need not be "
        f"the best. Its objective is within {within} of the relaxed one, {relaxed.objective:.7g}."
    )
    arcs = dict(solution.arcs)
    for name, control in controls.items():
        if control.at is not None:  # Impulses have no arcs.
            continue
        arcs[name] = _arcs(solution, name, control)
        between = any(arc.kind not in ("lower", "upper") for arc in relaxed.arcs[name])
        if between and control.hold is None and not relaxed.discrete:
            note += f" Faster switching of {name} would close some of that gap: set its hold=."
    # A constraint that the schedule meets by itself restricts nothing that was left to choose.
    met = [name for name in system.path_names if name not in solution.multipliers]
    steps = [*relaxed.route[:-1], relaxed.route[-1]._replace(reason="to be rounded")]
    # The relaxed multipliers are not reported, so it does not matter whether they are unique.
    inherited = [w for w in relaxed.warnings if topic_of(w) is not Topic.REDUNDANT]
    return found.amended(
        *(warning for warning in inherited if warning not in solution.warnings),
        note,
        relaxed_objective=relaxed.objective,
        arcs={name: arcs[name] for name in solution.controls if name in arcs},
        multipliers=solution.multipliers | dict.fromkeys(met, 0.0),
        multiplier_densities=solution.multiplier_densities
        | {name: np.zeros_like(solution.t) for name in met},
        route=steps + solution.route,
        optima=[solution.objective],
    )


def _arcs(solution: Solution, name: str, control: Control) -> list[Arc]:
    values, kinds = solution[name], {control.lower: "lower", control.upper: "upper"}
    rows = [0, *(np.flatnonzero(np.diff(values)) + 1), len(values) - 1]
    return [
        Arc(kinds.get(values[a], "interior"), float(solution.t[a]), float(solution.t[b]))
        for a, b in pairwise(rows)
    ]
