"""Whether a solution minimises what its class maximises, or the reverse, on plain numbers."""

from dataclasses import replace

import numpy as np

from occontrol.backend._calls import Array

from ._admissible import ranges
from ._conditions import STEP, control_ranges, violations
from ._playback import Playback, Played, attempt
from ._rows import inner_times

# The Hamiltonian is probed at this many times, with the controls moved by this share of their size.
_PROBES, _MOVE = 32, 0.1
# In the wrong sense every move is a gain; noise and held controls give both gains and losses.
_MOSTLY = 0.9


def gain_from_other_controls(playback: Playback, played: Played, rtol: float) -> float:
    """What nearby controls would gain, if the solution was optimised in the wrong sense; else 0."""
    model = playback.model
    # The minimum principle need not hold for the others, nor in discrete time or with delays.
    pointwise = np.array([not (c.rate or c.at or c.levels) for c in model.controls.values()], bool)
    movable = control_ranges(playback) > 0
    if playback.pointwise and (movable & pointwise).any():
        return _gain_in_the_hamiltonian(playback, played, movable & pointwise)
    return _gain_from_shifts(playback, rtol) if movable.any() else 0.0


def _gain_in_the_hamiltonian(playback: Playback, played: Played, probed: Array) -> float:
    """The Hamiltonian is formed from the user's methods and the solution's costates. Moves up and
    down are added, so that the errors of those costates cancel between them.
    """
    model, t, widths = playback.model, playback.t, control_ranges(playback)
    prices = _prices_of_integrals(playback, played)
    move = _MOVE * probed * np.where(np.isfinite(widths), widths, np.abs(playback.u).max(axis=0))
    held = np.array([control.hold is not None for control in model.controls.values()], dtype=bool)
    controls = zip(model.controls.values(), widths > 0, strict=True)
    limits = [ranges(control, active, playback.inner_times) for control, active in controls]
    lows, highs = np.transpose(limits, (1, 2, 0))

    def probe(row: int, u: Array) -> tuple[float, Array]:
        point = playback.point(row, playback.x[row], u)
        weights = np.concatenate([model.sign * playback.costates[row], [model.sign], prices])
        excess = [r.excess for r in attempt(model.path_constraints, point, otherwise=[])]
        above = playback.arguments(point, playback.peaks) - played.functionals[playback.peaks]
        return float(weights @ playback.slopes(point)), np.append(excess, above)

    gains, acting = np.zeros(_PROBES), np.flatnonzero(playback.acting)
    rows = np.searchsorted(t[acting[:-1]], np.linspace(t[0], t[-1], _PROBES + 2)[1:-1])
    for k, row in enumerate(acting[rows]):
        u, low, high = playback.u[row], lows[row], highs[row]
        own, excess = probe(row, u)
        # Between its bounds a held control need not minimise the Hamiltonian at any one time.
        free = probed & (~held | (u <= low) | (u >= high))
        for side in (-1, 1):
            other, other_excess = probe(row, np.where(free, np.clip(u + side * move, low, high), u))
            if (other_excess <= np.maximum(excess, 0)).all():
                gains[k] += np.nan_to_num(own - other, posinf=0, neginf=0)
    mostly_gains = gains.sum() > _MOSTLY * np.abs(gains).sum()
    return float(gains.mean() * (t[-1] - t[0])) if mostly_gains else 0.0


def _prices_of_integrals(playback: Playback, played: Played) -> Array:
    """The slope in each integral of the terminal cost plus the priced terminal constraints."""
    model, values, prices = playback.model, played.functionals, playback.solution.multipliers
    end = playback.end(playback.x[-1])

    def lagrangian(functionals: Array) -> float:
        cost, relations = attempt(model.terminal, end, functionals, otherwise=(np.nan, []))
        return model.sign * cost + sum(
            prices.get(r.name, 0) * (r.left - r.right) for r in relations
        )

    steps = np.diag(STEP * np.where(values == 0, 1, np.abs(values)))[playback.integrals]
    return np.array([(lagrangian(values + h) - lagrangian(values)) / h.sum() for h in steps])


def _gain_from_shifts(playback: Playback, rtol: float) -> float:
    """The lesser gain from replays with all controls higher, and lower, of those that are feasible.

    A shift keeps to holds and rate limits.
    """
    own, own_excess = _outcome(playback, rtol)
    gains = []
    for side in (-1, 1):
        if (shifted := _shifted(playback, side)) is not None:
            other, excess = _outcome(shifted, rtol)
            gains += [own - other] * bool((excess <= own_excess).all())
    return float(np.nan_to_num(np.min(gains))) if gains else 0.0


def _shifted(playback: Playback, side: int) -> Playback | None:
    """None if no control can move that way."""
    model, solution = playback.model, playback.solution
    values, moved = solution.controls | solution.impulses, {}
    for (name, control), width in zip(
        model.controls.items(), control_ranges(playback), strict=True
    ):
        u = values[name]
        if control.levels or (control.rate and control.during):
            continue
        times = inner_times(solution.t) if control.at is None else np.zeros(len(u))
        size = width if np.isfinite(width) else np.abs(u).max()
        shifted = np.clip(u + side * _MOVE * size, *ranges(control, width > 0, times))
        if np.abs(shifted - u).max() > _MOVE**2 * size:
            moved[name] = shifted
    controls, impulses = (
        {name: moved.get(name, u) for name, u in table.items()}
        for table in (solution.controls, solution.impulses)
    )
    other = replace(solution, controls=controls, impulses=impulses)
    return type(playback)(model, other, playback.marks) if moved else None


def _outcome(playback: Playback, rtol: float) -> tuple[float, Array]:
    """The objective to minimise, NaN if it cannot be had, and each constraint's violation."""
    model, played = playback.model, playback.play(1, rtol, stops=False)
    end = playback.end(played.states[-1])
    cost, _ = attempt(model.terminal, end, played.functionals, otherwise=(np.nan, []))
    excess = np.array([max(relation.excess, 0) for relation, *_ in violations(playback, played)])
    return np.nan if played.skipped else model.sign * (cost + played.totals[-1, 0]), excess
