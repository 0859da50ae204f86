"""Move the impulses and brief pulses of linear controls to their best times.

On a fixed mesh a pulse stays where it first formed, and the pointwise residuals hardly show it:
either edge alone is costly to move, though both together are not. So its time becomes an outer
unknown, as in switching-time optimisation (Maurer, Büskens, Kim and Kaya, 2005). The mesh is
stretched to carry it along, and the solver finds the optimum on each such mesh.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import groupby

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._mesh import NARROWEST, split
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._run import Failed, Run
from occontrol.optimality._arcs import Structure
from occontrol.optimality._residuals import Residuals

from ._sliding import can_slide, near_jumps, slide_jumps

_BRIEF = 0.02  # of the horizon: the longest arc of a pulse
# A pulse moves by less than half the way to what lies before or after it, so the order is kept.
_REACH = 0.45
# Steps as shares of the horizon. After a longer one the solver may lose the sequence of arcs.
_FIRST_STEP, _LONGEST_STEP, _DIFFERENCE = 0.004, 0.03, 1e-7
_LONGER, _SHORTER = 1.5, 0.3
_MOST_SOLVES = 20
_MOST_SLIDES = 20
_SLIDE_GAIN = 0.03  # The least gain of a slide, as a share of `tol`. Many may follow one another.


def with_pulses_moved(
    found: Residuals,
    structure: Structure,
    tol: float,
    solve: Callable[[Trajectory], Residuals],
    run: Run,
) -> Residuals | None:
    """The optimum with its pulses at better times, or None if there is little to gain.

    The objective has a corner where a pulse meets a constraint, so the steps use only the signs of
    its gradient (Rprop: Riedmiller and Braun, 1993).
    """
    if not (pulses := _pulses(structure)):
        return None
    if can_slide(found) and (slid := _slide_pulses(found, tol, solve, run)):
        return slid
    warp, worth = _Warp(found, pulses), tol * found.sizes.objective / 2
    best, moves, bracketed = found, np.zeros(len(pulses)), np.zeros(len(pulses), dtype=bool)
    gradient = warp.gradient(best, moves)
    steps = np.clip(worth / np.abs(gradient), _FIRST_STEP, _LONGEST_STEP)
    for _ in range(_MOST_SOLVES):
        tried = np.clip(moves - np.sign(gradient) * steps, *warp.reach)
        furthest = np.where(bracketed, tried, np.where(gradient > 0, *warp.reach))
        if not gradient @ (moves - furthest) > worth:
            break
        try:
            moved = solve(warp.guess(best, moves, tried))
        except Failed:
            steps, bracketed[:] = steps * _SHORTER, True
            continue
        there = warp.gradient(moved, tried)
        too_far, factor = there * gradient < 0, _LONGER
        if _at_most(moved) < _at_most(best):
            best, moves, gradient = moved, tried, there
        else:
            too_far, factor = too_far | ~too_far.any(), 1 / _LONGER
        steps = np.minimum(steps * np.where(too_far, _SHORTER, factor), _LONGEST_STEP)
        bracketed |= too_far
    return best if _at_most(best) < _at_most(found) - worth else None


def _slide_pulses(
    found: Residuals, tol: float, solve: Callable[[Trajectory], Residuals], run: Run
) -> Residuals | None:
    """Slide all jumps together and solve again, while that gains. None if it never does.

    A train of pulses lies in a long flat valley, which steps of one pulse at a time cannot follow.
    """
    system = found.system
    scale = found.sizes.objective
    worth = _SLIDE_GAIN * tol * scale
    best = found
    for _ in range(_MOST_SLIDES):
        trajectory = best.trajectory
        jumps = near_jumps(system, trajectory, best.sizes.u, ~system.held)
        guess = slide_jumps(system, trajectory, jumps, scale, run)
        if not guess.objective(system) < trajectory.objective(system) - worth:
            break
        try:
            slid = solve(guess.because("pulses to be timed"))
        except Failed:
            break
        if not _at_most(slid) < _at_most(best) - worth:
            break
        best = slid
    return None if best is found else best


def _at_most(found: Residuals) -> float:
    """A stretched mesh suits the equations less well, and its errors must not pass for a gain."""
    return float(found.objective + found.integration.sum() * found.sizes.objective)


def _pulses(structure: Structure) -> list[tuple[float, float]]:
    """When each begins and ends, in order. Those that overlap are one."""
    system, spans = structure.system, []
    for j in structure.kinds:
        name = system.control_names[j]
        if name in structure.chattering:
            continue
        spans += [(spike.s, spike.s) for spike in structure.impulses.get(name, [])]
        inner = structure.arcs[name][1:-1]
        for brief, run in groupby(inner, lambda arc: arc.end - arc.start < _BRIEF):
            arcs = list(run)
            if brief and any(arc.kind != "singular" for arc in arcs):
                spans.append((arcs[0].start, arcs[-1].end))
    pulses: list[tuple[float, float]] = []
    for start, end in sorted(spans):
        if pulses and start <= pulses[-1][1]:
            start, end = pulses[-1][0], max(end, pulses.pop()[1])
        pulses.append((start, end))
    return [(start, end) for start, end in pulses if start > 0 and end < 1]


class _Warp:
    """Stretches of time that carry each pulse along whole, across breakpoints too.

    They act on the flow time, which is the scaled time without the maps.
    """

    def __init__(self, found: Residuals, pulses: list[tuple[float, float]]) -> None:
        self.system, s = found.system, found.trajectory.s
        self._clock = s, np.append(0, np.cumsum(found.trajectory.h * ~found.curves.maps))
        self._longest = _LONGER * np.diff(self._clock[1]).max()
        self._anchors = self._flow_time(np.concatenate([[0], np.ravel(pulses), [1]]))
        gaps = np.diff(self._anchors)[::2]
        self.reach = -_REACH * gaps[:-1], _REACH * gaps[1:]

    def _flow_time(self, s: Array) -> Array:
        return np.interp(s, *self._clock)

    def _moved(self, moves: Array) -> Array:
        return self._anchors + np.pad(np.repeat(moves, 2), 1)

    def _carried(self, s: Array, before: Array, after: Array) -> Array:
        """Where times go when the moves change."""
        flow_time = np.interp(self._flow_time(s), self._moved(before), self._moved(after))
        return np.interp(flow_time, *self._clock[::-1])

    def guess(self, near: Residuals, moved: Array, moves: Array) -> Trajectory:
        """A start for these `moves`, from the optimum that has been `moved`."""
        system, old = self.system, near.trajectory
        s = self._carried(self._clock[0][1:-1], 0 * moves, moves)
        clear = np.abs(s[:, None] - system.breakpoints).min(axis=1, initial=1) > NARROWEST
        s = np.union1d(s[clear], [0, *system.breakpoints, 1])
        s = system.timeline.admissible(split(s, np.ceil(np.diff(s) / self._longest).astype(int)))
        k = np.searchsorted(old.s, self._carried((s[:-1] + s[1:]) / 2, moves, moved)) - 1
        maps = system.timeline.is_map(s)
        k[maps] = np.flatnonzero(near.curves.maps)
        # A map that a pulse has crossed has other states on both its sides than it had.
        nodes = np.append(np.where(maps, np.append(0, k[:-1] + 1), k), old.count)
        return replace(
            old.because("pulses to be timed"),
            s=s,
            x=old.x[nodes],
            u=old.u[k],
            costs=old.costs[k],
            y=old.y[nodes],
            path_multipliers=old.path_multipliers[k],
        )

    def gradient(self, found: Residuals, moves: Array) -> Array:
        """The optimum's derivative in each move is the Lagrangian's, by the envelope theorem."""
        s, edges = found.trajectory.s, np.interp(self._moved(moves), *self._clock[::-1])
        anchors, rises = np.union1d(edges, [0, *self.system.breakpoints, 1]), []
        for own in edges[1:-1].reshape(-1, 2):
            carried = np.isin(anchors, own) & ~np.isin(anchors, self.system.breakpoints)
            step = _DIFFERENCE * np.interp(s, anchors, carried)
            after, before = (found.stretched_hamiltonian(s + side * step) for side in (1, -1))
            rises.append(after - before)
        return np.array(rises) / (2 * _DIFFERENCE)
