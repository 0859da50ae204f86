"""The interior-point sweep: a sequence of barrier problems, each solved by a few Newton steps.

Between them the barrier falls, the constraints are centred on their multipliers, and the penalty
rises on those that are slow to be met.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._mesh import split
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._run import Cause, Failed, Run
from occontrol.optimality._curves import Curves, Sizes
from occontrol.optimality._survey import Survey

from ._bounds import Bounds
from ._clipped import by_clipping, can_clip
from ._constraints import Constraints
from ._newton import ROUNDING, Newton, Progress
from ._passes import Forward, Layout
from ._record import Record
from ._stage import REMESHED, ROUGH_BARRIER, SIMULATED, Stage, exact_barrier, working_sizes
from ._trust import parts_for_accuracy

_MOST_ITERATIONS = 500
# So many iterations that together gain less than `tol` are not going anywhere.
_PATIENCE = 20
# The least damping from then on, which stops a drift among equally good optima.
_BRAKE = 1e-3
_BRAKED = 10  # damping within this multiple of the brake is the brake's own doing
# A small predicted gain means nothing under damping above this multiple of the barrier plus this.
_HARMLESS_MULTIPLE, _HARMLESS_DAMPING = 1e3, 1e-6
# A gain this small is rounding, if no step can realise it.
_NOISE = 1e-9
# A barrier problem is solved when the predicted gain is this multiple of the barrier: the last one,
# one whose multipliers the next is centred on, and any other.
_LAST_GAIN, _CONSTRAINED_GAIN, _PASSING_GAIN = 0.1, 1, 10
# The barrier falls by this factor or to this power, once constraints are missed by less than this.
_FALL, _POWER, _NEARLY_MET = 10, 1.3, 1e-2
_NEARLY_FINAL = 8  # a barrier within this factor of the last is not worth a problem of its own
_FURTHEST_PUSH = 10  # times the usual, for a control that hardly presses on its bound
# The miss of a constraint that is accepted: when rough, as a share of `tol`, and at the least.
_ROUGH_MISS, _MISS_SHARE, _LEAST_MISS = 1e-5, 1e-3, 1e-11
# Beyond the first penalty the barrier waits no longer, and beyond the second the objective is lost
# in rounding.
_STUCK_PENALTY, _MOST_PENALTY = 1e6, 1e13
_RESIZE = 3  # the change in the objective after which the barrier is sized again
_CLIPPING_BARRIER = 2e-4  # low enough to tell which controls are on a bound
# A rough sweep tests its mesh once in this many iterations. Frequent tests refine the mesh for
# iterates that are soon left behind: on 18 problems that are remeshed, a period of 3 took a quarter
# more work than 6. A period of 12 took a ninth less, but no start of ThirtyDays in
# benchmarks/known then converges.
_MESH_PERIOD = 6
_MOST_INTERVALS = 10_000  # that a rough sweep refines its mesh to
# Starts have met when their controls are this near, or this near with objectives this near.
_SAME_CONTROLS, _SIMILAR_CONTROLS, _SIMILAR_OBJECTIVE = 0.01, 0.1, 1e-3


class Reached(NamedTuple):
    """An earlier start's optimum, and its last iterate under the barrier, where others pass."""

    optimum: Trajectory
    last_inside: Trajectory


