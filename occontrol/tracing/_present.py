"""Undo the rewriting in a Solution: its rows, arcs, events and impulses in the user's terms."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array, dense_function
from occontrol.problem._solution import Arc, Solution

from ._schedule import START
from ._system import System
from ._table import JUMP_WIDTH, off_the_jumps

_CURVES = ("states", "controls", "rates", "costates", "switching", "multiplier_densities")
# A control this close to a bound, relative to its range, is on it.
_ON_BOUND = 1e-3


def presented(system: System, solution: Solution, s: Array, u: Array) -> Solution:
    """`solution` has a row for each of the scaled times `s`, with one on each side of an edge."""
    if not system.rewritten:
        return solution
    solution = replace(solution, events=_events(system, u), impulses=_impulses(system, s, u))
    solution = (
        _in_steps(solution, system, s)
        if system.trace.discrete
        else _in_flows(solution, system, s, u)
    )
    arcs = {
        name: _arcs(system, solution, name) for name in solution.arcs if name in solution.controls
    }
    switching = {name: curve for name, curve in solution.switching.items() if name in arcs}
    return replace(solution, arcs=arcs, switching=switching)


def _events(system: System, u: Array) -> dict[str, Array]:
    clock, schedule = system.clock(u), system.form.schedule
    return {name: clock[schedule.maps_of(("event", name))] for name in system.trace.events}


def _impulses(system: System, s: Array, u: Array) -> dict[str, Array]:
    schedule, found = system.form.schedule, {}
    for k, (name, control) in enumerate(system.trace.controls.items()):
        if control.at is not None:
            starts = schedule.edges[schedule.maps_of(("event", control.at))]
            rows = np.searchsorted(s, starts - JUMP_WIDTH / 2)
            point = system.x0, u[rows], starts + JUMP_WIDTH
            found[name] = system.evaluate(system.equations.applied, *point)[0][:, k]
    return found


def _rows_of(solution: Solution, rows: Array, **fields: Any) -> Solution:
    tables = {key: {n: c[rows] for n, c in getattr(solution, key).items()} for key in _CURVES}
    hamiltonian = None if solution.hamiltonian is None else solution.hamiltonian[rows]
    changes: dict[str, Any] = {**tables, "t": solution.t[rows], "hamiltonian": hamiltonian}
    return replace(solution, **changes | fields)


def _own_states(solution: Solution, rows: Array) -> dict[str, Any]:
    """A row in a map has its own state and costate, and borrows the rest from a neighbour."""
    own = _rows_of(solution, rows)
    return {"states": own.states, "costates": own.costates, "t": own.t}


def _in_steps(solution: Solution, system: System, s: Array) -> Solution:
    schedule = system.form.schedule
    phases = np.searchsorted(schedule.edges[1:-1], s[:-1] + JUMP_WIDTH / 2)
    steps = np.flatnonzero([schedule.phases[k].label is None for k in phases])
    own = _own_states(solution, np.append(steps, len(s) - 1))
    own["t"] = own["t"].round()
    densities = solution.multiplier_densities.items()
    own["multiplier_densities"] = {name: curve[np.append(steps, -1)] for name, curve in densities}
    shown = _rows_of(solution, np.append(steps, steps[-1]), discrete=True, **own)
    if shown.hamiltonian is None:
        return shown
    # H = L + λ(t + 1)·x(t + 1), where the canonical problem has the change of the state.
    held = np.sum([shown.costates[name][1:] * x[:-1] for name, x in shown.states.items()], axis=0)
    return replace(shown, hamiltonian=shown.hamiltonian + np.append(held, held[-1]))


def _in_flows(solution: Solution, system: System, s: Array, u: Array) -> Solution:
    """Maps and vanished phases leave only the states before and after them."""
    schedule = system.form.schedule
    phase = np.searchsorted(schedule.edges[1:-1], s + JUMP_WIDTH / 2)
    lasting = ~system.instant(schedule.edges, u)[phase]
    if not lasting.any():
        return solution
    flows = np.flatnonzero(lasting)
    first = np.argmax(phase >= len(schedule.maps_of(START)))
    states = np.column_stack(list(solution.states.values()))
    before = [first] if (states[first] != states[flows[0]]).any() else []
    after = [len(s) - 1] if (states[-1] != states[flows[-1]]).any() else []
    rows = np.array([*before, *flows, *after])
    own = _own_states(solution, rows)
    own["t"] = _increasing(own["t"], solution.t[0], solution.t[-1])
    return _rows_of(solution, np.clip(rows, flows[0], flows[-1]), **own)


def _increasing(t: Array, start: float, end: float) -> Array:
    """Times from start to end, with those that coincide moved a little apart."""
    gaps = JUMP_WIDTH / 10 * (end - start) * np.arange(len(t))
    t = np.concatenate([[start], t[1:-1], [end]])
    pushed = np.maximum.accumulate(t - gaps)
    t = np.where(pushed > t - gaps, pushed + gaps, t)
    return np.minimum(t, end - gaps[::-1])


def _arcs(system: System, solution: Solution, name: str) -> list[Arc]:
    control, arcs = system.trace.controls[name], solution.arcs[name]
    if name in system.form.limited:
        arcs = [piece for arc in arcs for piece in _limited(system, solution, name, arc)]
    if control.during is not None:
        kind = {control.lower: "lower", control.upper: "upper"}.get(control.off, "constrained")
        first, last = np.clip(control.during, solution.t[0], solution.t[-1]).tolist()
        inside = [Arc(a.kind, max(a.start, first), min(a.end, last)) for a in arcs]
        arcs = [
            Arc(kind, float(solution.t[0]), first),
            *inside,
            Arc(kind, last, float(solution.t[-1])),
        ]
    return _merged(arcs, 1e-6 * (solution.t[-1] - solution.t[0]))


def _limited(system: System, solution: Solution, name: str, arc: Arc) -> list[Arc]:
    """An arc of a control's rate as arcs of the control. At its limit, the rate is a constraint."""
    control, t, values = system.trace.controls[name], solution.t, solution[name]
    inner = t[(t > arc.start) & (t < arc.end)]
    steps = control.hold is not None or solution.discrete
    kind = "interior" if arc.kind in ("singular", "interior") else "constrained"
    if arc.kind in ("lower", "upper") and not steps:
        return [arc._replace(kind=kind)]
    # A control that is never used is all rounding, and is judged by how far it could have gone.
    lower, upper = system.form.ties.bounds[name]
    reach = min(upper - lower, control.rate * np.ptp(t))
    near = _ON_BOUND * max(np.abs(values).max(), _ON_BOUND * reach)
    pieces = []
    for a, b in pairwise([arc.start, *(inner.tolist() if steps else ()), arc.end]):
        value = np.interp(a if solution.discrete else (a + b) / 2, t, values)
        bounds = ((control.lower, "lower"), (control.upper, "upper"))
        on = [side for bound, side in bounds if bound is not None and abs(value - bound) <= near]
        pieces.append(Arc(on[0] if on and (steps or kind != "interior") else kind, a, b))
    return pieces


