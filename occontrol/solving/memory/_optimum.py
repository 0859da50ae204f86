"""Solve a problem with memory: rough optima from several starts, then the best ones refined."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from occontrol.backend._calls import Array, over
from occontrol.discretisation.memory._equations import Equations, Iterate
from occontrol.discretisation.memory._mesh import (
    first_mesh,
    halved,
    most_intervals,
    refined,
    required_edges,
    with_edges,
)
from occontrol.discretisation.memory._simulate import Schedule, check_start, forward, resolved
from occontrol.discretisation.memory._sizes import control_sizes, cost_size, sizes_of
from occontrol.methods._memory import Optimiser, Start, StoppedAt, Unsolved, check
from occontrol.methods._run import Cause, Run
from occontrol.methods.direct import _memory as direct
from occontrol.methods.sweep import _memory as sweep
from occontrol.methods.sweep import _memory_textbook as textbook
from occontrol.optimality._residuals import VIOLATION
from occontrol.problem._declarations import Compartment
from occontrol.problem._errors import InputError, SolveError
from occontrol.problem._notices import Notice, Topic
from occontrol.problem._solution import Solution
from occontrol.solving._candidates import several_optima
from occontrol.tracing._memory import MemorySystem

from ._conditions import Conditions
from ._errors import Errors, edges_at_junctions
from ._explain import check_initial_state, explained
from ._incumbent import Incumbent
from ._result import solution_of, unfinished
from ._starts import early_pulses, given_start, usual_starts

_OPTIMISERS: dict[str, Optimiser] = {
    "direct": direct.optimise,
    "collocation": direct.optimise,
    "sweep": sweep.optimise,
    "textbook": textbook.optimise,
}
# The first mesh follows the states under the starts to this accuracy.
_ROUGH = 1e-2
# Rough optima are one if their objectives are this close, and rivals if they are this close.
_SAME, _RIVAL = 1e-3, 1e-2
# A control beats a result only by more than this multiple of the result's estimated error.
_BEYOND_ERROR = 3
# Optimisers scale the objective by no less than this share of its size at the best start.
_LEAST_COST = 1e-4
# Corners are first rounded over this share of their arguments, then sharpened by this factor.
_FIRST_ROUNDING, _SHARPENING = 1e-2, 10
# On a singular arc a linear control would ring from point to point. A quadratic cost of this many
# times `tol` calms it (Tikhonov), and can move the objective by no more than a quarter of that.
_DAMPING = 3
# After this many rounds a result that meets `tol` is taken, even if its curves still change.
_POLISHING_ROUNDS, _MOST_ROUNDS = 5, 14
# Refinement is given up if this many rounds have not halved the error.
_PATIENCE = 3
# An edge for a junction is left out if there is one within this share of the horizon.
_NEAR = 5e-5
_LOOSEST = 1e-4  # a looser `tol` adds no more of damping to linear controls


class MemoryOptimum(NamedTuple):
    solution: Solution

    def amended(self, *warnings: str, **fields: Any) -> "MemoryOptimum":
        """The same with more warnings, and other values for some of the solution's fields."""
        warned = [*self.solution.warnings, *warnings]
        return MemoryOptimum(replace(self.solution, warnings=warned, **fields))


def optimum_with_memory(
    system: MemorySystem, method: str, run: Run, guess: Any = None, only: bool = False
) -> MemoryOptimum:
    """A verified optimum from the usual starts and a guess, or from `only` that; or SolveError."""
    if 2 * max(run.intervals or 0, len(required_edges(system))) > most_intervals(system):
        raise InputError(
            f"That grid is beyond the limit of {most_intervals(system) // 2} intervals for a "
            "problem of this kind and size. Leave intervals out, or use fewer periods or data."
        )
    search = _Search(system, method, run)
    starts = given_start(system, guess)
    if not (only and starts):
        starts += usual_starts(system, search.control_sizes, run)[
            : 1 if method == "textbook" else None
        ]
    check_start(system, np.array([start.u[0] for start in starts]))
    check_initial_state(system)
    try:
        pulses = [] if only or method == "textbook" else early_pulses(system, search.control_sizes)
        return search.best(search.rough_optima(starts, pulses))
    except Unsolved as failure:
        partial = unfinished(failure.last, method)
        raise SolveError(explained(failure, system, method), partial) from None
    except StoppedAt as stop:
        run.partial = unfinished(stop.last or search.latest, method)
        raise


