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
from occontrol.discretisation._integrate import integrate
from occontrol.discretisation._trajectory import Trajectory

from ._screen import Screen
from ._solver import Solver

# Multiples of a control's usual size that a pulse tries, and the eighths of the horizon it lasts.
_STRENGTHS, _EIGHTHS = (1, 2, 3, 5, 8), (8, 4, 2, 1)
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
# Shares of the merit: a change that may be only the coarse mesh's error, and one that is not.
_NOISE, _CLEARLY = 1e-4, 1e-3


class Search:
    """Each method draws its own samples, so that two do not miss the same optimum by design."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.system, self.survey = solver, solver.system, solver.survey
        self._rng = np.random.default_rng([solver.run.seed, crc32(solver.name.encode())])
        self._low, self._high = self.survey.levels
        self._constant = np.zeros(self.system.m, dtype=bool)
        self._constant[self.system.constants] = True
        self._bang_bang = self.survey.linear & ~self._constant
        # The unknowns that often give several optima. A peak only follows the others.
        self._suspects = self.survey.linear | self._constant
        self._suspects[[j for _, j in self.system.peaks]] = False
        self._tried: list[Array] = []
        # Simulation cannot rank controls by a final value that they all miss, nor cheaply if stiff.
        self._ranks_well = not (self.system.end_equality.any() or solver.scheme.implicit)
        self.worthwhile = bool(self._suspects.any() or (self._ranks_well and self.system.m))

    @cached_property
    def screen(self) -> Screen:
        return Screen(self.system, self.survey, self.solver.scheme, self.solver.run)

    def first_starts(self) -> list[Array]:
        """A pulse if one is promising, and the random starts that the user asked for."""
        random = [self._random_control() for _ in range(self.solver.run.starts)]
        return [self.screen.start_of(control) for control in self._best_pulse() + random]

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

    def better_start(self, objective: float) -> float:
        """The objective of a further start that is clearly below this one, or else infinity.

        It shows that the method lost its way from there. Under constraints it would show nothing.
        """
        system, bar = self.system, objective - max(_CLEARLY, self.solver.run.tol) * abs(objective)
        if system.ng or system.nh or not self._tried or not np.isfinite(objective):
            return np.inf
        merits = self.screen.merits(np.array(self._tried))
        if merits.min() >= bar:
            return np.inf
        u = self._tried[merits.argmin()]
        x, cost = integrate(system, self.screen.s, np.stack([u, u], axis=1))
        exact = cost[-1] + system.at_end(x[-1], u[-1])[0]
        return exact if exact < bar - self.survey.objective_floor else np.inf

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

    def _best_pulse(self) -> list[Array]:
        """A strong control that stops early, if one beats every constant level.

        Descent from a constant can miss an optimum that acts hard at once to cross a threshold.
        """
        system, low, high = self.system, self._low, self._high
        if system.ng or system.nh or self._constant.any() or self.solver.scheme.implicit:
            return []
        rest = np.clip((low + high) / 2 * (low < 0), low, high)
        moved = [rest + factor * (level - rest) for level in (low, high) for factor in _STRENGTHS]
        levels = sorted({tuple(level) for level in np.clip(moved, system.lower, system.upper)})
        if len(levels) < 3:  # both bounds are starts already
            return []
        eighth = 4 * (self.screen.s[:-1] + self.screen.s[1:])[:, None]
        pulses = np.array([np.where(eighth < k, u, rest) for u in levels for k in _EIGHTHS])
        best = pulses[self.screen.merits(pulses).argmin()]
        return [best] if np.ptp(best, axis=0).any() else []
