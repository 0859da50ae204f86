"""Newton's method with an active set, for a guess that is close to the optimum.

It is the primal-dual active set method of Hintermüller, Ito and Kunisch (SIAM Journal on
Optimization 13, 2002). It takes a few cheap steps where IPOPT, which must first leave the bounds
and then lower its barrier again, takes fifteen. Whatever it cannot finish goes to IPOPT.
"""

import numpy as np

from occontrol.backend._calls import Array
from occontrol.methods._run import Failed, Run

from ._parts import Functions
from ._quadratic import Quadratic
from ._reduced import Reduced
from ._transcription import SUCCEEDED, Outcome

_MOST_STEPS, _MOST_ACTIVE_SETS = 12, 8
# All sizes below are those of the scaled NLP. It has converged at this residual, a tenth of
# IPOPT's tolerance, after a step this short. The gradient is allowed so many times more.
_RESIDUAL, _LAST_STEP, _GRADIENT_SLACK = 1e-9, 1e-3, 10
_DIVERGED = 1e3  # the residual at which it is given up
# The matrix is kept within this distance of where it was taken, while steps gain two digits.
_NEARBY, _FAST = 1e-2, 1e-2
# A guess from an interior-point method is this near the bounds that hold it.
_ON_BOUND = 1e-6
# Keeps the matrix regular where more constraints bind than there are controls. If they contradict
# each other, their multipliers then leap.
_GIVE, _CONTRADICTION = 1e-11, 1e6
# How far past a limit a step may lead before the model means nothing.
_FAR = 0.1
_DAMPING_GROWTH = 30
# With more unknowns than this in an interval, conjugate gradients are cheaper than a band.
_WIDE = 200


def newton(functions: Functions, run: Run, refining: bool = False) -> Outcome:
    """The minimum near the NLP's start, or Failed.

    When `refining`, the start is this problem's minimum on a coarser mesh, and so is no saddle.
    """
    return _Iteration(functions, run).solve(refining)


class _Iteration:
    """`side` says which bound holds each unknown (-1, 0 or 1), and `binding` which rows hold."""

    def __init__(self, functions: Functions, run: Run) -> None:
        nlp, self.run = functions.nlp, run
        wide = nlp.local.shape[1] > _WIDE and not (nlp.system.nh or nlp.rows.any())
        self.model = (Reduced if wide else Quadratic)(functions, run)
        self.size, self.controls = nlp.size, nlp.iu
        z, self.lower, self.upper, row_lower, row_upper, _, self.multipliers = nlp.arguments
        self.equality, self.fixed = row_lower == row_upper, self.lower == self.upper
        self.side = np.select([z - self.lower < _ON_BOUND, self.upper - z < _ON_BOUND], [-1, 1])
        self.z, self.factored = self._held(z), np.empty(0)

    def _held(self, z: Array) -> Array:
        return np.where(self.side < 0, self.lower, np.where(self.side > 0, self.upper, z))

    @property
    def live(self) -> Array:
        return np.concatenate([self.side == 0, self.binding])

    def solve(self, refining: bool) -> Outcome:
        model, length, travelled = self.model, np.inf, np.inf
        objectives: list[float] = []
        residuals: list[float] = []
        for _ in range(_MOST_STEPS):
            self.run.count_iteration(len(self.controls))
            objective, values = model.expand(self.z, self.multipliers)
            objectives.append(objective)
            residuals.append(self._choose_active_set(values))
            if not residuals[-1] < _DIVERGED:
                break
            same = np.array_equal(self.live, self.factored)
            if same and residuals[-1] < _RESIDUAL and length < _LAST_STEP:
                del self.solver  # its factors are large
                if not (model.is_about_convex if refining else model.is_minimum)(self.live):
                    break
                found = self.z, self.multipliers, np.where(self.side, -values[: self.size], 0.0)
                costs = model.functions.values(self.z)[0]
                return Outcome(*found, SUCCEEDED, objectives, residuals, costs, "Newton")
            if not travelled < _NEARBY or (same and residuals[-1] >= _FAST * residuals[-2]):
                model.take_hessian(self.multipliers)
                self.factored, travelled = np.empty(0), 0.0
            length = self._advance(self._step(values))
            travelled += length
        raise Failed("Newton's method did not reach a minimum", None)

    def _choose_active_set(self, values: Array) -> float:
        """Release the limits that pull the wrong way, hold broken rows, and give the residual."""
        gradient, excess = values[: self.size], values[self.size :]
        self.side *= self.fixed | (self.side * gradient <= 0)
        self.binding = self.equality | (self.multipliers + excess > 0)
        of_rows = np.where(self.binding, excess, self.multipliers)
        misses = np.append(gradient * (self.side == 0) / _GRADIENT_SLACK, of_rows)
        return float(np.abs(misses).max())

    def _advance(self, step: Array) -> float:
        before, self.multipliers = self.z, self.multipliers + step[self.size :]
        self.z = self._held(before + step[: self.size])
        return float(np.abs(self.z - before).max())

    def _step(self, values: Array) -> Array:
        """The model's minimum, with any limit that it would pass by far made to hold.

        Where the model has no minimum the controls are damped, as by Levenberg and Marquardt.
        """
        model, size = self.model, self.size
        diagonal = np.append(np.zeros(size), np.where(self.equality, 0, -_GIVE))
        for _ in range(_MOST_ACTIVE_SETS):
            live, step = self.live, self._on_active_set(values, diagonal)
            reached, multipliers = self.z + step[:size], self.multipliers + step[size:]
            beyond = np.maximum(self.lower - reached, reached - self.upper)
            wild = not beyond.max() < _FAR
            if wild or not self.equality.all():
                gradient, excess = np.split(values + model.times(step), [size])
                wild |= not np.where(self.binding, np.abs(excess), excess).max() < _FAR
            if wild or diagonal.max() > 0:  # a damped step is no sign of convergence
                self.factored = np.empty(0)
            if wild and not model.is_about_convex(live, diagonal[:size]):
                pull = np.abs(values * live)[:size].max()
                diagonal[self.controls] = max(_DAMPING_GROWTH * diagonal.max(), pull)
                continue
            self.side = np.where(beyond > 0, np.where(reached < self.lower, -1, 1), self.side)
            if not wild:
                return step
            if np.abs(step[size:]).max() > _CONTRADICTION:
                self.side *= live[:size] | self.fixed | (self.side * gradient <= 0)
            self.binding = self.equality | np.where(self.binding, multipliers > 0, excess > 0)
        raise Failed("Newton's method found no active set", None)

    def _on_active_set(self, values: Array, diagonal: Array) -> Array:
        """The step to the model's stationary point, with the present limits as equalities."""
        self.run.check()
        if not np.array_equal(live := self.live, self.factored):
            vars(self).pop("solver", None)
            self.factored, self.solver = live, self.model.solver(live, diagonal)
        known = np.append(self._held(self.z) - self.z, -self.multipliers * ~self.binding)
        right = values + self.model.times(known) if known.any() else values
        return np.where(live, self.solver(-right * live), known)
