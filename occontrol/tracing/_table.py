"""Turn curves in the solvers' form into the fields of a Solution, in the user's terms."""

from typing import Any

import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._problem import optional
from occontrol.problem._solution import Solution

from ._diagnose import negative_compartments
from ._system import MARGIN, System
from ._trace import Trace

# A jump is shown as two times this fraction of the horizon apart.
JUMP_WIDTH = 1e-10


def curves(system: System, s: Array, x: Array, u: Array) -> dict[str, Any]:
    """The fields that solutions and simulations share, from one row of x and u for each s."""
    trace, t, inside = system.trace, system.time(s, u), off_the_jumps(s)
    if not system.free_horizon:
        t[-1] = system.problem.horizon
    rates, _ = system.evaluate(system.equations.rates, x, u, inside)
    variables: dict[str, Any] = {**trace.states, **trace.controls}
    bounded = variables | {name: free for name, free in trace.free.items() if name not in variables}
    (applied,) = system.evaluate(system.equations.applied, x, u, inside)
    for k, name in enumerate(trace.controls):
        if name in system.form.limited:  # solved as a state, which meets its bounds to a tolerance
            applied[:, k] = np.clip(applied[:, k], *system.form.ties.bounds[name])
    constants = dict(
        zip(system.unknown_names[system.constants], u[0, system.constants], strict=True)
    )
    return {
        "problem": system.title,
        "maximize": system.problem.maximize,
        "t": t,
        "states": dict(zip(system.state_names, x.T.copy(), strict=False)),
        "rates": dict(zip(system.state_names, rates.T.copy(), strict=False)),
        "controls": {
            name: values
            for (name, control), values in zip(
                trace.controls.items(), applied.T.copy(), strict=True
            )
            if control.at is None
        },
        **descriptions(trace),
        "parameters": {
            name: float(constants.get(name, item.value)) for name, item in trace.parameters.items()
        },
        "bounds": {name: (item.lower, item.upper) for name, item in bounded.items()},
        "warnings": [*trace.warnings, *negative_compartments(system, t, x)],
    }


def descriptions(trace: Trace) -> dict[str, Any]:
    """The fields that say how variables are shown."""
    variables: dict[str, Any] = {**trace.states, **trace.controls}
    described = {**variables, **trace.parameters, **trace.events}
    return {
        "labels": {name: str(item.label) for name, item in variables.items() if item.label},
        "units": {name: str(item.unit) for name, item in described.items() if item.unit},
        "symbols": {name: str(item.symbol) for name, item in described.items() if item.symbol},
        "time_unit": str(optional(trace.problem, "time_unit") or ""),
    }


def off_the_jumps(s: Array) -> Array:
    """Each time nudged into the interval that it begins, unless it is the left side of a jump."""
    after = np.diff(s, append=s[-1])
    before = np.diff(s, prepend=s[0])
    begins = after >= np.minimum(before, 2 * JUMP_WIDTH)
    return s + MARGIN * np.where(begins, after, -before)


def ends(values: Array) -> Array:
    """Rows of values at times, as pairs at the two ends of each interval."""
    return np.concatenate([values[:-1, None], values[1:, None]], axis=1)


def in_solver_form(system: System, solution: Solution) -> tuple[Array, Array]:
    """The scaled times and the controls at them, for a problem of one phase and no constant."""
    assert not system.rewritten
    t = solution.t
    columns = [solution[name] for name in system.control_names]
    columns += [np.full(len(t), t[-1] - t[0])] * system.free_time
    return (t - t[0]) / (t[-1] - t[0]), np.column_stack([np.empty((len(t), 0)), *columns])
