"""Choose the pulses that are worth solving from."""

from collections.abc import Iterator

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._trajectory import Trajectory

from ._pulses import COARSE, FINE, LATE_OR_LASTING, Pulse, Pulses, find_ridges
from ._screen import Screen

# A pulse is tuned if its merit exceeds the best optimum's by less than the first share of that
# merit's size, and is solved from if tuning brings it within the second. A tuned pulse is still
# above the optimum of its basin, so one that loses a little may yet win.
_WORTH_TUNING = 0.6
_WORTH_SOLVING = 0.25
# Heights are tried until the merit has risen by this multiple of its size. A pulse that crosses a
# threshold can save all of the objective, and no more.
_STAKE = 1.5
_MOST_TESTED = 6  # of a grid's pulses, the best so many are tested for a basin of their own
_MOST_TUNED = 3  # and at most so many are tuned
_LINE_POINTS = 11  # at which the line from a pulse to an optimum is simulated


class PulseSearch:
    """One solve's pulses. It samples more finely once any pulse has lain beyond a ridge."""

    def __init__(self, screen: Screen, rng: np.random.Generator) -> None:
        self._screen = screen
        self._pulses = Pulses(screen, rng)
        self._has_seen_ridge = False
        self._least_cost = self._pulses.estimate_least_cost()

    def find_starts(self, optima: list[Trajectory], target: list[int]) -> Iterator[Array]:
        """Yield pulses of the `target` controls that seem to lie in no basin of `optima`.

        The other unknowns are those of the first optimum, which is the best. The caller adds to
        `optima` as it solves from each start, so that no basin is entered twice.
        """
        screen = self._screen
        screen.weigh_at(optima[0])
        base = screen.controls_of(optima[0])
        least = screen.merits(base[None])[0]
        # An objective that happens to be near zero is no guide to how much is at stake.
        costs = optima[0].costs
        gain = costs.sum() - self._least_cost
        size = max(abs(least), np.abs(costs).sum(), gain, screen.survey.objective_floor)
        pulses = self._sample(base, target, _STAKE * size)
        pulses = [pulse for pulse in pulses if pulse.merit < least + _WORTH_TUNING * size]
        pulses = pulses[:_MOST_TESTED]

        tested = 0
        for _ in range(_MOST_TUNED):
            for optimum in optima[tested:]:
                controls = [self._pulses.control_of(pulse.family, pulse.shape) for pulse in pulses]
                apart = self._cross_a_ridge(controls, screen.controls_of(optimum))
                pulses = [pulse for pulse, kept in zip(pulses, apart, strict=True) if kept]
            tested = len(optima)
            if not pulses:
                return
            self._has_seen_ridge = True
            tuned = self._pulses.tune(pulses.pop(0))
            if tuned.merit < least + _WORTH_SOLVING * size:
                control = self._pulses.control_of(tuned.family, tuned.shape)
                screen.merits(control[None])  # which fits it to held controls and to peaks
                yield screen.start_of(control)

    def _sample(self, base: Array, target: list[int], stake: float) -> list[Pulse]:
        """Return the pulses that may mark a basin, the best first."""
        screen = self._screen
        # With many controls most simulations would go to single ones, so they wait for a reason.
        is_all = len(target) == len(screen.system.control_names)
        is_thorough = (is_all or self._has_seen_ridge) and not screen.scheme.implicit
        is_rugged = is_all and self._has_seen_ridge
        pulses = []
        for family in self._pulses.list_families(base, target, is_rugged):
            is_about_base = family.background is base
            early = self._pulses.add_brief_lines(FINE if is_thorough else COARSE)
            if is_thorough:
                grids = [early] if is_about_base and not is_rugged else [early, LATE_OR_LASTING]
            else:
                grids = [] if is_about_base else [early]
            for grid in grids:
                pulses += self._pulses.find_basins(family, grid, stake)
        return sorted(pulses, key=lambda pulse: pulse.merit)

    def _cross_a_ridge(self, controls: list[Array], goal: Array) -> Array:
        """For each control, whether the merit is clearly not convex on the line to `goal`.

        A pulse can lie so far up the side of its basin that the merit falls all along the line. The
        ridge then shows only as a shoulder, which a test for a hill would miss.
        """
        if not controls:
            return np.zeros(0, dtype=bool)
        shares = np.linspace(0, 1, _LINE_POINTS)
        lines = controls + shares[:, None, None, None] * (goal - controls)
        merits = self._screen.merits(lines.reshape(-1, *goal.shape))
        on_ridge = find_ridges(shares[:, None], merits.reshape(lines.shape[:2]))
        return np.count_nonzero(on_ridge, axis=0) > 0
