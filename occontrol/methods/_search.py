"""Starts beyond the constant ones: pulses, random controls, and a search for other valleys.

Controls with a few switches, and values of the free constants, are bred by simulation. The best is
kept for each amount of control, so that narrow valleys are not crowded out (Mouret and Clune, 2015,
Illuminating search spaces by mapping elites, arXiv:1504.04909). Each becomes a start unless the
merit falls all the way from it to a known optimum, which is the hill-valley test of Ursem (1999,
Multinational evolutionary algorithms, Proc. CEC). So a convex problem is not solved again.
"""

from collections.abc import Sequence
from functools import cached_property
from zlib import crc32

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._trajectory import Trajectory

from ._budget import Budget
from ._pulse_search import PulseSearch
from ._pulses import list_targets
from ._screen import Sample, Screen
from ._solver import Solver

# A random start is the most nearly feasible of this many.
_DRAWS = 8
# Two periods at the other level. Times may fall this far outside the horizon, so that controls
# with fewer switches are common.
_SWITCHES, _OVERHANG = 4, 0.2
_POPULATION, _GENERATIONS = 32, 6
# A smooth problem with one optimum gets a brief search, for samples within this share of its merit.
_FEW_GENERATIONS, _RIVAL = 2, 0.3
# The standard deviation of a mutation, as a share of each gene's range.
_MUTATION = 0.1
# Amounts of control that are told apart. Each gives one trial in a round.
NICHES = 8
# Fewer are solved from if only the constants of a smooth problem suggest another optimum, or if
# the first starts have all failed, which is slow and may well happen again.
_ON_SUSPICION, _AFTER_FAILURE = 1, 3
# A free horizon is tried between this many times shorter and longer than it is so far.
_HORIZON_FACTOR = 10.0
# A control is as good as bang-bang if it is this near a bound for this share of the horizon.
_ON_BOUND, _NEARLY_ALWAYS = 1e-2, 0.9
# So many arcs of each length are tried, each overlapping the next by half.
_ARCS = np.array([4, 8, 16, 32, 64])
# Where the line from a sample to an optimum is tested for a hill.
_ALONG = np.array([0.05, 0.2, 0.4, 0.6, 0.8])
_NOISE = 1e-4  # a change by this share of the merit may be only the coarse mesh's error


