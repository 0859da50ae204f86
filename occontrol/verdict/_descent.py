"""Combine small moves into one that gains and keeps to the constraints.

This is sequential linear programming. With the gradient g and the constraint Jacobian G from finite
differences, and each move's own curvature c, the step d solves

    minimise  g·d + Σ_i c_i d_i² / 2 + PENALTY Σ_n s_n
    subject to  excess + G d <= s_n in each row of constraint n,  s >= 0,  0 <= z + d <= 1.

The parabolas are replaced by their tangents. A line search follows, and then Newton steps of least
size back to the constraints.
"""

from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array

from ._screen import Outcome, Screen

DIFFERENCE = 1e-6  # The move by which gradients are taken.
CURVATURE_MOVE = 0.1  # The move by which curvatures are taken. Each is also a trial.
PENALTY = 1e3  # On a relaxed constraint, in objectives for the most that one move changes it.
MAX_ROWS = 120  # Of constraints in a linear program: those nearest to their limits.
MAX_CORRECTIONS = 3  # Newton steps back to the constraints.
MET = 1e-6  # A row holds within this share of the most that one move changes its constraint.
TANGENTS = np.geomspace(1e-3, 1, 6)  # The moves at which each parabola is touched.
STEP_LENGTHS = np.geomspace(2**-9, 2, 21)  # Of the line search.


class Step(NamedTuple):
    d: Array  # (moves,)
    gain: float  # -g·d
    prices: Array  # the multiplier of each constraint row


class Line(NamedTuple):
    """The trials along a step. The `best` has the least `lagrangian`, and may be infeasible."""

    z: Array  # (moves, trials)
    outcome: Outcome
    best: int
    lagrangian: float


