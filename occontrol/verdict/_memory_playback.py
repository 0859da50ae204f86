"""Replay delayed or fractional equations on plain floats, by another rule than the solvers use.

It is the implicit product trapezoidal rule on the integral equation (Diethelm, Ford and Freed,
2002, Nonlinear Dynamics 29), run with two step sizes and extrapolated. Delayed states come from
cubic interpolation of the replay's own past.
"""

from bisect import bisect_right
from math import nan

import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._plain import Point
from occontrol.problem._solution import Solution, hermite

from ._chosen import SAME_TIME, ChosenModel, Mark
from ._kernels import read_kernel, trapezoid_weights
from ._playback import Playback, Played, attempt
from ._rows import inner_times

# A control that moves by this share of its size between two rows is followed after each lag too.
_STEEP = 0.02
# An implicit step has converged at this share of each state's size, and may take this many tries.
_SETTLED, _TRIES = 1e-6, 30
# Steps that grow slowly from the start, since the rule would not damp a fast transient there.
_FIRST_STEPS = np.geomspace(1e-8, 1e-2, 40)
_PROBE = 1e-7  # of a finite difference, relative


class _Past:
    """States and controls at earlier times, of which the first `known` rows are filled."""

    def __init__(self, model: ChosenModel, t: Array, x: Array, rates: Array, u: Array) -> None:
        self.model, self.t, self.known = model, t.tolist(), len(t)
        self.x, self.rates, self.u = x.tolist(), rates.tolist(), u.tolist()

    def __call__(self, time: float) -> Point:
        if time < self.model.start_time:
            return self.model.before_start(time)
        k = min(bisect_right(self.t, time), self.known - 1)
        h = self.t[k] - self.t[k - 1]
        r = (time - self.t[k - 1]) / h
        ends = zip(self.x[k - 1], self.x[k], self.rates[k - 1], self.rates[k], strict=True)
        x = [hermite(r, a, b, h * p, h * q) for a, b, p, q in ends]
        u = [p + r * (q - p) for p, q in zip(self.u[k - 1], self.u[k], strict=True)]
        return self.model.earlier_point(time, x, u)


def lags_in(model: ChosenModel, solution: Solution) -> Array:
    """The lags that the methods ask for. The model's past is the solution's from then on."""
    asked: list[float] = []

    def stated(time: float) -> Point:
        asked.append(time)
        if time < model.start_time:
            return model.before_start(time)
        values = solution.at(time)
        u = [values.get(name, control.off) for name, control in model.controls.items()]
        return model.earlier_point(time, [values[name] for name in model.states], u)

    model.past = stated
    x, u = [x[0] for x in solution.states.values()], [c.off for c in model.controls.values()]
    start = model.point(model.start_time, x, u)
    for method in (model.rates, model.running_cost, model.path_constraints, model.functionals):
        attempt(method, start, otherwise=None)
    return model.start_time - np.unique(asked)


class MemoryPlayback(Playback):
    def __init__(self, model: ChosenModel, solution: Solution, marks: list[Mark]) -> None:
        self.lags = lags_in(model, solution)
        super().__init__(model, solution, marks)
        self.pointwise = not self.lags.size
        self.kernel = read_kernel(model)
        self.fractional = not self.kernel.ordinary
        self._passes: dict[tuple[int, int], tuple[Array, Array]] = {}
        steep = np.abs(np.diff(self.u, axis=0)) > _STEEP * np.abs(self.u).max(axis=0, initial=0)
        (k,) = np.nonzero(steep.any(axis=1) | ~self.lasting)
        start = self.t[0] + np.ptp(self.t) * np.append(_FIRST_STEPS, [-SAME_TIME, SAME_TIME])
        abrupt = np.concatenate([start, self.t[k], self.t[k + 1]])
        carried = np.add.outer(abrupt, np.append(0, self.lags)).ravel()
        self.nodes = np.union1d(self.t, carried[(carried > self.t[0]) & (carried < self.t[-1])])

    def play(self, pieces: int, rtol: float, stops: bool) -> Played:
        """With `stops` the steps are shorter. A fractional equation cannot be restarted."""
        pieces, parts, n = 1 if self.fractional else pieces, 1 + stops, len(self.sizes)
        coarse, fine = (self._pass(count, pieces) for count in (parts, 2 * parts))
        y, defects = ((4 * b - a) / 3 for a, b in zip(coarse, fine, strict=True))
        if not np.isfinite(y).all():
            y = np.zeros_like(y)
            y[0, :n] = self.x[0]
            y[1:], defects = self._as_stated(0, len(y) - 1, y[0]), np.zeros_like(defects)
            return Played(y[:, :n], y[:, n:], defects, 1.0, self._functionals(y, defects, {}))
        before = y.copy()  # `initial` means the value before any jump at the start
        before[0, :n] = self.model.initial_states()
        return Played(y[:, :n], y[:, n:], defects, 0.0, self._functionals(before, defects, {}))

    def _pass(self, parts: int, pieces: int) -> tuple[Array, Array]:
        """The states and totals in each row, and the defects, with so many steps between nodes."""
        if (parts, pieces) not in self._passes:
            places = np.arange((len(self.nodes) - 1) * parts + 1) / parts
            t = np.unique(np.interp(places, np.arange(len(self.nodes)), self.nodes))
            rows, own = np.searchsorted(t, self.t), np.flatnonzero(self.stated)
            restarts = own[np.linspace(0, len(own) - 1, pieces + 1).astype(int)[1:-1]]
            y = _March(self, t).run(
                dict(zip(rows[restarts].tolist(), self.x[restarts], strict=True))
            )[rows]
            defects = np.zeros_like(self.x)
            defects[restarts] = y[restarts, : len(self.sizes)] - self.x[restarts]
            self._passes[parts, pieces] = y, defects
        return self._passes[parts, pieces]


