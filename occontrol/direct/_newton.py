"""Newton's method with an active set, for a guess that is the optimum of a nearby NLP.

It takes three or four steps where IPOPT, which must first leave the bounds and then lower its
barrier again, takes fifteen. It has no safeguards, so whatever it cannot finish goes to IPOPT.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..model._calls import Array, call
from ..pontryagin._run import Failed, Run
from ._ipopt import Outcome, Program
from ._transcription import Transcription

_MOST_STEPS = 10
_made: WeakKeyDictionary[Program, "_Newton"] = WeakKeyDictionary()


class ByNewton(Transcription):
    """The same NLP, solved by Newton's method."""

    def _program(self, verbose: bool) -> Any:
        program = super()._program(verbose)
        if program not in _made:
            _made[program] = _Newton(program)
        return _made[program]


class _Newton:
    """Takes the place of a Program, and uses its derivatives."""

    def __init__(self, program: Program) -> None:
        self.gradient, self.jacobian = program.gradient, _WithMatrix(program.jacobian)
        self.hessian = _WithMatrix(program.solver.get_function("nlp_hess_l"))

    def solve(self, run: Run, most_iterations: int | None, *arguments: Array) -> Outcome:
        from scipy import sparse

        z, data, lower, upper, row_lower, row_upper, bound_prices, prices = arguments
        equality, size = row_lower == row_upper, len(z)
        objectives, residuals = [], []
        held, step, hessian = np.empty(0), np.full(1, np.inf), None
        for _ in range(min(most_iterations or _MOST_STEPS, _MOST_STEPS)):
            run.check()
            cost, gradient = (array.ravel() for array in call(self.gradient, z, data))
            rows, jacobian = self.jacobian(z, data)
            excess, slope = rows.ravel() - row_upper, gradient + jacobian.T @ prices
            if held.size:
                bound_prices = np.where(held[:size], -slope, 0.0)
            low, high = bound_prices + (z - lower) < 0, bound_prices + (z - upper) > 0
            free, active = ~(low | high), equality | (prices + excess > 0)
            before, held = held, np.concatenate([~free, active])
            move = np.where(low, lower - z, np.where(high, upper - z, 0.0))
            misses = np.concatenate([slope[free] / 10, excess[active], move])
            objectives.append(float(cost[0]))
            residuals.append(float(np.abs(misses).max()))
            if len(residuals) > 4 and residuals[-1] > 0.3 * min(residuals[:-2]):
                break
            binding = jacobian[active]
            if np.array_equal(before, held) and residuals[-1] < 1e-9 and abs(step).max() < 1e-3:
                if not _is_minimum(hessian, binding, free):
                    break
                return Outcome(z, prices, bound_prices, "Solve_Succeeded", objectives, residuals)
            (half,) = self.hessian(z, data, 1.0, prices)
            hessian = (half + sparse.triu(half, 1).T).tocsr()
            normals = binding[:, free]
            matrix = sparse.bmat([[hessian[free][:, free], normals.T], [normals, None]], "csc")
            right = [(gradient + hessian @ move)[free], excess[active] + binding @ move]
            solved = _factored(matrix).solve(-np.concatenate(right))
            step, prices = move, np.zeros(len(prices))
            step[free], prices[active] = np.split(solved, [free.sum()])
            if not np.isfinite(solved).all():
                break
            z = np.where(low, lower, np.where(high, upper, z + step))
        raise Failed("Newton's method did not reach a minimum", None)


class _WithMatrix:
    """Calls a function whose last output is a sparse matrix."""

    def __init__(self, function: Any) -> None:
        pattern = function.sparsity_out(function.n_out() - 1)
        self.function, self.shape = function, pattern.shape
        self.rows, self.starts = np.array(pattern.row()), np.array(pattern.colind())

    def __call__(self, *arguments: Any) -> list[Any]:
        from scipy import sparse

        buffer, evaluate = self.function.buffer()
        inputs = [np.array(argument, dtype=float).ravel() for argument in arguments]
        outputs = [np.empty(self.function.nnz_out(i)) for i in range(self.function.n_out())]
        for place, arrays in ((buffer.set_arg, inputs), (buffer.set_res, outputs)):
            for index, array in enumerate(arrays):
                if array.size:
                    place(index, array.data)
        evaluate()
        if buffer.ret() or not all(np.isfinite(output).all() for output in outputs):
            raise Failed("the derivatives are not finite", None)
        matrix = sparse.csc_matrix((outputs[-1], self.rows, self.starts), self.shape)
        return [*outputs[:-1], matrix.tocsr()]


def _factored(matrix: Any, **options: Any) -> Any:
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix, **options)
    except RuntimeError:
        raise Failed("the Newton matrix is singular", None) from None


def _is_minimum(hessian: Any, binding: Any, free: Array) -> bool:
    """Newton's method is as content with a saddle, so look at the curvature along the constraints.

    It is positive if the Hessian is once steps across the constraints are heavily penalised.
    """
    from scipy import sparse

    normals = binding[:, free]
    penalised = hessian[free][:, free] + 1e8 * (normals.T @ normals)
    matrix = (penalised + 1e-6 * sparse.identity(normals.shape[1])).tocsc()
    factors = _factored(
        matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    symmetric = np.array_equal(factors.perm_r, factors.perm_c)
    return symmetric and bool((factors.U.diagonal() > 0).all())
