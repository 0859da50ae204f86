"""The states and costates along given controls, and the local optimum that they lead to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._integrate import integrate
from occontrol.discretisation._mesh import split
from occontrol.discretisation._trajectory import Trajectory, without_multipliers
from occontrol.methods._run import Run
from occontrol.optimality._hamiltonian import jacobian_of
from occontrol.optimality._survey import Survey
from occontrol.problem._solution import Solution
from occontrol.solving._attempts import find_optimum
from occontrol.solving._guess import Guess
from occontrol.tracing._system import System
from occontrol.tracing._table import ends, off_the_jumps

_INTERVALS, _MOST_KNOTS = 600, 4000


@dataclass(frozen=True, eq=False)
class Along:
    """One row for each of the scaled times `s`. The cost is accumulated."""

    s: Array
    x: Array
    u: Array
    cost: Array

    def trajectory(self, system: System) -> Trajectory:
        return without_multipliers(system, self.s, self.x, ends(self.u), np.diff(self.cost))


def resampled(s: Array, old: Array, rows: Array) -> Array:
    """Each column of `rows`, given at the times `old`, at the times `s`."""
    return np.column_stack([np.empty((len(s), 0)), *(np.interp(s, old, c) for c in rows.T)])


def follow(system: System, outline: Survey, knots: Array, u: Array) -> Along:
    """Integrate under controls that are linear between the scaled times `knots`."""
    coarse = next(outline.first_meshes(system, None, outline.stiff))
    s = split(coarse, np.maximum(np.ceil(np.diff(coarse) * _INTERVALS), 3).astype(int))
    s = np.union1d(s, knots[:: 1 + len(knots) // _MOST_KNOTS])
    s = s[np.diff(s, append=2.0) > 1e-12]
    u = resampled(s, knots, u)
    x, cost = integrate(system, s, ends(u), rtol=1e-8)
    return Along(s, x, u, cost)


def costates(system: System, along: Along, prices: Solution | None, active: Any = True) -> Array:
    """The adjoint equation solved backward, with the constraints at a solution's multipliers.

    `active` says at which times each path constraint may have a multiplier.
    """
    terminal = np.zeros(system.nh)
    masses = np.zeros((len(along.s) - 1, system.ng))
    if prices is not None:
        terminal = np.array([prices.multipliers[c.name] for c in system.trace.terminal])
    if prices is not None and system.ng:
        share = ends(np.broadcast_to(active, (len(along.s), system.ng))).mean(axis=1)
        masses = share * _masses(system, along.s, prices)
    return solve_adjoints(system, along, np.ones(1), terminal[:, None], masses[..., None])[..., 0]


def solve_adjoints(
    system: System, along: Along, weights: Array, terminal: Array, masses: Array
) -> Array:
    """Solve -dλ = (w L_x + λ f_x) ds + g_x dμ, with λ(1) = w Φ_x + ν h_x, for K cases at once.

    `weights` : (K,) are the w, `terminal` : (nh, K) the ν, and `masses` : (intervals, ng, K) the
    increments of μ. The result has shape (times, n, K).
    """
    from scipy.linalg import expm

    n, s = system.n, along.s
    point = along.x, along.u, off_the_jumps(s)
    rows = ends(jacobian_of(system, "rhs", *point)[..., :n]).mean(axis=1)
    rows = (rows * np.diff(s)[:, None, None]).swapaxes(1, 2)
    sources = rows[..., n:] * weights
    if system.ng:
        normals = ends(jacobian_of(system, "path", *point)[..., :n]).mean(axis=1)
        sources += np.einsum("kgn,kgc->knc", np.nan_to_num(normals), masses)
    steps = np.zeros((len(s) - 1, n + len(weights), n + len(weights)))
    steps[:, :n] = np.nan_to_num(np.concatenate([rows[..., :n], sources], axis=2))
    at_end = jacobian_of(system, "end", along.x[-1], along.u[-1], 1.0)[:, :n]
    final = at_end.T @ np.vstack([weights, terminal])
    # The exponential is exact for constant coefficients, so fast decay does no harm. It needs
    # the entries on one scale.
    peaks = np.abs(along.x).max(axis=0)
    peaks = np.where(peaks > 0, peaks, 1.0)
    totals = (np.abs(steps[:, :n, n:]) * peaks[:, None]).sum(axis=(0, 1))
    scale = np.append(peaks, np.where(totals > 0, totals, 1.0))[:, None]
    transitions = expm(steps * scale / scale.T)
    y = np.tile(np.vstack([final, np.eye(len(weights))]) * scale, (len(s), 1, 1))
    for k in reversed(range(len(s) - 1)):
        y[k] = transitions[k] @ y[k + 1]
    return (y / scale)[:, :n]


def _masses(system: System, s: Array, prices: Solution) -> Array:
    """How much of each path constraint's multiplier falls in each interval."""
    own = (prices.t - prices.t[0]) / (prices.t[-1] - prices.t[0])
    masses = []
    for constraint in system.trace.path:
        density = prices.multiplier_densities[constraint.name]
        total = np.append(0.0, np.cumsum(np.diff(prices.t) * ends(density).mean(axis=1)))
        masses.append(np.diff(np.interp(s, own, total)))
    return np.column_stack(masses)


def warm_start(system: System, along: Along, y: Array, s: Array) -> Trajectory:
    """The same curves as a solver's guess on the mesh `s`."""
    u = np.clip(resampled((s[:-1] + s[1:]) / 2, along.s, along.u), system.lower, system.upper)
    costs = np.diff(np.interp(s, along.s, along.cost))
    guess = without_multipliers(
        system, s, resampled(s, along.s, along.x), np.stack([u, u], axis=1), costs
    )
    return replace(guess, y=resampled(s, along.s, y))


def polish(system: System, survey: Survey, run: Run, along: Along, y: Array) -> Solution:
    """The local optimum that these controls lead to, or SolveError."""
    coarse = next(survey.first_meshes(system, run.intervals, survey.stiff))
    guess = warm_start(system, along, y, split(coarse, np.full(len(coarse) - 1, 2)))
    return find_optimum(system, "direct", run, Guess(None, guess, only=True), survey).solution
