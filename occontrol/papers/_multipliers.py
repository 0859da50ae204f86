"""The multipliers of a profile's own constraints, for a profile that is not a known solution.

The costates are affine in the multipliers, and so is dH/du. The multipliers are those that bring
dH/du closest to zero in the mean square, where a control on a bound may press against it, and where
only an active constraint may have one.
"""

from collections.abc import Mapping

import numpy as np

from occontrol.backend._calls import Array
from occontrol.optimality._hamiltonian import jacobian_of, terms
from occontrol.tracing._system import System
from occontrol.tracing._table import ends, off_the_jumps

from ._along import Along, solve_adjoints

_HATS = 24  # The densities of all active path constraints are made of about this many hats.
_FEWEST_HATS = 2  # For each of them.


def fit_costates(
    system: System,
    along: Along,
    active: Array,
    binding: Array,
    axes: Mapping[str, float],
    tolerance: float,
) -> Array:
    """The costates, of shape (times, n), at the multipliers that fit the controls best.

    `active` : (times, ng) and `binding` : (nh,) say which constraints hold with equality. A control
    within `tolerance` of its axis from a bound is taken to be on it.
    """
    from scipy.optimize import least_squares

    hats, owners = _hat_densities(along.s, active)
    end_rows = np.flatnonzero(binding)
    # Case 0 is the objective's part, and each other case has one multiplier of 1.
    count = 1 + len(end_rows) + len(owners)
    weights = np.eye(count)[0]
    terminal = np.zeros((system.nh, count))
    terminal[end_rows, 1 + np.arange(len(end_rows))] = 1
    densities = np.zeros((len(along.s), system.ng, count))
    densities[:, owners, np.arange(1 + len(end_rows), count)] = hats
    masses = ends(densities).mean(axis=1) * np.diff(along.s)[:, None, None]
    y = solve_adjoints(system, along, weights, terminal, masses)
    if count == 1:
        return y[..., 0]

    gradients = np.nan_to_num(_gradients(system, along, y, terminal, densities), posinf=0, neginf=0)
    sizes = np.array([axes[name] for name in system.control_names])
    if system.free_horizon:
        sizes = np.append(sizes, system.duration(along.u))
    least, most = _permitted_gradients(system, along.u, tolerance * sizes)
    row_weights = np.sqrt(np.gradient(along.s))[:, None] * sizes
    matrix = (gradients * row_weights[..., None]).reshape(-1, count)
    norms = np.linalg.norm(matrix, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    matrix /= norms

    def residuals(multipliers: Array) -> Array:
        gradient = matrix[:, 0] + matrix[:, 1:] @ multipliers
        return gradient - gradient.clip(least.ravel(), most.ravel())

    either_sign = np.append(system.end_equality[end_rows], system.path_equality[owners])
    found = least_squares(
        residuals,
        np.where(either_sign, 0.0, 1.0),
        jac=lambda multipliers: matrix[:, 1:] * (residuals(multipliers) != 0)[:, None],
        bounds=(np.where(either_sign, -np.inf, 0), np.inf),
        gtol=1e-14,
    )
    return y @ np.append(1.0, found.x * norms[0] / norms[1:])


def _hat_densities(s: Array, active: Array) -> tuple[Array, Array]:
    """Hat functions over each constraint's active times, as columns, and whose each one is."""
    used = np.flatnonzero(active.any(axis=0))
    count = max(_HATS // max(len(used), 1), _FEWEST_HATS)
    columns = [np.empty((len(s), 0))]
    for row in used:
        clock = np.cumsum(np.gradient(s) * active[:, row])
        nodes = np.linspace(0, clock[-1], count)
        columns += [active[:, row] * np.interp(clock, nodes, hat) for hat in np.eye(count)]
    return np.column_stack(columns), np.repeat(used, count)


def _gradients(system: System, along: Along, y: Array, terminal: Array, densities: Array) -> Array:
    """Each case's part of dH/du, of shape (times, m, K), averaged over each period of a hold.

    A free horizon is held throughout, and also appears in the terminal cost and constraints.
    """
    s = off_the_jumps(along.s)

    def gradient(costate: Array, density: Array) -> Array:
        return terms(system, along.x, along.u, s, costate, density).du

    cases = range(y.shape[-1])
    du = np.stack([gradient(y[..., k], densities[..., k]) for k in cases], axis=-1)
    du[..., 1:] -= gradient(0 * y[..., 0], 0 * densities[..., 0])[..., None]
    lengths = np.gradient(along.s)
    for j, periods in enumerate(system.holds):
        if periods is not None:
            period = np.searchsorted(periods, s, side="right")
            for rows in (period == k for k in np.unique(period)):
                du[rows, j] = np.average(du[rows, j], axis=0, weights=lengths[rows])
    at_end = jacobian_of(system, "end", along.x[-1], along.u[-1], 1.0)[:, system.n :]
    at_end = at_end.T @ np.vstack([np.eye(len(cases))[0], terminal])
    du[:, system.constants] += at_end[system.constants]
    return du


def _permitted_gradients(system: System, u: Array, margins: Array) -> tuple[Array, Array]:
    """The range of dH/du at a minimum: zero, but of one sign on a bound."""
    least = np.where(u >= system.upper - margins, -np.inf, 0.0)
    most = np.where(u <= system.lower + margins, np.inf, 0.0)
    return least, most
