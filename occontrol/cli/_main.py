"""Choose a command, run it, and turn what happens into output and an exit code.

The command `name` is the module `_name.py`, with `add_arguments(parser)` and
`run(options, progress) -> Outcome`. Only the chosen one is imported, which keeps --help quick.
"""

import argparse
import gc
import os
import shlex
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module
from typing import Any, NoReturn

from occontrol import __version__
from occontrol.files._reads import files_read
from occontrol.parallel._forks import allow_forks
from occontrol.problem._errors import InputError, ModelError, suggest

from ._advice import in_command_terms
from ._imports import defer_interrupts_during_imports
from ._outcome import Exit, Outcome
from ._terminal import OutputLost, Progress, emit, emit_json, tolerate_any_encoding

COMMANDS = {
    "list": "List the problems in the catalogue.",
    "show": "Print a problem as its mathematics.",
    "new": "Write a starter problem to edit.",
    "solve": "Find the optimal controls by one method.",
    "check": "Solve every strategy by both methods, and say whether they agree.",
    "derive": "Print the Hamiltonian, the adjoint equations and the control law.",
    "audit": "Say whether a control profile from a file is optimal.",
    "validate": "Recompute a paper's claims, and check its printed equations.",
    "weights": "Estimate the weights under which a profile would be optimal.",
    "compare": "Weigh what each strategy averts against what it costs.",
    "r0": "Give R0, its formula, and the effective number along the optimum.",
    "equilibria": "Find the equilibria and their stability, and check positivity.",
    "bifurcation": "Give the direction and the diagram of the bifurcation at R0 = 1.",
    "sensitivity": "Give the elasticities of R0 or of the optimal objective.",
    "prcc": "Rank parameters by partial rank correlation over their ranges.",
    "contour": "Map R0 or another outcome over two parameters.",
    "fit": "Estimate parameters and initial values from observed series.",
    "scan": "Solve again over a grid or a sample of parameters.",
    "robustness": "Play one policy under uncertain parameters.",
    "study": "Put every analysis that applies to a problem into one report.",
    "paper": "Write the model, methods and results of a paper in LaTeX.",
    "benchmark": "Compare the methods' speed and accuracy.",
}
_YOUNG_OBJECTS = 20_000  # between collections of garbage, where Python's default is 700
_EXIT_CODES = (
    "exit codes: 0 success or agreement, 1 disagreement or another adverse verdict,\n"
    "            2 bad input, 3 no result or inconclusive, 130 interrupted"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def console(interrupted: bool = False) -> NoReturn:
    """The `occontrol` program. `interrupted` says that Ctrl-C came while it was loading."""
    defer_interrupts_during_imports()
    # The matrices are small, so more threads only contend. NumPy reads this as it loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    tolerate_any_encoding()
    allow_forks()
    # Each full collection walks through SymPy and Matplotlib, and takes as long as a figure.
    gc.set_threshold(_YOUNG_OBJECTS)
    code = main(sys.argv[1:], interrupted)
    gc.freeze()  # nor need they be taken apart on the way out
    sys.exit(code)


def main(arguments: Sequence[str], interrupted: bool = False) -> int:
    """Run one command line and return its exit code."""
    as_json, outcome, options = "--json" in arguments, Outcome({}), None
    try:
        if interrupted:
            raise KeyboardInterrupt
        command, options = _parsed(list(arguments))
        if command is None:
            return Exit.OK
        folder, formats = _destination(options)
        progress = Progress(live=not options.verbose)
        with progress, files_read() as inputs, redirect_stdout(sys.stderr):
            # Whatever the solvers or the user's own file print stays out of the results.
            outcome = command.run(options, progress)
        outcome.reword(options.flags)
        try:
            if not as_json:
                emit(outcome.shown(), sys.stdout)
        except OutputLost as error:  # the report can still be written
            outcome.lose(error)
        if folder is not None:
            _write(outcome, folder, formats, options, inputs)
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        outcome.fail(error, traceback="--verbose" in arguments)
        if options is not None:
            details, flags = outcome.data["error"], options.flags
            if isinstance(error, ModelError):  # its other keywords belong in the class
                flags = flags & {"--range", "--spread"}
            details["message"] = in_command_terms(details["message"], flags)
    try:
        if as_json:
            emit_json({**outcome.data, "exit_code": int(outcome.code)})
    except OutputLost as error:
        outcome.lose(error)
    if "error" in outcome.data:
        emit(f"occontrol: {outcome.data['error']['message']}", sys.stderr)
    return outcome.code


def _parsed(arguments: list[str]) -> tuple[Any, Any]:
    """The command's module and its options, or None if help or the version was wanted."""
    if not arguments:
        raise InputError(f"Give a command.\n\n{_overview()}")
    name, *rest = arguments
    if name in ("-h", "--help", "--version"):
        emit(f"occontrol {__version__}" if name == "--version" else _overview(), sys.stdout)
        return None, None
    if name not in COMMANDS:
        advice = "Options go after the command." if name[:1] == "-" else suggest(name, COMMANDS)
        raise InputError(f"There is no command {name!r}. {advice}")
    command = import_module(f"._{name.replace('-', '_')}", __package__)
    parser = _Parser(
        f"occontrol {name}", description=COMMANDS[name], epilog=_EXIT_CODES, allow_abbrev=False
    )
    command.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print JSON only, errors included")
    parser.add_argument("--verbose", action="store_true", help="log the details on stderr")
    line, flags = shlex.join(["occontrol", *arguments]), set(parser._option_string_actions)
    parser.set_defaults(command_line=line, flags=flags, optima={})
    try:
        options, unknown = parser.parse_known_intermixed_args(rest)
    except SystemExit:  # --help
        return None, None
    for word in unknown:
        if not word.startswith("-"):
            hint = " Each change needs its own --set." if "=" in word else ""
            raise InputError(f"{name} did not expect {word!r}.{hint} See `{parser.prog} --help`.")
        flag = word.partition("=")[0]
        raise InputError(f"{name} has no option {flag}. {suggest(flag, sorted(flags))}")
    return command, options


def _overview() -> str:
    margin = max(map(len, COMMANDS))
    commands = "\n".join(f"  {name:<{margin}}  {text}" for name, text in COMMANDS.items())
    return (
        "usage: occontrol COMMAND [options]\n\n"
        "Optimal control, solved two ways and cross-checked.\n\n"
        f"commands:\n{commands}\n\n"
        "options:\n  -h, --help  Show this, or after a command, its options.\n"
        "  --version   Show the version.\n\n"
        f"example: occontrol check yusuf --out out\n\n{_EXIT_CODES}"
    )


def _destination(options: argparse.Namespace) -> tuple[Any, list[str]]:
    """The folder and the figure formats, checked before any work is done."""
    out, given = getattr(options, "out", None), getattr(options, "format", None)
    if out is None:
        if given:
            raise InputError("--format chooses the files that --out writes. Add --out FOLDER.")
        return None, []
    from occontrol.report._canvas import check_format
    from occontrol.report._folder import check_folder

    kinds = [check_format(kind.strip()) for item in given or ["png"] for kind in item.split(",")]
    return check_folder(out), list(dict.fromkeys(kinds))


def _write(
    outcome: Outcome, folder: Any, formats: list[str], options: argparse.Namespace, inputs: set[str]
) -> None:
    from occontrol.report._folder import write_report

    with Progress() as progress, redirect_stdout(sys.stderr):
        files = write_report(
            folder,
            outcome.title,
            outcome.report(),
            formats=formats,
            command=options.command_line,
            problem=outcome.problem,
            progress=progress,
            inputs=inputs,
            warn=lambda line: emit(f"Warning: {line}", sys.stderr),
        )
    outcome.data["files"] = [str(path) for path in files]
    if not options.json:
        # A page or a LaTeX file that is piped elsewhere must stay whole.
        piped = any(getattr(options, name, False) for name in ("markdown", "latex", "document"))
        emit(f"\nReport: {files[0]}", sys.stderr if piped else sys.stdout)
