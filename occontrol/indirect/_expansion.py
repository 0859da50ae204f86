"""First and second derivatives of each interval, from those of the Hamiltonian at its stages.

The adjoint equation is integrated at the forward pass's own stage states. That makes it the
exact adjoint of the forward scheme, so every step of the sweep can be tested for descent.
"""

import numpy as np

from ..model._calls import Array
from ..model._schemes import Scheme
from ..model._system import MARGIN
from ..model._table import ends
from ..pontryagin._hamiltonian import curvature, slopes
from ._passes import Layout, Rollout


class Expansion:
    """Derivatives with respect to each interval's (ξ, w), about one rollout."""

    def __init__(self, layout: Layout, scheme: Scheme, rollout: Rollout) -> None:
        self.layout, self.scheme, self.system = layout, scheme, layout.system
        system, n, h = self.system, self.system.n, layout.h[:, None, None]
        c, maps = scheme.c[:, None], layout.maps
        u = layout.controls(rollout.w)

        def times(fractions: Array) -> Array:
            return layout.s[:-1, None] + h[:, 0] * np.clip(fractions, MARGIN, 1 - MARGIN)

        self._stages = rollout.stages, (1 - c) * u[:, :1] + c * u[:, 1:], times(scheme.c)
        self._ends = ends(rollout.xi[:, :n]), u, times(np.array([0.0, 1.0]))
        self._final = rollout.xi[-1, :n], u[-1, 1], 1.0
        self._slopes = slopes(system, "rhs", *self._stages)
        # How each stage's (x, u) moves with the interval's (ξ, w).
        start = np.eye(n, maps.shape[-1])
        self._moves = np.empty((layout.count, len(c), n + system.m, maps.shape[-1]))
        self._moves[:, :, n:] = (1 - c[..., None]) * maps[:, :1] + c[..., None] * maps[:, 1:]
        rates = self._implicit_rates(start) if scheme.implicit else self._explicit_rates(start)
        rise = h * np.tensordot(scheme.b, rates, (0, 1))
        self.cost_gradient = rise[:, n]
        self.jacobian = np.concatenate([start + rise[:, :n], maps[:, 1, layout.held]], axis=1)
        both = np.stack([np.broadcast_to(start, rise[:, :n].shape), self.jacobian[:, :n]], axis=1)
        self._end_moves = np.concatenate([both, maps], axis=2)
        self._path_slopes = slopes(system, "path", *self._ends) if system.ng else None
        self.path_rows = np.zeros((layout.count, 2, 0, maps.shape[-1]))
        if self._path_slopes is not None:
            self.path_rows = self._path_slopes @ self._end_moves
        self._final_slopes = slopes(system, "end", *self._final)
        final_rows = self._final_slopes @ self._end_moves[-1, 1]
        self.cost_gradient[-1] += final_rows[0]
        self.end_rows = final_rows[1:]

    def _explicit_rates(self, start: Array) -> Array:
        n, h, a = self.system.n, self.layout.h[:, None, None], self.scheme.a
        rates = np.empty((*self._slopes.shape[:3], start.shape[1]))
        for i in range(len(a)):
            self._moves[:, i, :n] = start + a[i, i - 1] * h * rates[:, i - 1, :n] if i else start
            rates[:, i] = self._slopes[:, i] @ self._moves[:, i]
        return rates

    def _implicit_rates(self, start: Array) -> Array:
        n, count, stages = self.system.n, self.layout.count, len(self.scheme.b)
        weights = self.layout.h[:, None, None] * self.scheme.a
        coupling = np.einsum("kij,kjab->kiajb", weights, self._slopes[:, :, :n, :n])
        self._implicit = np.eye(stages * n) - coupling.reshape(count, stages * n, -1)
        driven = self._slopes[:, :, :n, n:] @ self._moves[:, :, n:]
        known = start + np.einsum("kij,kjad->kiad", weights, driven)
        moves = np.linalg.solve(self._implicit, known.reshape(count, stages * n, -1))
        self._moves[:, :, :n] = moves.reshape(count, stages, n, -1)
        return self._slopes @ self._moves

    def arriving_costates(self, later: Array, path_prices: Array, end_prices: Array) -> Array:
        """The gradient at each interval's end state, with what is imposed there included."""
        n = self.system.n
        costates = later[:, :n].copy()
        costates[-1] += (np.append(1, end_prices) @ self._final_slopes)[:n]
        if self._path_slopes is not None:
            costates += np.einsum("kg,kgn->kn", path_prices[:, 1], self._path_slopes[:, 1, :, :n])
        return costates

    def hessian(self, arriving: Array, path_prices: Array, end_prices: Array) -> Array:
        """The second derivative of each interval's Lagrangian."""
        system = self.system
        second = curvature(system, "rhs", *self._stages, self._stage_weights(arriving))
        total = _pulled_back(second, self._moves)
        if system.ng:
            second = curvature(system, "path", *self._ends, path_prices)
            total += _pulled_back(second, self._end_moves) if second.any() else 0
        second = curvature(system, "end", *self._final, np.append(1, end_prices))
        total[-1] += self._end_moves[-1, 1].T @ second @ self._end_moves[-1, 1]
        return total

    def _stage_weights(self, arriving: Array) -> Array:
        """The costate at each stage times its quadrature weight, then the running cost's."""
        n, h, a, b = self.system.n, self.layout.h[:, None], self.scheme.a, self.scheme.b
        own = (h * b)[..., None] * np.column_stack([arriving, np.ones(len(h))])[:, None]
        if self.scheme.implicit:
            pulls = np.einsum("kia,kiab->kib", own, self._slopes[..., :n]).reshape(len(h), -1, 1)
            pulls = np.linalg.solve(self._implicit.swapaxes(1, 2), pulls).reshape(len(h), -1, n)
            own[..., :n] += h[..., None] * np.einsum("ji,kjb->kib", a, pulls)
            return own
        for i in range(len(b) - 1, 0, -1):
            pull = np.einsum("ka,kab->kb", own[:, i], self._slopes[:, i, :, :n])
            own[:, i - 1, :n] += a[i, i - 1] * h * pull
        return own


def _pulled_back(second: Array, moves: Array) -> Array:
    flat = (len(moves), -1, moves.shape[-1])
    return moves.reshape(flat).swapaxes(1, 2) @ (second @ moves).reshape(flat)