class LinearModel:
    """The objective and constraints near z. Each peak is a further unknown that bounds its rows.

    `outcome` has z, then z + DIFFERENCE e_i and z + CURVATURE_MOVE e_i for each of the `moves`, and
    then the `others`, which are simulated along with them.
    """

    def __init__(self, screen: Screen, z: Array, moves: Array, scale: float, others: Array) -> None:
        self.screen = screen
        self.moves = moves
        self.scale = scale
        count = len(moves)
        peaks = len(screen.playback.peaks)
        units = np.eye(len(z))[:, moves]
        # A move that is at its end is differenced backward.
        signs = np.where(z[moves] + CURVATURE_MOVE > 1, -1.0, 1.0)
        centre = z[:, None]
        small = centre + DIFFERENCE * signs * units
        large = centre + CURVATURE_MOVE * signs * units
        self.trials = np.hstack([centre, small, np.repeat(centre, peaks, axis=1), large, others])
        shifts = np.full((peaks, self.trials.shape[1]), np.nan)
        shifts[:, : 1 + count + peaks] = DIFFERENCE * np.eye(peaks, 1 + count + peaks, 1 + count)
        self.outcome = screen.simulate(self.trials, peak_shifts=shifts)
        self.first_trial = 1 + count + peaks  # the columns from here on are trials in earnest

        objective = self.outcome.objective / scale
        excess = self.outcome.excess
        differenced = slice(1, self.first_trial)
        signs = np.append(signs, np.ones(peaks))
        self.gradient = signs * (objective[differenced] - objective[0]) / DIFFERENCE
        self.jacobian = _finite(signs * (excess[:, differenced] - excess[:, :1]) / DIFFERENCE)
        self.usable = np.isfinite(self.gradient)
        self.gradient = _finite(self.gradient)
        rise = objective[self.first_trial : self.first_trial + count] - objective[0]
        bend = rise - CURVATURE_MOVE * (signs * self.gradient)[:count]
        curvature = np.fmax(2 * bend / CURVATURE_MOVE**2, np.abs(self.gradient[:count]))
        self.curvature = np.append(curvature, np.zeros(peaks))
        self.names, self.constraint_of = np.unique(self.outcome.owners, return_inverse=True)
        sizes = np.zeros(len(self.names))
        np.maximum.at(sizes, self.constraint_of, np.abs(self.jacobian).max(axis=1, initial=0))
        self._constraint_sizes = np.where(sizes > 0, sizes, 1.0)
        self.sizes = self._constraint_sizes[self.constraint_of]  # one for each row

    def violation(self, outcome: Outcome) -> Array:
        """Return each trial's largest excess, relative to what one move changes."""
        sizes = self._constraint_sizes[np.searchsorted(self.names, outcome.owners)]
        return (outcome.excess / sizes[:, None]).max(axis=0, initial=0)

    def descend(self, z: Array, least_gain: float) -> Line | None:
        """Simulate trials along the step from z, unless that promises too little."""
        step = self._solve(z, self.outcome.excess[:, 0], self.gradient, self.curvature)
        if step is None or step.gain <= least_gain:
            return None
        line = np.clip(z[:, None] + np.outer(step.d, STEP_LENGTHS), 0, 1)
        outcome = self.screen.simulate(line)
        lagrangian = outcome.objective + step.prices @ _finite(outcome.excess)
        # Constraints that the step has not priced must not be run into.
        priced = np.isin(self.constraint_of, self.constraint_of[step.prices > 0])
        unpriced = outcome._replace(excess=np.where(priced[:, None], 0, outcome.excess))
        merit = lagrangian + self.scale * self.violation(unpriced)
        if np.isnan(merit).all():
            return None
        best = int(np.nanargmin(merit))
        return Line(line, outcome, best, float(merit[best]))

    def restore(self, z: Array, outcome: Outcome) -> tuple[Array, Outcome]:
        """Correct z until the constraints hold, if a few steps can do that."""
        for _ in range(MAX_CORRECTIONS):
            if not self.violation(outcome)[0] > 2 * MET:
                break
            step = self._solve(z, outcome.excess[:, 0], 0 * self.gradient, self.curvature, True)
            if step is None:
                break
            z = np.clip(z + step.d, 0, 1)
            outcome = self.screen.simulate(z[:, None])
        return z, outcome

    def _solve(
        self, z: Array, excess: Array, gradient: Array, curvature: Array, least: bool = False
    ) -> Step | None:
        """Solve the program above. With `least`, a cost on each |d_i| keeps the step small."""
        count = len(self.moves)
        peaks = len(gradient) - count
        lower = np.append(-z[self.moves], -np.ones(peaks)) * self.usable
        upper = np.append(1 - z[self.moves], np.ones(peaks)) * self.usable
        jacobian = self.jacobian / self.sizes[:, None]
        slack = MET - excess / self.sizes
        within_reach = np.flatnonzero(np.isfinite(slack) & (slack < np.abs(jacobian).sum(axis=1)))
        rows = within_reach[np.argsort(slack[within_reach], kind="stable")[:MAX_ROWS]]
        prices = np.zeros(len(excess))
        if rows.size:
            owners = self.constraint_of[rows]
            program = _Program(gradient, curvature, lower, upper, least)
            found = program.solve(jacobian[rows], slack[rows], owners)
            if found is None:
                return None
            d = found.d
            prices[rows] = self.scale * found.prices / self.sizes[rows]
        else:
            d = np.clip(_finite(-gradient / curvature), lower, upper)
        whole = np.zeros_like(z)
        whole[self.moves] = d[:count]
        return Step(whole, float(-gradient @ d), prices)


class _Program(NamedTuple):
    """The linear program, in the unknowns d, the heights e of the parabolas, and the slacks s."""

    gradient: Array
    curvature: Array
    lower: Array
    upper: Array
    least: bool

    def solve(self, jacobian: Array, slack: Array, owners: Array) -> Step | None:
        from scipy import sparse
        from scipy.optimize import linprog

        count = len(self.gradient)
        relaxed = (owners[:, None] == np.unique(owners)).astype(float)
        blocks: list[list[object]] = [[sparse.coo_matrix(jacobian), None, -relaxed]]
        limits = [slack]
        identity = sparse.identity(count)
        lines = [(self.curvature * at, self.curvature * at**2 / 2) for at in TANGENTS]
        if self.least:
            lines = [(np.full(count, 1.0), np.zeros(count))]
        for slope, offset in lines:
            for side in (1, -1) if self.lower.any() else (1,):
                blocks.append([sparse.diags(side * slope), -identity, None])
                limits.append(offset)
        others = count + relaxed.shape[1]
        found = linprog(
            np.concatenate([self.gradient, np.ones(count), np.full(relaxed.shape[1], PENALTY)]),
            A_ub=sparse.bmat(blocks),
            b_ub=np.concatenate(limits),
            bounds=[*zip(self.lower, self.upper, strict=True), *[(0, None)] * others],
        )
        if not found.success:
            return None
        d = found.x[:count]
        return Step(d, float(-self.gradient @ d), -found.ineqlin.marginals[: len(slack)])


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