class Sweeper:
    def __init__(
        self, forward: Forward, survey: Survey, guess: Trajectory, run: Run, stage: Stage
    ) -> None:
        self.system = system = forward.layout.system
        self.survey, self.run, self.exact = survey, run, stage.exact
        self.record = Record(survey, guess, run)
        self.barrier = stage.constrained_barrier if system.ng + system.nh else stage.barrier
        self.penalties = np.repeat([stage.path_penalty, stage.end_penalty], [system.ng, system.nh])
        self._misses = np.full(len(self.penalties), np.inf)
        self._accepted_miss = max(_MISS_SHARE * run.tol, _LEAST_MISS) if self.exact else _ROUGH_MISS
        self._final_barrier, self._brake, self._unmet = ROUGH_BARRIER, 0.0, 0.0
        self._recent: deque[Progress] = deque(maxlen=_PATIENCE)
        self._begin(forward, guess, stage)

    def solve(self, known: Sequence[Reached] = ()) -> Trajectory:
        """Sweep to convergence, or until the iterate is plainly heading for a `known` optimum."""
        record, clipping = self.record, not self.exact and can_clip(self.system, self.survey)
        while record.iterations < _MOST_ITERATIONS:
            progress = self._iterate()
            if joined := next((other for other in known if self._is_near(other)), None):
                return joined.optimum
            if not self._is_settled(progress):
                self._keep_in_proportion()
                continue
            misses = self.newton.constraints.misses(self.newton.point.rows)
            if self.barrier <= self._final_barrier and (misses <= self._accepted_miss).all():
                return record.finished(self.newton, self.sizes, self.exact)
            if clipping and self.barrier < _CLIPPING_BARRIER:
                clipping, inside = False, record.with_multipliers(self.newton)
                given = self.newton.forward, self.survey, inside, self.run
                if finished := by_clipping(*given, exact=False, earlier=record.iterations):
                    return finished
            self._next_problem(misses)
        raise Failed(f"the sweep did not converge in {_MOST_ITERATIONS} iterations", record.latest)

    def _begin(self, forward: Forward, guess: Trajectory, stage: Stage) -> None:
        """The first iterate on a mesh, just inside the bounds."""
        layout, self.record.latest = forward.layout, guess
        self.sizes = sizes = self._measured()
        bounds = Bounds(layout, sizes.u[layout.owner])
        constraints = Constraints(layout, self.survey.imposed)
        self.newton = newton = Newton(forward, bounds, constraints)
        distance = np.tile(stage.push * sizes.u[layout.owner], (2, layout.count, 1))
        if self.exact:
            curves = Curves(self.system, self.survey, guess)
            self._final_barrier = exact_barrier(curves, sizes)
            # Targets that are worth more than the objective must not be traded for it.
            worth = np.abs(guess.end_multipliers * sizes.end).max(initial=0) / sizes.objective
            self.penalties[self.system.ng :] *= np.clip(worth**2, 1, _STUCK_PENALTY)
            # Where the barrier balances the switching function.
            pressure = np.maximum(bounds.side * layout.decided(curves.at_ends.du), 0)
            balanced = np.minimum(
                self.barrier * sizes.objective / pressure, _FURTHEST_PUSH * distance
            )
            distance = np.where(self.system.held[layout.owner], distance, balanced)
        w = bounds.inside(layout.decided(guess.u), distance)
        rollout = forward.simulated(guess.x, w)
        if not (np.abs(rollout.xi[:, : self.system.n] - guess.x) < stage.drift * sizes.x).all():
            rollout = forward.separately(guess.x, w)
        if (point := newton.evaluated(rollout)) is None:
            raise Failed("the state equation blows up under the first control", None)
        self._set_levels()
        bounds.multipliers = bounds.barrier / point.slack
        multipliers = constraints.from_nodes(guess.path_multipliers, guess.end_multipliers)
        rows = constraints.first_rows(point.rows.values, multipliers, stage.push)
        newton.point = point._replace(rows=rows)

    def _measured(self) -> Sizes:
        system, survey, latest = self.system, self.survey, self.record.latest
        travelling = bool(system.nh) and self.barrier >= SIMULATED.constrained_barrier
        return working_sizes(system, survey, latest, self.exact, travelling)

    def _set_levels(self) -> None:
        newton, sizes, merit = self.newton, self.sizes, self.sizes.objective + self._unmet
        newton.bounds.set_barrier(self.barrier * merit * newton.layout.lengths)
        newton.constraints.set_levels(sizes, self.penalties, self.barrier * merit)
        states = np.maximum(sizes.x, self.survey.state_sizes * (not self.survey.runaway))
        newton.set_sizes(merit, states, sizes.u, least_damping=max(self.barrier, ROUNDING))
        self._recent.clear()

    def _resize(self, sizes: Sizes) -> None:
        self.sizes, newton, rows = sizes, self.newton, self.newton.point.rows
        self._set_levels()
        rows = newton.constraints.rows(rows.values, rows.slacks, rows.multipliers)
        newton.point = newton.point._replace(rows=rows)

    def _iterate(self) -> Progress:
        newton, record = self.newton, self.record
        newton.damping = max(newton.damping, self._brake)
        if (progress := newton.iterate(record.latest.y)) is None:
            raise Failed("no step of the sweep lowers the objective", record.latest)
        record.add(newton, progress.predicted)
        self._recent.append(progress)
        return progress

    def _is_settled(self, progress: Progress) -> bool:
        """Whether the present barrier problem is solved well enough. Failed if it never will be."""
        newton, last = self.newton, self.barrier <= self._final_barrier
        early = _CONSTRAINED_GAIN if newton.constrained else _PASSING_GAIN
        enough = self.barrier * (_LAST_GAIN if last else early)
        harmless = max(_HARMLESS_MULTIPLE * self.barrier + _HARMLESS_DAMPING, _BRAKED * self._brake)
        small = progress.predicted < enough and progress.damping < harmless
        residual = newton.constraints.residual(newton.point.rows)
        consistent = residual <= max(self._accepted_miss, self.barrier)
        solved = small or (not progress.moved and progress.predicted < _NOISE) or self._is_idle()
        return solved and consistent and newton.point.rollout.gaps is None

    def _is_idle(self) -> bool:
        """Among equally good optima, as with a symmetry, the gains end but the steps never do."""
        recent, tol = self._recent, self.run.tol
        if len(recent) < _PATIENCE or sum(progress.achieved for progress in recent) > tol:
            return False
        if all(progress.predicted < ROUNDING**2 < progress.damping for progress in recent):
            raise Failed("the sweep started on a saddle point, which it cannot leave", None)
        if min(progress.predicted * max(progress.damping, 1) for progress in recent) > tol:
            reason = f"the sweep made no progress in {_PATIENCE} iterations"
            raise Failed(reason, self.record.latest)
        self._brake = _BRAKE
        return True

    def _next_problem(self, misses: Array) -> None:
        self._unmet = self.newton.constraints.recentre(self.newton.point.rows)
        slow = (misses > self._accepted_miss) & (misses > self._misses / _FALL)
        if (self.penalties[slow] > _MOST_PENALTY).any():
            reason = "the sweep could not meet the constraints"
            raise Failed(reason, self.record.latest, Cause.INFEASIBLE)
        self.penalties[slow] *= _FALL
        self._misses = misses
        if ((misses < _NEARLY_MET) | (self.penalties > _STUCK_PENALTY)).all():
            lower = min(self.barrier / _FALL, self.barrier**_POWER)
            self.barrier = (
                lower if lower > _NEARLY_FINAL * self._final_barrier else self._final_barrier
            )
        self._resize(self._measured())

    def _keep_in_proportion(self) -> None:
        """Let the sizes, and a rough sweep's mesh, follow an iterate that is still travelling."""
        point, before = self.newton.point, self.sizes
        if not 1 / _RESIZE < abs(point.objective) / before.objective < _RESIZE:
            now = self._measured()
            if not 1 / _RESIZE < now.objective / before.objective < _RESIZE:
                self._resize(now._replace(path=before.path, end=before.end))
        fixed = self.exact or self.run.intervals is not None or point.rollout.gaps is not None
        if not (fixed or self.record.iterations % _MESH_PERIOD):
            self._test_mesh()

    def _test_mesh(self) -> None:
        newton, layout, forward = self.newton, self.newton.layout, self.newton.forward
        parts = parts_for_accuracy(forward, newton.point.rollout, self.sizes.x)
        if layout.count < parts.sum() <= _MOST_INTERVALS:
            s, coarse = split(layout.s, parts), self.record.with_multipliers(newton)
            guess = Curves(self.system, self.survey, coarse).on(s)
            # Cubics mean little on a mesh that is this coarse.
            x = np.column_stack([np.interp(s, layout.s, state) for state in coarse.x.T])
            finer = Forward(Layout(self.system, layout.sloped, s, layout.middles), forward.scheme)
            self._begin(finer, replace(guess, x=x, y=np.zeros_like(x)), REMESHED)
            self.newton.damping = newton.damping

    def _is_near(self, other: Reached) -> bool:
        latest = self.record.latest
        ahead = latest.history[-1].objective - other.optimum.history[-1].objective
        similar = 0 <= ahead < _SIMILAR_OBJECTIVE * self.sizes.objective
        allowed = self.sizes.u * (_SIMILAR_CONTROLS if similar else _SAME_CONTROLS)
        middles, h = self.newton.layout.end_times.mean(axis=1), self.newton.layout.h
        for earlier in other[: 1 + similar]:
            u = earlier.u[np.searchsorted(earlier.s, middles) - 1]
            if (h @ np.abs(latest.u - u).mean(axis=1) < allowed).all():
                return True
        return False
