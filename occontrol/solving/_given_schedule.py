"""Read a guess or a solution as a schedule of levels, with its own switching times."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._given import Given
from occontrol.methods._starts import on_mesh
from occontrol.tracing._system import MARGIN, System

from ._guess import guess_from

SAMPLES = 2000  # Equal intervals on which a control is read, besides those between its own times.
BISECTIONS = 30  # They place a switch between two samples.
ON_LEVEL = 1e-4  # A value this near a level, as a share of the levels' range, is on it.
# A schedule may be between levels for this share of the time, since a mesh smears its switches.
SMEARED = 1e-3


class Table(NamedTuple):
    """Unknowns that are constant on each interval of a mesh."""

    s: Array  # (N + 1,)
    u: Array  # (N, unknowns)


def read_schedule(system: System, levels: dict[int, Array], guess: Any) -> Table | None:
    """Return `guess` as a table, or None unless the controls with `levels` keep to them."""
    start = guess_from(system, guess).start
    assert start is not None
    given = Given(system.problem, guess, "guess")
    laws = {j: _law(system, given, j, start[0]) for j in levels}

    s = np.union1d(np.linspace(0, 1, SAMPLES + 1), system.breakpoints)
    if given.times is not None:
        edges = system.form.schedule.edges
        s = np.union1d(s, np.interp(given.times, system.clock(start), edges))
    s = _tidy(system, s)
    middles = (s[:-1] + s[1:]) / 2
    switches = []
    for j, law in laws.items():
        values = law(middles)
        between = np.abs(values - _nearest(levels[j], values)) > ON_LEVEL * np.ptp(levels[j])
        if np.diff(s) @ (between & ~system.idle(s)[:, j]) > SMEARED:
            return None
        if not system.held[j]:
            switches += _switching_times(law, levels[j], middles).tolist()

    s = _tidy(system, np.union1d(s, switches))
    u = on_mesh(start, s)
    for j, law in laws.items():
        u[:, j] = _nearest(levels[j], law((s[:-1] + s[1:]) / 2))
    return Table(s, u)


def _tidy(system: System, s: Array) -> Array:
    """Return the mesh without the narrow intervals that stand for jumps."""
    inner = s[(np.diff(s, prepend=0) > MARGIN) & (s < 1 - MARGIN)]
    return system.timeline.admissible(np.concatenate([[0], inner, [1]]))


def _law(system: System, given: Given, j: int, u: Array) -> Callable[[Array], Array]:
    """Return control j as a function of the scaled time. `u` has the constants."""
    name = system.control_names[j]
    duration = system.duration(u)

    def at(s: Array) -> Array:
        t = system.time(s, u) - system.t0
        fractions = (np.floor(t) if system.trace.discrete else t) / duration
        return given.law(name, system.rest[j], system.t0, duration)(fractions)

    if (starts := system.holds[j]) is None:
        return at
    if system.trace.controls[name].at is not None:
        values = given.impulses(name, system.rest[j], len(starts))
    else:
        values = at((starts + np.append(starts[1:], 1)) / 2)
    return lambda s: values[np.searchsorted(starts, s) - 1]


def _nearest(levels: Array, values: Array) -> Array:
    return levels[np.abs(values[:, None] - levels).argmin(axis=1)]


def _switching_times(law: Callable[[Array], Array], levels: Array, samples: Array) -> Array:
    """Return the times at which the nearest level changes, by bisection between `samples`."""
    values = _nearest(levels, law(samples))
    changes = np.flatnonzero(np.diff(values))
    before = samples[changes]
    after = samples[changes + 1]
    for _ in range(BISECTIONS):
        middles = (before + after) / 2
        unchanged = _nearest(levels, law(middles)) == values[changes]
        before = np.where(unchanged, middles, before)
        after = np.where(unchanged, after, middles)
    return after
