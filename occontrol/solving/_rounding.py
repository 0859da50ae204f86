"""Schedules for controls that take only some levels, found by simulating many at once.

A schedule is a row of slots, one for each period of each such control, and holds the number of a
level in each. The first comes from sum-up rounding of the relaxed optimum (Sager, Bock and Diehl,
Math. Program. 133, 2012), and a local search improves it.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from occontrol.backend._calls import Array, over
from occontrol.discretisation._schemes import RADAU, RK4
from occontrol.methods._run import Run
from occontrol.optimality._curves import Curves, sizes_of
from occontrol.tracing._system import MARGIN, System

from ._result import Optimum

# A control with no `hold` is rounded on this many equal periods.
PERIODS = 96
# The steps of all the schedules that are simulated together, which bounds the time of a round.
_MOST_STEPS = 2_000_000
_IMPLICIT_COST = 50  # how many explicit steps an implicit one costs
# A violation of a constraint by this much of its size is rounding, and any more outweighs the cost.
_SLACK, _PENALTY = 1e-6, 1e6
_ON_LEVEL = 1e-6  # the share of the way to the next level that is only the solver's precision


class Schedules:
    """`u` has the other unknowns on each interval of the mesh `s`, and may be replaced."""

    def __init__(
        self, system: System, relaxed: Optimum, levels: dict[int, Array], run: Run
    ) -> None:
        self.system, self.levels, self.run = system, levels, run
        uniform = system.timeline.admissible(np.linspace(0, 1, PERIODS + 1))
        self.periods: dict[int, Any] = {
            j: uniform[:-1] if system.holds[j] is None else system.holds[j] for j in levels
        }
        s = np.union1d(relaxed.trajectory.s, np.concatenate(list(self.periods.values())))
        self.s = system.timeline.admissible(s[np.diff(s, prepend=-1) > MARGIN])
        self.relaxed = Curves(system, relaxed.survey, relaxed.trajectory).on(self.s)
        self.sizes = sizes_of(system, relaxed.survey, relaxed.trajectory)
        self.u, self.scheme = self.relaxed.u, RADAU if relaxed.survey.stiff else RK4
        self.most = (
            _MOST_STEPS // (len(self.u) * (_IMPLICIT_COST if self.scheme.implicit else 1)) + 1
        )
        self.slots: dict[int, Array] = {}  # of each interval
        self.counts = np.empty(0, dtype=int)  # of the levels in each slot
        for j, starts in self.periods.items():
            period = np.searchsorted(starts, self.s[:-1] + self.relaxed.h / 2) - 1
            self.slots[j] = len(self.counts) + period
            self.counts = np.append(self.counts, np.full(len(starts), len(levels[j])))

    def best(self, priced: bool) -> Array:
        """`priced` charges constraints at their multipliers, since other unknowns can meet them."""
        if math.prod(self.counts.tolist()) <= self.most:
            every = np.array(list(product(*map(range, self.counts))))
            return every[self.merits(every, priced).argmin()]
        found = np.array([self._descended(start, priced) for start in self._roundings()])
        return found[self.merits(found, priced).argmin()]

    def _roundings(self) -> Array:
        """By sum-up rounding, and then downward and upward, one of which is often feasible."""
        found = np.zeros((3, len(self.counts)), dtype=int)
        for j, levels in self.levels.items():
            slots, owed = self.slots[j], np.zeros(len(levels))
            for slot in np.unique(slots):
                h = self.relaxed.h[slots == slot]
                value = self.relaxed.u[slots == slot, :, j].mean(axis=1) @ h / h.sum()
                place = np.interp(value, levels, np.arange(len(levels)))
                owed += h.sum() * np.maximum(1 - np.abs(np.arange(len(levels)) - place), 0)
                found[:, slot] = (
                    owed.argmax(),
                    np.floor(place + _ON_LEVEL),
                    np.ceil(place - _ON_LEVEL),
                )
                owed[found[0, slot]] -= h.sum()
        return np.unique(found, axis=0)

    def _descended(self, schedule: Array, priced: bool) -> Array:
        """Steepest descent, by changes to two slots only when no single change helps."""
        while True:
            for neighbours in self._neighbours(schedule):
                merits = self.merits(np.vstack([schedule, neighbours]), priced)
                if merits.min() < merits[0] - _SLACK * self.sizes.objective:
                    schedule = neighbours[merits.argmin() - 1]
                    break
            else:
                return schedule

    def _neighbours(self, schedule: Array) -> Iterator[Array]:
        moves = np.array(
            [
                (k, step)
                for k, at in enumerate(schedule)
                for step in (-1, 1)
                if 0 <= at + step < self.counts[k]
            ]
        )
        single = np.zeros((len(moves), len(schedule)), dtype=np.int16)
        single[np.arange(len(moves)), moves[:, 0]] = moves[:, 1]
        yield schedule + single
        first, second = np.nonzero(moves[:, None, 0] < moves[None, :, 0])
        nearest = np.argsort(moves[second, 0] - moves[first, 0], kind="stable")[: self.most]
        yield schedule + single[first[nearest]] + single[second[nearest]]

    def merits(self, schedules: Array, priced: bool) -> Array:
        """The objective under each, with a charge for the constraints."""
        system, relaxed, step = self.system, self.relaxed, self.scheme.step(self.system)
        x, cost = np.tile(system.x0, (len(schedules), 1)), np.zeros(len(schedules))
        worst = np.full((len(schedules), system.ng), -np.inf)
        for k, (s, h) in enumerate(zip(self.s, relaxed.h, strict=False)):
            self.run.check()
            u = np.tile(self.u[k], (len(schedules), 1, 1))
            for j, levels in self.levels.items():
                u[..., j] = levels[schedules[:, self.slots[j][k]], None]
            x, more, _ = over(step, x, u[:, 0], u[:, 1], [s], [h], system.p)
            cost += more[:, 0]
            if system.ng:
                (g,) = system.evaluate(system.path, x, u[:, 1], s + (1 - MARGIN) * h)
                worst = np.maximum(worst, np.where(system.path_equality, np.abs(g), g))
                cost += priced * g @ (relaxed.path_multipliers[k].sum(axis=0) * self._not_peaks)
        for row, j in system.peaks:
            u[:, 1, j] += worst[:, row]
        payoff, excess = over(system.end, x, u[:, 1], system.p)
        cost += payoff[:, 0] + priced * excess @ relaxed.end_multipliers
        excess = np.where(system.end_equality, np.abs(excess), excess)
        missed = np.hstack([worst * self._not_peaks / self.sizes.path, excess / self.sizes.end])
        missed = np.maximum(missed - _SLACK, 0)
        charge = (missed**2 if priced else _PENALTY * missed).sum(axis=1)
        return np.nan_to_num(cost + self.sizes.objective * charge, nan=np.inf)

    @property
    def _not_peaks(self) -> Array:
        return ~np.isin(range(self.system.ng), [row for row, _ in self.system.peaks])
