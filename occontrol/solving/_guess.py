"""A guess, from the user or from an earlier solve, in the forms that the methods start from."""

from typing import Any, NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._given import Given
from occontrol.discretisation._mesh import NARROWEST
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._screen import Sample
from occontrol.methods._starts import first_duration
from occontrol.problem._errors import InputError
from occontrol.problem._limits import MOST_CHOSEN_INTERVALS
from occontrol.problem._solution import Solution
from occontrol.tracing._system import System

# A start is constant on this many equal pieces, which is finer than most first meshes.
_PIECES = 1000
_LEAST_INTERVALS = 200  # of the mesh that follows the given times


class Guess(NamedTuple):
    """`trajectory` is near an optimum already; `start` is tried if there is none, or it fails."""

    start: Array | None = None
    trajectory: Trajectory | None = None
    only: bool = False  # whether the method's own starts are left out
    sample: Sample | None = None  # the start on a mesh of its own, which a result must not lose to


NO_GUESS = Guess()


def guess_from(system: System, given: Any) -> Guess:
    """What a user passes as `guess=`."""
    if given is None:
        return NO_GUESS
    solution, given = (
        given if isinstance(given, Solution) else None,
        Given(system.problem, given, "guess"),
    )
    if not (solution or given.values.keys() & set(system.control_names)):
        raise InputError(f"guess gives none of the controls: {', '.join(system.control_names)}.")
    u = np.where(np.isnan(system.guesses), system.rest, system.guesses)
    if system.free_horizon:
        u[-1] = first_duration(system) if given.times is None else given.times[-1] - system.t0
    u = np.clip(u, system.lower, system.upper)
    if solution is not None:
        _take_constants(system, solution, u)
    start = _read_on_mesh(system, given, u, np.linspace(0, 1, _PIECES + 1))
    s = _own_mesh(system, given, u)
    own = _read_on_mesh(system, given, u, s)
    return Guess(start, sample=Sample(s, np.stack([own, own], axis=1), -np.inf))


def _own_mesh(system: System, given: Given, u: Array) -> Array:
    """Return a mesh with a node at each of the given times, so that no brief pulse is lost."""
    if given.times is None or len(given.times) > MOST_CHOSEN_INTERVALS or system.trace.discrete:
        return np.linspace(0, 1, _PIECES + 1)
    knots = np.interp(given.times, system.clock(u), system.form.schedule.edges)
    s = np.union1d(knots, np.linspace(0, 1, _LEAST_INTERVALS + 1))
    # The two times of a jump become one node.
    return np.concatenate([[0], s[1:-1][np.diff(s)[1:] > NARROWEST], [1]])


def _read_on_mesh(system: System, given: Given, u: Array, s: Array) -> Array:
    """Return the unknowns in the middle of each interval, with `u` for those that are not given."""
    start = np.tile(u, (len(s) - 1, 1))
    middles = (s[:-1] + s[1:]) / 2
    duration = system.duration(u)
    for j, name in enumerate(system.control_names):
        if system.trace.controls[name].at is not None and (periods := system.holds[j]) is not None:
            values = given.impulses(name, u[j], len(periods))
            start[:, j] = values[np.searchsorted(periods, middles) - 1]
        elif name in given.values:
            law = given.law(name, u[j], system.t0, duration)
            t = system.time(s if name in system.form.limited else middles, u) - system.t0
            values = law((np.floor(t) if system.trace.discrete else t) / duration)
            if name in system.form.limited:
                if (first := f"the first value of {name}") in system.unknown_names:
                    start[:, system.unknown_names.index(first)] = values[0]
                values = np.diff(values) / np.maximum(np.diff(t), np.finfo(float).tiny)
            start[:, j] = values
    return np.clip(start, system.lower, system.upper)


def _take_constants(system: System, solution: Solution, u: Array) -> None:
    """Set the constants in `u` to those of a solution, as far as it has them."""
    values = {f"the initial value of {name}": x[0] for name, x in solution.states.items()}
    values |= solution.parameters
    for j in range(system.m)[system.constants]:
        u[j] = values.get(system.unknown_names[j], u[j])
    # A time is linear in its share, given those before it.
    for share in system.form.schedule.shares:
        j, maps = system.unknown_names.index(share.name), system.form.schedule.maps_of(share.label)
        times = solution.events.get(share.label[1], ()) if share.label else ()
        if share.label and len(times) == len(maps):
            edge, own = maps[share.occurrence], np.arange(system.m) == j
            first, last = (system.clock(np.where(own, end, u))[edge] for end in (0, 1))
            u[j] = np.interp(times[share.occurrence], [first, last], [0, 1])
