"""Run IPOPT (Wächter and Biegler, Mathematical Programming 106, 2006) on an NLP's functions."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array, call

from ._blocks import Places
from ._constant_cost import Projection
from ._logarithms import Logarithmic
from ._parts import Functions
from ._transcription import Arguments, Outcome

Smooth = Functions | Logarithmic | Projection

_COMMON = {
    "sb": "yes",
    # Otherwise IPOPT reads any ipopt.opt in the working folder.
    "option_file_name": "",
    "nlp_scaling_method": "none",
    # Bounds must hold exactly: beyond them the equations may be undefined.
    "bound_relax_factor": 0.0,
    # It is left to `tol`, which allows for the size of the multipliers.
    "dual_inf_tol": 1e3,
    # The NLP is scaled already and nearly banded, so MUMPS need not work either out.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    # The order must be 0 or 2 on Apple silicon (CasADi's issue 4374).
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 100,
    # Refine a linear solve only when its residual asks for it.
    "min_refinement_steps": 0,
    "diverging_iterates_tol": 1e15,
}
# A rough solve starts near its guess, which is far better than IPOPT's defaults assume.
ROUGH = {
    "compl_inf_tol": 1e-10,
    "tol": 1e-6,
    "mu_init": 1e-3,
    "max_iter": 300,
    "bound_push": 1e-3,
    "bound_frac": 1e-3,
}
# An exact one starts from a neighbouring optimum, with its multipliers.
EXACT: dict[str, Any] = {
    "tol": 1e-8,
    "mu_strategy": "adaptive",
    "mu_min": 1e-20,
    "max_iter": 300,
    "acceptable_tol": 1e-6,
    "acceptable_compl_inf_tol": 1e-8,
    "acceptable_iter": 10,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-5,
    "warm_start_bound_frac": 1e-5,
    "warm_start_slack_bound_push": 1e-5,
    "warm_start_slack_bound_frac": 1e-5,
    "warm_start_mult_bound_push": 1e-7,
}
# Round an obstacle the optimum lies in a long curved valley. There the adaptive barrier falls too
# soon, and the line search rejects good steps (the Maratos effect).
ROUND_OBSTACLES = {
    "mu_strategy": "monotone",
    "mu_init": 1e-5,
    "accept_after_max_steps": 3,
    "max_iter": 600,
}
# No step is taken: IPOPT only applies its own test of optimality to the point that it is given.
ACCEPTING = {
    **{name: 1e-14 for name in EXACT if name.endswith(("_push", "_frac"))},
    "warm_start_init_point": "yes",
    "tol": EXACT["tol"],
    "acceptable_iter": 0,
    "max_iter": 0,
    "hessian_approximation": "limited-memory",
}


class _InPython(ca.Callback):
    """A CasADi function with these patterns. `compute` gives the non-zeros of its one result."""

    def __init__(self, inputs: list[Any], output: Any, compute: Callable[..., Any]) -> None:
        ca.Callback.__init__(self)
        self.inputs, self.output, self.compute = inputs, output, compute
        self.construct("in_python", {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self.inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self.output

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        if results[0]:
            np.frombuffer(results[0])[:] = self.compute(*(np.frombuffer(a) for a in arguments if a))
        return 0


class _Compressed:
    """A matrix stored by columns, from entries that add up where their places are the same."""

    def __init__(self, height: int, width: int, places: Places) -> None:
        positions, self._targets = np.unique(places[1] * height + places[0], return_inverse=True)
        columns, rows = np.divmod(positions, height)
        starts = np.searchsorted(columns, np.arange(width + 1))
        self.pattern = ca.Sparsity(height, width, starts.tolist(), rows.tolist())

    def __call__(self, entries: Array) -> Array:
        return np.bincount(self._targets, entries)


class _Request:
    """What the callbacks are serving. They must not refer to the program, which holds them."""

    functions: Smooth
    ends_at: Callable[[Array], bool]


class Program:
    """IPOPT with these options, set up for all NLPs that have the pattern of `functions`."""

    def __init__(self, functions: Smooth, options: dict[str, Any]) -> None:
        size, height, now = functions.nlp.size, functions.height, _Request()
        self._request = now
        self._callbacks: list[_InPython] = []  # CasADi does not keep them alive
        z, p = ca.MX.sym("z", size), ca.MX.sym("p", 0)
        weights = [ca.MX.sym("of_cost"), ca.MX.sym("of_rows", height)]

        def of_z(pattern: Any, compute: Callable[..., Any], *more: Any) -> Any:
            inputs = [symbol.sparsity() for symbol in (z, *more)]
            self._callbacks.append(_InPython(inputs, pattern, compute))
            return self._callbacks[-1](z, *more)

        dense = ca.Sparsity.dense
        cost = of_z(dense(1), lambda z: now.functions.values(z)[0].sum())
        rows = of_z(dense(height), lambda z: now.functions.values(z)[1])
        gradient = of_z(dense(size), lambda z: now.functions.gradient(z))
        first = _Compressed(height, size, functions.in_jacobian())
        jacobian = of_z(first.pattern, lambda z: first(now.functions.jacobian(z)))
        watched = [z.sparsity(), *[ca.Sparsity(0, 0)] * (ca.nlpsol_n_out() - 1)]
        self._watch = _InPython(watched, dense(1), lambda z: now.ends_at(z))
        settings = {
            "grad_f": ca.Function("grad_f", [z, p], [cost, gradient]),
            "jac_g": ca.Function("jac_g", [z, p], [rows, jacobian]),
            "iteration_callback": self._watch,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "print_time": False,
            "show_eval_warnings": False,
            "inputs_check": False,
            "ipopt": {**_COMMON, **options},
        }
        if "hessian_approximation" not in options:
            sides = functions.in_hessian()
            second = _Compressed(size, size, (np.minimum(*sides), np.maximum(*sides)))

            def curvature(z: Array, of_cost: Array, of_rows: Array) -> Array:
                return second(now.functions.hessian(z, of_cost[0], of_rows))

            hessian = of_z(second.pattern, curvature, *weights)
            settings["hess_lag"] = ca.Function("hess_lag", [z, p, *weights], [hessian])
        self._solver = ca.nlpsol("nlp", "ipopt", {"x": z, "p": p, "f": cost, "g": rows}, settings)

    def solve(
        self, functions: Smooth, arguments: Arguments, ends_at: Callable[[Array], bool]
    ) -> Outcome:
        """`ends_at` sees each iterate, and may end the search there."""
        stats: dict[str, Any] = {}
        self._request.functions, self._request.ends_at = functions, ends_at
        try:
            found = call(self._solver, arguments.z, [], *arguments[1:], stats=stats)
        finally:
            vars(self._request).clear()
        z, _, _, of_bounds, of_rows, _ = (array.ravel() for array in found)
        steps = stats.get("iterations", {"obj": [], "inf_pr": [], "inf_du": []})
        residuals = np.maximum(steps["inf_pr"], steps["inf_du"]).tolist()
        status, costs = stats["return_status"], functions.values(z)[0]
        return Outcome(z, of_rows, of_bounds, status, steps["obj"], residuals, costs)
