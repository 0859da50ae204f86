"""Do one job for each strategy, keeping what is finished whatever happens to the rest."""

import time
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from occontrol.parallel._forks import Job, in_order
from occontrol.problem._errors import SolveError
from occontrol.problem._problem import Problem, title
from occontrol.problem._solution import Solution, free_parameters
from occontrol.report._blocks import Section
from occontrol.report._folder import prepare_report
from occontrol.report._sections import solution_section

from ._outcome import Exit, explained, fields
from ._terminal import Progress, Relay

T = TypeVar("T")


class Case(NamedTuple):
    """What became of one strategy: its JSON, its section of the report and its exit code."""

    data: dict[str, Any]
    section: Section
    code: Exit = Exit.OK


def run_cases(
    problems: Mapping[str | None, Problem],
    job: Callable[..., Case],
    settings: Mapping[str, Any],
    progress: Progress,
    options: Namespace,
) -> list[Case]:
    """Call `job(problem, **settings, progress=...)`. The time limit covers all the calls."""
    began, limit = time.monotonic(), settings.get("time_limit")

    def attempt(number: int, name: str | None, report: Callable[[str], None]) -> Case:
        problem = problems[name]
        left = None if limit is None else limit - (time.monotonic() - began) * (number > 1)
        if left is not None and left <= 0:
            return failed(problem, SolveError(f"The time limit of {limit:g} s was used up."))
        own = Relay(report, title(problem) + f" ({number} of {len(problems)})" * bool(name))
        try:
            own("starting")
            return job(problem, **{**settings, "time_limit": left}, progress=own)
        except (Exception, KeyboardInterrupt) as error:
            return failed(problem, error, settings.get("verbose", False))

    jobs = [partial(attempt, number, name) for number, name in enumerate(problems, 1)]
    found = side_by_side(jobs, progress, options, lambda case: case.code == Exit.INTERRUPTED)
    cases = []
    for (name, problem), case in zip(problems.items(), found, strict=True):
        case = case or failed(problem, KeyboardInterrupt("Interrupted before it had a result."))
        section = replace(case.section, prefix="" if name is None else f"strategy-{name}")
        cases.append(Case({"strategy": name, **case.data}, section, case.code))
    return cases


def side_by_side(
    jobs: Sequence[Job[T]], progress: Progress, options: Namespace, halts: Callable[[T], bool]
) -> list[T | None]:
    """The result of each job, or None after Ctrl-C. None is started after one that `halts`."""
    cores = 1 if options.verbose else getattr(options, "workers", None)  # a log must not interleave
    meanwhile = prepare_report if getattr(options, "out", None) else None
    found: list[T | None] = []
    halted = False

    def unless_halted(job: Job[T], report: Callable[[str], None]) -> T | None:
        return None if halted else job(report)

    guarded = [partial(unless_halted, job) for job in jobs]
    with suppress(KeyboardInterrupt):
        for result in in_order(guarded, progress, cores=cores, meanwhile=meanwhile):
            found.append(result)
            halted = halted or (result is not None and halts(result))
    return found + [None] * (len(jobs) - len(found))


def solution_data(solution: Solution | None) -> dict[str, Any] | None:
    """A solution for --json, without its curves."""
    if solution is None:
        return None
    names = "method objective maximize error_estimate intervals iterations arcs multipliers"
    return {
        **fields(solution, names),
        "final_time": solution.t[-1],
        "initial_states": {name: x[0] for name, x in solution.states.items()},
        "free_parameters": free_parameters(solution),
        **fields(solution, "events impulses relaxed_objective discrete units symbols time_unit"),
        "final_states": {name: x[-1] for name, x in solution.states.items()},
        "residuals": solution.residuals,
        "optima": solution.optima,
        "warnings": solution.warnings,
    }


def first_error(cases: list[Case]) -> dict[str, Any]:
    """The `error` entry of a command none of whose cases came to anything."""
    return {"error": cases[0].data["error"]} if all("error" in c.data for c in cases) else {}


def without_python_advice(message: str) -> str:
    """A solver's message, less what only a caller in Python can act on."""
    return message.replace(" The last iterate is in .partial.", "")


def failed(problem: Problem, error: BaseException, traceback: bool = False) -> Case:
    """A case that raised, with whatever it had reached saved as unfinished."""
    code, details = explained(error, traceback)
    verdict = "interrupted" if code == Exit.INTERRUPTED else "failed"
    section, last = Section(title(problem)), getattr(error, "partial", None)
    if isinstance(last, Solution):
        section = solution_section(last, finished=False)
    else:
        last = None
    details["message"] = without_python_advice(details["message"])
    data = {"verdict": verdict, "error": details, "partial": solution_data(last)}
    return Case(data, replace(section, verdict=verdict, summary=details["message"]), code)