def _merged(arcs: list[Arc], shortest: float) -> list[Arc]:
    merged: list[Arc] = []
    for arc in (arc for arc in arcs if arc.end - arc.start > shortest):
        if merged and merged[-1].kind == arc.kind:
            merged[-1] = merged[-1]._replace(end=arc.end)
        else:
            merged.append(arc._replace(start=merged[-1].end if merged else arcs[0].start))
    return [*merged[:-1], merged[-1]._replace(end=arcs[-1].end)] if merged else arcs[:1]


def untied(
    system: System, solution: Solution, x: Array, u: Array, s: Array, costate: Array, density: Array
) -> Solution:
    """With each follower's arcs and switching function, and the multipliers of the ties."""
    ties = system.form.ties
    if not ties.followers:
        return solution
    point = x, u, off_the_jumps(s), costate, density
    (slopes,) = system.evaluate(system.cached("ties", lambda: _offset_slopes(system)), *point)
    slopes /= system.pace(point[2], u)[:, None]
    switching, arcs = dict(solution.switching), dict(solution.arcs)
    for name, tie in ties.followers.items():
        sides = {"lower": "upper", "upper": "lower"} if tie.factor < 0 else {}
        arcs[name] = [arc._replace(kind=sides.get(arc.kind, arc.kind)) for arc in arcs[tie.leader]]
        switching[name] = switching[tie.leader]
    for name in {*ties.followers, *(tie.leader for tie in ties.followers.values())}:
        control = system.trace.controls[name]
        arcs[name] = [
            _own_bound(arc, getattr(control, arc.kind, None), solution, name) for arc in arcs[name]
        ]
    normals = [[row.get(name, 0.0) for row in ties.rows.values()] for name in ties.followers]
    densities = dict(zip(ties.rows, -np.linalg.pinv(normals) @ slopes.T, strict=True))
    totals = {
        row: float(np.diff(solution.t) @ (d[1:] + d[:-1]) / 2) for row, d in densities.items()
    }
    ordered = [name for name in system.trace.controls if name in arcs]
    return replace(
        solution,
        arcs={name: arcs[name] for name in ordered},
        switching={name: switching[name] for name in ordered},
        multipliers=solution.multipliers | totals,
        multiplier_densities=solution.multiplier_densities | densities,
    )


def _own_bound(arc: Arc, bound: float | None, solution: Solution, name: str) -> Arc:
    """A tied control that stops at another's bound is held there by the constraint."""
    if arc.kind not in ("lower", "upper"):
        return arc
    values = solution[name]
    value = np.interp((arc.start + arc.end) / 2, solution.t, values)
    own = bound is not None and abs(value - bound) <= _ON_BOUND * np.abs(values).max()
    return arc if own else arc._replace(kind="constrained")


def _offset_slopes(system: System) -> Any:
    """∂H/∂u of each follower, through its offset among the numbers."""
    x, u, s, p = system.symbols()
    costate, density = ca.SX.sym("costate", system.n), ca.SX.sym("density", system.ng)
    f, cost = system.rhs(x, u, s, p)
    value = cost + ca.dot(costate, f) + ca.dot(density, system.path(x, u, s, p))
    first = len(system.form.parameters) + system.corner_count
    places = [first + list(system.held_at).index(name) for name in system.form.ties.followers]
    return dense_function("ties", [x, u, s, p, costate, density], [ca.gradient(value, p)[places]])
