"""A problem with memory on one grid: linear operators around functions of single points.

The unknowns z are the states at every point, then the controls' free values. With
o = outputs(arguments @ z + given), the states obey o[rates] = derivative @ (z - start), the
objective is cost_weights @ o, and the constraints are o[limits].
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from occontrol.backend._calls import Array, over
from occontrol.problem._solution import Iteration, Step
from occontrol.tracing._memory import MemorySystem
from occontrol.tracing._system import MARGIN

from ._grid import STAGES, Grid

# Newton's method has converged when its step is this share of each state's size.
_SETTLED, _NEWTON_STEPS = 1e-10, 12
# A state counts as no smaller than this share of the largest, so that rounding cannot stall it.
_SMALLEST = 1e-9
# Above this share of nonzeros LAPACK is quicker than SuperLU.
_DENSE = 0.03
# A dense window of more unknowns costs more to factorise than its two halves do.
_WIDEST_WINDOW = 600
_FAST = 1e-3  # Newton's factors are kept while each step is this share of the one before


class Equations:
    def __init__(self, system: MemorySystem, edges: Array) -> None:
        self.system, self.grid = system, Grid(edges)
        grid, n, point = self.grid, system.n, system.point
        self.weights = system.span * grid.weights
        # The last point of an interval is its edge, where a jump in time must not yet be felt.
        self.s = grid.s - np.repeat(MARGIN * grid.h, STAGES)
        self.times, self.states = system.time(self.s)[:, None], slice(grid.size * n)
        self._take_arguments()
        rows = np.arange(grid.size * point.height).reshape(grid.size, -1)
        self.rates, self.path = rows[:, :n].ravel(), rows[:, n + 1 :]
        self.terminal = rows.size + 1 + np.arange(system.nh)
        self.limits = np.append(self.path, self.terminal)
        self.equality = np.append(np.tile(system.path_equality, grid.size), system.end_equality)
        # What turns a multiplier's density into the multiplier of each output.
        self.measure = np.append(np.repeat(self.weights, point.height), np.ones(1 + system.nh))
        self.cost_weights = self.measure.copy()
        self.cost_weights[np.append(self.rates, self.limits)] = 0
        self.start = np.append(np.tile(system.x0, grid.size), np.zeros(len(self.owners)))
        self.derivative = self._derivative()

    def _take_arguments(self) -> None:
        system, grid, n = self.system, self.grid, self.system.n
        width, middles = n + system.m, np.repeat(grid.edges[:-1] + grid.h / 2, STAGES)
        shifts = {lag: grid.projection(grid, lag) for lag in {lag for _, lag in system.lagged}}
        shifts[0.0] = sparse.eye(grid.size, format="csr")
        lags = np.array([0.0] * width + [lag for _, lag in system.lagged])
        picks = [
            sparse.csr_matrix(np.eye(width)[system.sources] * (lags == lag)[:, None])
            for lag in shifts
        ]
        # From (x, u) at every point to y at every point.
        gather: Any = sum(
            sparse.kron(*pair, "csr") for pair in zip(shifts.values(), picks, strict=True)
        )
        self.gather = gather
        used = np.tile(system.point.pattern.any(axis=0), grid.size)
        self._take_controls(middles, (abs(gather).T @ used).reshape(grid.size, width)[:, n:] > 0)
        places = np.hstack([np.arange(grid.size * n).reshape(-1, n), self.places]).ravel()
        (rows,) = np.nonzero(places >= 0)
        size = grid.size * n + len(self.owners)
        spread = sparse.csr_matrix((np.ones(len(rows)), (rows, places[rows])), (len(places), size))
        given = gather @ np.hstack([np.zeros((grid.size, n)), self.fixed]).ravel()
        given = given.reshape(grid.size, -1)
        if system.lagged:
            history = over(system.history, self.times)[0]
            given[:, width:] = np.where(middles[:, None] < lags[width:], history, given[:, width:])
        last = STAGES * np.abs(grid.edges[1:, None] - system.sampled).argmin(axis=0) + STAGES - 1
        sampled = sparse.eye(size, format="csr")[(n * last[:, None] + np.arange(n)).ravel()]
        self.arguments = sparse.vstack([gather @ spread, sampled], format="csr")
        self.given = np.append(given, np.zeros(system.end.width))

    def _take_controls(self, middles: Array, felt: Array) -> None:
        """`places` has the place in z of each control at each point, or -1 if it is `fixed`."""
        system, size = self.system, self.grid.size
        self.places, self.fixed = np.full((size, system.m), -1), np.zeros((size, system.m))
        owners: list[int] = []
        for j, (hold, window) in enumerate(zip(system.holds, system.windows, strict=True)):
            acts = (middles > window[0]) & (middles < window[1])
            period = np.arange(size) if hold is None else np.searchsorted(hold, middles)
            free = acts & system.chosen[j] & np.isin(period, period[felt[:, j]])
            periods, which = np.unique(period[free], return_inverse=True)
            self.places[free, j] = size * system.n + len(owners) + which
            self.fixed[~free, j] = np.where(acts, system.rest[j], system.off[j])[~free]
            owners += [j] * len(periods)
        # The control that each free value belongs to, and the share of the horizon that it lasts.
        self.owners, self.controls = np.array(owners, dtype=int), slice(size * system.n, None)
        self.shares = self._totals(np.ones_like(self.fixed))

    def _totals(self, u: Array) -> Array:
        free = self.places >= 0
        which = self.places[free] - self.controls.start
        return np.bincount(which, (self.grid.weights[:, None] * u)[free], len(self.owners))

    def _derivative(self) -> Any:
        system, grid = self.system, self.grid
        own = ordinary = grid.derivative() / system.span
        if system.fractional:
            instant, weight, power = system.kernel
            integral = weight * system.span**power * grid.integral(power)
            inverse = linalg.inv(integral + instant * np.eye(grid.size))
            causal = np.kron(np.tri(grid.count), np.ones((STAGES, STAGES)))
            own = sparse.csr_matrix(inverse * causal)
        declared = (np.arange(system.n) < len(system.state_names)).astype(float)
        matrix = sparse.kron(own, sparse.diags(declared), "csr")
        matrix += sparse.kron(ordinary, sparse.diags(1 - declared), "csr")
        matrix.resize(matrix.shape[0], len(self.start))
        return matrix

    def unknowns(self, x: Array, u: Array) -> Array:
        """From the states and controls at the points. A held control takes its mean."""
        return np.append(
            np.broadcast_to(x, (self.grid.size, self.system.n)), self._totals(u) / self.shares
        )

    def split(self, z: Array) -> tuple[Array, Array]:
        """y at every point, and the terminal function's argument."""
        flat, width = self.arguments @ z + self.given, self.system.end.width
        return flat[:-width].reshape(self.grid.size, -1), flat[None, -width:]

    def outputs(self, z: Array) -> Array:
        y, end = self.split(z)
        terminal = over(self.system.end.values, end, self.times[-1:])[0]
        return np.append(over(self.system.point.values, y, self.times)[0], terminal)

    def slopes(self, z: Array) -> Any:
        """The Jacobian of the outputs in the arguments."""
        (y, end), point, final = self.split(z), self.system.point, self.system.end
        return _joined(
            _blocks(point.jacobian, point.height, y, self.times),
            _blocks(final.jacobian, final.height, end, self.times[-1:]),
        )

    def curvature(self, z: Array, multipliers: Array) -> Any:
        """The Hessian in z of `multipliers @ outputs`."""
        (y, end), point, final = self.split(z), self.system.point, self.system.end
        inner, last = multipliers[: -final.height], multipliers[None, -final.height :]
        blocks = _joined(
            _blocks(point.hessian, point.width, y, self.times, inner.reshape(len(y), -1)),
            _blocks(final.hessian, final.width, end, self.times[-1:], last),
        )
        return (self.arguments.T @ (blocks @ self.arguments)).tocsr()

    def forward(self, z: Array, warm: bool = False) -> Array:
        """z with the states that its controls produce, and NaN from where there are none.

        Newton's method takes as many intervals at once as it can. If `warm`, it starts from the
        states in z, and does not go back to shorter windows.
        """
        z, per_interval = z.copy(), STAGES * self.system.n
        widest = max(_WIDEST_WINDOW // per_interval, 1) if self.system.fractional else len(z)
        first, length = 0, widest if warm else 1
        while first < self.grid.count:
            last = min(first + length, self.grid.count)
            own = slice(first * per_interval, last * per_interval)
            if not warm:
                x = z[own.start - self.system.n : own.start] if first else self.system.x0
                z[own] = np.tile(x, STAGES * (last - first))
            if self._settle(z, slice(STAGES * first, STAGES * last)):
                first, length = last, min(2 * length, widest)
            elif last - first > 1 and not warm:
                length = max((last - first) // 4, 1)
            else:
                z[own.start : self.states.stop] = np.nan
                break
        return z

    def _settle(self, z: Array, points: slice) -> bool:
        """Solve for the states at these points, in place."""
        n, point, times = self.system.n, self.system.point, self.times[points]
        own, rows = (slice(points.start * size, points.stop * size) for size in (n, point.width))
        arguments, derivative = self.arguments[rows], self.derivative[own]
        inner = arguments[:, own], derivative[:, own]
        rates = self.rates[: own.stop - own.start]
        solve, previous = None, np.inf
        for _ in range(_NEWTON_STEPS):
            y = (arguments @ z + self.given[rows]).reshape(len(times), -1)
            defects = over(point.values, y, times)[0][:, :n].ravel() - derivative @ (z - self.start)
            if not np.isfinite(defects).all():
                return False
            if solve is None:
                slopes = _joined(_blocks(point.jacobian, point.height, y, times))[rates]
                slopes.data[~np.isfinite(slopes.data)] = 0  # as of a root at zero
                solve = factorised(inner[1] - slopes @ inner[0])
            step = solve(defects)
            z[own] += step
            sizes = np.abs(z[: own.stop]).reshape(-1, n).max(axis=0)
            sizes += _SMALLEST * sizes[: len(self.system.state_names)].max() + np.finfo(float).tiny
            change = (np.abs(step).reshape(-1, n) / sizes).max()
            if change < _SETTLED:
                return True
            solve, previous = solve if change < _FAST * min(previous, 1) else None, change
        return False


def factorised(matrix: Any, causal: bool = True) -> Callable[..., Array]:
    """A function of (right side, transposed). Its result is NaN if the matrix is singular."""
    if matrix.nnz > _DENSE * matrix.shape[0] ** 2:
        lu, pivots, _ = linalg.lapack.dgetrf(matrix.toarray(order="F"), overwrite_a=True)
        return lambda b, transposed=False: linalg.lapack.dgetrs(lu, pivots, b, trans=transposed)[0]
    try:
        factors = splu(matrix.tocsc(), "NATURAL" if causal else "COLAMD")
    except RuntimeError:
        return lambda b, transposed=False: np.full(b.shape, np.nan)
    return lambda b, transposed=False: factors.solve(b, "T" if transposed else "N")


class _Blocks(NamedTuple):
    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int]


def _blocks(derivative: tuple[Any, Array], height: int, y: Array, *more: Array) -> _Blocks:
    """A derivative at each point, along a diagonal."""
    (function, (rows, columns)), (count, width) = derivative, y.shape
    places = np.arange(count)[:, None]
    indices = (height * places + rows).ravel(), (width * places + columns).ravel()
    return _Blocks(over(function, y, *more)[0].ravel(), *indices, (count * height, y.size))


def _joined(*parts: _Blocks) -> Any:
    corners = np.cumsum([(0, 0), *(part.shape for part in parts)], axis=0)
    rows = np.concatenate([part.rows + corners[i, 0] for i, part in enumerate(parts)])
    columns = np.concatenate([part.columns + corners[i, 1] for i, part in enumerate(parts)])
    values = np.concatenate([part.values for part in parts])
    return sparse.csr_matrix((values, (rows, columns)), tuple(corners[-1]))


@dataclass(frozen=True, eq=False)
class Iterate:
    """`densities` has an entry for each output: a costate, 1 for a cost, or a multiplier."""

    equations: Equations
    z: Array
    densities: Array
    history: list[Iteration] = field(default_factory=list)
    route: list[Step] = field(default_factory=list)

    @classmethod
    def without_multipliers(cls, equations: Equations, z: Array) -> "Iterate":
        return cls(equations, z, (equations.cost_weights > 0).astype(float))

    @cached_property
    def outputs(self) -> Array:
        return self.equations.outputs(self.z)

    @cached_property
    def y(self) -> Array:
        return self.equations.split(self.z)[0]

    @property
    def objective(self) -> float:
        return float(self.equations.cost_weights @ self.outputs)

    @property
    def x(self) -> Array:
        return self.y[:, : self.equations.system.n]

    @property
    def u(self) -> Array:
        system = self.equations.system
        return self.y[:, system.n : system.n + system.m]

    @property
    def derivatives(self) -> Array:
        """The left side of the state equations, at each point."""
        equations = self.equations
        return (equations.derivative @ (self.z - equations.start)).reshape(self.x.shape)

    def at_points(self, values: Array) -> Array:
        """The part of a vector over the outputs that belongs to the points, a row for each."""
        return values[: -self.equations.system.end.height].reshape(self.equations.grid.size, -1)

    def moved_to(self, equations: Equations) -> "Iterate":
        """Projected on another grid."""
        system, move = equations.system, equations.grid.projection(self.equations.grid)
        z = equations.unknowns(move @ self.x, np.clip(move @ self.u, system.lower, system.upper))
        densities = np.append(
            move @ self.at_points(self.densities), self.densities[-system.end.height :]
        )
        return Iterate(equations, z, densities, self.history, self.route)
