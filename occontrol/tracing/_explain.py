"""Put an exception from a user's method into words: the user's own line, the cause, the remedy."""

import re
import sysconfig
import traceback
from collections.abc import Sequence
from numbers import Real
from pathlib import Path

import casadi as ca
import numpy as np

from occontrol.problem import _variables
from occontrol.problem._declarations import Parameter
from occontrol.problem._errors import ModelError
from occontrol.problem._problem import Problem

from ._one_instant import REMEDIES

_BRIDGED = (
    *(str(Path(file).parent) for file in (ca.__file__, np.__file__, __file__)),
    _variables.__file__,
)
_DECLARATIONS = ("Parameter", "State", "Compartment", "Control", "Input")
_FOREIGN = (
    "This line calls a library that needs numbers, but the values in v are symbols. For data "
    "over time, declare `name = oc.Input(times, values)` and write v.name. For a table of "
    "anything else use np.interp, and otherwise NumPy's functions."
)


def explain(error: Exception, what: str, problem: Problem) -> str:
    """The message of the ModelError that stands for `error`, raised in the method `what`."""
    frames = traceback.extract_tb(error.__traceback__)
    outside = [frame for frame in frames if not frame.filename.startswith(_BRIDGED)]
    own = _users_frame(outside)
    line = (own.line or "") if own else ""
    cause: BaseException = error
    # NumPy wraps a refused conversion in an error of its own.
    if isinstance(error.__cause__ or error.__context__, ModelError):
        cause = error.__cause__ or error.__context__ or error
    if own and own is not outside[-1]:
        message = _FOREIGN
        if not isinstance(cause, ModelError):
            message += f" The library said: {type(cause).__name__}: {cause}"
    elif isinstance(cause, ModelError):
        message = _undeclared(str(cause), problem)
    else:
        remedy = _remedy(cause, what if own is None else None, line, problem)
        message = f"{type(cause).__name__}: {cause}{'. ' if remedy else ''}{remedy}"
    place = f" ({Path(own.filename).name}, line {own.lineno})" if own else ""
    return f"In {what}{place}: {message}" + (f"\n    {line}" if line else "")


def _users_frame(frames: Sequence[traceback.FrameSummary]) -> traceback.FrameSummary | None:
    """The innermost frame that is in no library. The model itself may be an installed package."""
    installed = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
    for frame in reversed(frames):
        beside_model = Path(frame.filename).parent == Path(frames[0].filename).parent
        if beside_model or not frame.filename.startswith(installed):
            return frame
    return None


def _undeclared(message: str, problem: Problem) -> str:
    missing = re.match(r"v\.(\w+) is not declared", message)
    if missing and isinstance(value := getattr(problem, missing[1], None), Real):
        name = missing[1]
        if not hasattr(Problem, name) and name != "horizon":
            return f"v.{name} is not declared. Write {name} = oc.Parameter({value})."
    return message


def _remedy(cause: BaseException, never_entered: str | None, line: str, problem: Problem) -> str:
    message = str(cause)
    if isinstance(cause, NameError) and callable(getattr(np, cause.name or "", None)):
        return f"Write np.{cause.name}, after `import numpy as np`."
    if "for ^" in message:
        return "A power is written ** in Python."
    if "'SX' object is not callable" in message:
        return _called(line, problem)
    if isinstance(cause, AttributeError) and isinstance(cause.obj, ca.SX):
        return REMEDIES.get(cause.name or "", "").format("v.name")
    if any(kind in message for kind in _DECLARATIONS) or isinstance(cause, NameError):
        return "Inside a method, write a declared name as v.name."
    if never_entered and isinstance(cause, TypeError):
        return f"Write the method as `def {never_entered}(self, v)`."
    return ""


def _called(line: str, problem: Problem) -> str:
    """`v.x(v.t - 1)` is a value at another time, and `v.beta(1 - v.u)` a product."""
    for name, argument in re.findall(r"(\w+)(?:['\"]\])?\s*\((?=([^)]*))", line):
        item, of_time = problem._declared.get(name), re.search(r"\bt\b", argument)
        if isinstance(item, Parameter) and argument.strip() in ("t", "v.t"):
            return f"For a {name} that varies in time, declare {name} = oc.Input(times, values)."
        at_a_time = of_time or re.fullmatch(r"[\d. ]+|T|end|.*horizon", argument)
        if item is not None and not isinstance(item, Parameter) and at_a_time:
            return (
                f"v.{name} is already the value at the time v.t. For a delay write "
                f"oc.delayed(v.{name}, lag), and for the value at the start oc.initial(v.{name})."
            )
    return "Is a * missing before a bracket? If a delay is meant, write oc.delayed(value, lag)."
