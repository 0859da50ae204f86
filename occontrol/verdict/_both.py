"""Solve by both methods and replay each result, side by side where forks are allowed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from occontrol.methods._run import Run
from occontrol.parallel._forks import fork_cores, in_order
from occontrol.problem._errors import Interrupted, SolveError
from occontrol.problem._problem import Problem
from occontrol.problem._solution import Solution
from occontrol.solving._solve import solve

from ._replay import Replay, replay

METHOD_OF = {"direct": "direct", "indirect": "sweep"}
Results = dict[str, Solution | None]


class Effort(NamedTuple):
    """What one method came to: a solution with its replay, or a failure with its last iterate."""

    solution: Solution | None = None
    replay: Replay | None = None
    failure: str = ""
    partial: Solution | None = None
    interrupted: bool = False


def both_methods(problem: Problem, run: Run, given: Results) -> dict[str, Effort]:
    """For each role, its `given` solution or a new one. Ctrl-C raises Interrupted."""
    together = fork_cores() > 1 and not (run.verbose or any(given.values()))
    # In turn, the first method may use half the time. Side by side, each has all of it.
    shares = {"direct": 1.0 if together else 0.5, "indirect": 1.0}
    jobs = [partial(_effort, problem, run, role, shares[role], given[role]) for role in METHOD_OF]
    efforts: list[Effort] = []
    try:
        for effort in in_order(jobs, run.progress or _ignore, cores=1 + together):
            efforts.append(effort or Effort())
            if efforts[-1].interrupted and not together:
                break
    except KeyboardInterrupt:
        efforts.append(Effort(failure="The check was interrupted.", interrupted=True))
    if stopped := next((effort for effort in efforts if effort.interrupted), None):
        reached = [effort.solution for effort in efforts] + [effort.partial for effort in efforts]
        raise Interrupted(stopped.failure, next(filter(None, reached), None))
    return dict(zip(METHOD_OF, efforts, strict=True))


def _ignore(line: str) -> None:
    pass


def _effort(
    problem: Problem,
    run: Run,
    role: str,
    share: float,
    solution: Solution | None,
    report: Callable[[str], None],
) -> Effort:
    limit = run.time_limit
    try:
        solution = solution or solve(
            problem,
            METHOD_OF[role],
            tol=run.tol,
            intervals=run.intervals,
            starts=run.starts,
            seed=run.seed,
            time_limit=limit and max(share * (limit - run.elapsed()), 1e-9),
            verbose=run.verbose,
            progress=report,
        )
        return Effort(solution, replay(problem, solution))
    except SolveError as error:
        late = limit and run.elapsed() >= share * limit
        cause = f"It ran out of its share of the time limit of {limit:g} s." if late else error
        return Effort(failure=f"The {role} method gave no result. {cause}", partial=error.partial)
    except KeyboardInterrupt as stop:
        failure = str(stop) or "The check was interrupted."
        return Effort(solution, None, failure, getattr(stop, "partial", None), interrupted=True)
