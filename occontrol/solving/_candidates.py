"""From the starts to the best verified optimum, with the other optima that were met."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._budget import Budget
from occontrol.methods._run import Cause, Failed, Stopped, kept_in
from occontrol.methods._search import NICHES, Search
from occontrol.methods._solver import Solver
from occontrol.optimality._growth import find_unresolved_growth
from occontrol.optimality._residuals import Residuals
from occontrol.problem._notices import Notice, Topic

from ._converge import assess, converge, refined
from ._guess import Guess
from ._progress import Beaten
from ._result import Optimum

_MOST_ROUNDS = 4
_MOST_PULSE_SWEEPS = 2
# Failures that no other start can mend.
_FINAL = (Cause.UNBOUNDED, Cause.ENDLESS, Cause.CHATTERING, Cause.UNRESOLVED)
# A coarse mesh has valleys of its own, which vanish on a finer one. So a beaten optimum is listed
# only once its relative error is below the first, and refined to that if it is below the second.
_KNOWN_ERROR, _PLAUSIBLE_ERROR, _REFINEMENTS = 1e-3, 1e-2, 2
# A further search meets many, and refines only those within this share of the best objective.
_CLOSE = 0.05
# Objectives belong to different optima if they differ by this many times their error.
_BEATEN_APART, _VERIFIED_APART = 3, 20
# Two rough optima are one if their objectives and states, or objectives and controls, are so near.
_SAME_STATES, _SAME_CONTROLS = (1e-7, 1e-3), (1e-3, 0.02)
_LISTED = 5


class Candidate(NamedTuple):
    """A rough optimum, and whether it took a search to find it."""

    found: Residuals
    searched: bool


def find_candidates(search: Search, guess: Guess) -> list[Candidate]:
    """Return the optima of a guess, the first starts and early pulses, the best first.

    There is at least one, or else Failed is raised.
    """
    solver = search.solver
    found: list[Residuals] = []
    failures: list[Failed] = []
    starts = [] if guess.only else [*solver.starts(), *search.first_starts()]
    if guess.trajectory is not None:
        with kept_in(failures):
            found.append(assess(solver, solver.improve(guess.trajectory)))
    if guess.start is not None and not found:
        starts.append(guess.start)
    first = _explored(solver, starts, found, failures)
    pulsed = [] if guess.only else _solve_from_pulses(search, first)
    candidates = [Candidate(one, searched=False) for one in first]
    candidates += [Candidate(one, searched=True) for one in pulsed]
    return sorted(candidates, key=lambda candidate: _pessimistic_objective(candidate.found))


def _solve_from_pulses(search: Search, first: list[Residuals]) -> list[Residuals]:
    """Return the rough optima that early pulses lead to, for one set of controls after another.

    Each set is pulsed while the others keep their values in the best optimum so far, as in a
    Gauss-Seidel sweep. So sites that each have two optima are settled one by one. The sets are
    tried again while that gains, since each may have been judged beside a poor choice of the rest,
    or may have a second threshold to cross.
    """
    optima = list(first)
    targets = search.pulse_targets()
    if not targets:
        return []
    budget = search.open_budget()
    tried_beside: dict[int, Residuals] = {}  # the best optimum when each set was last pulsed
    for number in [*range(len(targets))] * _MOST_PULSE_SWEEPS:
        best = min(optima, key=_integration_bound)
        if tried_beside.get(number) is best:
            continue
        tried_beside[number] = best
        known = [one.trajectory for one in sorted(optima, key=_integration_bound)]
        for start in search.pulses.find_starts(known, targets[number]):
            reached = _explore_within_budget(search.solver, [start], budget)
            new = [one for one in reached if search.is_new(one.trajectory, known)]
            optima += new
            known += [one.trajectory for one in new]
            if budget.is_exhausted:
                return optima[len(first) :]
            if not new:  # the ridge was no edge of a basin, and the next pulses are worse
                break
    return optima[len(first) :]


def _integration_bound(found: Residuals) -> float:
    """Return a bound on a rough optimum's objective, which a finer control can only lower."""
    return found.objective + found.integration.sum() * found.sizes.objective


