"""Lay a trajectory out as the unknowns of an NLP, scale it, and read a solver's result back."""

from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._schemes import Scheme
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._run import Cause, Failed, Run
from occontrol.optimality._curves import Curves, sizes_of
from occontrol.optimality._sparse import sparse_jacobians
from occontrol.optimality._survey import Survey
from occontrol.problem._solution import Iteration
from occontrol.tracing._system import MARGIN, StateBound, System

from ._blocks import general_rows
from ._obstacles import chord_slack, obstacles_among

IPOPT = "IPOPT"
SUCCEEDED, TINY_STEP, ENDED = (
    "Solve_Succeeded",
    "Search_Direction_Becomes_Too_Small",
    "User_Requested_Stop",
)
_OPTIMAL = (SUCCEEDED, "Solved_To_Acceptable_Level")
_CAUSES = {"Infeasible_Problem_Detected": Cause.INFEASIBLE, "Diverging_Iterates": Cause.UNBOUNDED}
# Inequalities are widened by this much of their size, so that one that can only just be met,
# such as a final value on a bound, still has an inside.
_WIDENING = 1e-9
# A positive state is scaled no finer than the change that is worth this share of the objective.
_FELT = 0.01
# Guards lie this share of a positive state's scale below zero.
_GUARD = 0.1
# Within these shares of its size, a state is on its floor and a control on its bound.
_ON_FLOOR, _ON_BOUND = 1e-7, 1e-3


class Arguments(NamedTuple):
    """An NLP's start and limits, in the order that nlpsol takes them."""

    z: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    bound_multipliers: Array
    row_multipliers: Array


class Outcome(NamedTuple):
    z: Array
    row_multipliers: Array
    bound_multipliers: Array
    status: str
    objectives: list[float]
    residuals: list[float]
    costs: Array  # of each interval, and then any others
    optimiser: str = IPOPT

    @property
    def solved(self) -> bool:
        return self.status in _OPTIMAL


class Movable(NamedTuple):
    """Mesh nodes whose times are unknowns, and the controls that stay on their bounds."""

    nodes: Array  # the nodes that anchor the mesh, from 0 to N
    reach: Array  # how far each may move; 0 for a fixed one
    pinned: Array  # (N, m)


