"""Jacobians at many points, kept sparse so that their cost follows the size of the model."""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array, chain, dense_function
from occontrol.tracing._system import System

# Up to this many states, dense inverses cost less than a sparse factorisation.
_FEW_STATES = 48


@dataclass(frozen=True, eq=False)
class Jacobians:
    """Matrices of one pattern. The last axis of `values` has their non-zero entries."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int]

    @property
    def places(self) -> tuple[Array, Array]:
        return self.rows, self.columns

    def weighted(self, weights: Array) -> Array:
        """Each matrix's rows, summed with weights."""
        entries = self.values * weights[..., self.rows]
        points, width = entries.shape[:-1], self.shape[1]
        count = int(np.prod(points))
        places = (width * np.arange(count)[:, None] + self.columns).ravel()
        return np.bincount(places, entries.ravel(), count * width).reshape(*points, width) * 1.0

    def magnitudes(self) -> "Jacobians":
        return replace(self, values=np.abs(self.values))

    def square(self, size: int) -> "Jacobians":
        """The first rows and columns."""
        kept = (self.rows < size) & (self.columns < size)
        return Jacobians(self.rows[kept], self.columns[kept], self.values[..., kept], (size, size))

    def dense(self) -> Array:
        matrices = np.zeros((*self.values.shape[:-1], *self.shape))
        matrices[..., self.rows, self.columns] = self.values
        return matrices


def sparse_jacobians(system: System, which: str, x: Array, u: Array, s: Any) -> Jacobians:
    """The Jacobian in (x, u) of "rhs" (f, then L), "path" or "end" (Φ, then h)."""

    def build() -> Any:
        symbols = system.symbols()
        jacobian = ca.jacobian(_stacked(system, which, *symbols), ca.vertcat(*symbols[:2]))
        return _entries([*symbols], jacobian)

    function, rows, columns, shape = system.cached(("jacobian", which), build)
    return Jacobians(rows, columns, system.evaluate(function, x, u, s)[0], shape)


def sparse_hessians(
    system: System, which: str, x: Array, u: Array, s: Any, weights: Array
) -> Jacobians:
    """The Hessian in (x, u) of a weighted sum of the rows that `sparse_jacobians` takes."""

    def build() -> Any:
        symbols = system.symbols()
        rows = _stacked(system, which, *symbols)
        weight = ca.SX.sym("weight", rows.numel())
        hessian, _ = ca.hessian(ca.dot(weight, rows), ca.vertcat(*symbols[:2]))
        return _entries([*symbols, weight], hessian)

    function, rows, columns, shape = system.cached(("hessian", which), build)
    return Jacobians(rows, columns, system.evaluate(function, x, u, s, weights)[0], shape)


def _entries(inputs: list[Any], matrix: Any) -> tuple[Any, Array, Array, tuple[int, int]]:
    rows, columns = (np.array(a, dtype=int) for a in matrix.sparsity().get_triplet())
    entries = ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))
    return dense_function("entries", inputs, [entries]), rows, columns, matrix.shape


def _stacked(system: System, which: str, x: Any, u: Any, s: Any, p: Any) -> Any:
    if which == "path":
        return system.path(x, u, s, p)
    return ca.vertcat(*(system.rhs(x, u, s, p) if which == "rhs" else system.end(x, u, p)))


def carried_along(system: System, steps: Jacobians, flowing: Array, defects: Array) -> Array:
    """Errors at the nodes, if each interval carries them on by exp(hJ) and adds its defect.

    `steps` has each hJ. The exponential is taken to third order, and to first across a map.
    """

    def build() -> Any:
        entries, flows = ca.SX.sym("entries", len(steps.rows)), ca.SX.sym("flows")
        error, defect = ca.SX.sym("error", system.n), ca.SX.sym("defect", system.n)
        pattern = ca.Sparsity.triplet(*steps.shape, steps.rows.tolist(), steps.columns.tolist())
        step = ca.SX(pattern, entries)
        carried = error + step @ (error + flows / 2 * (step @ (error + step @ error / 3)))
        return dense_function("carried", [error, entries, flows, defect], [carried + defect])

    function = system.cached("carried", build)
    return chain(function, np.zeros(system.n), steps.values, flowing, defects)[0]


class SlowModes:
    """(I - hJ/4)⁻¹ keeps an interval's slow modes and removes those that decay within it."""

    def __init__(self, steps: Jacobians) -> None:
        count, n = len(steps.values), steps.shape[0]
        self._inverses: Array | None = None
        if n <= _FEW_STATES:
            self._inverses = np.linalg.inv(np.eye(n) - steps.dense() / 4)
            return
        from scipy.sparse import csc_matrix, identity
        from scipy.sparse.linalg import splu

        first = n * np.arange(count)[:, None]
        places = (first + steps.rows).ravel(), (first + steps.columns).ravel()
        blocks = csc_matrix((steps.values.ravel(), places), shape=(n * count, n * count))
        self._factors = splu(identity(n * count, format="csc") - blocks / 4)

    def of(self, vectors: Array, adjoint: bool, times: int = 1) -> Array:
        """The slow part of (intervals, k, n) changes in the states, or in the costates."""
        for _ in range(times):
            if self._inverses is not None:
                vectors = vectors @ (self._inverses if adjoint else self._inverses.swapaxes(1, 2))
            else:
                count, width, n = vectors.shape
                columns = vectors.swapaxes(1, 2).reshape(-1, width)
                columns = self._factors.solve(columns, "T" if adjoint else "N")
                vectors = columns.reshape(count, n, width).swapaxes(1, 2)
        return vectors