def _explore_within_budget(solver: Solver, starts: list[Array], budget: Budget) -> list[Residuals]:
    """Return the rough optima of further starts. Only an unbounded objective is a failure."""
    failures: list[Failed] = []
    explored: list[Trajectory] = []
    with kept_in(failures), budget.charged():
        explored = solver.explore(starts)
    if failures and failures[0].cause is Cause.UNBOUNDED:
        raise failures[0]
    found = []
    for trajectory in explored:
        with suppress(Failed):
            found.append(assess(solver, trajectory))
    return sorted(found, key=_pessimistic_objective)


def _pessimistic_objective(found: Residuals) -> float:
    return found.objective + found.error * found.sizes.objective


def optimise(solver: Solver, guess: Guess) -> Optimum:
    """The best verified optimum from all starts.

    The first candidates are verified before any further search, which may then be cut short.
    """
    findings = _Findings(solver)
    search = Search(solver)
    try:
        with kept_in(findings.failures):
            findings.verify(find_candidates(search, guess))
        if not guess.only:
            _search_further(search, findings)
    except Stopped:
        if solver.run.interrupted or not findings.verified:
            raise
        note = "The time limit came before another start, which might be better, was finished."
        return record_search(findings.best(), search).amended(note)
    return record_search(findings.best(), search)


def record_search(optimum: Optimum, search: Search) -> Optimum:
    """Add the search's best samples, and a warning if it ran out of work."""
    optimum = optimum._replace(samples=tuple(search.best_samples()))
    if not search.was_cut_short():
        return optimum
    text = (
        "The search for other optima reached its budget of work before it had tried all its "
        "starts, so a better optimum may have been missed. starts= tries more, with no budget."
    )
    return optimum.amended(Notice(text, Topic.SEARCH_BUDGET))


def _search_further(search: Search, findings: "_Findings") -> None:
    """Rounds of new starts, for as long as they find new optima and more are to be expected."""
    trials = len(search.solver.starts()) + search.solver.run.starts
    budget: Budget | None = None
    for _ in range(_MOST_ROUNDS):
        before = len(findings.values())
        if not (before > 1 or search.worthwhile) or findings.hopeless():
            return
        if starts := search.further_starts(findings.trajectories(), before > 1):
            budget = budget or search.open_budget()
            reached = _explore_within_budget(search.solver, starts, budget)
            findings.verify([Candidate(one, searched=True) for one in reached])
        trials += NICHES
        optima = len(findings.values())
        if optima <= before or _all_seen(optima, trials) or (budget and budget.is_exhausted):
            return


def _all_seen(optima: int, trials: int) -> bool:
    """Whether the expected number of optima is within a half of the number found.

    The stopping rule of Boender and Rinnooy Kan (1987), Math. Programming 37, 59.
    """
    return optima * (trials - 1) < (optima + 0.5) * (trials - optima - 2)


def _explored(
    solver: Solver, starts: list[Array], found: list[Residuals], failures: list[Failed]
) -> list[Residuals]:
    explored = []
    with kept_in(failures):
        explored = solver.explore(starts) if starts else []
    for trajectory in explored:
        with kept_in(failures):
            found.append(assess(solver, trajectory))
    if not found or any(failure.cause is Cause.UNBOUNDED for failure in failures):
        raise max(reversed(failures), key=lambda failure: failure.cause is Cause.UNBOUNDED)
    return sorted(found, key=_pessimistic_objective)


