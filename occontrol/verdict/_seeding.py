"""Give a method that missed the best optimum a second start, from a better control alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from occontrol.discretisation._simulate import simulate
from occontrol.methods._run import Run
from occontrol.problem._errors import Interrupted, OccontrolError, SolveError
from occontrol.problem._notices import Topic, topic_of
from occontrol.problem._solution import Solution
from occontrol.solving._candidates import several_optima
from occontrol.solving._driver import watched_optimum
from occontrol.tracing._memory import MemorySystem, system_for
from occontrol.tracing._system import System

from ._both import METHOD_OF, Results
from ._replay import replay

if TYPE_CHECKING:
    from ._cross_check import CrossCheck

# Objectives belong to different optima if they differ by this share, which is the accuracy of the
# lesser optima that a solution lists.
_APART = 3e-3


def with_seeding(
    check: "CrossCheck",
    system: System | MemorySystem,
    run: Run,
    compare: Callable[[Results], "CrossCheck"],
) -> "CrossCheck":
    """The check after the loser's second start, or with a note if that settled nothing."""
    winner = check.best
    if winner is None or not _may_be_mended(check, winner, system) or run.should_stop():
        return check
    role, other = ("indirect", "direct") if winner is check.direct else ("direct", "indirect")
    first: Solution | None = getattr(check, role)
    started = f"the {role} method was started again from the {other} method's control"
    run.say(f"{METHOD_OF[role]}: starting again from the {other} method's control")
    try:
        tied = system_for(system.problem, tied=True)
        second = watched_optimum(tied, METHOD_OF[role], run, winner, only=True).solution
    except SolveError:
        return _noted(check, f"There was no result when {started}.")
    except Interrupted as stop:
        raise Interrupted(str(stop), winner) from None
    met = [*winner.optima, *(first.optima if first else [])]
    again = compare({other: _listing(winner, met, system), role: _listing(second, met, system)})
    if again.verdict == "agree":
        own = f"ended at another optimum, {first.objective:.7g}" if first else "gave no result"
        note = f"The confirmation was seeded: {started}, since its own starts {own}."
        return _noted(replace(again, seeded=True), note)
    if again.verdict == "local-optima" and again.best is getattr(again, role):
        note = f"A better result came when {started}, and nothing confirms it."
        return _noted(replace(again, seeded=True), note)
    return _noted(check, f"The results still differed when {started}.")


def restart_both(
    system: System | MemorySystem,
    run: Run,
    compare: Callable[..., "CrossCheck"],
    beaten: "CrossCheck",
    better: Solution,
) -> "CrossCheck":
    """Return the check of what both methods reach from a control that beat their results."""
    tied = system_for(system.problem, tied=True)
    met = [value for one in (beaten.direct, beaten.indirect) if one for value in one.optima]
    results: Results = dict.fromkeys(METHOD_OF)
    failures = []
    for role, method in METHOD_OF.items():
        try:
            solution = watched_optimum(tied, method, run, better, only=True).solution
            results[role] = _listing(solution, met, system)
        except SolveError as error:
            failures.append(f"The {role} method gave no result. {error}")
        except Interrupted as stop:
            raise Interrupted(str(stop), better) from None
    return with_seeding(compare(results, failures), system, run, compare)


def _may_be_mended(check: "CrossCheck", winner: Solution, system: System | MemorySystem) -> bool:
    if check.direct and check.indirect:
        return check.verdict == "local-optima"
    sound = all(found.passed for found in check.replays.values())
    return sound and not (check.partial and _outdoes(check.partial, winner, system))


def _outdoes(partial: Solution, winner: Solution, system: System | MemorySystem) -> bool:
    """Whether a failed method left a feasible control that is better, as if there is no optimum.

    To confirm the winner would then hide what the failure showed.
    """
    if not _beats(partial.objective, winner, system):
        return False
    try:
        simulated = simulate(system.problem, partial)
    except OccontrolError:
        return False
    feasible = (replay(system.problem, simulated).violation or 0) < _APART
    return feasible and _beats(simulated.objective, winner, system)


def _beats(objective: float, solution: Solution, system: System | MemorySystem) -> bool:
    scale = max(abs(solution.objective), solution.objective_scale or 0.0)
    return system.sign * (solution.objective - objective) > _APART * scale


def _listing(solution: Solution, met: list[float], system: System | MemorySystem) -> Solution:
    """The same solution, with the worse optima that either method met."""
    optima, scale = [solution.objective], solution.objective_scale or 0.0
    for value in sorted(met, key=lambda value: system.sign * value):
        if system.sign * (value - optima[-1]) > _APART * max(abs(value), scale):
            optima.append(value)
    if len(optima) <= len(solution.optima):
        return solution
    kept = [text for text in solution.warnings if topic_of(text) is not Topic.SEVERAL_OPTIMA]
    return replace(solution, optima=optima, warnings=[*kept, several_optima(optima)])


def _noted(check: "CrossCheck", note: str) -> "CrossCheck":
    return replace(check, notes=[note, *check.notes])
