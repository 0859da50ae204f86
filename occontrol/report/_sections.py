"""The report sections of a problem, a solution and a cross-check."""

from collections.abc import Mapping, Sized
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

from occontrol.problem._problem import Problem, title
from occontrol.problem._solution import Solution, free_parameters

from ._blocks import Attachment, Block, Maths, Plot, Section, Table, Tone
from ._curves import Curves, both, draw_history, optimised
from ._labels import WITH_CONTROL
from ._trials import challenge_blocks

if TYPE_CHECKING:
    from occontrol.verdict._cross_check import CrossCheck
    from occontrol.verdict._replay import Replay

Results = Mapping[str, Solution]

_TONES: dict[str, Tone] = {"agree": "good", "disagree": "bad", "local-optima": "bad"}
_OBJECTIVE_FORMATS = {"objective": ".9g", "estimated error": ".1e"}


def problem_section(problem: Problem) -> Section:
    """The problem as its mathematics."""
    from occontrol.symbolic._printing import problem_sheet

    return Section(f"The problem: {title(problem)}", [Maths(problem_sheet(problem), "problem")])


def solution_section(
    solution: Solution, uncontrolled: Solution | None = None, *, finished: bool = True
) -> Section:
    """One solution or simulation, or what a run that was not `finished` had reached."""
    role = solution.method if finished and not is_unfinished(solution) else "unfinished"
    warnings = list(solution.warnings)
    if not finished and not is_unfinished(solution):
        warnings.insert(
            0, f"The run is unfinished, so this {solution.method} result is unconfirmed."
        )
    results, value = {role: solution}, f"{solution.objective:.9g}"
    if solution.method == "simulation":
        summary, blocks = f"Simulated under given controls: objective {value}.", [_ranges(solution)]
    elif solution.error_estimate is None:
        summary, blocks = f"The {solution.method} method stopped at objective {value}.", []
    else:
        summary = (
            f"Objective {value} ({_sense(solution)}) by the {solution.method} method, with an "
            f"estimated relative error of {solution.error_estimate:.1e}."
        )
        blocks = [*_tables(results, uncontrolled), _ranges(solution)]
    return Section(
        solution.problem,
        [*blocks, *_plots(results, solution, uncontrolled), *_files(results, uncontrolled)],
        summary=summary,
        warnings=warnings,
    )


def check_section(check: "CrossCheck") -> Section:
    """The verdict, with both results side by side."""
    results, off = both(check), check.uncontrolled
    blocks: list[Block] = []
    if results:
        best = check.best or next(iter(results.values()))
        replays = {role: found for role, found in check.replays.items() if role in results}
        blocks = [*_tables(results, off), *replay_blocks(replays)]
        blocks += challenge_blocks(check.challenge) if check.challenge else []
        blocks += [*_plots(results, best, off), *_files(results, off)]
    if check.partial is not None:
        blocks += _unfinished(check.partial)
    warnings = list(check.warnings)
    for role, solution in results.items():
        if check.verdict != "agree":
            others = [warning for warning in solution.warnings if warning not in warnings]
            warnings += [f"In the {role} result: {warning}" for warning in others]
    warnings += [f"Without control: {warning}" for warning in (off.warnings if off else [])]
    return Section(
        check.problem,
        blocks,
        verdict=check.verdict,
        tone=_TONES.get(check.verdict, "open"),
        summary=check.reason,
        warnings=warnings,
    )


def replay_blocks(replays: Mapping[str, "Replay"]) -> list[Block]:
    """The third check: what SciPy made of each result, and how any of them failed."""
    differences = ["objective difference", "state difference", "violation"]
    rows = [
        [
            role,
            "failed" if not found.passed else "passed in part" if found.limits else "passed",
            *(found.objective, found.objective_difference, found.state_difference, found.violation),
        ]
        for role, found in replays.items()
    ]
    caption = (
        "Third check: the controls replayed through the class's own methods, on plain "
        "floats. Differences and violations are relative"
    )
    formats = {"objective": ".9g", **dict.fromkeys(differences, ".1e")}
    table = Table(
        "replay", caption, ["result", "outcome", "objective", *differences], rows, formats
    )
    failures = [
        f"In the replay of the {role} result, {'; '.join(found.failures)}."
        for role, found in replays.items()
        if not found.passed
    ]
    return [table, *failures] if rows else []


def is_unfinished(solution: Solution) -> bool:
    return solution.method != "simulation" and solution.error_estimate is None


def _unfinished(last: Solution) -> list[Block]:
    """The last iterate of a method that failed, kept apart from the results."""
    results = {"unfinished": last}
    caption = f"The last iterate of the {last.method} method. It is not a solution."
    return [
        f"The {last.method} method stopped unfinished, at objective {last.objective:.9g}.",
        Plot("unfinished", caption, Curves(results, last, checking=True), by_variable=True),
        *_files(results, None),
    ]


def _sense(solution: Solution) -> str:
    return "maximised" if solution.maximize else "minimised"


def _ranges(solution: Solution) -> Block:
    curves = {**solution.states, **solution.controls}
    return Table(
        "values",
        f"From t = {solution.t[0]:g} to {solution.t[-1]:g} {solution.time_unit}".strip(),
        ["variable", "initial", "final", "least", "greatest"],
        [[_with_unit(solution, name), x[0], x[-1], x.min(), x.max()] for name, x in curves.items()],
    )