class Transcription:
    """The NLP of one mesh. Rough solves start cold; exact ones reuse the guess's multipliers."""

    def __init__(
        self,
        system: System,
        survey: Survey,
        scheme: Scheme,
        guess: Trajectory,
        exact: bool,
        movable: Movable | None = None,
        guarded: bool = False,
    ) -> None:
        self.system, self.survey, self.scheme, self.guess = system, survey, scheme, guess
        self.exact, self.movable, self.guarded = exact, movable, guarded
        self.sizes = sizes_of(system, survey, guess, rough=not exact)
        self.rows = general_rows(system, survey)
        self.obstacles = obstacles_among(system, self.rows[1], self.sizes.x, guess.u[0, 0])
        self._number_unknowns()
        self._scale_and_start()

    def _number_unknowns(self) -> None:
        system, count, n = self.system, self.guess.count, self.system.n
        self.size = 0

        def take(*shape: int) -> Array:
            first, self.size = self.size, self.size + int(np.prod(shape))
            return np.arange(first, self.size).reshape(shape)

        self.ix = take(count + 1, n)
        self.fresh = system.periods(self.guess.s)
        left = np.zeros((count, system.m), dtype=int)
        left[self.fresh] = take(int(self.fresh.sum()))
        self.iu = np.repeat(np.maximum.accumulate(left)[:, None], 2, axis=1)
        self.sloped = sloped = self.survey.sloped_in(system, self.exact)
        self.iu[:, 1, sloped] = take(count, int(sloped.sum()))
        self.inner = take(count, self.scheme.inner_stages, n)
        parts = [self.ix[:-1], self.iu[:, 0], self.iu[:, 1, sloped]]
        parts += [self.inner.reshape(count, -1), self.ix[1:]]
        if self.movable is not None:
            self.itime = take(len(self.movable.nodes))
            self.span = np.searchsorted(self.movable.nodes, np.arange(count), side="right") - 1
            parts.append(self.itime[np.column_stack([self.span, self.span + 1])])
        self.local = np.concatenate(parts, axis=1)
        self.final = np.concatenate([self.ix[-1], self.iu[-1, 1]])[None]
        height = (self.scheme.inner_stages + 1) * n + int(self.rows.sum()) + 2 * len(self.obstacles)
        rows = n + np.arange(count * height).reshape(count, height)
        self.defect_rows, self.path_rows = np.hsplit(rows, [(self.scheme.inner_stages + 1) * n])
        # (N, 2, obstacles): at the middle of each chord, and of each cubic
        self.middle_rows = self.path_rows[:, self.rows.sum() :].reshape(count, 2, -1)
        self.final_rows = n + count * height + np.arange(system.nh)[None]

    def _state_scales(self) -> Array:
        """Positive states are scaled node by node. A class that falls by six orders of magnitude
        can regrow, so it is resolved as finely as its costate says that it matters.
        """

        def nearby(values: Array) -> Array:
            padded = np.abs(np.concatenate([values[:1], values, values[-1:]]))
            return np.maximum(np.maximum(padded[:-2], padded[2:]), padded[1:-1])

        guess, sizes = self.guess, self.sizes
        felt = np.minimum(_FELT * sizes.objective / nearby(guess.y), sizes.x)
        return np.where(
            self.survey.nonnegative, np.maximum(nearby(self.guess.x), felt), self.sizes.x
        )

    def _scale_and_start(self) -> None:
        system, guess, sizes, count = self.system, self.guess, self.sizes, self.guess.count
        state_scales = self._state_scales()
        scale, start = np.ones(self.size), np.zeros(self.size)
        scale[self.ix], start[self.ix] = state_scales, guess.x
        scale[self.iu], start[self.iu] = sizes.u, guess.u
        if self.scheme.implicit:
            scale[self.inner] = state_scales[1:, None]
            rise = np.diff(guess.x, axis=0)[:, None]
            start[self.inner] = guess.x[:-1, None] + self.scheme.c[:-1, None] * rise
        s, h = guess.s[:-1], guess.h
        if self.movable is not None:
            anchors = guess.s[self.movable.nodes]
            start[self.itime], lengths = anchors, np.diff(anchors)[self.span]
            s, h = (s - anchors[self.span]) / lengths, h / lengths
        lower, upper = self._bounds(start, scale)

        self.weight = count / sizes.objective  # so that each interval's share is about 1
        path_scales = np.append(
            np.tile(sizes.path, (2, 1))[self.rows], np.tile(sizes.path[self.obstacles], 2)
        )
        defect_scales = np.tile(state_scales[1:], self.scheme.inner_stages + 1)
        row_scales = np.hstack([defect_scales, np.tile(path_scales, (count, 1))])
        self.row_scales = np.concatenate([state_scales[0], row_scales.ravel(), sizes.end])
        self.times = np.column_stack([s, h])

        on_path = np.broadcast_to(system.path_equality, self.rows.shape)[self.rows]
        per_interval = np.concatenate([np.ones(defect_scales.shape[1], dtype=bool), on_path])
        per_interval = np.pad(per_interval, (0, 2 * len(self.obstacles)))
        equality = np.concatenate([np.tile(per_interval, count), system.end_equality])
        initial = system.x0 / state_scales[0]
        row_lower = np.concatenate([initial, np.where(equality, 0, -np.inf)])
        row_upper = np.concatenate([initial, np.where(equality, 0, _WIDENING)])
        if guess.exact and self.obstacles.size:
            slack = chord_slack(system, guess)[:, self.obstacles]
            row_upper[self.middle_rows[:, 0]] += slack / sizes.path[self.obstacles]
        self.scale, multipliers = scale, self._first_multipliers() * self.row_scales * self.weight
        limits = lower / scale, upper / scale, row_lower, row_upper
        self.arguments = Arguments(start / scale, *limits, np.zeros(self.size), multipliers)

    def result(self, outcome: Outcome, run: Run) -> Trajectory:
        """The trajectory that a solver reached; Failed unless it is an optimum."""
        trajectory = self._read(outcome, self.scale)
        run.check(trajectory)
        if outcome.status == ENDED:
            raise Failed("IPOPT was no longer making progress", trajectory)
        if not outcome.solved:
            reason = f"IPOPT stopped with {outcome.status.replace('_', ' ').lower()}"
            raise Failed(reason, trajectory, _CAUSES.get(outcome.status, Cause.STALLED))
        return trajectory

    def _state_bounds(self) -> list[StateBound]:
        """Floors that the equations keep by themselves would only disturb the costates."""

        def needless(row: int, state: int, side: float, value: float) -> bool:
            kept = side < 0 and value <= 0 and self.survey.nonnegative[state]
            met = self.guess.x[:, state].min() >= value - _ON_FLOOR * self.sizes.x[state]
            return bool(kept and met and not self.guess.path_multipliers[..., row].any())

        return [bound for bound in self.system.state_bounds if not needless(*bound)]

    def _bounds(self, start: Array, scale: Array) -> tuple[Array, Array]:
        system = self.system
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        lower[self.iu], upper[self.iu] = system.lower, system.upper
        idle = self.iu.swapaxes(1, 2)[system.idle(self.guess.s)]
        lower[idle] = upper[idle] = start[idle].clip(lower[idle], upper[idle])
        if self.guarded:
            # Outside the positive orthant many objectives are unbounded. The equations never
            # leave it, and the guards lie beyond it, so they cannot change the optimum.
            kept = np.concatenate([self.ix[1:, None], self.inner], 1)[..., self.survey.nonnegative]
            lower[kept] = -_GUARD * scale[kept]
        for row, state, side, value in self._state_bounds():
            limit = value + side * _WIDENING * self.sizes.path[row]
            (upper if side > 0 else lower)[self.ix[1:, state]] = limit
        if self.movable is not None:
            pinned = self.iu[np.repeat(self.movable.pinned[:, None], 2, axis=1)]
            lower[pinned] = upper[pinned] = start[pinned]
            lower[self.itime] = start[self.itime] - self.movable.reach
            upper[self.itime] = start[self.itime] + self.movable.reach
        return lower, upper

    def first_bound_multipliers(self, curves: Curves) -> Array:
        """The guess's multipliers for the bounds."""
        guess, bounds = self.guess, np.zeros(self.size)
        pressure = curves.at_ends.du * guess.h[:, None, None] / 2
        room = np.where(pressure > 0, guess.u - self.system.lower, self.system.upper - guess.u)
        np.add.at(bounds, self.iu, np.where(room < _ON_BOUND * self.sizes.u, -pressure, 0))
        for row, state, side, _ in self._state_bounds():
            bounds[self.ix[1:, state]] += side * guess.path_multipliers[:, 1, row]
        return bounds * self.scale * self.weight

    def _first_multipliers(self) -> Array:
        """Those for the rows, in the problem's units."""
        guess = self.guess
        defects = guess.y[1:]
        if self.scheme.implicit:
            rise = np.diff(guess.y, axis=0)[:, None]
            stages = self.scheme.b[:, None] * (guess.y[:-1, None] + self.scheme.c[:, None] * rise)
            defects = stages.reshape(guess.count, -1)
        idle = np.zeros((guess.count, 2 * len(self.obstacles)))
        rows = np.hstack([defects, guess.path_multipliers[:, self.rows], idle])
        return np.concatenate([-guess.y[0], rows.ravel(), guess.end_multipliers])

    def _collocation_costates(self, multipliers: Array, z: Array, s: Array) -> Array:
        """Each node is also the last stage of the interval before it, whose pull on it is -y."""
        h, x, u = np.diff(s), z[self.ix[1:]], z[self.iu[:, 1]]
        rows = sparse_jacobians(self.system, "rhs", x, u, s[1:] - MARGIN * h)
        weights = np.column_stack([multipliers[:, -1], np.full(len(h), self.scheme.b[-1])])
        pull = h[:, None] * rows.weighted(weights)[:, : self.system.n]
        pull[self.system.timeline.is_map(s)] = 0
        return np.einsum("i,kin->kn", np.linalg.inv(self.scheme.a)[:, -1], multipliers) - pull

    def _read(self, outcome: Outcome, scale: Array) -> Trajectory:
        system, guess, n, count = self.system, self.guess, self.system.n, self.guess.count
        z = outcome.z * scale
        multipliers = outcome.row_multipliers / self.row_scales / self.weight
        s = guess.s
        if self.movable is not None:
            s = np.interp(s, s[self.movable.nodes], z[self.itime])
        defects = multipliers[self.defect_rows]
        if self.scheme.implicit:
            defects = self._collocation_costates(defects.reshape(count, -1, n), z, s)
        path_multipliers = np.zeros((count, 2, system.ng))
        path_multipliers[:, self.rows] = multipliers[self.path_rows[:, : self.rows.sum()]]
        # An interval's ends share the multipliers of its two middles.
        halves = multipliers[self.middle_rows].mean(axis=1)
        path_multipliers[:, 1, self.obstacles] += halves
        path_multipliers[:-1, 1, self.obstacles] += halves[1:]
        bound_multipliers = outcome.bound_multipliers / scale / self.weight
        for row, state, side, _ in self._state_bounds():
            path_multipliers[:, 1, row] = np.maximum(
                side * bound_multipliers[self.ix[1:, state]], 0
            )
        steps = zip(outcome.objectives[1:], outcome.residuals[1:], strict=True)
        history = [Iteration(value / self.weight, residual, count) for value, residual in steps]
        return Trajectory(
            s,
            np.vstack([system.x0, z[self.ix[1:]]]),
            np.clip(z[self.iu], system.lower, system.upper),
            outcome.costs[:count] / self.weight,
            np.vstack([-multipliers[:n], defects]),
            path_multipliers,
            multipliers[len(multipliers) - system.nh :],
            [*guess.history, *history],
            self.exact,
            guess.route,
        ).reached_by(outcome.optimiser, len(history))
