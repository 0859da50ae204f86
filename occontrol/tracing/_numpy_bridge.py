"""Make CasADi symbols behave alike on every CasADi version while a user's method runs.

CasADi 3.7 lacks `np.maximum` and its kin, 3.8 warns on NumPy calls unless a process-wide mode is
set, and both turn `math.exp(symbol)` into NaN. So SX's hooks are replaced for the length of the
call and then put back; the NumPy mode is never touched. So are `np.max` and `np.min`, which offer
no hook for a list or an array of symbols. All threads see the replacements, so each passes the
calls of any other thread on to what it replaced.
"""

import math
import operator
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from occontrol.problem._entries import Entries, as_entries, as_objects
from occontrol.problem._errors import ModelError

from ._one_instant import REMEDIES, SUMS, advice

_warn: ContextVar[Callable[[str], None]] = ContextVar("warn")  # set only in a thread that traces

_SAME_NAME = "exp log log10 log1p expm1 sqrt sin cos tan sinh cosh tanh floor ceil sign"
_ALSO_SAME_NAME = "fabs fmin fmax fmod hypot copysign erf"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in f"{_SAME_NAME} {_ALSO_SAME_NAME}".split()},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sinh", "cosh", "tanh")},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "float_power": operator.pow,
    "negative": operator.neg,
    "positive": lambda a: a,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "absolute": ca.fabs,
    "maximum": ca.fmax,
    "minimum": ca.fmin,
    "logical_and": ca.logic_and,
    "logical_or": ca.logic_or,
    "logical_not": ca.logic_not,
    "bitwise_and": ca.logic_and,
    "bitwise_or": ca.logic_or,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "exp2": lambda a: 2**a,
    "log2": lambda a: ca.log(a) / math.log(2),
    "logaddexp": lambda a, b: ca.fmax(a, b) + ca.log1p(ca.exp(-ca.fabs(a - b))),
    "expit": lambda a: (1 + ca.tanh(a / 2)) / 2,
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "heaviside": lambda a, at_zero: (a > 0) + at_zero * (a == 0),
    "floor_divide": lambda a, b: ca.floor(a / b),
    "remainder": lambda a, b: a - b * ca.floor(a / b),
}


def _broadcast(function: Callable[..., Any], *operands: Any) -> Any:
    def scalar(*values: Any) -> Any:
        return function(*(x if isinstance(x, ca.SX) else ca.SX(float(x)) for x in values))

    return as_entries(np.frompyfunc(scalar, len(operands), 1)(*map(as_objects, operands)))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    for limit, function in ((named.get("min", a_min), ca.fmax), (named.get("max", a_max), ca.fmin)):
        a = a if limit is None else _broadcast(function, a, limit)
    return a


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if period is not None:
        raise ModelError("np.interp takes no period= here. Write np.interp(x % period, xp, fp).")
    knots, values = (ca.SX(ca.vertcat(*as_objects(column).flat)) for column in (xp, fp))
    if knots.numel() != values.numel():
        raise ModelError(f"np.interp has {knots.numel()} points but {values.numel()} values.")
    knots, values = ca.vertsplit(knots), ca.vertsplit(values)
    gaps = [float(gap) if (gap := b - a).is_constant() else math.nan for a, b in pairwise(knots)]
    if any(gap < 0 for gap in gaps):
        raise ModelError("The points of np.interp must rise. Sort them, with their values.")
    # A repeated point is a jump, between two stretches that are each continuous.
    cuts = [0, *(k + 1 for k, gap in enumerate(gaps) if gap == 0), len(knots)]

    def at(x: Any) -> Any:
        result = left
        for first, end in pairwise(cuts):
            stretch = values[first]
            if end - first > 1:
                inside = ca.fmin(ca.fmax(x, knots[first]), knots[end - 1])
                stretch = ca.pw_lin(inside, ca.vcat(knots[first:end]), ca.vcat(values[first:end]))
            result = stretch if result is None else ca.if_else(x < knots[first], result, stretch)
        return result if right is None else ca.if_else(x > knots[-1], right, result)

    return _broadcast(at, x)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": lambda condition, a, b: _broadcast(ca.if_else, condition, a, b),
    "clip": _clip,
    "interp": _interp,
    "max": lambda a, *args, **options: np.max(as_objects(a), *args, **options),
    "min": lambda a, *args, **options: np.min(as_objects(a), *args, **options),
}