class _Search:
    def __init__(self, system: MemorySystem, method: str, run: Run) -> None:
        self.system, self.method, self.run = system, method, run
        self.control_sizes, self.first_cost = control_sizes(system), 0.0
        self.corner_sizes, self.rounding = np.empty(0), 0.0
        self.latest: Iterate | None = None
        self.incumbent = Incumbent()
        self.edges = first_mesh(system)
        if run.intervals is not None:
            self.edges = with_edges(required_edges(system), np.linspace(0, 1, run.intervals + 1))

    def optimised(self, start: Iterate, kind: Start) -> Conditions:
        least = _LEAST_COST * self.first_cost
        sizes = sizes_of(start, self.control_sizes, least)
        self.latest = found = _OPTIMISERS[self.method](start, sizes, kind, self.run)
        objective, count = self.system.sign * found.objective, found.equations.grid.count
        self.run.say(f"{self.method}: objective {objective:.9g} on {count} intervals")
        return Conditions(found, sizes_of(found, self.control_sizes, least))

    def on(self, edges: Array, start: Iterate) -> Conditions:
        return self.optimised(start.moved_to(Equations(self.system, edges)), Start.WARM)

    def soften(self, rounding: float, cost: float) -> None:
        """Round the corners, and damp the linear controls in proportion to the size `cost`."""
        system, self.rounding = self.system, rounding
        damped = system.linear & (self.control_sizes == system.upper - system.lower)
        damping = (
            damped
            * _DAMPING
            * min(self.run.tol, _LOOSEST)
            * cost
            / system.span
            / self.control_sizes**2
        )
        if self.method != "textbook" and (self.corner_sizes.size or damping.any()):
            system.soften(rounding, self.corner_sizes, damping)

    def simulated(self, starts: list[Schedule]) -> list[Iterate]:
        """The starts under which the equations have a solution, on one mesh that suits them all."""
        for k, start in enumerate(starts[:2] if self.run.intervals is None else ()):
            # Refining towards a blow-up is slow, and worth it only for the first start.
            if k and not _makes_sense(forward(Equations(self.system, self.edges), start)):
                continue
            found = resolved(self.system, self.edges, start, _ROUGH, lambda: check(self.run, None))
            if np.isfinite(found.error):
                self.edges = found.coarse.equations.grid.edges
        equations = Equations(self.system, self.edges)
        runs = [forward(equations, start) for start in starts]
        for start, one in zip(starts, runs, strict=True):
            self._offer(start, one)
        finite = [one for one in runs if np.isfinite(one.outputs).all()]
        if finite := [*filter(_makes_sense, finite)] or finite:
            self.first_cost = min((size for size in map(cost_size, finite) if size), default=0.0)
            return finite
        resting = equations.unknowns(self.system.x0, starts[0].on(equations.grid))
        return [Iterate.without_multipliers(equations, resting)]

    def _offer(self, schedule: Schedule, simulation: Iterate) -> None:
        # The textbook sweep shows where a paper's own method stops, however poor that is.
        if self.method != "textbook" and not self.run.local and _makes_sense(simulation):
            self.incumbent.offer(schedule, simulation)

    def _solve_from_incumbent(self, best: Conditions) -> list[Conditions]:
        """Return the optima near a simulated control that beats the best rough optimum."""
        bar = best.iterate.objective - _SAME * best.sizes.objective
        challenger = self.incumbent.find_challenger(best.equations, bar)
        found = []
        if challenger is not None:
            # A warm start stays near its guess, and a cold one is the more likely to converge.
            for kind in (Start.WARM, Start.COLD):
                with suppress(Unsolved):
                    found.append(self.optimised(challenger, kind))
        return found

    def _require_unbeaten(self, best: Solution) -> None:
        """Raise Unsolved if a feasible control that was simulated is clearly better."""
        assert self.latest is not None
        margin = max(_SAME, _BEYOND_ERROR * (best.error_estimate or 0))
        bar = self.system.sign * best.objective - margin * (best.objective_scale or 0)
        challenger = self.incumbent.find_challenger(self.latest.equations, bar)
        if challenger is not None:
            raise Unsolved(
                f"a feasible control gives {self.system.sign * challenger.objective:.7g}, which is "
                f"better than the {best.objective:.7g} of the best optimum that was verified",
                challenger,
            )

    def rough_optima(self, starts: list[Schedule], pulses: list[Schedule]) -> list[Conditions]:
        """The distinct ones, with the best first."""
        found, failures = [], []
        simulated = self.simulated(starts)
        for pulse in pulses:
            check(self.run, None)
            self._offer(pulse, forward(simulated[0].equations, pulse))
        arguments = [over(self.system.corners, one.y, one.equations.times)[0] for one in simulated]
        sizes = np.abs(np.vstack(arguments)).mean(axis=0)
        self.corner_sizes = np.where(sizes > 0, sizes, 1.0)
        self.soften(_FIRST_ROUNDING, 0.0)
        for start in simulated:
            try:
                found.append(self.optimised(start, Start.COLD))
            except Unsolved as failure:
                if failure.cause is Cause.UNBOUNDED:
                    raise
                failures.append(failure)
        if not found:
            raise min(failures, key=lambda failure: failure.cause is Cause.STALLED)
        found += self._solve_from_incumbent(min(found, key=lambda one: one.iterate.objective))
        distinct: list[Conditions] = []
        for one in sorted(found, key=lambda one: one.iterate.objective):
            if not distinct or not self._within(_SAME, one, distinct[-1].iterate.objective):
                distinct.append(one)
        return distinct

    def _within(self, share: float, one: Conditions, objective: float) -> bool:
        size = max(one.sizes.objective, _SAME * self.first_cost)
        return one.iterate.objective - objective <= share * size

    def best(self, candidates: list[Conditions]) -> MemoryOptimum:
        """Refine each that could be the best. If the best of them fails, so does the solve."""
        refine = self.converged if self.run.intervals is None else self.on_the_given_grid
        sign, results = self.system.sign, [refine(candidates[0])]
        others = []
        for rival in candidates[1:]:
            others.append(rival.iterate.objective)
            if self._within(_RIVAL, rival, candidates[0].iterate.objective):
                with suppress(Unsolved):
                    results.append(refine(rival))
                    others.pop()
        best = min(results, key=lambda solution: sign * solution.objective)
        self._require_unbeaten(best)
        optima, apart = [best.objective], _SAME * (best.objective_scale or 0)
        for value in sorted(others + [sign * solution.objective for solution in results]):
            if value - sign * optima[-1] > apart:
                optima.append(sign * value)
        return MemoryOptimum(best).amended(
            *[several_optima(optima)] * (len(optima) > 1), optima=optima
        )

    def converged(self, found: Conditions) -> Solution:
        system, tol, kept = self.system, self.run.tol, found.grid.edges
        passable, reason = None, "no finer grid fits in memory"
        misses, cost = list[float](), cost_size(found.iterate)
        self.soften(_FIRST_ROUNDING, cost)
        for rounds in range(1, _MOST_ROUNDS + 1):
            edges = with_edges(kept, edges_at_junctions(found), _NEAR)
            if len(finer := halved(system, edges)) > most_intervals(system):
                break
            coarse = self.on(edges, found.iterate)
            found = self.on(finer, coarse.iterate)
            better, gain = found.better_controls()
            if gain > tol * found.sizes.objective:
                z = found.equations.unknowns(found.iterate.x, better)
                found = self.optimised(replace(found.iterate, z=z), Start.WARM)
                reason = "the Hamiltonian is not convex in the controls, which may be chattering"
                continue
            errors = Errors(coarse, found, found, self.first_cost)
            self.run.say(f"{self.method}: estimated error {errors.error:.1e}")
            if errors.meets(tol):
                passable = errors
                if rounds >= _POLISHING_ROUNDS or errors.polished(tol):
                    break
            reason = _unmet(errors, tol)
            misses.append(max(errors.error, errors.violations.max() / VIOLATION))
            if len(misses) > _PATIENCE and misses[-1] > max(misses[-1 - _PATIENCE] / 2, tol):
                break
            if errors.too_round(tol):
                self.soften(self.rounding / _SHARPENING, cost)
            added = np.setdiff1d(refined(system, edges, errors.parts(tol)), edges)
            kept = np.union1d(kept, added)
        if passable is None:
            raise Unsolved(
                f"refining the grid to {found.grid.count} intervals did not reach tol = {tol:g}: "
                f"{reason}",
                found.iterate,
            )
        return self._checked(passable)

    def on_the_given_grid(self, found: Conditions) -> Solution:
        tol, coarse = self.run.tol, self.on(self.edges, found.iterate)
        fine = self.on(halved(self.system, self.edges), coarse.iterate)
        errors = Errors(coarse, fine, coarse, self.first_cost)
        if not errors.error < 0.5:
            raise Unsolved(
                f"a grid of {coarse.grid.count} intervals is far too coarse", coarse.iterate
            )
        solution = self._checked(errors)
        if not errors.meets(tol):
            text = (
                f"The grid of {coarse.grid.count} intervals is too coarse for tol = {tol:g}: "
                f"{_unmet(errors, tol)}. Raise intervals."
            )
            solution.warnings.append(Notice(text, Topic.COARSE_GRID))
        return solution

    def _checked(self, errors: Errors) -> Solution:
        iterate = errors.shown.iterate
        (branches,) = over(self.system.thresholds, iterate.y, iterate.equations.times)
        for point in np.flatnonzero(np.diff(branches, axis=0).any(axis=1)):
            raise Unsolved(
                f"the equations jump near t = {iterate.equations.times[point, 0]:.4g}, where a "
                "state or a control crosses a threshold, and no optimum can be verified across "
                "that. Use a smooth switch, such as (1 + np.tanh((x - threshold) / width)) / 2",
                iterate,
            )
        return solution_of(errors, self.method, self.run.tol)


def _makes_sense(run: Iterate) -> bool:
    """Whether a simulation is finite, with no compartment plainly negative."""
    states = run.equations.system.trace.states.values()
    x = run.x[:, np.flatnonzero([isinstance(state, Compartment) for state in states])]
    return bool(np.isfinite(run.outputs).all() and (x >= -_ROUGH * x.max(axis=0)).all())


def _unmet(errors: Errors, tol: float) -> str:
    if errors.error > tol:
        what, local = f"the estimated error is {errors.error:.1e}, most of it", errors.local
    else:
        local = errors.violations
        what = f"a constraint is missed by {local.max():.1e} of its size"
    return f"{what} near t = {errors.system.time(errors.coarse.grid.edges[local.argmax()]):.4g}"
