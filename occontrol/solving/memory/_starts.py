"""The controls from which a problem with memory is solved."""

from typing import Any

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._given import Given
from occontrol.discretisation.memory._simulate import Schedule, schedule_of
from occontrol.methods._run import Run
from occontrol.problem._errors import InputError
from occontrol.problem._solution import Solution
from occontrol.tracing._memory import MemorySystem

_RANDOM_KNOTS = 7
# Descent from a constant can miss an optimum that acts hard at first, or only later.
_HALVES = np.array([0, 0.45, 0.55, 1])
# Shares of the controls' range and of the horizon. A pulse fades over the last share of its length.
_PULSE_HEIGHTS = (0.2, 0.5, 1.0)
_PULSE_LENGTHS = (1 / 27, 1 / 9, 1 / 3)
_TAPER = 0.3


def constant(u: Array) -> Schedule:
    return Schedule(np.array([0.0, 1.0]), np.array([u, u]))


def given_start(system: MemorySystem, guess: Any) -> list[Schedule]:
    """What a user passes as `guess=`."""
    if guess is None:
        return []
    given = Given(system.problem, guess, "guess")
    if not (isinstance(guess, Solution) or given.values.keys() & set(system.control_names)):
        raise InputError(f"guess gives none of the controls: {', '.join(system.control_names)}.")
    schedule = schedule_of(system, given, system.rest)
    return [schedule._replace(u=schedule.u.clip(system.lower, system.upper))]


def usual_starts(system: MemorySystem, sizes: Array, run: Run) -> list[Schedule]:
    """No control first, then constant levels, halves of the horizon, and random ones."""
    low = np.maximum(system.lower, system.rest - sizes)
    high = np.minimum(system.upper, system.rest + sizes)
    guesses = np.array([control.guess for control in system.trace.controls.values()], dtype=float)
    stated = np.where(np.isnan(guesses), system.rest, guesses).clip(system.lower, system.upper)
    levels = dict.fromkeys(map(tuple, (system.rest, stated, (low + high) / 2, high, low)))
    starts = [constant(np.array(level)) for level in levels]
    if system.chosen.any():
        starts.append(Schedule(_HALVES, np.array([high, high, low, low])))
    draws = np.random.default_rng(run.seed).random((run.starts, _RANDOM_KNOTS, system.m))
    knots = np.linspace(0, 1, _RANDOM_KNOTS)
    return starts + [Schedule(knots, low + draw * (high - low)) for draw in draws]


def early_pulses(system: MemorySystem, sizes: Array) -> list[Schedule]:
    """Return controls that act at first and then rest, as is needed to cross a threshold.

    They are only simulated, and the best is solved from if it beats every rough optimum.
    """
    if not system.chosen.any() or system.end_equality.any():
        return []
    rise = np.minimum(system.upper, system.rest + sizes) - system.rest
    return [
        Schedule(
            np.array([0, length * (1 - _TAPER), length * (1 + _TAPER), 1]),
            system.rest + np.outer([height, height, 0, 0], rise),
        )
        for height in _PULSE_HEIGHTS
        for length in _PULSE_LENGTHS
    ]
