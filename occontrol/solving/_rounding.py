"""Search for the best schedule of levels near a relaxed optimum, by simulating many at once.

If the schedules are few, all are tried. Otherwise a local search improves each rounding.
"""

from collections.abc import Sequence

import numpy as np

from occontrol.backend._calls import Array, over
from occontrol.discretisation._schemes import RADAU, RK4
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._run import Run
from occontrol.optimality._curves import Curves, sizes_of
from occontrol.optimality._survey import Survey
from occontrol.tracing._system import MARGIN, System

from ._given_schedule import Table
from ._slots import SLACK, Slots, period_starts

# The steps of all the schedules that are simulated together, which bounds the time of a round.
MAX_STEPS = 2_000_000
IMPLICIT_COST = 50  # How many explicit steps an implicit one costs.
PENALTY = 1e6  # On a constraint's miss beyond SLACK, so that any miss outweighs the cost.
LEAST_GAIN = 1e-6  # Of the objective's scale, for which the search makes a move.


class ScheduleSearch:
    """The search round one relaxed optimum. `levels` are by column of the unknowns.

    `u`, of shape (intervals, 2, unknowns), has the other unknowns on the mesh `s`. They stay as
    they are during a search, and the caller may replace them between searches.
    """

    def __init__(
        self,
        system: System,
        survey: Survey,
        relaxed: Trajectory,
        levels: dict[int, Array],
        run: Run,
    ) -> None:
        self.system = system
        self.run = run
        s = np.union1d(relaxed.s, np.concatenate([period_starts(system, j) for j in levels]))
        self.s = system.timeline.admissible(s[np.diff(s, prepend=-1) > MARGIN])
        self.relaxed = Curves(system, survey, relaxed).on(self.s)
        self.u = self.relaxed.u
        self.sizes = sizes_of(system, survey, relaxed)
        self.slots = Slots(system, levels, self.relaxed, self.sizes.path)
        self.scheme = RADAU if survey.stiff else RK4
        steps = len(self.u) * (IMPLICIT_COST if self.scheme.implicit else 1)
        self._batch = MAX_STEPS // steps + 1
        # The relaxed objective may be zero, and is then no measure of what a schedule costs.
        self._penalty = PENALTY * max(self.sizes.objective, survey.largest_objective)
        self._not_levels = ~np.isin(range(system.m), list(levels))
        self._not_peaks = ~np.isin(range(system.ng), [row for row, _ in system.peaks])

    def find_best(self, priced: bool, also_from: Sequence[Table] = ()) -> Table:
        """Return the best schedule found from the relaxed optimum, and `also_from` other controls.

        `priced` charges constraints at their multipliers, since other unknowns can meet them.
        """
        slots = self.slots
        if slots.count_schedules() <= self._batch:
            schedules = slots.list_schedules()
        else:
            starts = np.unique(self._starts(also_from), axis=0)
            schedules = np.array([self._descend(start, priced) for start in starts])
        best = schedules[self._merits(schedules, priced).argmin()]
        return Table(self.s, slots.with_levels(self.u.mean(axis=1), best))

    def _starts(self, also_from: Sequence[Table]) -> Array:
        slots = self.slots
        relaxed = self.relaxed.u.mean(axis=1)
        middles = self.s[:-1] + self.relaxed.h / 2
        others = [table.u[np.searchsorted(table.s, middles) - 1] for table in also_from]
        if slots.has_links_across_periods:
            # Rounded apart, such controls would break their constraint beyond what moves can mend.
            joint = Slots(self.system, slots.levels, self.relaxed, self.sizes.path, together=True)
            others.append(joint.with_levels(relaxed, joint.round(relaxed)[0]))
        return np.vstack([slots.round(relaxed), *(slots.round(u)[0] for u in others)])

    def _descend(self, schedule: Array, priced: bool) -> Array:
        """Take the best move while one helps, in two slots only when none in one slot does."""
        while True:
            for neighbours in self.slots.neighbours(schedule, self._batch):
                merits = self._merits(np.vstack([schedule, neighbours]), priced)
                if merits.min() < merits[0] - LEAST_GAIN * self.sizes.objective:
                    schedule = neighbours[merits.argmin() - 1]
                    break
            else:
                return schedule

    def _merits(self, schedules: Array, priced: bool) -> Array:
        """Return the objective under each schedule, plus a charge for the constraints."""
        system = self.system
        relaxed = self.relaxed
        step = self.scheme.step(system)
        x = np.tile(system.x0, (len(schedules), 1))
        cost = np.zeros(len(schedules))
        worst = np.full((len(schedules), system.ng), -np.inf)
        # With the worst miss alone, mending one of two equal misses would gain nothing.
        lasting = np.zeros_like(worst)
        for k, (s, h) in enumerate(zip(self.s, relaxed.h, strict=False)):
            self.run.check()
            left = self.slots.on_interval(self.u[k, 0], schedules, k)
            right = left + (self.u[k, 1] - self.u[k, 0]) * self._not_levels
            if system.mixed.any():  # A new level may break a constraint at once.
                on_entry = self._path_misses(x, left, s + MARGIN * h)
                worst = np.where(system.mixed, np.maximum(worst, on_entry), worst)
            x, more, _ = over(step, x, left, right, [s], [h], system.p)
            cost += more[:, 0]
            if system.ng:
                misses = self._path_misses(x, right, s + (1 - MARGIN) * h)
                worst = np.maximum(worst, misses)
                lasting += h * np.maximum(misses, 0)
            if system.ng and priced:
                (g,) = system.evaluate(system.path, x, right, s + (1 - MARGIN) * h)
                cost += g @ (relaxed.path_multipliers[k].sum(axis=0) * self._not_peaks)

        for row, j in system.peaks:
            right[:, j] += worst[:, row]
        payoff, excess = over(system.end, x, right, system.p)
        cost += payoff[:, 0]
        if priced:
            cost += excess @ relaxed.end_multipliers
        on_path = ((worst + lasting) / self.sizes.path)[:, self._not_peaks]
        at_end = np.where(system.end_equality, np.abs(excess), excess) / self.sizes.end
        missed = np.maximum(np.hstack([on_path, at_end]) - SLACK, 0)
        charges = self.sizes.objective * missed**2 if priced else self._penalty * missed
        return np.nan_to_num(cost + charges.sum(axis=1), nan=np.inf)

    def _path_misses(self, x: Array, u: Array, s: float) -> Array:
        excess = self.system.path_excess(x, u, s)
        return np.where(self.system.path_equality, np.abs(excess), excess)
