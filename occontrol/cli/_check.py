"""`occontrol check`."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict, replace
from typing import Any

from occontrol.problem._problem import Problem, title
from occontrol.report._blocks import Plot, Section, Table
from occontrol.report._sections import check_section
from occontrol.verdict._challenge import Challenge
from occontrol.verdict._cross_check import cross_check

from . import _options
from ._cases import Case, first_error, run_cases, solution_data, without_python_advice
from ._outcome import Exit, Outcome, fields, gravest, summary_last
from ._terminal import Progress

_CODES = {"agree": Exit.OK, "disagree": Exit.DISAGREEMENT, "local-optima": Exit.DISAGREEMENT}


def add_arguments(parser: ArgumentParser) -> None:
    _options.add_problem(parser, "check only this one; repeatable (default: all)")
    _options.add_output(parser)
    _options.add_solver(parser)


def run(options: Namespace, progress: Progress) -> Outcome:
    settings, problem = _options.solver_settings(options), _options.whole_problem(options)
    problems = _options.variants(problem, options, every=True)
    cases = run_cases(problems, _checked, settings, progress, options)
    solved = [case for case in cases if case.data.get("objective") is not None]
    sign = -1 if problem.maximize else 1
    best = min(solved, key=lambda case: sign * case.data["objective"], default=None)
    sections = [case.section if case is best else _without_result(case.section) for case in cases]
    summary = [_summary(cases, best)] if len(cases) > 1 else []
    return Outcome(
        {"problem": title(problem), "results": [case.data for case in cases], **first_error(cases)},
        summary + sections,
        title=f"Cross-check of {title(problem)}",
        problem=problem,
        code=gravest(case.code for case in cases),
        text=summary_last,
    )


def _checked(problem: Problem, **settings: Any) -> Case:
    check = cross_check(problem, **settings)
    check = replace(check, reason=without_python_advice(check.reason))
    names = "verdict reason seeded warnings objective_difference costate_difference controls"
    data = {
        **fields(check, names),
        "objective": check.best and check.best.objective,
        "uncontrolled_objective": check.uncontrolled and check.uncontrolled.objective,
        "direct": solution_data(check.direct),
        "indirect": solution_data(check.indirect),
        "partial": solution_data(check.partial),
        "replays": {
            role: {"passed": found.passed, **asdict(found)} for role, found in check.replays.items()
        },
        "challenge": check.challenge and _challenge_data(check.challenge),
    }
    return Case(data, check_section(check), _CODES.get(check.verdict, Exit.NO_RESULT))


def _challenge_data(challenge: Challenge) -> dict[str, Any]:
    return {
        **fields(challenge, "beaten trials gain noise limits"),
        "tried": [one._asdict() for one in challenge.tried],
        "better_objective": challenge.better and challenge.better.objective,
    }


def _without_result(section: Section) -> Section:
    """The figure for a paper repeats the others, so only the best strategy gets one."""
    kept = [b for b in section.blocks if not (isinstance(b, Plot) and b.name == "result")]
    return replace(section, blocks=kept)


def _summary(cases: list[Case], best: Case | None) -> Section:
    rows = [
        [
            data["strategy"],
            data["verdict"],
            *((data.get(role) or {}).get("objective") for role in ("direct", "indirect")),
            data.get("objective_difference"),
            *((data.get("challenge") or {}).get(key) for key in ("trials", "gain")),
            len(section.warnings),
        ]
        for data, section, _ in cases
    ]
    header = ["strategy", "verdict", "direct", "indirect", "difference"]
    header += ["trials", "best gain", "warnings"]
    formats = {"direct": ".9g", "indirect": ".9g", "difference": ".1e", "best gain": ".1e"}
    table, headlines = Table("summary", "Objectives by strategy", header, rows, formats), {}
    if best is not None:
        name, doubt = best.data["strategy"] or "all controls", best.data["verdict"] != "agree"
        headlines["Best strategy, by objective"] = name + " (unconfirmed)" * doubt
    return Section("Summary", [table], headlines=headlines)
