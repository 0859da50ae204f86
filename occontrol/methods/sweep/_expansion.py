"""First and second derivatives of each interval, from those of the Hamiltonian at its stages.

The adjoint equation is integrated at the forward pass's own stage states. That makes it the
exact adjoint of the forward scheme, so every step of the sweep can be tested for descent.
"""

from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._schemes import Scheme
from occontrol.optimality._hamiltonian import hessian_of, jacobian_of
from occontrol.optimality._stages import Stages, pulled_back

from ._passes import Layout, Rollout, adjoint_pass, closed_loop, with_middle


class PerRow(NamedTuple):
    """A number for each constraint at each interval's checkpoints, and for each terminal one."""

    path: Array
    end: Array


class Expansion:
    """Derivatives with respect to each interval's (ξ, w), about one rollout."""

    def __init__(self, layout: Layout, scheme: Scheme, rollout: Rollout) -> None:
        self.system = system = layout.system
        n, maps, u = system.n, layout.maps, layout.controls(rollout.w)
        count, width, reached = layout.count, maps.shape[-1], rollout.reached[:, :n]
        self._stages = stages = Stages(system, scheme, layout.s, rollout.stages, u, maps)
        self.cost_gradient, self.jacobian = stages.of_cost, stages.of_state
        if layout.held.size:
            self.jacobian = np.concatenate([stages.of_state, maps[:, 1, layout.held]], axis=1)
        self._path_rows, self._end_rows = np.zeros((count, 0, width)), np.zeros((0, width))
        self._checkpoints = 3 if layout.middles else 2
        if system.ng:
            self._ends = layout.checkpoints(rollout, u)
            self._end_moves = np.empty((count, 2, n + system.m, width))
            self._end_moves[:, 0, :n] = np.eye(n, width)
            self._end_moves[:, 1, :n], self._end_moves[:, :, n:] = stages.of_state, maps
            if layout.middles:
                first, *of_stages, last = layout.middles.weights
                middle = self._end_moves.mean(axis=1)
                middle[:, :n] = first * np.eye(n, width) + last * stages.of_state
                middle[:, :n] += np.tensordot(of_stages, stages.of_stages(), (0, 1))
                self._end_moves = with_middle(self._end_moves, middle)
            self._path_jacobian = jacobian_of(system, "path", *self._ends)
            self._path_rows = (self._path_jacobian @ self._end_moves).reshape(count, -1, width)
        if system.has_end:
            self._final = reached[-1], u[-1, 1], 1.0
            self._final_moves = np.concatenate([stages.of_state[-1], maps[-1, 1]])
            self._final_jacobian = jacobian_of(system, "end", *self._final)
            final_rows = self._final_jacobian @ self._final_moves
            self.cost_gradient[-1] += final_rows[0]
            self._end_rows = final_rows[1:]

    def gradient(self, multipliers: PerRow, of_bounds: Array | float) -> Array:
        """Of each interval's cost and its weighted constraints."""
        total = self.cost_gradient.copy()
        total[:, self.jacobian.shape[1] :] += of_bounds
        if self.system.ng:
            total += (multipliers.path.reshape(len(total), 1, -1) @ self._path_rows)[:, 0]
        if self.system.nh:
            total[-1] += multipliers.end @ self._end_rows
        return total

    def row_changes(self, moves: Array) -> PerRow:
        path = (self._path_rows @ moves[..., None]).reshape(len(moves), self._checkpoints, -1)
        return PerRow(path, self._end_rows @ moves[-1])

    def adjoint(self, gradient: Array, gains: Array) -> Array:
        """The gradient of all that follows each node.

        The feedback terms vanish at an optimum, and keep the pass stable on the way there.
        """
        states = self.jacobian.shape[1]
        driving = gradient[:, :states] + (gradient[:, None, states:] @ gains)[:, 0]
        return adjoint_pass(closed_loop(self.jacobian, gains), driving)

    def costates(self, adjoint: Array, multipliers: PerRow) -> Array:
        """The adjoint of the states, with what is imposed at each interval's end included."""
        n = self.system.n
        costates = adjoint[:, :n].copy()
        if self.system.has_end:
            final = self._final_jacobian[0] + multipliers.end @ self._final_jacobian[1:]
            costates[-1] += final[:n]
        if self.system.ng:
            # Half of what is imposed in the middle counts as being at the end.
            last = multipliers.path[:, 1] + multipliers.path[:, 2:].sum(axis=1) / 2
            costates[1:] += (last[:, None] @ self._path_jacobian[:, 1])[:, 0, :n]
        return costates

    def hessian(self, costates: Array, multipliers: PerRow) -> Array:
        """The second derivative of each interval's Lagrangian."""
        system, total = self.system, self._stages.hessian(costates[1:])
        if system.ng:
            second = hessian_of(system, "path", *self._ends, multipliers.path)
            total += pulled_back(second, self._end_moves).sum(axis=1) if second.any() else 0
        if system.has_end:
            second = hessian_of(system, "end", *self._final, np.append(1, multipliers.end))
            total[-1] += pulled_back(second, self._final_moves)
        return total

    def with_penalties(self, hessian: Array, curvatures: PerRow) -> Array:
        weighted = curvatures.path.reshape(len(hessian), -1, 1) * self._path_rows
        total = hessian + self._path_rows.swapaxes(1, 2) @ weighted
        total[-1] += self._end_rows.T * curvatures.end @ self._end_rows
        return total
