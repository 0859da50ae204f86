"""The direct method for delays and fractional derivatives: the Galerkin equations as an NLP."""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from occontrol.backend._calls import Array, call
from occontrol.discretisation.memory._equations import Iterate
from occontrol.discretisation.memory._sizes import Sizes
from occontrol.methods._memory import Start, Unsolved, check, recorded
from occontrol.methods._run import Cause, Run
from occontrol.problem._solution import Iteration
from occontrol.tracing._memory import Smooth

_COMMON = {
    "sb": "yes",
    # Otherwise IPOPT reads any ipopt.opt in the working folder.
    "option_file_name": "",
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,  # beyond its bounds a control may leave the equations undefined
    "diverging_iterates_tol": 1e15,
    "max_iter": 300,
    "min_refinement_steps": 0,
    # The NLP is scaled already. Minimum fill suits the dense rows of a fractional derivative.
    "mumps_scaling": 0,
    # The order must be 0 or 2 on Apple silicon (CasADi's issue 4374).
    "mumps_pivot_order": 2,
    "mumps_mem_percent": 100,
    "mumps_permuting_scaling": 0,
}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
_OPTIONS: dict[Start, dict[str, Any]] = {
    Start.COLD: {"tol": 1e-6, "mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3},
    Start.WARM: {
        "tol": 1e-9,
        # The barrier weighs a short interval like a long one, so it must end far below `tol`.
        "compl_inf_tol": 1e-12,
        "mu_strategy": "adaptive",
        "mu_min": 1e-20,
        "max_iter": 150,
        "acceptable_tol": 1e-7,
        "acceptable_compl_inf_tol": 1e-9,
        "acceptable_iter": 5,
        "warm_start_init_point": "yes",
        **{f"warm_start_{name}": 1e-6 for name in _PUSHES},
    },
}
# Across a sharply rounded corner the exact Hessian misleads, where secants do not.
_CAUTIOUS = {
    "hessian_approximation": "limited-memory",
    "mu_strategy": "monotone",
    "mu_init": 1e-5,
    "tol": 1e-6,
    "compl_inf_tol": 1e-9,
}
# A constraint that no control can yet reach may hold with no slack, and IPOPT needs an interior.
_ROOM = 1e-10
_CAUSES = {"Infeasible_Problem_Detected": Cause.INFEASIBLE, "Diverging_Iterates": Cause.UNBOUNDED}
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")


class _Watch(ca.Callback):
    """Called by IPOPT after each iteration; a non-zero answer stops it."""

    def __init__(self, run: Run) -> None:
        ca.Callback.__init__(self)
        self.run = run
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[float]:
        return [float(self.run.should_stop())]


class _Program:
    """The NLP in z / `scales`. Its rows are `picked @ outputs - linear @ (z - start)`."""

    def __init__(self, start: Iterate, sizes: Sizes) -> None:
        self.equations = equations = start.equations
        system, self.scales = equations.system, sizes.of_unknowns(start)
        # Each point's share of the objective is then about 1.
        self.cost_scale = sizes.objective / equations.grid.size
        own = np.abs(equations.derivative.diagonal()) + 1 / system.span
        self.rows = np.append(equations.rates, equations.limits)
        self.row_scales = np.append(own * self.scales[equations.states], sizes.of_limits(start))
        shrink = sparse.diags(1 / self.row_scales)
        self.picked = shrink @ sparse.eye(len(equations.measure), format="csr")[self.rows]
        none = sparse.csr_matrix((len(equations.limits), len(self.scales)))
        self.linear = (
            shrink @ sparse.vstack([equations.derivative, none]) @ sparse.diags(self.scales)
        )

    def solver(self, options: dict[str, Any], watch: _Watch) -> Any:
        equations = self.equations
        z, none = ca.MX.sym("z", len(self.scales)), ca.MX.sym("p", 0)
        arguments = _constant(equations.arguments @ sparse.diags(self.scales))
        picked, linear = _constant(self.picked), _constant(self.linear)
        weights = ca.DM(equations.cost_weights / self.cost_scale)
        parts = self._parts(arguments @ z + equations.given)
        outputs = ca.vertcat(*(ca.vec(f.values.map(y.size2())(y, t)) for f, y, t in parts))
        cost = ca.dot(weights, outputs)
        rows = picked @ outputs - linear @ (z - equations.start / self.scales)
        slopes = ca.diagcat(*(_blocks(f.jacobian, f.height, y, t) for f, y, t in parts))
        gradient = ca.densify(arguments.T @ (slopes.T @ weights))
        of_cost, of_rows = ca.MX.sym("of_cost"), ca.MX.sym("of_rows", len(self.rows))
        multipliers = _by_part(
            of_cost * weights + picked.T @ of_rows, [f.height for f, *_ in parts]
        )
        curvature = ca.diagcat(
            *(
                _blocks(f.hessian, f.width, y, t, w)
                for (f, y, t), w in zip(parts, multipliers, strict=True)
            )
        )
        hessian = ca.triu(arguments.T @ (curvature @ arguments))
        settings = {
            "grad_f": ca.Function("grad_f", [z, none], [cost, gradient]),
            "jac_g": ca.Function("jac_g", [z, none], [rows, picked @ slopes @ arguments - linear]),
            "hess_lag": ca.Function("hess_lag", [z, none, of_cost, of_rows], [hessian]),
            "iteration_callback": watch,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "print_time": False,
            "show_eval_warnings": False,
            "inputs_check": False,
            "ipopt": options,
        }
        return ca.nlpsol("nlp", "ipopt", {"x": z, "f": cost, "g": rows}, settings)

    def _parts(self, arguments: Any) -> list[tuple[Smooth, Any, Array]]:
        """The function of the points and the terminal one, each with its arguments and times."""
        system, times = self.equations.system, self.equations.times.T
        inner, last = _by_part(arguments, [system.point.width, system.end.width])
        return [(system.point, inner, times), (system.end, last, times[:, -1:])]


def optimise(start: Iterate, sizes: Sizes, kind: Start, run: Run) -> Iterate:
    try:
        return _solved(start, sizes, _OPTIONS[kind], run)
    except Unsolved as failure:
        if failure.cause is not Cause.STALLED or not start.equations.system.corners.nnz_out(0):
            raise
        return _solved(start, sizes, _OPTIONS[kind] | _CAUTIOUS, run)


def _solved(start: Iterate, sizes: Sizes, settings: dict[str, Any], run: Run) -> Iterate:
    equations, system = start.equations, start.equations.system
    program, watch = _Program(start, sizes), _Watch(run)
    options = _COMMON | settings | {"print_level": 5 if run.verbose else 0}
    lower, upper = (
        np.append(np.full(equations.states.stop, endless), bounds[equations.owners])
        / program.scales
        for endless, bounds in ((-np.inf, system.lower), (np.inf, system.upper))
    )
    equality = np.append(np.ones(len(equations.rates), dtype=bool), equations.equality)
    to_rows = equations.measure[program.rows] * program.row_scales / program.cost_scale
    stats: dict[str, Any] = {}
    z, _, _, _, of_rows, _ = call(
        program.solver(options, watch),
        *(start.z / program.scales, np.empty(0), lower, upper),
        *(np.where(equality, 0, -np.inf), np.where(equality, 0, _ROOM)),
        _bound_multipliers(start, program),
        start.densities[program.rows] * to_rows,
        stats=stats,
    )
    densities = start.densities.copy()
    densities[program.rows] = of_rows.ravel() / to_rows
    log = stats.get("iterations", {"obj": [], "inf_pr": [], "inf_du": []})
    steps = [
        Iteration(cost * program.cost_scale, max(primal, dual), equations.grid.count)
        for cost, primal, dual in zip(log["obj"], log["inf_pr"], log["inf_du"], strict=True)
    ]
    found = recorded(
        Iterate(equations, z.ravel() * program.scales, densities), start, "IPOPT", steps
    )
    check(run, found)
    if (status := stats["return_status"]) not in _SOLVED:
        raise Unsolved(f"IPOPT ended with {status}", found, _CAUSES.get(status, Cause.STALLED))
    return found


def _bound_multipliers(start: Iterate, program: _Program) -> Array:
    """Those that make the start stationary in its controls."""
    equations = start.equations
    gradient = equations.arguments.T @ (
        equations.slopes(start.z).T @ (equations.measure * start.densities)
    )
    gradient[equations.states] = 0
    return -np.nan_to_num(gradient) * program.scales / program.cost_scale


def _by_part(vector: Any, heights: list[int]) -> list[Any]:
    """A column for each point, and the terminal column."""
    return [ca.reshape(vector[: -heights[1]], heights[0], -1), vector[-heights[1] :]]


def _constant(matrix: Any) -> Any:
    matrix = matrix.tocsc()
    matrix.sum_duplicates()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.MX(ca.DM(pattern, matrix.data))


def _blocks(derivative: tuple[Any, Array], height: int, y: Any, *more: Any) -> Any:
    """A derivative at each point, along a diagonal."""
    function, (rows, columns) = derivative
    block = ca.Sparsity.triplet(height, y.size1(), rows.tolist(), columns.tolist())
    pattern = ca.kron(ca.Sparsity.diag(y.size2()), block)
    return ca.sparsity_cast(ca.vec(function.map(y.size2())(y, *more)), pattern)
