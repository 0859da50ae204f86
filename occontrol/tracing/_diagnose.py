"""Put numerical trouble into words that name the equation, the compartment and the time."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array, dense_function
from occontrol.problem._declarations import Compartment, Free
from occontrol.problem._errors import ModelError
from occontrol.problem._notices import Notice, Topic
from occontrol.problem._variables import Functional

from ._rewriting import SHORTEST_HORIZON
from ._system import MARGIN, System
from ._timeline import SAME_TIME
from ._trace import Trace

# A compartment is negative once it is below zero by this share of its largest value.
NEGATIVE_NOISE = 1e-7
_ON_LIMIT = 1e-6  # A free horizon is on a limit within this share of its length.
_ROWS_TRIED, _CONTROLS_TRIED = 32, 32
_CAUSES = "Look for 0/0, log(0), sqrt(0) or a root of a negative number"


def equation_names(system: System) -> list[str]:
    """What to call each row of (dynamics, integrals, running cost, path constraints)."""
    return [
        *(f"the equation for {name}" for name in system.state_names),
        *system.hidden_names,
        "running_cost",
        *(f"constraint {name!r}" for name in system.path_names),
    ]


def check_start(system: System, controls: Array, derivatives: bool = True) -> None:
    """Raise unless the equations can be evaluated at the start for some row of `controls`."""

    def build() -> ca.Function:
        x, u, s, p = system.symbols()
        rows = ca.vertcat(*system.rhs(x, u, s, p), system.path(x, u, s, p))
        return dense_function("start", [x, u, s, p], [rows, ca.jacobian(rows, ca.vertcat(x, u))])

    values, slopes = system.evaluate(system.cached("start", build), system.x0, controls, 0.0)
    slopes = slopes.reshape(len(controls), system.n + system.m, -1)
    names = equation_names(system)
    where = f"at the start, t = {system.t0:g}"
    for row in np.flatnonzero(~np.isfinite(values).any(axis=0)):
        raise ModelError(
            f"The value of {names[row]} is not finite {where}: {values[0, row]}. {_CAUSES} "
            "there, and change the initial values or add a small constant."
        )
    variables = [*system.state_names, *system.hidden_names, *system.unknown_names]
    for column, row in np.argwhere(~np.isfinite(slopes).any(axis=0)) if derivatives else ():
        raise ModelError(
            f"The derivative of {names[row]} with respect to {variables[column]} is not finite "
            f"{where}, so the adjoint equations do not exist. {_CAUSES} there, and start "
            "slightly away from it or add a small constant."
        )


def blow_up(system: System, s: Array, x: Array, u: Array) -> str:
    """Describe where a simulation, NaN from some time on, failed."""
    last = max(int(np.argmin(np.isfinite(x).all(axis=1))) - 1, 0)
    rates, _ = system.evaluate(system.rhs, x[last], u[last, 0], s[last] + MARGIN)
    with np.errstate(all="ignore"):
        growth = np.abs(rates) / np.maximum(np.abs(x[last]), 1e-300) * (rates != 0)
    culprit = int(np.argmax(np.nan_to_num(growth, nan=np.inf)))
    return (
        f"the solution blows up or becomes undefined between t = {system.time(s[last], u):.6g} "
        f"and {system.time(s[last + 1], u):.6g}, led by {equation_names(system)[culprit]} "
        f"(last value {x[last, culprit]:.4g}). Check its signs and units, or shorten the horizon"
    )


def horizon_warnings(system: System, duration: float) -> list[str]:
    """Say if a free horizon ends on a limit, and which: its own bound, or a time that it awaits."""
    horizon, end = system.problem.horizon, system.t0 + duration
    assert isinstance(horizon, Free)

    def ends_at(time: float | None) -> bool:
        return time is not None and abs(end - time) <= _ON_LIMIT * duration

    if horizon.lower is not None and horizon.lower == horizon.upper:
        return []
    if ends_at(horizon.lower) or duration <= SHORTEST_HORIZON * (1 + _ON_LIMIT):
        return [f"The free horizon is at its lower bound, t = {end:g}."]
    for cause, time in _awaited_times(system.trace):
        if ends_at(time):
            return [
                f"The free horizon ends at t = {time:g}, the earliest that it can, because it must "
                f"last until {cause}. A shorter one may be better: solve without that, and compare."
            ]
    if ends_at(horizon.upper):
        return [f"The free horizon is at its upper bound, t = {horizon.upper:g}."]
    return []


def _awaited_times(trace: Trace) -> Iterator[tuple[str, float | None]]:
    """What must happen within a free horizon, each with the earliest time at which it can."""
    for name, event in trace.events.items():
        for time in event.times:
            yield f"the event {name}", time.lower if isinstance(time, Free) else time
    for asked in trace.asked(Functional.AT):
        if isinstance(asked.when, float):
            yield f"the time of oc.at({asked.when:g}, ...)", asked.when


def first_negative_rows(trace: Trace, x: Array) -> dict[int, int]:
    """For each compartment that falls below zero by more than rounding."""
    below = {}
    for i, state in enumerate(trace.states.values()):
        values = x[:, i]
        noise = max(NEGATIVE_NOISE * np.abs(values).max(), 1e-14 * np.abs(x[0]).max())
        # A declared floor at zero is met to the tolerance of constraints, not to rounding.
        floored = (state.lower is not None and state.lower >= 0) or state.final == 0
        if isinstance(state, Compartment) and values.min() < -noise * (1e4 if floored else 1):
            below[i] = int(np.argmax(values < -noise))
    return below


def negative_compartments(system: System, t: Array, x: Array) -> list[str]:
    """A warning for each compartment that goes negative."""
    below, compartments = first_negative_rows(system.trace, x), np.zeros(system.n, dtype=bool)
    for i, state in enumerate(system.trace.states.values()):
        compartments[i] = isinstance(state, Compartment)
    # One that the equations take below zero may take others with it.
    innocent = compartments.copy()
    while crossing := [i for i in below if innocent[i] and _can_cross(system, t, x, i, innocent)]:
        innocent[crossing] = False
    return [
        _negative(system.state_names[i], t, x[:, i], first, blamed=not innocent[i])
        for i, first in below.items()
    ]


def _can_cross(system: System, t: Array, x: Array, i: int, nonnegative: Array) -> bool:
    """Whether state i has a negative rate at zero, for some control, near where it was negative."""
    negative = x[:, i] < 0
    entered = negative[1:] & ~negative[:-1]
    # A map can step over zero.
    stepped = system.timeline.maps.all() | (np.diff(t) < SAME_TIME * (t[-1] - t[0]))
    if negative[0] or (system.timeline.maps.any() and (entered & stepped).any()):
        return True
    rows = np.flatnonzero(negative | np.append(entered, False))
    rows = rows[np.linspace(0, len(rows) - 1, _ROWS_TRIED).astype(int)]
    states = np.where(nonnegative, np.maximum(x[rows], 0), x[rows])
    states[:, i] = 0
    rng, shape = np.random.default_rng(0), (_CONTROLS_TRIED, len(rows), system.m)
    moves = rng.choice([-1, 1], shape) * 10 ** rng.uniform(-3, 9, shape)
    u = np.clip(system.rest + moves, system.lower, system.upper)
    s = (t[rows] - t[0]) / (t[-1] - t[0])
    if system.timeline.maps.any():
        s = rng.random(shape[:2])  # time does not tell the phase
    return bool((system.evaluate(system.rhs, states, u, s)[0][..., i] < 0).any())


def _negative(name: str, t: Array, values: Array, first: int, blamed: bool) -> Notice:
    lowest = f"{values.min():.4g} at t = {t[values.argmin()]:.4g}"
    if not blamed:
        share = -values.min() / np.abs(values).max()
        return Notice(
            f"Compartment {name} is shown as {lowest}, although its equation keeps it from "
            f"falling below zero. That is a numerical error, of {share:.0e} "
            "of its largest value; a smaller tol, or a finer grid, reduces it."
        )
    near = slice(max(first - 1, 0), first + 1)
    return Notice(
        f"Compartment {name} goes negative at t = {np.interp(0, -values[near], t[near]):.4g} and "
        f"reaches {lowest}. The equations allow it, so the result has no meaning as a population.",
        Topic.NEGATIVE,
    )
