"""The error of an optimum with memory, from the optimum on a mesh twice as fine."""

from dataclasses import replace

import numpy as np

from occontrol.backend._calls import Array, over
from occontrol.discretisation.memory._equations import Iterate
from occontrol.discretisation.memory._mesh import lags_of
from occontrol.discretisation.memory._simulate import Schedule
from occontrol.discretisation.memory._sizes import cost_size
from occontrol.discretisation.memory._table import Table
from occontrol.optimality._residuals import VIOLATION

from ._conditions import Conditions

_MOST_PARTS = 4
# Refinement aims at this share of `tol`, so that one round is usually enough.
_SAFETY = 0.3
# Halving divides the error by at least this, which is second order: that of a misplaced switch.
_GAIN = 4
# A switch is located to this share of the horizon. Edges go at these multiples of it either side.
SWITCH_WIDTH, _AROUND = 5e-4, np.array([-4, -0.5, 0.5, 4])
# Controls and fractional states need not be resolved within this share of the horizon.
_VISIBLE = 2e-3
# An objective that cannot be told from zero is judged against this share of its first value.
_VANISHING = 1e-4
_EVERYWHERE = 1e-3  # the share of the error that is spread evenly, so that no interval has none


class Errors:
    """`shown` is whichever of the two is delivered. Arrays are by coarse interval."""

    def __init__(
        self, coarse: Conditions, fine: Conditions, shown: Conditions, first_cost: float
    ) -> None:
        self.coarse, self.fine, self.shown, self.system = coarse, fine, shown, fine.system
        self.table, self.move = Table(shown.iterate), fine.grid.projection(coarse.grid)
        self.firsts = np.searchsorted(fine.grid.edges, coarse.grid.edges[:-1])
        change = abs(lagrangian(coarse.iterate) - lagrangian(fine.iterate))
        self.scale = (
            max(cost_size(fine.iterate), _VANISHING**2 * first_cost) or fine.sizes.objective
        )
        if change > cost_size(fine.iterate):
            self.scale = max(self.scale, _VANISHING * first_cost)
        self.local = self._products() / self.scale
        # The products cannot cancel by chance, as the difference of two objectives can.
        self.error = max(change / self.scale, self.local.sum() / _GAIN) * (
            1 if shown is fine else 2
        )
        lost = self._in_the_table() / self.scale
        self.error += abs(lost.sum())
        self.local += np.abs(lost)
        exact = over(self.system.exact.values, fine.iterate.y, fine.equations.times)[0]
        exact[:, self.system.n] += self.system.damping_cost(fine.iterate.u)
        moved = fine.iterate.at_points(fine.iterate.densities) * (
            exact - fine.iterate.at_points(fine.iterate.outputs)
        )
        # What the rounding of any corners is worth. No mesh lowers it.
        self.rounding = float(fine.equations.weights @ np.abs(moved.sum(axis=1))) / self.scale
        self.of_mesh, self.error = self.error, self.error + self.rounding
        self.violations = self._violations()

    def _change(self, coarse: Array, fine: Array) -> Array:
        """The root mean square of the difference, on each coarse interval."""
        grid = self.fine.grid
        squares = grid.h[:, None] * grid.means((fine - self.move @ coarse) ** 2)
        return np.sqrt(np.add.reduceat(squares, self.firsts) / self.coarse.grid.h[:, None])

    def _detail(self, fine: Array) -> Array:
        """The part of a fine curve that the coarse mesh cannot show."""
        back = self.coarse.grid.projection(self.fine.grid)
        return self._change(back @ fine, fine)

    def _products(self) -> Array:
        """A Galerkin method's error is a sum of products of a residual and a weight's error."""
        iterate, n = self.fine.iterate, self.system.n
        outputs, densities = map(iterate.at_points, (iterate.outputs, iterate.densities))
        pairs = np.hstack([iterate.y, outputs[:, :n], self.fine.partials, densities[:, :n]])
        products = self.coarse.grid.h * _paired(self._detail(pairs))
        if self.system.fractional:  # a power at either end is unresolved in the fine mesh too
            grid = self.fine.grid
            spreads = grid.by_interval(pairs)[[0, -1]].std(axis=1)
            products[[0, -1]] += grid.h[[0, -1]] * _paired(spreads)
        return self.system.span * products

    def _in_the_table(self) -> Array:
        """What the controls lose by being made admissible and linear between the rows."""
        iterate, table, equations, n = (
            self.shown.iterate,
            self.table,
            self.shown.equations,
            self.system.n,
        )
        u = Schedule(table.s, table.joined(table.u)).on(self.shown.grid)
        shown = replace(iterate, z=equations.unknowns(iterate.x, u))
        changes = iterate.at_points(iterate.densities * (shown.outputs - iterate.outputs))
        # The first-order part is taken at the control's own time, where it can be mended.
        own = (self.shown.switching * (shown.u - iterate.u)).sum(axis=1)
        rest = changes.sum(axis=1) - (self.shown.partials * (shown.y - iterate.y)).sum(axis=1)
        lost = (
            self.system.span
            * self.shown.grid.h
            * self.shown.grid.means(own + rest - changes[:, n + 1 :].sum(axis=1))
        )
        return np.add.reduceat(lost, self.firsts) if self.shown is self.fine else lost

    def _violations(self) -> Array:
        system, table = self.system, self.table
        excess = table.outputs[:, system.n + 1 :]
        excess = np.where(system.path_equality, np.abs(excess), excess) / self.shown.sizes.path
        worst = np.maximum.reduceat(np.nan_to_num(excess).max(axis=1, initial=0), table.rows.firsts)
        return np.maximum.reduceat(worst, self.firsts) if self.shown is self.fine else worst

    def meets(self, tol: float) -> bool:
        return bool(self.error <= tol and self.violations.max() <= VIOLATION * tol)

    def too_round(self, tol: float) -> bool:
        return self.rounding > _SAFETY * tol

    def polished(self, tol: float) -> bool:
        """Whether the curves and switches are resolved too, which the objective hardly feels."""
        located = all((junction.width or 0) <= 2 * SWITCH_WIDTH for junction in self.fine.junctions)
        return located and not (self._roughness(tol) > 1).any()

    def _roughness(self, tol: float) -> Array:
        """The objective is stationary, so the curves should be good to the root of `tol`."""
        fine, own = self.fine, slice(len(self.system.state_names))
        smooth = ~fine.linear & ~fine.active.any()
        controls = (fine.iterate.u / fine.sizes.u)[:, smooth]
        of_controls = self._detail(controls).max(axis=1, initial=0)
        of_states = self._detail((fine.iterate.x / fine.sizes.x)[:, own]).max(axis=1)
        visible = self.coarse.grid.h > _VISIBLE
        of_states *= visible | (not self.system.fractional)
        return np.maximum(of_states, of_controls * visible) / np.sqrt(tol)

    def parts(self, tol: float) -> Array:
        """Into how many each interval should be split."""
        wanted = np.maximum(
            self._roughness(tol) ** (1 / 3),
            (self.violations / (_SAFETY * VIOLATION * tol)) ** (1 / 3),
        )
        if self.of_mesh > tol - min(self.rounding, _SAFETY * tol):
            local = (
                self.local
                + self.local.sum() * _EVERYWHERE * self.coarse.grid.h
                + np.finfo(float).tiny
            )
            # If errors fall as h⁴, these parts reach the aim with the fewest intervals.
            roots = (local * self.of_mesh / local.sum()) ** (1 / 5)
            wanted = np.maximum(wanted, roots * (roots.sum() / (_SAFETY * tol)) ** (1 / 4))
        return np.minimum(wanted, _MOST_PARTS)

    def residuals(self) -> dict[str, float]:
        coarse, fine, shown = self.coarse.iterate, self.fine.iterate, self.shown
        own, equations, h = slice(len(self.system.state_names)), shown.equations, self.coarse.grid.h
        costates = [one.at_points(one.densities)[:, own] for one in (coarse, fine)]
        least = _VANISHING * self.scale / shown.sizes.x[own]
        moves, shares = shown.newton_moves(), equations.shares
        gains = -moves * (shown.slope + np.maximum(shown.curvature, 0) * moves / 2)
        missed = shown.iterate.outputs[equations.terminal] / shown.sizes.end
        missed = np.where(self.system.end_equality, np.abs(missed), missed)
        return {
            "state": float((h @ self._change(coarse.x, fine.x) / shown.sizes.x).max()),
            "adjoint": float(
                (
                    h @ self._change(*costates) / np.maximum(np.abs(costates[1]).max(axis=0), least)
                ).max()
            ),
            "minimum_principle": float(self.system.span * shares @ gains / self.scale),
            "control_law": float(
                shares @ (np.abs(moves) * (shown.curvature > 0) / shown.sizes.u[equations.owners])
            ),
            "constraints": float(max(self.violations.max(), missed.max(initial=0))),
        }


def _paired(columns: Array) -> Array:
    """The sum of the products of the first half of the columns with the second."""
    return np.multiply(*np.split(columns, 2, axis=1)).sum(axis=1)


def lagrangian(iterate: Iterate) -> float:
    """The objective, corrected to first order for what the equations and constraints miss by."""
    equations = iterate.equations
    multipliers = iterate.densities * equations.measure
    return float(
        multipliers @ iterate.outputs
        - multipliers[equations.rates] @ (equations.derivative @ (iterate.z - equations.start))
    )


def edges_at_junctions(found: Conditions) -> Array:
    """Where each control has a kink or a switch, and where its lags carry that."""
    system, edges = found.system, [np.empty(0)]
    for control, s, width in found.junctions:
        own = [lag for place, lag in system.lagged if place == system.n + control]
        if width is None:
            edges.append(s + np.array([0, *own]))
        else:
            edges += [
                np.add.outer([0, *own], s + SWITCH_WIDTH * _AROUND).ravel(),
                s + lags_of(system),
            ]
    return np.concatenate(edges)
