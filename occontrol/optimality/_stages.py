"""The derivatives of one Runge-Kutta step, for all intervals at once.

Only the equations are differentiated by CasADi. Their derivatives are short and sparse, where
those of a whole step are long and dense, and the chain rule does the rest far more quickly.
"""

import numpy as np

from occontrol.backend._calls import Array
from occontrol.backend._stage_rule import Pattern, StageRule, available
from occontrol.discretisation._schemes import Scheme
from occontrol.tracing._system import MARGIN, System

from ._sparse import Jacobians, sparse_hessians, sparse_jacobians


class Stages:
    """Derivatives with respect to each interval's unknowns, of which the first n are its state.

    `maps` (intervals or 1, 2, m, unknowns) gives the controls at its two ends from the unknowns.
    """

    def __init__(
        self, system: System, scheme: Scheme, s: Array, states: Array, u: Array, maps: Array
    ) -> None:
        self.system, h = system, (s[1:] - s[:-1])[:, None]
        tableaus = h[..., None] * scheme.tableau
        tableaus[system.timeline.is_map(s), :-1] = 0  # within a map the stages do not move
        times = s[:-1, None] + h * scheme.c.clip(MARGIN, 1 - MARGIN)
        self._points = states, scheme.shares @ u, times
        slopes = sparse_jacobians(system, "rhs", *self._points)
        given = tableaus, scheme.shares, maps
        self._rule: StageRule | _Coupled
        if scheme.implicit or not available():
            self._rule = _Coupled(*given, slopes.dense())
        else:
            pattern = system.cached("rows", lambda: Pattern.of(*slopes.places, system.n + 1))
            self._rule = StageRule(*given, pattern, slopes.values)
        first = self._rule.first()
        self.of_state, self.of_cost = first[:, :-1], first[:, -1]

    def of_stages(self) -> Array:
        """(intervals, stages, n, unknowns)"""
        return self._rule.moves()[:, :, : self.system.n]

    def hessian(self, costates: Array, of_cost: Array | float = 1.0) -> Array:
        """The second derivative of each interval's cost plus `costates` times its end state."""
        last = np.empty((len(costates), self.system.n + 1))
        last[:, :-1], last[:, -1:] = costates, of_cost
        second = sparse_hessians(self.system, "rhs", *self._points, self._rule.weights(last))
        if isinstance(self._rule, _Coupled):
            return self._rule.second(second.dense())
        return self._rule.second(
            *self.system.cached("curved", lambda: _curved(second)), second.values
        )


def _curved(second: Jacobians) -> tuple[Array, Pattern]:
    curved, rows = np.unique(second.rows, return_inverse=True)
    return curved.astype(np.int64), Pattern.of(rows, second.columns, len(curved))


class _Coupled:
    """`StageRule` for any tableau, by the implicit function theorem on all stages together."""

    def __init__(self, tableaus: Array, shares: Array, maps: Array, slopes: Array) -> None:
        count, stages, n = len(slopes), len(shares), slopes.shape[2] - 1
        self._a, self._b, self._slopes, self._n = tableaus[:, :-1], tableaus[:, -1], slopes, n
        coupling = np.einsum("kij,kjab->kiajb", self._a, slopes[..., :n, :n])
        self._matrix = np.eye(stages * n) - coupling.reshape(count, stages * n, -1)
        self._start = np.eye(n, maps.shape[-1])
        self._moves = moves = np.empty((count, stages, slopes.shape[3], maps.shape[-1]))
        moves[:, :, n:] = np.einsum("ie,kejd->kijd", shares, maps)
        driven = (slopes[..., :n, n:] @ moves[:, :, n:]).reshape(count, stages, -1)
        known = (self._start.ravel() + self._a @ driven).reshape(count, stages * n, -1)
        moves[:, :, :n] = np.linalg.solve(self._matrix, known).reshape(count, stages, n, -1)

    def first(self) -> Array:
        rise = np.einsum("ki,kiad->kad", self._b, self._slopes @ self._moves)
        rise[:, :-1] += self._start
        return rise

    def moves(self) -> Array:
        return self._moves

    def weights(self, last: Array) -> Array:
        n, weights = self._n, self._b[..., None] * last[:, None]
        pulls = (weights[:, :, None] @ self._slopes[..., :n]).reshape(len(last), -1, 1)
        pulls = np.linalg.solve(self._matrix.swapaxes(1, 2), pulls).reshape(len(last), -1, n)
        weights[..., :n] += self._a.swapaxes(1, 2) @ pulls
        return weights

    def second(self, curvatures: Array) -> Array:
        # With an interval's stages one above another, one product sums over them too.
        shape = len(curvatures), -1, self._moves.shape[-1]
        return self._moves.reshape(shape).swapaxes(1, 2) @ (curvatures @ self._moves).reshape(shape)


def pulled_back(second: Array, moves: Array) -> Array:
    """Second derivatives in some variables, as seen from others that move them linearly."""
    return moves.swapaxes(-1, -2) @ (second @ moves)
