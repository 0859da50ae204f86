"""Turn a schedule of levels into a plan, under which the rest of the problem is solved."""

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array
from occontrol.tracing._roles import names_in
from occontrol.tracing._schedule import Mark, Plan
from occontrol.tracing._system import System

from ._given_schedule import Table

ROUNDING = 1e-12  # Of a constraint's sides, as when levels 0.1 and 0.2 must sum to 0.3.


def plan_of(system: System, columns: list[int], table: Table) -> Plan:
    """Return the plan that gives these unknowns the values of `table`, at fixed times."""
    s, u = table
    names = [system.control_names[j] for j in columns]
    lasting = np.flatnonzero(~system.instant(s, u))
    # A plan switches after any event at the same time. So an impulse takes its value as soon as
    # the one before it is over, and a first row serves the events at the start.
    intervals = np.append(0, lasting)
    rows = u[np.append(lasting[0], lasting)][:, columns]
    for i, name in enumerate(names):
        if (event := system.trace.controls[name].at) is not None:
            schedule = system.form.schedule
            starts = schedule.edges[schedule.maps_of(("event", event))]
            maps = np.searchsorted((s[:-1] + s[1:]) / 2, starts)
            coming = maps[np.searchsorted(maps, intervals).clip(max=len(maps) - 1)]
            rows[:, i] = u[coming, columns[i]]

    changes = np.flatnonzero(np.diff(rows, axis=0).any(axis=1)) + 1
    times = system.time(s[intervals[changes]], u)
    times = times.round() if system.trace.discrete else times
    switches = [Mark(t, t, name=f"switch {k}") for k, t in enumerate(times.tolist(), 1)]
    values = dict(zip(names, rows[np.append(0, changes)].T.tolist(), strict=True))
    return Plan(tuple(switches), values, _constraints_met(system, columns, table))


def with_free_switches(system: System, plan: Plan) -> Plan | None:
    """Return the plan with its switching times as unknowns, or None if they may not move."""
    if not plan.switches or system.breakpoints.size or system.held[system.controls].any():
        return None
    free = [m._replace(lower=system.t0, upper=np.inf, guess=m.lower) for m in plan.switches]
    return plan._replace(switches=tuple(free))


def _constraints_met(system: System, columns: list[int], table: Table) -> frozenset[str]:
    """Return the path constraints that hold at all times by the planned values alone.

    They are left out of the planned problem, where they would be constants that have no scale.
    """
    trace = system.trace
    s, u = table
    lasting = ~system.instant(s, u)
    middles = (s[:-1] + s[1:])[lasting] / 2
    # These are `off` outside `during`.
    (applied,) = system.evaluate(system.equations.applied, system.x0, u[lasting], middles)
    planned = {system.control_names[j] for j in columns}
    known: dict[str, Array] = {
        name: values
        for (name, control), values in zip(trace.controls.items(), applied.T, strict=True)
        if name in planned and control.at is None
    }
    for name, parameter in trace.parameters.items():
        if name not in trace.free:
            known[name] = np.full(len(middles), parameter.value)

    met = set()
    for constraint in trace.path:
        used = names_in(constraint.excess)
        if not (used & planned and used <= known.keys()):
            continue
        names = sorted(used)
        sides = ca.Function("sides", [trace.vector(names)], [constraint.left, constraint.right])
        points = np.unique([known[name] for name in names], axis=1)
        left, right = (side.full() for side in sides(points))
        excess = np.abs(left - right) if constraint.equality else left - right
        scale = max(np.abs(known[name]).max() for name in used & planned)
        if (excess <= ROUNDING * np.maximum(np.abs(left) + np.abs(right), scale)).all():
            met.add(constraint.name)
    return frozenset(met)
