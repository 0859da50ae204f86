"""Solve a problem again for many values of its parameters, to see how the optimum moves."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from occontrol.analysis._baseline import MEMORY, WITHOUT_MEMORY
from occontrol.analysis._results import Reported
from occontrol.analysis._totals import cases_note, declared_rates, totals_along, unpaid_impulses
from occontrol.backend._calls import Array
from occontrol.files._files import FilePath
from occontrol.methods._run import Run
from occontrol.parallel._workers import Failure, Workers
from occontrol.problem._applicability import HasMemory
from occontrol.problem._declarations import Control
from occontrol.problem._errors import InputError, Interrupted, SolveError, suggest
from occontrol.problem._problem import (
    Problem,
    active_controls,
    as_problem,
    changed,
    declared,
    title,
)
from occontrol.problem._solution import Solution
from occontrol.solving._driver import best_optimum
from occontrol.solving._result import Optimum
from occontrol.solving._solve import METHODS, check_options, solve
from occontrol.solving._warm import Seed, same_branch, solve_warm
from occontrol.tracing._features import Feature, features_of, require_supported
from occontrol.tracing._memory import system_for
from occontrol.tracing._system import System
from occontrol.tracing._trace import Trace
from occontrol.verdict._recheck import is_one_phase

from ._cases import Cases, Finished, Ledger, Over, Progress, chosen_cases
from ._neighbours import Challenge, answer_challenge, solve_beaten_cases

_WIDEST_GAP = 12  # between the cases that are solved from all starts
_FEWEST_GAPS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Reported):
    """Each array has one entry for each case, NaN where it failed. `shape` folds it into a grid."""

    problem: str
    values: dict[str, Array]
    shape: tuple[int, ...]
    objectives: Array
    totals: dict[str, Array]  # "burden", "cases" and "cost", as far as the problem defines them
    time_at_upper: dict[str, Array]  # by control
    mean_controls: dict[str, Array]  # over time, or over an impulse control's values
    solutions: list[Solution | None]
    errors: dict[int, str]  # by the index of the case
    warnings: list[str]


def scan(
    problem: Problem,
    over: Over = None,
    *,
    samples: int | None = None,
    spread: float | None = None,
    seed: int = 0,
    method: str = "direct",
    tol: float = 1e-5,
    starts: int = 0,
    time_limit: float | None = None,
    warm: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: FilePath | None = None,
    progress: Progress = None,
) -> Scan:
    """Solve for many values of parameters, initial states, times of events or `horizon`.

    Parameters
    ----------
    problem : Problem
    over : dict or list of dict, optional
        `{"beta": [...], "S": [...]}` for every combination, or a list of such dicts of single
        values. An array takes each value in every group. With `samples`, `{"beta": (low, high)}`
        gives ranges, by default the declared ones.
    samples, seed : int, optional
        The size of a Latin hypercube over the ranges, and what draws it.
    spread : float, optional
        With no `over`, 0.2 gives ±20% to every parameter that has no declared range.
    method, tol, starts, time_limit
        As in `solve`, for each case.
    warm : bool
        Start from a neighbour's optimum, between cases that were solved from all starts and have
        much the same policy. Once any case shows several local optima, all are solved from all
        starts, as they are from the outset with False.
    workers : int, optional
        Processes to use, by default one for each core.
    scheduler : str, optional
        The address of a Dask cluster to use in their place.
    checkpoint : path, optional
        A folder that keeps finished cases, from which a rerun resumes.
    progress : callable, optional
        Given a line of text for each case.

    Returns
    -------
    Scan
        A case that fails is recorded in its `errors`; if all do, a SolveError is raised. One that
        a neighbouring case's control beats is solved again from that control.
    """
    problem = as_problem(problem)
    cases = chosen_cases(problem, over, samples, seed, spread)
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. {suggest(method, METHODS)}")
    if not isinstance(warm, bool):
        raise InputError(f"warm must be True or False, not {warm!r:.60}.")
    check_options(Run(tol=tol, starts=starts, seed=seed, time_limit=time_limit))
    options = {"tol": float(tol), "starts": int(starts), "seed": int(seed) if starts else 0}
    trace = Trace(problem, memory=True)
    require_supported(trace, "scan", *WITHOUT_MEMORY, *MEMORY)
    notes = [*cases_note(trace), *unpaid_impulses(trace)]
    job = _Job(problem, method, {**options, "time_limit": time_limit})
    with Workers(job, workers, scheduler) as pool:
        study = {"kind": "scan", "method": method, "warm": warm, **options}
        ledger = Ledger(problem, cases, study, checkpoint, progress)
        resumed = not ledger.pending()
        try:
            _Plan(ledger, pool).carry_out(warm and method != "textbook" and _can_be_warmed(trace))
            if method != "textbook":
                solve_beaten_cases(problem, ledger, pool, resumed)
        except KeyboardInterrupt:
            raise Interrupted(ledger.interruption(), _result(problem, ledger, [])) from None
    ledger.require_some()
    return _result(problem, ledger, [*pool.warnings, *notes])


def _can_be_warmed(trace: Trace) -> bool:
    """Whether a neighbour's trajectory carries over, as in one phase of ordinary equations."""
    return set(features_of(trace)) <= {Feature.INITIAL_STATE}


