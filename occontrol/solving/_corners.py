"""Solve problems whose equations have corners: those of abs, max and min."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from occontrol.discretisation._trajectory import ENDS
from occontrol.methods._run import Failed
from occontrol.methods._search import Search
from occontrol.methods._solver import Solver
from occontrol.optimality._arcs import Structure
from occontrol.optimality._hamiltonian import terms
from occontrol.optimality._residuals import Residuals
from occontrol.optimality._survey import Survey
from occontrol.tracing._system import System

from ._candidates import find_candidates, optimise, record_search
from ._converge import converge, refined, timed
from ._guess import Guess
from ._replay import priced_objective
from ._result import Optimum

# A corner's first and least width, as shares of its argument's size, and the first and least
# factor by which a step narrows it.
_FIRST_WIDTH, _LEAST_WIDTH, _NARROWING, _LEAST_NARROWING = 0.02, 1e-12, 10.0, 1.2
# As multiples of `tol`: the largest effect of rounding that is corrected to first order, and the
# miss of a replay that only instability explains.
_FIRST_ORDER, _UNSTABLE_MISS = 30, 100


def optimise_with_corners(
    system: System, survey: Survey, make: Callable[[System], Solver], guess: Guess
) -> Optimum:
    """Solve with rounded corners, narrowing them until the exact equations give the same cost."""
    rounded = system.with_rounded_corners() if system.has_corners else system
    if not rounded.corner_count:
        return optimise(make(system), guess)
    (arguments,) = rounded.evaluate(rounded.equations.corner_arguments, *survey.samples)
    if not ((arguments > 0).any(axis=0) & (arguments < 0).any(axis=0)).any():
        # No simulation turned a corner, as with max(I, 0); perhaps the optimum does not either.
        with suppress(Failed):
            return optimise(make(system), guess)
    sizes = np.nanmax(np.abs(arguments), axis=0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    width, solver = _FIRST_WIDTH, make(rounded)
    rounded.round_corners(width, sizes)
    search = Search(solver)
    candidates = find_candidates(search, guess)
    found = min((candidate.found for candidate in candidates), key=lambda one: one.objective)
    found, narrowing, tol = refined(solver, found), _NARROWING, solver.run.tol
    if Structure(found).junctions:
        # Pulses travel most easily now: a sharp corner makes the objective ripple with the mesh.
        found = timed(solver, refined(solver, found))
    objective, left = _unrounded(system, found), np.inf
    while (
        left > 0.5 * tol
        or abs(objective - found.objective) > _FIRST_ORDER * tol * found.sizes.objective
    ):
        if width < _LEAST_WIDTH or narrowing < _LEAST_NARROWING:
            reason = "the corners of abs, max or min in the equations could not be resolved"
            raise Failed(reason, found.trajectory)
        rounded.round_corners(width / narrowing, sizes)
        try:
            found = refined(solver, found)
        except Failed:
            rounded.round_corners(width, sizes)
            narrowing **= 0.5
            continue
        before, objective, width = objective, _unrounded(system, found), width / narrowing
        # The error is proportional to the width, so the last change tells what is left.
        left = 2 * abs(objective - before) / found.sizes.objective / (narrowing - 1)
    optimum = record_search(converge(solver, found), search)
    solution = optimum.solution
    objective = system.sign * priced_objective(system, optimum.shown)
    if not abs(objective - solution.objective) <= _UNSTABLE_MISS * tol * found.sizes.objective:
        objective = solution.objective  # an unstable system, of which the solution warns
    return optimum.amended(
        objective=objective, error_estimate=max(solution.error_estimate or 0, left)
    )


def _unrounded(exact: System, found: Residuals) -> float:
    """The objective with the corners sharp, to first order in the rounding."""
    trajectory, curves = found.trajectory, found.curves
    change = terms(
        exact, curves.x, trajectory.u, trajectory.times(ENDS), curves.costate, curves.density
    )
    shift = trajectory.h @ (change.value - curves.at_ends.value).mean(axis=1)
    shift += (curves.masses * (change.g - curves.at_ends.g)[:, 1]).sum()
    final = [
        np.append(*s.at_end(trajectory.x[-1], trajectory.u[-1, 1])) for s in (exact, found.system)
    ]
    return float(
        found.objective + shift + np.append(1, trajectory.end_multipliers) @ (final[0] - final[1])
    )
