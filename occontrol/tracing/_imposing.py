"""Where in scaled time each path constraint is imposed, and which time it sees there.

Several things can happen at one instant: held controls take their next values, events happen and
data jump. The canonical problem does them one map after another, so between those maps it passes
through combinations that the user's problem never has, such as one control's new value beside
another's old one. No constraint may be imposed on those.

A constraint on        Is imposed
states alone           from the initial state on, and on both sides of each event
a control              while time passes; in discrete time, at the start of each step

The methods impose a constraint on the canonical states at the right end of each interval. So a
map's right end stands for whatever follows it, and the rest of the map for what came before.
"""

from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array

from ._schedule import START, Schedule
from ._trace import Trace

# The part of a map or a step, at its right end, that counts as after it.
_ARRIVAL = 1e-6
# The scaled distance from an instant at which the limits on its two sides are taken.
_ONE_SIDED = 1e-10
_SCALE_STEP = 100.0  # A constraint's nominal scale is a power of this.


def scaled_time_seen(schedule: Schedule, discrete: bool) -> Any:
    """The scaled time at which constraints read the clock, the events' counts and the windows."""
    if discrete:
        return schedule.s + _ARRIVAL * schedule.by_phase(_step_widths(schedule))
    if not schedule.timeline.maps.any():
        return schedule.s
    sides = [_side_of_edge(schedule, k) for k in range(len(schedule.edges))]
    return _by_edges(schedule, sides, in_flows=schedule.s)


def where_states_are_set(schedule: Schedule) -> Any:
    """1, except before the map that sets the initial state has arrived."""
    if not schedule.maps_of(START):
        return ca.SX(1)
    return schedule.s >= _arrival(schedule, 0)


def where_a_step_has_ended(schedule: Schedule) -> Any:
    """In discrete time: 0 until the first step has arrived, and then 1."""
    first = schedule.maps_of(None)[0]
    return schedule.s >= schedule.edges[first] + (1 - _ARRIVAL) * _step_widths(schedule)[first]


def where_controls_act(schedule: Schedule, discrete: bool) -> Any:
    """1 where the controls have the values that the user's equations feel, and 0 elsewhere."""
    if discrete:
        seen = scaled_time_seen(schedule, discrete)
        in_a_step = ca.substitute(schedule.within(None), schedule.s, seen)
        return ca.logic_and(in_a_step, seen < 1)
    flows = [phase.label is None for phase in schedule.phases]
    beside_a_flow = [float(a or b) for a, b in pairwise([False, *flows, False])]
    return _by_edges(schedule, beside_a_flow, in_flows=1.0)


def where_inside(schedule: Schedule, window: tuple[float, float], discrete: bool) -> Any:
    """1 where a control with a rate limit can be other than off, between two scaled times."""
    opens, closes = window
    if discrete:
        seen = scaled_time_seen(schedule, discrete)
        return ca.logic_and(seen > max(opens, -1.0), seen < min(closes, 2.0))
    # It is still off when the maps at the opening are over.
    flows = schedule.edges[schedule.maps_of(None)]
    first = -1.0 if opens < 0 else flows[flows >= opens].min(initial=2.0)
    last = min(closes, 2.0)
    return ca.logic_and(schedule.s > first + _ONE_SIDED, schedule.s < last - _ONE_SIDED)


def nominal_scales(trace: Trace, excesses: Any) -> Array:
    """Return a rough scale for each constraint, from the values that the class declares.

    Where a constraint is not imposed, it has this much room. Far less would look active and draw
    a multiplier from the barrier, and far more would be badly scaled.
    """
    values = {"t": trace.problem.start_time, "horizon": trace.problem.start_time + 1}
    values |= {name: parameter.value for name, parameter in trace.parameters.items()}
    values |= {name: max(data.values, key=abs) for name, data in trace.inputs.items()}
    for name, state in trace.states.items():
        values[name] = _largest(state.initial, state.final, state.lower, state.upper)
    for name, control in trace.controls.items():
        values[name] = _largest(control.off, control.lower, control.upper)
    symbols = ca.symvar(excesses)
    variables = ca.vertcat(trace.x, trace.u)
    terms = ca.fabs(ca.jacobian(excesses, variables)) @ ca.fabs(variables)
    function = ca.Function("scales", symbols, [ca.fabs(excesses) + terms])
    scales = function.call([values.get(symbol.name(), 0.0) for symbol in symbols])[0].full().ravel()
    scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1.0)
    # Rounded, so that problems that differ a little in their numbers share their equations.
    return _SCALE_STEP ** np.round(np.log(scales) / np.log(_SCALE_STEP))


def _largest(*values: float | None) -> float:
    return max((value for value in values if value is not None), key=abs)


def _side_of_edge(schedule: Schedule, edge: int) -> float:
    """A scaled time just after this edge, or just before its instant if nothing has jumped yet."""
    labels = [phase.label for phase in schedule.phases]
    after = float(schedule.edges[edge]) + _ONE_SIDED
    if edge < len(labels) and labels[edge] is None:
        return after
    for k in reversed(range(edge)):
        if labels[k] is None:
            return float(schedule.edges[k + 1]) - _ONE_SIDED
        if schedule.is_event(k):
            break
    return after


def _by_edges(schedule: Schedule, at_edges: list[float], in_flows: Any) -> Any:
    """A function of s that takes, in a map, its left edge's value and on arrival its right's."""
    values = []
    for k, phase in enumerate(schedule.phases):
        if phase.label is None:
            values.append(in_flows)
        else:
            arrived = schedule.s >= _arrival(schedule, k)
            values.append(ca.if_else(arrived, at_edges[k + 1], at_edges[k]))
    return schedule.by_phase(values)


def _arrival(schedule: Schedule, phase: int) -> float:
    left, right = schedule.edges[phase : phase + 2]
    return float(right - _ARRIVAL * (right - left))


def _step_widths(schedule: Schedule) -> list[float]:
    """In discrete time, the scaled width of one step of each phase."""
    edges = schedule.timeline.edges
    first_steps = np.searchsorted(edges, schedule.edges[:-1])
    return np.diff(edges)[first_steps].tolist()
