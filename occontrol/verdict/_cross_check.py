"""Solve a problem by a direct and an indirect method, and say whether they agree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from occontrol.backend._console import printable
from occontrol.discretisation._simulate import simulate
from occontrol.methods._run import Run
from occontrol.optimality._residuals import VIOLATION
from occontrol.problem._errors import InputError, ModelError, SolveError, suggest
from occontrol.problem._notices import Notice, Topic
from occontrol.problem._problem import Problem, as_problem
from occontrol.problem._solution import Solution
from occontrol.solving._levels import with_levels
from occontrol.solving._solve import check_options
from occontrol.tracing._memory import MemorySystem, system_for
from occontrol.tracing._system import System

from ._beaten import with_challenge
from ._both import Results, both_methods
from ._challenge import Challenge
from ._compare import (
    SWITCH_SHIFT,
    ControlDifference,
    chosen_differences,
    control_difference,
    costate_difference,
)
from ._flat import flat_between
from ._levels import check_with_levels
from ._recheck import faults, require_match
from ._replay import Replay, limits_of, replay
from ._seeding import restart_both, with_seeding

_OPTIONS = "tol intervals starts seed time_limit verbose progress direct indirect"


class _Doubt(NamedTuple):
    """Why a result is not a verified extremal. A `coarse` grid does not show it to be wrong."""

    text: str
    coarse: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck:
    """The two methods' results for one problem, and what three checks make of them.

    Attributes
    ----------
    verdict : str
        "agree", "local-optima", "disagree" or "inconclusive".
    reason : str
        Why.
    direct, indirect : Solution or None
        None if that method failed.
    best : Solution or None
        The better of the verified results, if there is one. If that stays beaten, a simulation of
        the control that beat it.
    replays : dict
        For "direct" and "indirect", the result replayed by SciPy on plain floats, with `passed`,
        `objective`, `failures` and `limits`.
    seeded : bool
        Whether a method missed the optimum, and was started again from a better control.
    challenge : Challenge or None
        The attempt to beat the best result on plain floats, with `beaten`, `tried`, `gain`, `noise`
        and `better`. None if no result passed its replay.
    """

    problem: str
    verdict: str
    reason: str
    direct: Solution | None
    indirect: Solution | None
    best: Solution | None
    uncontrolled: Solution | None = None  # every control off, for comparison
    partial: Solution | None = None  # the last iterate of a method that failed
    objective_difference: float | None = None  # relative
    costate_difference: float | None = None  # the largest mean difference, relative to the peak
    controls: dict[str, ControlDifference] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    replays: dict[str, Replay] = field(default_factory=dict)
    seeded: bool = False
    challenge: Challenge | None = None

    @property
    def warnings(self) -> list[str]:
        """The notes on the comparison, then the warnings of the best solution."""
        return [*self.notes, *(self.best.warnings if self.best else [])]

    def plot(self, path: str | PathLike[str] | None = None, **options: Any) -> Any:
        """A Matplotlib figure of both results, or with `which="result"`, of the best alone.

        It is saved if `path` is given. `variables`, `ax` and `log` are as in `Solution.plot`.
        """
        from occontrol.report._figures import plot_check

        return plot_check(self, path, **options)

    def __repr__(self) -> str:
        return f"<CrossCheck of {self.problem}: {self.verdict}>"

    def __str__(self) -> str:
        from occontrol.report._text import check_text

        return printable(check_text(self))

    def _repr_html_(self) -> str:
        from occontrol.report._notebook import check_html

        return check_html(self)


def cross_check(
    problem: Problem,
    *,
    tol: float = 1e-5,
    intervals: int | None = None,
    starts: int = 0,
    seed: int = 0,
    time_limit: float | None = None,
    verbose: bool = False,
    progress: Callable[[str], None] | None = None,
    direct: Solution | None = None,
    indirect: Solution | None = None,
    **unknown: Any,
) -> CrossCheck:
    """Solve by both methods, compare them, and replay and try to beat the result on plain floats.

    The objectives, controls, arcs, switching times and costates are compared. A method that fails,
    or ends at a worse optimum, is started once more from the other's control. If a trial on
    plain floats beats the result, both are started again from that trial.

    Parameters
    ----------
    problem : Problem
        An instance or a class.
    tol, intervals, starts, seed, verbose, progress
        As for `solve`.
    time_limit : float, optional
        Seconds, for both methods together.
    direct, indirect : Solution, optional
        A result to check against the problem, in place of solving by that method. Nothing is
        then started again.

    Returns
    -------
    CrossCheck

    Examples
    --------
    >>> import occontrol as oc
    >>> check = oc.cross_check(oc.load("hager_hou_rao"))
    >>> check.verdict, check.replays["direct"].passed
    ('agree', True)
    """
    for name in unknown:
        raise InputError(f"cross_check has no option {name!r}. {suggest(name, _OPTIONS.split())}")
    check_options(run := Run(tol, intervals, starts, seed, time_limit, verbose, progress))
    problem = as_problem(problem)
    system = system_for(problem)
    if with_levels(problem) and direct is indirect is None:
        options = tol, intervals, starts, seed, time_limit, verbose, progress
        return check_with_levels(
            problem, dict(zip(_OPTIONS.split(), options, strict=False)), cross_check
        )
    given = {"direct": direct, "indirect": indirect}
    for role, solution in given.items():
        if solution is not None:
            require_match(system, solution, role)
    efforts = both_methods(problem, run, given)
    replayed = {one.solution: one.replay for one in efforts.values() if one.solution and one.replay}
    compare = partial(_compared, problem, system, tol, given, replayed)
    check = compare(
        {role: one.solution for role, one in efforts.items()},
        [one.failure for one in efforts.values() if one.failure],
        efforts["direct"].partial or efforts["indirect"].partial,
    )
    if direct or indirect:
        return with_challenge(check, problem, run, None)
    check = with_seeding(check, system, run, compare)
    return with_challenge(check, problem, run, partial(restart_both, system, run, compare))


def _compared(
    problem: Problem,
    system: System | MemorySystem,
    tol: float,
    given: Results,
    replayed: dict[Solution, Replay],
    results: Results,
    failed: Sequence[str] = (),
    unfinished: Solution | None = None,
) -> CrossCheck:
    failures = list(failed)
    solved = {role: solution for role, solution in results.items() if solution is not None}
    replays = {role: replayed.get(one) or replay(problem, one) for role, one in solved.items()}
    with np.errstate(all="ignore"):
        doubts = {role: _doubts(system, s, tol, given[role] is s) for role, s in solved.items()}
        for role, found in replays.items():
            if not found.passed:
                doubts[role].append(_Doubt(f"on plain numbers, {found.failures[0]}"))
                failures.append(f"The {role} result is in doubt: {doubts[role][-1].text}.")
        trusted = [solved[role] for role in solved if not doubts[role]] or list(solved.values())
        best = min(trusted, key=lambda solution: system.sign * solution.objective, default=None)
        a, b, off = results["direct"], results["indirect"], best and uncontrolled(problem, best)
        check = CrossCheck(
            system.title, "inconclusive", " ".join(failures), a, b, best, off, unfinished
        )
        warned = best.warnings if best else []
        notes = [text for text in system.trace.warnings if text not in warned]
        check = replace(check, replays=replays, notes=notes + limits_of(replays.values()))
        return _judged(check, system, a, b, doubts, tol) if a and b else check


def uncontrolled(problem: Problem, best: Solution) -> Solution | None:
    """The simulation with every control off over the same horizon, if it exists."""
    try:
        return simulate(problem, replace(best, controls={}, impulses={}))
    except (SolveError, ModelError):
        return None


def _scale(solution: Solution) -> float:
    """What relative errors refer to: the objective, unless that is nearly zero."""
    return max(abs(solution.objective), solution.objective_scale or 0.0)


def _doubts(
    system: System | MemorySystem, solution: Solution, tol: float, supplied: bool
) -> list[_Doubt]:
    error, doubts = solution.error_estimate or 0.0, []
    if error > 1.2 * max(tol, solution.tol or 0 if supplied else 0):
        text = f"its grid is too coarse, with an estimated error of {error:.1e}"
        doubts.append(_Doubt(text, coarse=True))
    if solution.residuals.get("constraints", 0) > VIOLATION * max(tol, solution.tol or 0):
        doubts.append(_Doubt("it violates a constraint between its grid points"))
    if supplied and isinstance(system, System):  # `require_match` has refused the others
        doubts += map(_Doubt, faults(system, solution, tol, _scale(solution)))
    return doubts


def _judged(
    check: CrossCheck,
    system: System | MemorySystem,
    a: Solution,
    b: Solution,
    doubts: dict[str, list[_Doubt]],
    tol: float,
) -> CrossCheck:
    scale = max(_scale(a), _scale(b))
    gap = abs(a.objective - b.objective) / scale
    controls = {name: control_difference(a, b, name) for name in a.arcs}
    costates, whose = costate_difference(a, b)
    allowed = max(0.01, 3 * np.sqrt(tol))
    profiles = _profile_differences(a, b, controls, allowed)
    differences = [f"the objectives differ by a relative {gap:.1e}"] * (gap > 3 * tol) + profiles
    notes: list[str] = []
    flat = bool(profiles) and gap <= 3 * tol and flat_between(system, a, b, 3 * tol * scale)
    if flat:
        text = (
            f"The results differ where the objective is flat: {'; '.join(profiles)}. Their "
            "average is as good as either, so the problem does not determine the control there."
        )
        notes.append(Notice(text, Topic.FLAT))
    tied = bool(profiles) and gap <= 3 * tol
    if tied and not flat:
        notes.append(
            f"The optimum is not unique: the objectives are equal, but {'; '.join(profiles)}. "
            "Each result is as good as the other, so report neither control as the only one."
        )
    if costates > allowed and not tied:
        difference = f"the costates of {whose} differ by {costates:.1%} of their peak"
        if _may_be_degenerate(a) and not profiles:
            notes.append(
                f"The controls agree but {difference}. The active constraints are redundant or "
                "leave no freedom, so their multipliers and these costates are not unique."
            )
        else:
            differences.append(difference)
    doubted = [
        f"the {role} result is in doubt: {why[0].text}" for role, why in doubts.items() if why
    ]

    if not doubted and tied and not flat:
        verdict = "agree"
        reason = (
            f"The methods reach the same objective, a relative {gap:.1e} apart, by different "
            "controls. Both satisfy the Pontryagin conditions."
        )
    elif not doubted and (flat or not differences):
        verdict = "agree"
        reason = (
            f"Both methods reach the same extremal, with objectives a relative {gap:.1e} apart."
        )
    elif not doubted and profiles:
        verdict = "local-optima"
        reason = _sentence(["both results satisfy the Pontryagin conditions", *differences])
    elif differences or not all(why[0].coarse for why in doubts.values() if why):
        verdict, reason = "disagree", _sentence(differences + doubted)
    else:
        verdict, reason = "inconclusive", _sentence(doubted)
    return replace(
        check,
        verdict=verdict,
        reason=reason,
        objective_difference=gap,
        costate_difference=costates,
        controls=controls,
        notes=notes + check.notes,
    )


def _profile_differences(
    a: Solution, b: Solution, controls: dict[str, ControlDifference], allowed: float
) -> list[str]:
    duration, found = a.t[-1] - a.t[0], []
    if abs(a.t[-1] - b.t[-1]) > 0.3 * allowed * duration:
        found.append(f"the final times are {a.t[-1]:.6g} and {b.t[-1]:.6g}")
    found += chosen_differences(a, b, allowed)
    for name, difference in controls.items():
        shift = difference.switch_shift or 0.0
        if difference.relative > allowed:
            found.append(f"{name} differs by {difference.largest:.3g} at t = {difference.at:.4g}")
        elif difference.other_arcs > 0.01:
            found.append(f"the arcs of {name} differ on {difference.other_arcs:.0%} of the horizon")
        elif shift > SWITCH_SHIFT * duration * allowed / 0.01:
            found.append(f"the switching times of {name} differ")
    return found


def _may_be_degenerate(solution: Solution) -> bool:
    """Multipliers are unique unless some constraint is active."""
    return any(solution.multipliers.values())


def _sentence(parts: list[str]) -> str:
    text = "; ".join(parts)
    keeps_case = not text.startswith(("the ", "both "))  # it starts with a control's name
    return f"{text if keeps_case else text[0].upper() + text[1:]}."
