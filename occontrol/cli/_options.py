"""Options that several commands share. Each `add_` function has a reader beside it."""

from argparse import ArgumentParser, Namespace
from typing import Any

from .._catalogue import load
from ..model._errors import InputError
from ..model._problem import Problem, changed, strategies
from ..model._trace import Trace


def add_problem(parser: ArgumentParser, strategy_help: str = "use only its controls") -> None:
    """PROBLEM, --strategy and --set."""
    parser.add_argument(
        "problem", metavar="PROBLEM", help="a name from `occontrol list`, or file.py:Class"
    )
    parser.add_argument("--strategy", action="append", metavar="NAME", help=strategy_help)
    parser.add_argument(
        "--set",
        action="append",
        metavar="NAME=VALUE",
        help="change a parameter, an initial state or the horizon; repeatable",
    )


def whole_problem(options: Namespace) -> Problem:
    """The problem with the changes of --set, traced so that its mistakes show at once."""
    problem = changed(load(options.problem), **changes(options))
    Trace(problem)
    return problem


def one_problem(options: Namespace) -> Problem:
    """The problem under its one --strategy, if any."""
    if len(options.strategy or ()) > 1:
        raise InputError("This command takes one --strategy.")
    [problem] = variants(whole_problem(options), options).values()
    return problem


def variants(
    problem: Problem, options: Namespace, every: bool = False
) -> dict[str | None, Problem]:
    """The problem under each --strategy; with none, under `every` one, or whole (as None)."""
    names = options.strategy or (strategies(problem) if every else ())
    return {name: problem.strategy(name) for name in names} or {None: problem}


def changes(options: Namespace) -> dict[str, float]:
    """The values of --set, by name."""
    found = {}
    for item in options.set or ():
        name, _, value = item.partition("=")
        try:
            found[name.strip()] = float(value)
        except ValueError:
            raise InputError(
                f"--set needs a name and a number, as in --set beta=0.4, not {item!r}."
            ) from None
    return found


def add_output(parser: ArgumentParser) -> None:
    """--out and --format. The program itself checks them and writes the report."""
    parser.add_argument(
        "--out", metavar="FOLDER", help="write report.html there, with figures, tables and data"
    )
    parser.add_argument(
        "--format",
        action="append",
        metavar="KINDS",
        help="of the figure files: png (default), pdf, svg, or several, as in png,pdf",
    )


def add_solver(parser: ArgumentParser) -> None:
    """--tol, --intervals, --starts, --seed and --time-limit."""
    add = parser.add_argument_group("solver").add_argument
    add("--tol", type=float, default=1e-5, help="relative error in the objective (default 1e-5)")
    add("--intervals", type=int, metavar="N", help="fix a uniform grid (default: automatic)")
    add("--starts", type=int, default=0, metavar="N", help="add random starts (default 0)")
    add("--seed", type=int, default=0, metavar="N", help="of the random numbers (default 0)")
    add("--time-limit", type=float, metavar="SECONDS", help="for all the solving together")


def solver_settings(options: Namespace) -> dict[str, Any]:
    """The checked keyword arguments of `solve` and `cross_check`."""
    from .._solve import check_options
    from ..pontryagin._run import Run

    names = ("tol", "intervals", "starts", "seed", "time_limit", "verbose")
    settings = {name: getattr(options, name) for name in names}
    check_options(Run(**settings))
    return settings
