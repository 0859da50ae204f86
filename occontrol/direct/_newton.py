"""Newton's method with an active set, for a guess that is close to the optimum.

It takes a few cheap steps where IPOPT, which must first leave the bounds and then lower its
barrier again, takes fifteen. It has few safeguards, so whatever it cannot finish goes to IPOPT.
"""

from collections.abc import Callable

import numpy as np

from ..model._calls import Array
from ..pontryagin._run import Failed, Run
from ._banded import Pattern
from ._ipopt import Outcome
from ._local import parts_of
from ._transcription import Transcription

_MOST_STEPS, _MOST_ACTIVE_SETS = 12, 8
_MOST_ENTRIES = 1e7
# Keeps the matrix regular where more constraints bind than there are controls.
_GIVE = 1e-11
# How far past a limit, relative to its size, a step may lead before the model means nothing.
_FAR = 0.1


class _Model:
    """The NLP's quadratic model. Vectors have the unknowns first and then the rows."""

    def __init__(self, nlp: Transcription) -> None:
        self.nlp, self.parts, self.size = nlp, parts_of(nlp), nlp.size
        self.total = nlp.size + len(nlp.row_scales)
        first, everything = nlp.ix[0], np.arange(self.total)
        curved = [_places(part.index, part.index, part.in_hessian) for part in self.parts]
        sloped = [_places(p.row_index + self.size, p.index, p.in_jacobian) for p in self.parts]
        sloped.append(np.array([self.size + np.arange(len(first)), first]))
        self.rows, self.columns = np.hstack(
            [*curved, *sloped, *(places[::-1] for places in sloped), [everything, everything]]
        )
        self.when = np.empty(self.total)
        steps = np.arange(nlp.guess.count)[:, None]
        self.when[nlp.local], self.when[nlp.ix[:-1]] = steps + 0.25, steps
        self.when[nlp.ix[-1]] = len(steps)
        self.when[self.size :] = len(steps) + 0.25
        self.when[self.size + nlp.local_rows] = steps + 0.5
        self.when[self.size : self.size + len(first)] = -0.5
        self.widest = 2 * nlp.local.shape[1] + nlp.local_rows.shape[1] + nlp.system.nh
        self.pattern = Pattern(self.rows, self.columns, self.when, self.widest)

    def expand(self, z: Array, prices: Array) -> tuple[float, Array]:
        """The objective, and the Lagrangian's gradient followed by the rows."""
        nlp, self.slopes = self.nlp, [part.slopes(z) for part in self.parts]
        first, values = nlp.ix[0], np.zeros(self.total)
        values[first], values[self.size : self.size + len(first)] = prices[: len(first)], z[first]
        for part, at in zip(self.parts, self.slopes, strict=True):
            pull = at.gradients + (prices[part.row_index][:, None] @ at.jacobians)[:, 0]
            values += np.bincount(part.index.ravel(), pull.ravel(), self.total)
            values[self.size + part.row_index] = at.rows
        return float(sum(at.costs.sum() for at in self.slopes)), values

    def bend(self, prices: Array) -> None:
        """Take the second derivatives at the point last expanded."""
        self.hessians = [part.hessians(prices) for part in self.parts]
        curved = [h[:, p.in_hessian] for p, h in zip(self.parts, self.hessians, strict=True)]
        sloped = [
            at.jacobians[:, p.in_jacobian] for p, at in zip(self.parts, self.slopes, strict=True)
        ]
        sloped.append(np.ones(self.nlp.system.n))
        self.entries = np.concatenate([*curved, *sloped, *sloped, np.zeros(self.total)], axis=None)

    def times(self, step: Array) -> Array:
        return np.bincount(self.rows, self.entries * step[self.columns], self.total)

    def solver(self, live: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Solves for the `live` unknowns and multipliers alone."""
        entries = self.entries * (live[self.rows] & live[self.columns])
        entries[-self.total :] = np.where(live, diagonal, 1.0)
        solve = self.pattern.solver(entries) if np.isfinite(entries.sum()) else None
        if solve is None:
            raise Failed("the Newton matrix is singular", None)
        return solve

    def is_minimum(self, live: Array, damping: Array | float = 0.0) -> bool:
        """Newton's method is as content with a saddle, so look at the curvature along the rows.

        It is positive if the Hessian is, once steps across the rows are heavily penalised.
        """
        free = live[: self.size].copy()
        free[self.nlp.ix[0]] = False
        places, entries = (
            [np.tile(np.arange(self.size), (2, 1))],
            [np.where(free, 1e-6 + damping, 1.0)],
        )
        for part, at, hessians in zip(self.parts, self.slopes, self.hessians, strict=True):
            normals = at.jacobians * live[self.size + part.row_index][..., None]
            penalised = hessians + 1e8 * (normals.swapaxes(1, 2) @ at.jacobians)
            moving = free[part.index]
            there = part.in_hessian | (part.in_jacobian.T @ part.in_jacobian)
            entries.append((penalised * (moving[:, None] & moving[..., None]))[:, there])
            places.append(_places(part.index, part.index, there))
        rows, columns = np.hstack(places)
        pattern = Pattern(rows, columns, self.when[: self.size], self.widest)
        return pattern.is_positive(np.concatenate(entries, axis=None))


def _places(rows: Array, columns: Array, there: Array) -> Array:
    row, column = np.nonzero(there)
    return np.array([rows[:, row].ravel(), columns[:, column].ravel()])


def newton(nlp: Transcription, run: Run) -> Outcome:
    """The minimum near the NLP's start, or Failed."""
    if nlp.local.size * nlp.local.shape[1] > _MOST_ENTRIES:
        raise Failed("the problem is too large for dense blocks", None)
    return _Iteration(nlp).solve(run)


class _Iteration:
    """`side` says which bound holds each unknown (-1, 0 or 1), and `binding` which rows hold."""

    def __init__(self, nlp: Transcription) -> None:
        self.model, self.size, self.controls = _Model(nlp), nlp.size, nlp.iu
        z, _, self.lower, self.upper, row_lower, self.limits, _, self.prices = nlp.arguments
        self.equality = row_lower == self.limits
        self.side = np.where(z - self.lower < 1e-6, -1, np.where(self.upper - z < 1e-6, 1, 0))
        self.z, self.factored = self._held(z), np.empty(0)

    def _held(self, z: Array) -> Array:
        return np.where(self.side < 0, self.lower, np.where(self.side > 0, self.upper, z))

    @property
    def live(self) -> Array:
        return np.concatenate([self.side == 0, self.binding])

    def solve(self, run: Run) -> Outcome:
        size, length = self.size, np.inf
        objectives: list[float] = []
        residuals: list[float] = []
        for _ in range(_MOST_STEPS):
            run.check()
            objective, values = self.model.expand(self.z, self.prices)
            slope, excess = values[:size], values[size:]
            excess -= self.limits
            self.side *= self.side * slope <= 0
            self.binding = self.equality | (self.prices + excess > 0)
            misses = slope * (self.side == 0) / 10, np.where(self.binding, excess, self.prices)
            objectives.append(objective)
            residuals.append(float(np.abs(np.concatenate(misses)).max()))
            stalled = len(residuals) > 5 and min(residuals[-3:]) > 0.3 * min(residuals[:-3])
            if stalled or not residuals[-1] < 1e3:
                break
            same = np.array_equal(self.live, self.factored)
            if same and residuals[-1] < 1e-9 and length < 1e-3:
                if not self.model.is_minimum(self.live):
                    break
                found = self.z, self.prices, np.where(self.side, -slope, 0.0), "Solve_Succeeded"
                return Outcome(*found, objectives, residuals, self.model.slopes[0].costs)
            # After a short step the last matrix is still good enough.
            step = self._step(
                values, same and length < 1e-2 and residuals[-1] < 1e-2 * residuals[-2]
            )
            self.z, self.prices = self._held(self.z + step[:size]), self.prices + step[size:]
            length = float(np.abs(step[:size]).max())
        raise Failed("Newton's method did not reach a minimum", None)

    def _step(self, values: Array, reuse: bool) -> Array:
        """The model's minimum, with any limit that it would pass by far made to hold.

        Where the model has no minimum the controls are damped.
        """
        model, size = self.model, self.size
        diagonal = np.append(np.zeros(size), np.where(self.equality, 0, -_GIVE))
        if not reuse:
            model.bend(self.prices)
        for attempt in range(_MOST_ACTIVE_SETS):
            live = self.live
            if attempt or not reuse:
                self.factored, self.solver = live, model.solver(live, diagonal)
            known = np.append(self._held(self.z) - self.z, -self.prices * ~self.binding)
            right = values + model.times(known) if known.any() else values
            step = np.where(live, self.solver(-right * live), known)
            reached, prices = self.z + step[:size], self.prices + step[size:]
            beyond = np.maximum(self.lower - reached, reached - self.upper)
            wild = not beyond.max() < _FAR
            if wild or not self.equality.all():
                slope, excess = np.split(values + model.times(step), [size])
                wild |= not np.where(self.binding, np.abs(excess), excess).max() < _FAR
            if wild and not model.is_minimum(live, diagonal[:size]):
                pull = np.abs(values * live)[:size].max()
                diagonal[self.controls] = max(30 * diagonal.max(), pull)
                continue
            self.side = np.where(beyond > 0, np.where(reached < self.lower, -1, 1), self.side)
            if not wild:
                if diagonal.max() > 0:  # a damped step is no sign of convergence
                    self.factored = np.empty(0)
                return step
            if np.abs(step[size:]).max() > 1e6:  # the limits that were added contradict each other
                self.side *= live[:size] | (self.side * slope <= 0)
            self.binding = self.equality | np.where(self.binding, prices > 0, excess > 0)
        raise Failed("Newton's method found no active set", None)