class _Task(NamedTuple):
    """A case with its neighbours' optima, nearest first. `trusted` ones spare the cold solve."""

    point: dict[str, float]
    seeds: list[Seed]
    trusted: bool


@dataclass(frozen=True)
class _Job:
    problem: Problem
    method: str
    options: dict[str, Any]

    def __call__(self, task: _Task | Challenge) -> tuple[Finished, Seed | None] | Finished | None:
        case = changed(self.problem, **task.point)
        if isinstance(task, _Task):
            return self._solve(case, task)
        better = answer_challenge(case, task, self.method, Run(**self.options))
        return None if better is None else _finished(system_for(case).trace, better)

    def _solve(self, case: Problem, task: _Task) -> tuple[Finished, Seed | None]:
        # A lag or an order may leave its mark in only some of the cases.
        system = system_for(case, tied=True)
        if not (is_one_phase(system) and _can_be_warmed(system.trace)):
            return _finished(system.trace, solve(case, self.method, **self.options)), None
        run = Run(**self.options)
        point = np.array(list(task.point.values()))
        with run.watching():
            found = solve_warm(system, point, task.seeds, run) if task.trusted else None
            if found and all(same_branch(found.trajectory, seed.trajectory) for seed in task.seeds):
                best = found
            else:
                untried = [] if task.trusted else task.seeds
                rivals = [found, *(solve_warm(system, point, [seed], run) for seed in untried)]
                best = self._from_all_starts(system, run, [rival for rival in rivals if rival])
        # Only a cold case warms others.
        if best is found:
            return _finished(system.trace, best.solution, warm=True), None
        seed = Seed(best.solution.method, best.trajectory, best.survey, point)
        return _finished(system.trace, best.solution), seed

    def _from_all_starts(self, system: System, run: Run, rivals: list[Optimum]) -> Optimum:
        """The cold solve, unless a neighbour's branch, which it may miss, is clearly better."""
        try:
            best = best_optimum(system, self.method, run)
        except SolveError as error:
            if not rivals:
                raise
            note = f"Only a start from a neighbouring case reached an optimum. {error}"
            best = _noted(rivals[0], [], note)
        for rival in rivals:
            gain = system.sign * (best.solution.objective - rival.solution.objective)
            if gain > 20 * run.tol * (best.solution.objective_scale or 0):
                note = (
                    "The problem has several local optima: a start from a neighbouring case beat "
                    f"the usual starts, which ended at {best.solution.objective:.5g}."
                )
                best = _noted(rival, best.solution.optima, note)
        return best


def _finished(trace: Trace, solution: Solution, warm: bool = False) -> Finished:
    try:
        totals = totals_along(trace, declared_rates, solution)
    except HasMemory:  # a delay in the burden alone
        totals = totals_along(Trace(trace.problem, memory=True), declared_rates, solution)
    finite = {name: x if np.isfinite(x) else None for name, x in totals.items()}
    return Finished({"warm": warm, "totals": finite}, solution)


def _noted(found: Optimum, others: list[float], note: str) -> Optimum:
    return found.amended(note, optima=[found.solution.objective, *others])


