"""Matrices that keep one pattern, which is a narrow band unless a control is held."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..model._calls import Array


class Pattern:
    """The places of a symmetric pattern's entries. Entries at one place add up.

    `when` gives each row a time; in that order the matrix is a band, unless it is `widest` wide.
    """

    def __init__(self, rows: Array, columns: Array, when: Array, widest: int) -> None:
        self.size, self.order = len(when), np.argsort(when, kind="stable")
        self.rank = np.empty(self.size, dtype=int)
        self.rank[self.order] = np.arange(self.size)
        self.rows, self.columns = self.rank[rows], self.rank[columns]
        self.below = self.rows - self.columns
        self.width = int(self.below.max())
        self.banded = self.width <= widest

    def solver(self, entries: Array) -> Callable[[Array], Array] | None:
        """The function that solves with the matrix, or None if that is singular."""
        from scipy.linalg import lapack

        if not self.banded:
            sparse = self._factored(entries)
            return sparse and (lambda right: sparse.solve(right[self.order])[self.rank])
        width, height = self.width, 3 * self.width + 1
        places = self.columns * height + (2 * width + self.below)
        band = np.bincount(places, entries, self.size * height).reshape(-1, height).T
        factors, pivots, singular = lapack.dgbtrf(band, width, width, overwrite_ab=True)

        def solve(right: Array) -> Array:
            return lapack.dgbtrs(factors, width, width, right[self.order], pivots)[0][self.rank]

        return None if singular else solve

    def is_positive(self, entries: Array) -> bool:
        """Whether the matrix is positive definite."""
        from scipy.linalg import lapack

        if self.banded:
            lower, height = self.below >= 0, self.width + 1
            places = (self.columns * height + self.below)[lower]
            band = np.bincount(places, entries[lower], self.size * height).reshape(-1, height).T
            return bool(lapack.dpbtrf(band, lower=1, overwrite_ab=True)[1] == 0)
        symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        factors = self._factored(entries, permc_spec="MMD_AT_PLUS_A", **symmetric)
        unpivoted = factors and np.array_equal(factors.perm_r, factors.perm_c)
        return bool(unpivoted and (factors.U.diagonal() > 0).all())

    def _factored(self, entries: Array, **options: Any) -> Any:
        from scipy.sparse import csc_matrix
        from scipy.sparse.linalg import splu

        there = entries != 0
        places = self.rows[there], self.columns[there]
        try:
            return splu(csc_matrix((entries[there], places), (self.size,) * 2), **options)
        except RuntimeError:
            return None