class _Findings:
    """What became of each distinct rough optimum. Objectives here are minimised."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.sign = solver, solver.system.sign
        self.verified: list[Optimum] = []
        self.failures: list[Failed] = []
        self._seen: list[Residuals] = []
        self._beaten: list[Residuals] = []
        # Each with its failure, and whether it came from a further search.
        self._unverified: list[tuple[Residuals, Failed, bool]] = []

    def verify(self, candidates: list[Candidate]) -> None:
        for found, further in candidates:
            if any(_same_optimum(found, other) for other in self._seen):
                continue
            self._seen.append(found)
            try:
                self._settle(found, _REFINEMENTS if self._worth_refining(found, further) else 0)
            except Failed as failure:
                self.failures.append(failure)
                self._unverified.append((found, failure, further))

    def _worth_refining(self, found: Residuals, further: bool) -> bool:
        close = found.objective < self.least() + _CLOSE * found.sizes.objective
        return self.solver.run.intervals is None and (close or not further)

    def _settle(self, found: Residuals, refinements: int) -> None:
        try:
            self.verified.append(converge(self.solver, found, self.least()))
            self.verified.sort(key=lambda optimum: self.sign * optimum.solution.objective)
        except Beaten as beaten:
            if refinements and _KNOWN_ERROR <= beaten.found.error < _PLAUSIBLE_ERROR:
                self._settle(refined(self.solver, beaten.found), refinements - 1)
            elif not _has_false_costates(beaten.found):
                self._beaten.append(beaten.found)

    def hopeless(self) -> bool:
        return not self.verified and self.failures[0].cause in _FINAL

    def trajectories(self) -> list[Trajectory]:
        """Of every optimum met, with the best verified one first."""
        rough = [*self._beaten, *(found for found, *_ in self._unverified)]
        return [one.trajectory for one in self.verified] + [one.trajectory for one in rough]

    def values(self) -> list[float]:
        """The distinct optima's objectives, from the best on."""
        tol, floor = self.solver.run.tol, self.solver.survey.objective_floor
        met = [(self.sign * one.solution.objective, _VERIFIED_APART * tol) for one in self.verified]
        known = (one for one in self._beaten if one.error < _KNOWN_ERROR)
        met += [(one.objective, _BEATEN_APART * _KNOWN_ERROR) for one in known]
        values: list[float] = []
        for value, apart in sorted(met):
            if not values or value - values[-1] > apart * abs(value) + floor:
                values.append(float(value))
        return values

    def best(self) -> Optimum:
        """The best verified optimum, unless one of the first starts led to something better."""
        if not self.verified:
            raise self.failures[0]
        optima = [self.sign * value for value in self.values()]
        warnings: list[str] = [several_optima(optima)] if len(optima) > 1 else []
        reached = [np.inf]
        for found, failure, further in self._unverified:
            margin = _BEATEN_APART * found.error + _VERIFIED_APART / 2 * self.solver.run.tol
            if found.objective + margin * found.sizes.objective < self.least():
                if not further:
                    raise failure
                reached.append(found.objective)
        if min(reached) < self.least():
            text = (
                "This is probably not the best optimum: another control gives about "
                f"{self.sign * min(reached):.5g}, but no optimum near it could be verified. Try "
                "the other method, or cross_check."
            )
            warnings.append(text)
        others = sorted(self.trajectories()[1:], key=lambda one: one.objective(self.solver.system))
        return self.verified[0].amended(*warnings, optima=optima)._replace(others=tuple(others))

    def least(self) -> float:
        return self.sign * self.verified[0].solution.objective if self.verified else np.inf


def _has_false_costates(found: Residuals) -> bool:
    """Whether the scheme damped a growing mode, so that this may be no extremal at all."""
    if not found.survey.stiff:
        return False
    sizes = found.sizes
    return bool(find_unresolved_growth(found.system, found.trajectory, sizes.x, sizes.u).any())


def several_optima(optima: list[float]) -> Notice:
    """The warning that lists all but the first, which is the best."""
    listed = ", ".join(f"{value:.5g}" for value in optima[1 : 1 + _LISTED])
    return Notice(
        f"The problem has several local optima: other starts ended near {listed}. This is "
        "the best one found; starts= tries more.",
        Topic.SEVERAL_OPTIMA,
    )


def _same_optimum(a: Residuals, b: Residuals) -> bool:
    if a.trajectory.count != b.trajectory.count:
        return False
    objectives = abs(a.objective - b.objective) / a.sizes.objective
    states = (np.abs(a.trajectory.x - b.trajectory.x) / a.sizes.x).max()
    controls = a.trajectory.h @ np.abs(a.trajectory.u - b.trajectory.u).mean(axis=1) / a.sizes.u
    # Controls that hardly matter are left anywhere by a rough solve.
    return bool(
        np.less((objectives, states), _SAME_STATES).all()
        or np.less((objectives, controls.max(initial=0)), _SAME_CONTROLS).all()
    )