def _tables(results: Results, uncontrolled: Solution | None) -> list[Block]:
    first = next(iter(results.values()))
    rows: list[list[Any]] = [
        [
            role if role == s.method else f"{role} ({s.method})",
            *(s.objective, s.error_estimate, s.t[-1], s.intervals, s.iterations),
        ]
        for role, s in results.items()
    ]
    if uncontrolled is not None:
        name = "no control" + ", constraints ignored" * bool(first.multipliers)
        rows.append([name, uncontrolled.objective, None, uncontrolled.t[-1], None, None])
    header = ["method", "objective", "estimated error", "final time", "intervals", "iterations"]
    caption = f"Objective, {_sense(first)}"
    blocks: list[Block] = [Table("objectives", caption, header, rows, _OBJECTIVE_FORMATS)]
    for role, solution in results.items():
        if len(solution.optima) > 1:
            found = ", ".join(f"{value:.7g}" for value in solution.optima)
            blocks.append(f"The starts of the {role} method led to several optima: {found}.")
    prices = (
        "Shadow prices: the gain in the objective per unit that a limit is relaxed or a final "
        "value raised"
    )
    residuals = "Residuals of the Pontryagin conditions, relative"
    for role, solution in results.items():
        if solution.relaxed_objective is not None:
            blocks.append(
                f"With any value allowed between the levels, the {role} method reaches "
                f"{solution.relaxed_objective:.9g}."
            )
    tables = [
        _chosen_table(results),
        arcs_table(results),
        _side_by_side(results, "multipliers", prices, "constraint", ".6g"),
        _side_by_side(results, "residuals", residuals, "condition", ".1e"),
    ]
    return blocks + [table for table in tables if table.rows]


def _chosen_table(results: Results) -> Table:
    """The numbers of a solution that are not curves."""
    first, columns = next(iter(results.values())), [*map(_chosen, results.values())]
    names = dict.fromkeys(name for column in columns for name in column)
    rows = [[name, *(column.get(name) for column in columns)] for name in names]
    caption = "Free parameters, times of events and impulses"
    caption += f", with time in {first.time_unit}" * bool(first.time_unit and first.events)
    return Table("chosen", caption, ["quantity", *results], rows)


def _chosen(solution: Solution) -> dict[str, float]:
    found = {_with_unit(solution, name): x for name, x in free_parameters(solution).items()}
    for name, times in solution.events.items():
        found |= {f"time of {name}{_number(k, times)}": t for k, t in enumerate(times)}
    for name, values in solution.impulses.items():
        found |= {_with_unit(solution, name) + _number(k, values): x for k, x in enumerate(values)}
    return found


def _number(k: int, among: Sized) -> str:
    return f", no. {k + 1}" * (len(among) > 1)


def _with_unit(solution: Solution, name: str) -> str:
    return f"{name} ({solution.units[name]})" if name in solution.units else name


def arcs_table(results: Results) -> Table:
    rows = []
    for name in optimised(results):
        lists = [solution.arcs.get(name, []) for solution in results.values()]
        for arcs in zip_longest(*lists, fillvalue=(None, None, None)):
            rows.append([name, *(cell for arc in arcs for cell in arc)])
    header = ["control", *(word for role in results for word in (f"{role} arc", "from", "to"))]
    unit = next(iter(results.values())).time_unit
    return Table("arcs", "Arcs" + f", with time in {unit}" * bool(unit), header, rows)


def _side_by_side(results: Results, field: str, caption: str, noun: str, form: str) -> Table:
    columns = [getattr(solution, field) for solution in results.values()]
    names = dict.fromkeys(name for column in columns for name in column)
    rows = [[name, *(column.get(name) for column in columns)] for name in names]
    return Table(field, caption, [noun, *results], rows, dict.fromkeys(results, form))


def result_curves(solution: Solution, uncontrolled: Solution | None) -> Curves:
    """The figure for a paper: the controls, and the states with and without them."""
    return Curves({WITH_CONTROL: solution}, solution, uncontrolled=uncontrolled)


def _plots(results: Results, best: Solution, uncontrolled: Solution | None) -> list[Block]:
    captions = {
        "controls": "The controls, with their bounds and arcs.",
        "states": f"The states{', with and without control' * bool(uncontrolled)}.",
        "costates": "Costates: the slope of the remaining objective in each state.",
        "switching": (
            "Switching functions: the slope of the Hamiltonian in each control. It is zero on "
            "interior and singular arcs, and elsewhere its sign selects the bound."
        ),
    }
    plots: list[Block] = []
    if "unfinished" not in results and best.method != "simulation":
        caption = f"The optimal controls of {best.problem}, and the states"
        caption += " with and without them." if uncontrolled else "."
        plots.append(Plot("result", caption, result_curves(best, uncontrolled), by_variable=True))
    for field, caption in captions.items():
        off = uncontrolled if field == "states" else None
        if draw := Curves(results, best, [field], off, checking=True):
            plots.append(Plot(field, caption, draw, by_variable=True))
    if any(solution.history for solution in results.values()):
        caption = (
            "Convergence. Each method has its own residual, which rises when its grid is refined."
        )
        plots.append(Plot("convergence", caption, partial(draw_history, results=results)))
    return plots


def _files(results: Results, uncontrolled: Solution | None) -> list[Block]:
    files: list[Block] = [
        Attachment(role + suffix, solution.save)
        for role, solution in results.items()
        for suffix in (".csv", ".json")
    ]
    return [*files, Attachment("uncontrolled.csv", uncontrolled.save)] if uncontrolled else files
