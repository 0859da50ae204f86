"""The trials that need no gradient, as columns of moves: large changes, and simple controls."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from occontrol.backend._calls import Array

from ._moves import Kind, Neighbourhood, Quantity

SHIFTS = (0.01, 0.1)  # Of a whole control, as shares of the way to a bound.
SCAN = (0.25, 0.5, 0.75, 1.0)  # Of a free value or time, as shares of the way to a bound.
DOSES = (0.03, 0.3)  # Added to an impulse whose time is scanned, as shares of the way to its bound.
CONSTANTS = (0.5, 1.0, 0.0, 0.25, 0.75, 0.1)  # As shares of a control's range.
PULSE_HEIGHTS = (1.0, 0.5, 0.25, 0.75)  # As shares of the way from `off` to the further bound.
PULSE_LENGTHS = (0.1, 0.3, 0.03, 0.2, 0.5, 0.0, 0.35, 0.7)  # As shares of the control's period.
TINY_DOSE = 1e-6  # As a share of the way from the result to the upper bound.


def large_moves(space: Neighbourhood) -> list[tuple[Kind, Array]]:
    """Move each cell as far as it goes, and each control a little in all its cells at once."""
    trials = []
    for quantity in space.quantities:
        cells = np.eye(quantity.weights.shape[1])
        if quantity.kind is Kind.LEVEL:
            levels = space.model.controls[quantity.name].levels or ()
            found = [_set(space, quantity, x, cell) for cell, x in product(cells, levels)]
        else:
            amounts = [*cells, *(np.full(len(cells), shift) for shift in SHIFTS)]
            if quantity.kind in (Kind.VALUE, Kind.TIME):
                amounts = [share * cell for cell, share in product(cells, SCAN)]
            found = [_move(space, *pair) for pair in product((quantity.up, quantity.down), amounts)]
        trials += [(quantity.kind, z) for z in found]
        if quantity.kind is Kind.TIME:
            trials += [(Kind.TIME, z) for z in _with_impulses(space, quantity)]
    return trials


def _with_impulses(space: Neighbourhood, times: Quantity) -> Iterator[Array]:
    """Move an event and its impulse together. The time of an idle one makes no difference."""
    marks = times.weights.argmax(axis=0)
    for cell, row in zip(np.eye(len(marks)), marks, strict=True):
        for impulse in space.quantities:
            if impulse.kind is not Kind.IMPULSE or row == len(space.marks):
                continue
            mark = space.marks[row]
            if space.model.controls[impulse.name].at != mark.event:
                continue
            for side, share, dose in product((times.up, times.down), SCAN, DOSES):
                raised = _move(space, impulse.up, dose * impulse.weights[mark.occurrence])
                yield raised + _move(space, side, share * cell)


def simple_controls(space: Neighbourhood) -> list[Array]:
    """Return constants and early pulses: of all controls, and of each while the rest stay.

    The plainest come first, so that the list may be cut short.
    """
    by_control = [_shapes(space, quantity) for quantity in _controls(space)]
    together = [np.sum(shapes, axis=0) for shapes in zip(*by_control, strict=True)]
    if len(by_control) < 2:
        return together
    return [z for shapes in zip(together, *by_control, strict=True) for z in shapes]


def tiny_doses(space: Neighbourhood) -> list[Array]:
    """Raise all controls by a trace, and then each alone."""
    singly = [_move(space, quantity.up, TINY_DOSE) for quantity in _controls(space)]
    return [np.sum(singly, axis=0), *singly] if len(singly) > 1 else singly


def _controls(space: Neighbourhood) -> list[Quantity]:
    return [one for one in space.quantities if one.kind in (Kind.CONTROL, Kind.IMPULSE)]


def _shapes(space: Neighbourhood, quantity: Quantity) -> list[Array]:
    low, high = _range(quantity)
    off = float(np.clip(space.model.controls[quantity.name].off, low, high))
    furthest = high if high - off >= off - low else low
    values: list[Array | float] = [low + share * (high - low) for share in CONSTANTS]
    # Where each cell has the most weight, as a share of the time in which the control acts.
    rows = quantity.weights.argmax(axis=0)
    times = rows if quantity.kind is Kind.IMPULSE else space.t[rows]
    places = (times - times.min()) / (np.ptp(times) or 1.0)
    for length, height in product(PULSE_LENGTHS, PULSE_HEIGHTS):
        values.append(np.where(places <= length, off + height * (furthest - off), off))
    shapes = [_set(space, quantity, value, np.ones(len(places))) for value in values]
    # The same pulses, after which the control is the result's.
    for length, height in product(PULSE_LENGTHS, PULSE_HEIGHTS):
        shapes.append(_set(space, quantity, off + height * (furthest - off), places <= length))
    return shapes


def _range(quantity: Quantity) -> tuple[float, float]:
    acts = quantity.low < quantity.high
    return float(quantity.low[acts].min()), float(quantity.high[acts].max())


def _move(space: Neighbourhood, moves: slice, amounts: Array | float) -> Array:
    z = np.zeros(space.size)
    z[moves] = amounts
    return z


def _set(space: Neighbourhood, quantity: Quantity, value: Array | float, cells: Array) -> Array:
    """Return the moves that give the quantity this value in the cells marked with 1."""
    low, high = _range(quantity)
    share = (value - low) / (high - low)
    return _move(space, quantity.up, share * cells) + _move(
        space, quantity.down, (1 - share) * cells
    )
