"""Controls as a user gives them: numbers, functions of time, arrays on times, or a Solution."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._declarations import Control
from occontrol.problem._errors import InputError, suggest
from occontrol.problem._groups import Grouped
from occontrol.problem._labels import columns_in_order, in_order, is_labelled
from occontrol.problem._problem import Problem, declared, is_discrete
from occontrol.problem._solution import Solution
from occontrol.tracing._table import JUMP_WIDTH

_MOST_POINTS = 50_000
_FOLLOWED = 1e-6  # how closely straight lines follow a function, as a share of its peak


class Given:
    """`values` are by single control. `argument` is the name to use in messages."""

    def __init__(self, problem: Problem, given: Any, argument: str) -> None:
        self.argument, self.problem = argument, problem
        if isinstance(given, Solution):
            given = {"t": given.t, **given.controls, **given.impulses}
        if not isinstance(given, Mapping):
            raise InputError(
                f'{argument} must be a Solution or a dict such as {{"u": 0.5}}, not {given!r:.60}.'
            )
        self.times = self._times(given["t"]) if "t" in given else None
        self.values: dict[str, Any] = {}
        known = declared(problem, Control)
        for name, value in given.items():
            if (grouped := problem._groups.get(name)) and grouped.entries[0] in known:
                self.values |= _by_entry(name, value, grouped)
            elif name in known:
                self.values[name] = value
            elif name != "t":
                raise InputError(f"There is no control {name!r}. {suggest(name, known)}")

    def _times(self, values: Any) -> Array:
        times = _numbers(values, "t")
        if times.ndim != 1 or len(times) < 2 or (np.diff(times) < 0).any():
            raise InputError("t must be a list of at least two times in increasing order.")
        return times

    def knots(self, start: float, duration: float) -> Array | None:
        """The times as fractions of the horizon, with a repeated one moved just before its twin."""
        if self.times is None:
            return None
        knots = (self.times - start) / duration
        knots[:-1][np.diff(knots) == 0] -= JUMP_WIDTH
        return knots

    def law(
        self, name: str, otherwise: float, start: float, duration: float
    ) -> Callable[..., Array]:
        """A control as a function of the fraction of the horizon."""
        given, knots = self.values.get(name, otherwise), self.knots(start, duration)
        if callable(given):
            return lambda r: _numbers([given(float(t)) for t in start + r * duration], name)
        values = _numbers(given, name)
        if values.ndim == 0:
            return lambda r: np.full(len(r), values)
        if knots is None and is_discrete(self.problem) and values.size - duration in (0, 1):
            knots = np.arange(values.size) / duration
        if knots is None or values.shape != knots.shape:
            raise InputError(
                f'{name} has {values.size} values, so {self.argument}["t"] must hold that many '
                "times."
            )
        return lambda r: np.asarray(np.interp(r, knots, values))

    def impulses(self, name: str, otherwise: float, count: int) -> Array:
        values = _numbers(self.values.get(name, otherwise), name)
        if values.shape not in ((), (count,)):
            raise InputError(
                f"{name} has {values.size} values, but its event has {count} times. Give one for "
                "each, or a single one."
            )
        return np.broadcast_to(values, count)


def _by_entry(name: str, value: Any, grouped: Grouped) -> dict[str, Any]:
    """The groups are on the last axes, as in a Solution."""

    def entries(values: Any) -> Array:
        array = _numbers(_without_labels(values, grouped, name), name)
        depth = len(grouped.shape)
        if array.shape[-depth:] != grouped.shape:  # the same for every group
            if array.ndim > 1:
                raise InputError(f"{name} has shape {array.shape}, not (times, *{grouped.shape}).")
            array = np.multiply.outer(array, np.ones(grouped.shape))
        return np.moveaxis(array.reshape(*array.shape[:-depth], -1), -1, 0)

    if isinstance(value, Mapping) and len(grouped.shape) == 1:
        # Each group's item is a control of its own: a number, a function or an array on the times.
        items = in_order(value, grouped.axes, name, InputError)
        return dict(zip(grouped.entries, items, strict=True))
    if callable(value):
        return {e: lambda t, k=k: entries(value(t))[k] for k, e in enumerate(grouped.entries)}
    return dict(zip(grouped.entries, entries(value), strict=True))


def _without_labels(values: Any, grouped: Grouped, name: str) -> Any:
    """Values in the order of the groups. For a vector, a table's rows are its times."""
    if isinstance(values, list | tuple) and len(grouped.axes) == 1:
        return [in_order(row, grouped.axes, name, InputError) for row in values]
    if not is_labelled(values):
        return in_order(values, grouped.axes, name, InputError)
    if values.ndim == 1 and values.index.dtype.kind in "iufM" and values.shape != grouped.shape:
        return values.to_numpy()  # a curve in time, for every group
    if values.ndim == 2 and len(grouped.axes) == 1:
        return columns_in_order(values, grouped.axes[0], name, InputError)
    return in_order(values, grouped.axes, name, InputError)


def _numbers(values: Any, name: str) -> Array:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {values!r:.60}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} has a value that is not finite.")
    return array


def resolved_times(s: Array, sample: Callable[[Array], Array]) -> Array:
    """Bisect until straight lines follow the user's functions, jumps included."""
    u = sample(s)
    allowed = _FOLLOWED * np.abs(u).max(axis=0)
    suspect = np.ones(len(s) - 1, dtype=bool)
    while (k := np.flatnonzero(suspect & (np.diff(s) > JUMP_WIDTH))).size:
        if len(s) > _MOST_POINTS:
            raise InputError("A control function varies too fast to follow. Give it as arrays.")
        middle = (s[k] + s[k + 1]) / 2
        values = sample(middle)
        bent = (np.abs(values - (u[k] + u[k + 1]) / 2) > allowed).any(axis=1)
        suspect[:] = False
        suspect[k[bent]] = True
        suspect = np.insert(suspect, k[bent] + 1, True)
        s = np.insert(s, k[bent] + 1, middle[bent])
        u = np.insert(u, k[bent] + 1, values[bent], axis=0)
    return s