class _March:
    def __init__(self, playback: MemoryPlayback, t: Array) -> None:
        self.playback, self.model, self.t, self.sizes = playback, playback.model, t, playback.sizes
        self.inner, self.x0 = inner_times(t).tolist(), np.array(self.model.initial_states())
        columns = [np.interp(t, playback.t, u) for u in playback.u.T]
        u, self.rates = (
            np.column_stack([np.empty((len(t), 0)), *columns]),
            np.zeros((len(t), len(self.x0))),
        )
        self.past = _Past(self.model, t, self.rates + self.x0, self.rates, u)
        self.jacobian = np.zeros((len(self.x0), len(self.x0)))

    def run(self, restarts: dict[int, Array]) -> Array:
        """The states on arrival and the totals at each time, or NaN from where a step fails."""
        t, playback, (instant, weight, power) = self.t, self.playback, self.playback.kernel
        x, integrands = (
            np.full_like(self.rates, nan),
            np.zeros((len(t), 1 + len(playback.integrals))),
        )
        self.model.past, current, total = self.past, self.x0, self.x0
        for k in range(len(t)):
            self.past.known, h = max(k + 1, 2), t[k] - t[max(k - 1, 0)]
            if power < 1 and k:
                weights = weight * trapezoid_weights(t[: k + 1], power)
                known, own = self.x0 + weights[:-1] @ self.rates[:k], instant + weights[-1]
            else:
                known, own = total + weight * h / 2 * self.rates[k - 1], instant + weight * h / 2
            trend = (
                (self.rates[k - 1] - self.rates[k - 2]) * min(h / (t[k - 1] - t[k - 2]), 1)
                if k > 1
                else 0
            )
            x[k] = current = self._step(k, known, own, known + own * (self.rates[k - 1] + trend))
            if not np.isfinite(current).all():
                break
            if k in restarts:
                current = restarts[k]
                self.rates[k] = self._rates(k, current)
            total = current - instant * self.rates[k]
            integrands[k] = playback.integrands(self._point(k, current))
        areas = np.diff(t)[:, None] * (integrands[1:] + integrands[:-1]) / 2
        return np.hstack([x, np.vstack([0 * areas[:1], areas.cumsum(axis=0)])])

    def _point(self, k: int, x: Array) -> Point:
        return self.model.point(self.inner[k], x.tolist(), self.past.u[k])

    def _rates(self, k: int, x: Array) -> Array:
        self.past.x[k] = x.tolist()  # a lag shorter than the step reads it
        self.past.rates[k] = self.rates[k - 1].tolist()
        self.past.rates[k] = attempt(self.model.rates, self._point(k, x), otherwise=[nan] * len(x))
        return np.array(self.past.rates[k])

    def _step(self, k: int, known: Array, own: float, x: Array) -> Array:
        """Solve x = known + own f(x) by Newton's method, renewing its Jacobian only when slow."""
        previous = np.inf
        for _ in range(_TRIES):
            rates = self._rates(k, x)
            miss = known + own * rates - x
            size = np.abs(miss / self.sizes).max()
            if size > 0.05 * previous:
                probes = x + _PROBE * np.diag(self.sizes)
                moved = np.array([self._rates(k, probe) for probe in probes])
                self.jacobian = np.nan_to_num((moved - rates).T / (_PROBE * self.sizes))
            if not np.isfinite(size):
                break
            step = np.linalg.solve(np.eye(len(x)) - own * self.jacobian, miss)
            x, previous = x + step, size
            if np.abs(step / (np.abs(x) + 1e-3 * self.sizes)).max() < _SETTLED:
                self.rates[k] = rates + self.jacobian @ step
                self.past.x[k], self.past.rates[k] = x.tolist(), self.rates[k].tolist()
                return x
        return x * nan
