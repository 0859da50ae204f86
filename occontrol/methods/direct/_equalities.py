"""Equality constraints that say the same thing more than once, which IPOPT cannot take as they are.

One on held controls alone, as in `w.sum() == 1`, is the same row in every interval of a period.
Only the first is imposed. If the equalities still outnumber the unknowns, as when a schedule of
levels meets a final value with nothing left to choose, they become narrow ranges.
"""

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._trajectory import ENDS

from ._transcription import Arguments, Outcome, Transcription

HALF_WIDTH = 1e-9  # Of the range that stands for a surplus equality, relative to its scale.


class Equalities:
    """Row `rows[i]` of the NLP says the same as row `firsts[i]`, for a time of `lengths[i]`."""

    def __init__(self, nlp: Transcription) -> None:
        self.nlp = nlp
        self.rows = np.empty(0, dtype=int)
        self.firsts = np.empty(0, dtype=int)
        self.lengths = np.empty(0)
        system = nlp.system
        if not system.path_equality.any():
            return
        on_states = np.isin(range(system.ng), system.path.jac_sparsity(0, 0).row())
        on_unheld = system.path_controls[:, ~system.held].any(axis=1)
        for constraint in np.flatnonzero(system.path_equality & ~on_states & ~on_unheld).tolist():
            self._add_repeats(constraint)

    def _add_repeats(self, constraint: int) -> None:
        """Rows are the same if they have the same unknowns, and one value at a random point."""
        nlp = self.nlp
        system = nlp.system
        sides, constraints = np.nonzero(nlp.rows)
        own = np.flatnonzero(constraints == constraint)
        rows = nlp.path_rows[:, own].ravel()
        times = nlp.guess.times(ENDS)[:, sides[own]].ravel()
        low, high = nlp.survey.levels
        u = np.random.default_rng(0).uniform(low, high)
        values = system.evaluate(system.path, system.x0, u, times)[0][:, constraint]
        unknowns = nlp.iu[:, sides[own]][..., system.path_controls[constraint]]
        keys = np.column_stack([values, unknowns.reshape(len(rows), -1)])
        _, firsts, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.rows = np.append(self.rows, rows)
        self.firsts = np.append(self.firsts, rows[firsts[kinds.ravel()]])
        self.lengths = np.append(self.lengths, np.repeat(nlp.guess.h, len(own)))

    def impose_once(self, arguments: Arguments) -> Arguments:
        """Return the arguments with each repeat set free, and its multiplier moved to the first."""
        lower = arguments.row_lower.copy()
        upper = arguments.row_upper.copy()
        multipliers = arguments.row_multipliers.copy()
        repeats = self.rows[self.rows != self.firsts]
        lower[repeats] = -np.inf
        upper[repeats] = np.inf
        multipliers[self.rows] = self._totals(multipliers[self.rows])[self.rows]

        equal = lower == upper
        if equal.sum() > np.count_nonzero(arguments.lower < arguments.upper):
            constraints = np.append(self.nlp.path_rows, self.nlp.final_rows)
            surplus = constraints[equal[constraints]]
            lower[surplus] -= HALF_WIDTH
            upper[surplus] += HALF_WIDTH
        return arguments._replace(row_lower=lower, row_upper=upper, row_multipliers=multipliers)

    def spread_multipliers(self, outcome: Outcome) -> Outcome:
        """Share each multiplier among the repeats by their lengths, as a constant density."""
        multipliers = outcome.row_multipliers.copy()
        shares = self.lengths / self._totals(self.lengths)[self.firsts]
        multipliers[self.rows] = shares * multipliers[self.firsts]
        return outcome._replace(row_multipliers=multipliers)

    def _totals(self, values: Array) -> Array:
        """For each row of the NLP, the sum of `values` over the rows of which it is the first."""
        return np.bincount(self.firsts, values, len(self.nlp.row_scales))