class _Plan:
    """Cases go in a line, each near the last. Anchors along it are solved cold.

    A gap whose two anchors have different policies may hide a change of branch, so it is halved by
    another anchor. The cases in the gaps that remain start warm. None of this depends on the order
    in which workers finish.
    """

    def __init__(self, ledger: Ledger, pool: Workers) -> None:
        self.ledger, self.pool = ledger, pool
        self.seeds: dict[int, Seed] = {}

    def carry_out(self, warm: bool) -> None:
        ledger = self.ledger
        line = _in_line(ledger.cases, ledger.pending())
        anchors = _first_anchors(ledger.cases, line) if warm else list(range(len(line)))
        fresh = anchors
        while fresh:
            self._run({line[k]: [] for k in fresh}, trusted=False)
            anchors = sorted({*anchors, *fresh})
            gaps = [] if self._several_optima() else list(pairwise(anchors))
            fresh = [(a + b) // 2 for a, b in gaps if b - a > 1 and not self._alike(line, a, b)]
        between = {
            line[k]: [line[a], line[b]] if k - a <= b - k else [line[b], line[a]]
            for a, b in pairwise(anchors)
            for k in range(a + 1, b)
        }
        self._run(between, trusted=not self._several_optima())
        if self._several_optima():
            doubtful = [i for i, case in ledger.finished.items() if case.record["warm"]]
            for index in doubtful:
                del ledger.finished[index]
            self._run({index: between.get(index, []) for index in doubtful}, trusted=False)

    def _alike(self, line: list[int], *places: int) -> bool:
        a, b = (self.seeds.get(line[k]) for k in places)
        return a is not None and b is not None and same_branch(a.trajectory, b.trajectory)

    def _several_optima(self) -> bool:
        return any(len(_solution(case).optima) > 1 for case in self.ledger.finished.values())

    def _run(self, neighbours: dict[int, list[int]], trusted: bool) -> None:
        tasks = {
            index: _Task(
                self.ledger.cases.point(index),
                [self.seeds[other] for other in near if other in self.seeds],
                trusted,
            )
            for index, near in neighbours.items()
        }
        for index, result in self.pool.run(tasks):
            if not isinstance(result, Failure):
                result, seed = result
                if seed is not None and not neighbours[index]:
                    self.seeds[index] = seed
            self.ledger.enter(index, result)


def _in_line(cases: Cases, indices: list[int]) -> list[int]:
    """The cases in an order that goes from each to the nearest one left."""
    places = cases.ranks() / np.maximum(cases.ranks().max(axis=0), 1)
    left, here, line = np.array(indices, dtype=int), np.zeros(len(cases.names)), []
    while left.size:
        nearest = np.linalg.norm(places[left] - here, axis=1).round(12).argmin()
        line.append(int(left[nearest]))
        here, left = places[line[-1]], np.delete(left, nearest)
    return line


def _first_anchors(cases: Cases, line: list[int]) -> list[int]:
    """Evenly spaced places in the line, and the extremes of each parameter."""
    if not line:
        return []
    gaps = max(_FEWEST_GAPS, -(-(len(line) - 1) // _WIDEST_GAP))
    even = np.linspace(0, len(line) - 1, gaps + 1).round().astype(int)
    values = cases.values[line]
    return np.unique([*even, *values.argmin(axis=0), *values.argmax(axis=0)]).tolist()


def _solution(case: Finished) -> Solution:
    assert case.solution is not None
    return case.solution


def _result(problem: Problem, ledger: Ledger, warnings: list[str]) -> Scan:
    def time_at_upper(name: str) -> Array:
        return ledger.column(
            lambda case: sum(
                arc.end - arc.start
                for arc in _solution(case).arcs.get(name, [])
                if arc.kind == "upper"
            )
        )

    def mean(name: str) -> Array:
        def of(case: Finished) -> float:
            solution = _solution(case)
            if name in solution.impulses:
                return float(solution.impulses[name].mean())
            t, u = solution.t, solution[name]
            if solution.discrete:
                return float(u[:-1].mean())
            return np.diff(t) @ (u[1:] + u[:-1]) / (2 * np.ptp(t))

        return ledger.column(of)

    controls, finished = active_controls(problem), ledger.finished
    known = declared(problem, Control)
    return Scan(
        problem=title(problem),
        values=ledger.cases.columns(),
        shape=ledger.cases.shape,
        objectives=ledger.column(lambda case: _solution(case).objective),
        totals=ledger.table("totals"),
        time_at_upper={name: time_at_upper(name) for name in controls if not known[name].at},
        mean_controls={name: mean(name) for name in controls},
        solutions=[finished[i].solution if i in finished else None for i in range(ledger.count)],
        errors=dict(sorted(ledger.errors.items())),
        warnings=[*ledger.warnings(lambda case: _solution(case).warnings), *warnings],
    )
