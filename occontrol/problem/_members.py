"""Read a problem's class: its declarations, and slips that would silently change the problem."""

from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches
from numbers import Real
from typing import Any

from ._declarations import Control, Declaration, Event, Free, Input, Parameter, State
from ._derivatives import Derivative
from ._errors import ModelError

METHODS = ("dynamics", "running_cost", "terminal_cost", "path_constraints", "terminal_constraints")
SETTINGS = ("horizon", "start_time", "maximize", "strategies")
_RESERVED = {"t", "strategy", "only", "simulate", *METHODS, *SETTINGS}
# Classes written before these existed may have helpers of the same names.
_NEWER_METHODS = ("flows", "next_state", "initial_state", "jumps", "history")
# Read by the analyses, when present. A variable may have any of these names.
OPTIONAL_METHODS = (
    *("new_infections", "disease_free", "uncontrolled_dynamics", "observables"),
    *("intervention_cost", "printed_adjoints", "printed_controls", "burden"),
    *_NEWER_METHODS,
)
_COST_ALIASES = ("objective", "cost", "j", "l", "lagrangian", "integrand", "payoff", "functional")
_START_TIME_ALIASES = ("start", "t0", "t_0", "initial_time", "t_start")


def members_of(cls: type, base_class: type) -> dict[str, Any]:
    """What a class and its ancestors define, beyond what every problem has."""
    members: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        for name, item in () if base in base_class.__mro__ else vars(base).items():
            # `beta = 0.4` in a subclass is a new value for the inherited declaration.
            inherited = members.get(name)
            members[name] = with_value(inherited, item) if _is_value(item, inherited) else item
    return members


def _is_value(item: Any, declaration: Any) -> bool:
    listed = isinstance(item, list | tuple | Mapping) or getattr(item, "ndim", 0) > 0
    many = isinstance(declaration, Event) or getattr(declaration, "groups", None) is not None
    settable = isinstance(declaration, Parameter | State | Event)
    return settable and (isinstance(item, Real | Free) or (many and listed))


def with_value(item: Any, value: Any) -> Any:
    if isinstance(item, Event):
        return replace(item, times=value)
    changes = {"value" if isinstance(item, Parameter) else "initial": value, "_free": None}
    return replace(item, **changes)


def declarations_in(cls: type, members: Mapping[str, Any]) -> dict[str, Declaration]:
    found: dict[str, Declaration] = {}
    for name, item in members.items():
        if isinstance(item, State | Control | Parameter | Input | Event):
            if name in _RESERVED or name.startswith("_"):
                raise ModelError(
                    f"The name {name!r} in {cls.__name__} clashes with the interface, which "
                    f"reserves {', '.join(sorted(_RESERVED))} and names that start with an "
                    "underscore. Rename it."
                )
            found[name] = item
        elif not name.startswith("_"):
            _check_not_a_slip(cls, name, item, members)
    if not any(callable(members.get(name)) for name in ("dynamics", "flows", "next_state")):
        raise ModelError(
            f"{cls.__name__} needs a method `dynamics(self, v)`, or `flows` or `next_state`."
        )
    return found


def helpers_in(members: Mapping[str, Any]) -> frozenset[str]:
    """Members that have a name of the interface, but that the class uses in a sense of its own."""
    helpers = {name for name in _NEWER_METHODS if not callable(members.get(name))}
    if callable(members.get("dynamics")):
        # What a method of the interface would have no use without.
        meant = {
            "flows": _is_called("Flow", members),
            "jumps": any(isinstance(item, Event) for item in members.values()),
        }
        present = set(_NEWER_METHODS) - helpers
        helpers |= {name for name in present if _is_called(name, members) and not meant.get(name)}
    return frozenset(helpers)


def _check_not_a_slip(cls: type, name: str, item: Any, members: Mapping[str, Any]) -> None:
    """An ignored `maximise` or `runing_cost` would silently change the problem."""
    where = f"{cls.__name__}.{name}"
    if isinstance(item, tuple) and len(item) == 1 and isinstance(item[0], Declaration):
        raise ModelError(f"{where} has a comma after its declaration. Remove it.")
    if name in METHODS and not (item is None or callable(item)):
        raise ModelError(f"{where} must be a method: `def {name}(self, v): ...`.")
    if isinstance(item, Free) and name != "horizon":
        raise ModelError(f"{where} needs a role. Write {name} = oc.Parameter(oc.Free(...)).")
    if isinstance(item, tuple) and len(item) == 1 and isinstance(item[0], Derivative):
        raise ModelError(f"{where} has a comma after its derivative. Remove it.")
    if isinstance(item, Derivative) and name != "derivative":
        raise ModelError(
            f"{where} would be ignored. Write derivative = oc.{type(item).__name__}(...)."
        )
    if name == "derivative" and isinstance(item, type) and issubclass(item, Derivative):
        raise ModelError(f"{where} needs an order: derivative = oc.{item.__name__}(0.9).")
    if name == "maximize" and not isinstance(item, bool):
        raise ModelError(f"{where} must be True or False, not {item!r}.")
    if name in _RESERVED or name in OPTIONAL_METHODS:
        return
    candidates = METHODS + OPTIONAL_METHODS if callable(item) else SETTINGS
    meant = get_close_matches(name.lower(), [c for c in candidates if c not in members], 1, 0.86)
    if meant and callable(item) and _is_called(name, members):
        return
    if name in _START_TIME_ALIASES and isinstance(item, Real) and "start_time" not in members:
        meant = ["start_time"]
    no_cost = not {"running_cost", "terminal_cost"} & set(members)
    if name.lower() in _COST_ALIASES and callable(item) and no_cost:
        meant = ["running_cost' or 'terminal_cost"]
    if name == "constraints" and callable(item) and not set(METHODS[3:]) & set(members):
        meant = ["path_constraints' or 'terminal_constraints"]
    if meant:
        raise ModelError(
            f"{where} is not part of the interface and would be ignored. Did you mean "
            f"'{meant[0]}'? If it is a helper, start its name with an underscore."
        )


def _is_called(name: str, members: Mapping[str, Any]) -> bool:
    """Whether another method uses this one, which makes it a helper rather than a slip."""
    codes = [item.__code__ for item in members.values() if hasattr(item, "__code__")]
    for code in codes:
        codes.extend(inner for inner in code.co_consts if hasattr(inner, "co_names"))
    return any(name in code.co_names for code in codes)