class Search:
    """Each method draws its own samples, so that two do not miss the same optimum by design."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.system, self.survey = solver, solver.system, solver.survey
        self._seed = [solver.run.seed, crc32(solver.name.encode())]
        self._rng = np.random.default_rng(self._seed)
        self._low, self._high = self.survey.levels
        self._constant = np.zeros(self.system.m, dtype=bool)
        self._constant[self.system.constants] = True
        self._bang_bang = self.survey.linear & ~self._constant
        # The unknowns that often give several optima. A peak only follows the others.
        self._suspects = self.survey.linear | self._constant
        self._suspects[[j for _, j in self.system.peaks]] = False
        self._tried: list[Array] = []
        self._budgets: list[Budget] = []
        self._first_work = solver.run.work  # that of other attempts, or other orders of events
        # Simulation cannot rank controls by a final value that they all miss, nor cheaply if stiff.
        self._ranks_well = not (self.system.end_equality.any() or solver.scheme.implicit)
        self.worthwhile = bool(self._suspects.any() or (self._ranks_well and self.system.m))

    @cached_property
    def screen(self) -> Screen:
        return Screen(self.system, self.survey, self.solver.scheme, self.solver.run)

    def open_budget(self) -> Budget:
        """Return the budget of one stage of the search, so that no stage can starve the next."""
        run = self.solver.run
        intervals = len(self.screen.s) - 1
        controls = len(self.system.control_names)
        self._budgets.append(Budget(run, run.work - self._first_work, intervals, controls))
        return self._budgets[-1]

    @cached_property
    def pulses(self) -> PulseSearch:
        # A stream of its own, so that the other samples do not depend on it.
        return PulseSearch(self.screen, np.random.default_rng([*self._seed, 1]))

    def first_starts(self) -> list[Array]:
        """Return the random starts that the user asked for."""
        return [self.screen.start_of(self._random_control()) for _ in range(self.solver.run.starts)]

    def pulse_targets(self) -> list[list[int]]:
        """Return the sets of controls to pulse.

        A pulse of all the controls would miss any final value, but those left alone may meet it.
        """
        targets = list_targets(self.system)
        return targets[1:] if self.system.end_equality.any() else targets

    def is_new(self, reached: Trajectory, optima: Sequence[Trajectory]) -> bool:
        """Whether a rough optimum is in a basin of its own, or below the known one of its basin.

        A descent that stopped early is otherwise refined at full cost, only to end at that optimum.
        """
        control = self.screen.controls_of(reached)[None]
        return not any(self._descend(control, self.screen.controls_of(one))[0] for one in optima)

    def was_cut_short(self) -> bool:
        return any(budget.is_exhausted for budget in self._budgets)

    def best_samples(self) -> list[Sample]:
        """Return the best feasible control that was simulated, if there is one."""
        screen = vars(self).get("screen")  # a search that simulated nothing has not built one
        return [screen.best] if screen and screen.best else []

    def further_starts(self, optima: Sequence[Trajectory], several: bool) -> list[Array]:
        """Starts that seem to lie in none of the valleys of `optima`, which has the best first.

        Only the suspects vary, unless there are `several` optima or simulation is a good guide.
        """
        screen = self.screen
        screen.weigh_at(optima[0] if optima else None)
        known = [screen.controls_of(optimum) for optimum in optima]
        base = known[0] if known else self._middle()
        self._bang_bang = (self.survey.linear | self._saturated(base)) & ~self._constant
        starts = self._with_an_arc_inserted(base) if known else []
        doubtful = several or self._bang_bang.any() or not known
        varied = self._suspects | several | self._ranks_well
        elites, merits = self._elites(base, varied, _GENERATIONS if doubtful else _FEW_GENERATIONS)
        if known and not (several or self._suspects.any()):
            starts += self._rivals(elites, merits, base)
        else:
            apart = elites
            for other in (*known, *self._tried):
                apart = apart[~self._descend(apart, other)]
            most = NICHES if doubtful else _ON_SUSPICION
            starts += list(apart[: most if optima else _AFTER_FAILURE])
        self._tried += starts
        return [screen.start_of(control) for control in starts]

    def _rivals(self, elites: Array, merits: Array, optimum: Array) -> list[Array]:
        """All that come near the optimum's merit, if any of them shows that it is not convex."""
        least = self.screen.merits(optimum[None])[0]
        rivals = elites[merits < least + _RIVAL * abs(least)]
        return [] if self._descend(rivals, optimum).all() else list(rivals)

    def _saturated(self, u: Array) -> Array:
        """Controls that are nearly always on a bound, as under a cost that is nearly linear."""
        lower, upper = self.system.lower, self.system.upper
        on_bound = np.minimum(u - lower, upper - u) <= _ON_BOUND * self.survey.control_sizes
        return (np.diff(self.screen.s) @ on_bound >= _NEARLY_ALWAYS) & self._ranks_well

    def _descend(self, samples: Array, goal: Array) -> Array:
        """For each sample, whether the merit never rises on the straight line to `goal`."""
        if not len(samples):
            return np.zeros(0, dtype=bool)
        lines = samples + np.array([0, *_ALONG, 1])[:, None, None, None] * (goal - samples)
        merits = self.screen.merits(lines.reshape(-1, *goal.shape)).reshape(lines.shape[:2])
        return (np.diff(merits, axis=0) <= _NOISE * abs(merits[-1])).all(axis=0)

    def _elites(self, base: Array, varied: Array, generations: int) -> tuple[Array, Array]:
        """The best sample for each amount of control, or of the constants, ranked by merit."""
        rng, controls = self._rng, varied & ~self._constant
        children = self._random_genes(_POPULATION)
        genes, samples, merits = children[:0], np.empty((0, *base.shape)), np.empty(0)
        # Implicit steps are too costly to breed with, and constants alone need no breeding.
        for _ in range(generations if controls.any() and not self.solver.scheme.implicit else 1):
            new = self._controls(children, base, varied)
            merits = np.append(merits, self.screen.merits(new))
            genes, samples = np.concatenate([genes, children]), np.concatenate([samples, new])
            shares = self._shares(genes)[..., controls if controls.any() else varied]
            amounts = shares.mean(axis=2) @ np.diff(self.screen.s)
            niches = np.digitize(amounts, np.arange(1, NICHES) / NICHES)
            ranked = np.argsort(merits)[: np.isfinite(merits).sum()]
            kept = ranked[np.sort(np.unique(niches[ranked], return_index=True)[1])]
            genes, samples, merits = genes[kept], samples[kept], merits[kept]
            parents = rng.choice(genes, _POPULATION) if kept.size else children
            children = (parents + _MUTATION * rng.normal(size=parents.shape)).clip(0, 1)
        return samples, merits

    def _random_genes(self, count: int) -> Array:
        """For each sample and unknown: the switching times and two levels, all from 0 to 1."""
        return self._rng.random((count, self.system.m, _SWITCHES + 2))

    def _shares(self, genes: Array) -> Array:
        """How far each unknown is from low to high. A control alternates between two levels."""
        times = np.sort(genes[..., :_SWITCHES]) * (1 + 2 * _OVERHANG) - _OVERHANG
        inside = self._covered(times[..., ::2], times[..., 1::2]).sum(axis=-1) * ~self._constant
        first = np.where(self._bang_bang, 0, genes[..., -1])[:, None]
        second = np.where(self._bang_bang, 1, genes[..., -2])[:, None]
        return first + inside * (second - first)

    def _controls(self, genes: Array, base: Array, varied: Array) -> Array:
        """`base`, with the `varied` unknowns as the genes say."""
        system, shares = self.system, self._shares(genes)
        controls = self._low + (self._high - self._low) * shares
        if system.free_horizon:
            reach = base[0, -1] * np.array([1 / _HORIZON_FACTOR, _HORIZON_FACTOR])
            shortest, longest = reach.clip(system.lower[-1], system.upper[-1])
            controls[..., -1] = shortest * (longest / shortest) ** shares[..., -1]
        return np.where(varied, controls, base)

    def _covered(self, begin: Array, end: Array) -> Array:
        """The share of each interval, along a new second axis, that lies between two times."""
        begin, end = (self.system.timeline.spread(times)[:, None] for times in (begin, end))
        s = self.screen.s.reshape(-1, *[1] * (begin.ndim - 2))
        return (np.minimum(s[1:], end) - np.maximum(s[:-1], begin)).clip(0) / (s[1:] - s[:-1])

    def _with_an_arc_inserted(self, base: Array) -> list[Array]:
        """The optimum with one linear control put on a bound for a while, if that is better.

        The minimum principle rules out only arcs that are very short, so these have a length.
        """
        rng, linear = self._rng, np.flatnonzero(self._bang_bang)
        if not linear.size:
            return []
        halves = 1 / np.repeat(_ARCS, _ARCS)
        middles = (np.concatenate([np.arange(count) for count in _ARCS]) + rng.random()) * halves
        count = _POPULATION if self.solver.scheme.implicit else len(halves)
        inside = self._covered(middles - halves, middles + halves)[:count]
        rows, j = np.arange(count), rng.choice(linear, count)
        controls = np.repeat(base[None], count + 1, axis=0)
        present = controls[rows, :, j]
        below = (inside * (present - (self._low + self._high)[j, None] / 2)).sum(axis=1) < 0
        bound = np.where(below, self._high[j], self._low[j])[:, None]
        controls[rows, :, j] += inside * (bound - present)
        merits = self.screen.merits(controls)
        best = merits.argmin()
        return [controls[best]] if merits[best] < merits[-1] - _NOISE * abs(merits[-1]) else []

    def _middle(self) -> Array:
        return np.tile((self._low + self._high) / 2, (len(self.screen.s) - 1, 1))

    def _random_control(self) -> Array:
        self.screen.weigh_at(None)
        everything = np.ones(self.system.m, dtype=bool)
        controls = self._controls(self._random_genes(_DRAWS), self._middle(), everything)
        return controls[self.screen.outcomes(controls)[1].argmin()]