def _array_ufunc(self: Any, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    name, (target,) = ufunc.__name__, options.pop("out", (None,))[:1]
    if method != "__call__" or name not in (*_ELEMENTWISE, "matmul"):
        raise ModelError(f"np.{name} has no symbolic form. Write it with other functions.")
    _refuse_options(name, options)
    if name == "matmul":
        result = as_entries(np.matmul(*map(as_objects, inputs)))
    else:
        result = _broadcast(_ELEMENTWISE[name], *inputs)
    if target is None:
        return result
    if isinstance(target, np.ndarray) and target.dtype == object:
        target[...] = as_objects(result)
        return target
    # `a += b` binds the name to the result. Any other name for `a` is left to the spot check.
    if target is inputs[0] and isinstance(target, np.ndarray) and target.base is None:
        return result
    raise ModelError(
        "An array of floats cannot take a symbol in place, by out= or by an operator such as +=. "
        "Write a = a + b, or make the array with dtype=object."
    )


def _array_function(self: Any, function: Any, types: Any, args: Any, options: Any) -> Any:
    name = function.__name__
    _refuse_options(name, options)
    subject = args[0] if args else self
    if name in REMEDIES and _is_one_value(subject):
        if name not in SUMS:
            raise ModelError(f"np.{name} is given a single value. {advice(name, subject)}")
        _warn.get()(f"np.{name} of a single value is that value. {advice(name, subject)}")
    if name in _FUNCTIONS:
        return _FUNCTIONS[name](*args, **options)
    return function._implementation(
        *(as_objects(arg) if isinstance(arg, ca.SX) else arg for arg in args), **options
    )


def _refuse_options(function: str, options: dict[str, Any]) -> None:
    if options.get("where", True) is not True:
        raise ModelError(f"np.{function} takes no where= here. Write np.where(condition, a, b).")
    if options.get("out") is not None:
        raise ModelError(f"np.{function} takes no out= here. Use the value that it returns.")


def _is_one_value(value: Any) -> bool:
    return isinstance(value, ca.SX) and value.is_scalar() and not value.is_constant()


def _extreme(original: Callable[..., Any], of_two: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def apply(a: Any, axis: Any = None, *args: Any, **options: Any) -> Any:
        entries = np.asarray(a if isinstance(a, list | tuple | np.ndarray) else ())
        if entries.dtype != object or not any(isinstance(x, ca.SX) for x in entries.flat):
            return original(a, axis, *args, **options)
        _refuse_options(original.__name__, options)
        return as_entries(
            np.frompyfunc(of_two, 2, 1, identity=None).reduce(entries, axis, **options)
        )

    return apply


def _vectors_only(name: str) -> Callable[..., Any]:
    original = getattr(ca.SX, name)

    def apply(self: Any, *args: Any) -> Any:
        if _is_one_value(self):
            raise ModelError(f"A single value has no entries. {advice(name, self)}")
        return original(self, *args)

    return apply


def _number_only(original: Callable[[Any], Any], advice: str) -> Callable[[Any], Any]:
    def convert(self: Any) -> Any:
        if not self.is_constant():
            shown = str(self)
            raise ModelError(advice.format(shown if len(shown) <= 40 else "an expression"))
        return original(self)

    return convert


def _direct(name: str, operation: int, reflected: bool) -> Callable[[Any, Any], Any]:
    """An operator that skips CasADi's search through its overloads, and is ten times as fast."""
    original = getattr(ca.SX, name)

    def apply(self: Any, other: Any) -> Any:
        if type(other) in (float, int):
            other = ca.SX(float(other))
        if not (type(other) is ca.SX and self.is_scalar(True) and other.is_scalar(True)):
            return NotImplemented if type(other) is Entries else original(self, other)
        return ca.SX.binary(operation, *((other, self) if reflected else (self, other)))

    return apply


def _deferring(name: str) -> Callable[[Any, Any], Any]:
    """An operator that leaves an array of symbols to NumPy, whose broadcasting users expect."""
    original = getattr(ca.SX, name)
    return lambda self, other: NotImplemented if type(other) is Entries else original(self, other)


_ARITHMETIC = {"add": ca.OP_ADD, "sub": ca.OP_SUB, "mul": ca.OP_MUL, "truediv": ca.OP_DIV}
_NO_NUMBER = (
    "{} is a symbol, but float(), int(), an array of floats or a function of the math module "
    "needs a number. Use NumPy's functions, such as np.exp in place of math.exp. "
    "For data over time, declare an oc.Input."
)
_NO_TRUTH = (
    "Python's if, and, or, max, min and a <= b <= c need a truth value, which {} does not have. "
    "Use np.where(condition, a, b), np.maximum(a, b) or np.minimum(a, b), "
    "and write a two-sided constraint as two."
)
_HOOKS: dict[str, Callable[..., Any]] = {
    "__array_ufunc__": _array_ufunc,
    "__array_function__": _array_function,
    "__float__": _number_only(ca.SX.__float__, _NO_NUMBER),
    "__int__": _number_only(ca.SX.__int__, _NO_NUMBER),
    "__bool__": _number_only(ca.SX.__bool__, _NO_TRUTH),
    **{name: _vectors_only(name) for name in ("__getitem__", "__setitem__", "__iter__")},
    **{f"__{name}__": _deferring(f"__{name}__") for name in ("pow", "lt", "le", "gt", "ge", "eq")},
    "__abs__": ca.fabs,
    "__mod__": _ELEMENTWISE["remainder"],
    "__floordiv__": _ELEMENTWISE["floor_divide"],
    "__and__": ca.logic_and,
    "__or__": ca.logic_or,
    **{
        f"__{side}{name}__": _direct(f"__{side}{name}__", operation, reflected=bool(side))
        for name, operation in _ARITHMETIC.items()
        for side in ("", "r")
    },
}
_WHILE_TRACING = {
    **{(ca.SX, name): hook for name, hook in _HOOKS.items()},
    **{(np, name): _extreme(getattr(np, name), ca.fmax) for name in ("max", "amax")},
    **{(np, name): _extreme(getattr(np, name), ca.fmin) for name in ("min", "amin")},
}


def _in_tracing_thread(owner: Any, name: str, hook: Callable[..., Any]) -> Callable[..., Any]:
    """`hook` in the thread that traces, and in any other what `owner` does without it."""
    absent = _without_array_function if name == "__array_function__" else _without_operator
    original = getattr(owner, name, absent)

    def dispatch(*args: Any, **options: Any) -> Any:
        return (original if _warn.get(None) is None else hook)(*args, **options)

    return dispatch


def _without_array_function(self: Any, function: Any, types: Any, args: Any, options: Any) -> Any:
    return function._implementation(*args, **options)


def _without_operator(*operands: Any) -> Any:
    return NotImplemented


_REPLACEMENTS = {key: _in_tracing_thread(*key, hook) for key, hook in _WHILE_TRACING.items()}
_lock = threading.RLock()


@contextmanager
def numpy_on_symbols(warn: Callable[[str], None]) -> Iterator[None]:
    """Within this block NumPy works on symbols, and silent conversions raise ModelError.

    `warn` is given a sentence on each call that is allowed but probably not meant.
    """
    with _lock:
        token = _warn.set(warn)
        before = {(owner, name): vars(owner).get(name) for owner, name in _REPLACEMENTS}
        try:
            for (owner, name), replacement in _REPLACEMENTS.items():
                setattr(owner, name, replacement)
            yield
        finally:
            _warn.reset(token)
            for (owner, name), original in before.items():
                if original is not None:
                    setattr(owner, name, original)
                elif name in vars(owner):
                    delattr(owner, name)
