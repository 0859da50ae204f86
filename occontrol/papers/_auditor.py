"""The steps of every audit: simulate the profile, solve from it, and try to improve on it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from occontrol.analysis._results import Reported
from occontrol.analysis._totals import play
from occontrol.backend._calls import Array
from occontrol.files._series import Series
from occontrol.methods._run import Run
from occontrol.problem._errors import SolveError
from occontrol.problem._problem import title
from occontrol.problem._solution import Solution
from occontrol.solving._driver import watched_optimum
from occontrol.tracing._memory import system_for
from occontrol.tracing._trace import Trace
from occontrol.verdict._compare import cell_means
from occontrol.verdict._replay import Replay

from . import _reasons
from ._breaches import Violation, control_violations
from ._changes import Changes
from ._improvement import Search, charge_for_misses, search_small_changes
from ._neighbours import mixtures, noisy_copies
from ._profile import Choices, Profile, Stretch, axis_sizes, confined, departures

OBJECTIVE_TOL_FACTOR = 3  # A solution's objective is trusted to this multiple of its `tol`.
SAME_OBJECTIVE = 3e-5  # Objectives within this share of each other are never told apart.
_MENTIONED_GAP = 1e-3  # The gap of a copy is mentioned if it is above this.
_NOISE_FACTOR = 4  # Noise explains a loss of up to this multiple of a noisy copy's.
_SAME_LOSS = 0.01  # A profile near a local optimum must have its gap, to within this share.
_CLIPPED = ("lower", "upper", "off")  # The limits that `_controls` puts a noisy profile back on.


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Reported):
    """The verdict on a profile, with the numbers behind it.

    "optimal": it is the best solution known to within the tolerance, or another that is as good.
    "local-optimum": it is a worse one. In both cases no small change that was tried improves on
    that solution. "infeasible": it misses a bound or a constraint by more than the tolerance
    explains, or cannot be simulated. Otherwise "suboptimal".
    """

    problem: str
    verdict: str
    reason: str
    objective: float
    gap: float  # how much worse than the optimum, as a share of it, in either sense
    tolerance: float
    allowed: dict[str, float]  # the tolerance in each control's own units
    points: dict[str, Series]  # as read
    simulation: Solution | None  # with the costates and dH/du along the profile
    optimum: Solution  # the best known; a simulation if no solver could match that control
    violations: list[Violation]
    departures: list[Stretch]  # from the optimum
    breaches: list[Stretch] = field(default_factory=list)  # of the minimum principle
    minimisers: dict[str, Array] = field(default_factory=dict)  # of H, on `simulation.t`
    beaten: float | None = None  # the solver's objective, if the audit found a better one
    warnings: list[str] = field(default_factory=list)
    replays: dict[str, Replay] = field(default_factory=dict)  # of the "optimum" and the "profile"


class Principle(NamedTuple):
    """The minimum principle along a profile."""

    simulation: Solution  # with the costates and dH/du, if they were found
    breaches: list[Stretch] | None = None  # None if it was not tested
    minimisers: dict[str, Array] = {}


class Auditor:
    """What every audit does. A subclass simulates the profile, and may test the principle."""

    def __init__(
        self, trace: Trace, profile: Profile, optimum: Solution, tolerance: float, run: Run
    ) -> None:
        self.trace = trace
        self.problem = trace.problem
        self.choices = Choices(trace.problem)
        self.profile = profile
        self.tolerance = tolerance
        self.run = run
        self.first_optimum = optimum
        self.optimum = optimum  # the best control known so far
        self.solved = optimum  # the best that a solver has verified, which has multipliers
        self.axes = axis_sizes(self.choices, optimum)
        self.violations = control_violations(self.choices, profile, self.axes, tolerance)
        self.warnings = list(profile.warnings)
        self._omitted: dict[Solution, float | None] = {}

    def simulate(self, controls: dict[str, Any]) -> Solution:
        """Simulate the profile and note the constraints that it misses, or raise SolveError."""
        raise NotImplementedError

    def test_principle(self, simulation: Solution, copied: Solution | None) -> Principle:
        """Test the minimum principle, unless the profile is a copy of the solution `copied`."""
        return Principle(simulation)

    def solve_from_profile(self, controls: dict[str, Any]) -> Solution:
        """The solution that the profile leads to, even if another start would do better."""
        return self._solve_from(controls, "direct", local=True)

    def result(self, better: Solution | None = None) -> Audit:
        """`better` is the simulation of an admissible control that beats the optimum."""
        controls = self._controls()
        controls_fit = self.feasible()
        if better is not None:
            self._keep_admissible(better)
        try:
            simulation = self.simulate(controls)
        except SolveError as error:
            return self._audit("infeasible", str(error), None)
        self.warnings += simulation.warnings
        nearest = self._find_nearest(simulation, controls, controls_fit)
        copied = nearest if nearest is not None and self.copies(nearest) else None
        if copied is not None:
            self._excuse_constraints(copied)
        principle = self.test_principle(simulation, copied)
        if not self.feasible():
            missed = [v.name for v in self.violations if not v.tolerated]
            verdict = "infeasible", _reasons.violates(missed)
        elif copied is not None:
            verdict = self._judge_copy(simulation, copied)
        elif nearest is not None and self._shares_loss_of(simulation, nearest):
            verdict = self._judge_solution(nearest, "close to")
        else:
            verdict = self._judge_as_read(simulation, principle.breaches)
        return replace(
            self._audit(*verdict, principle.simulation),
            breaches=principle.breaches or [],
            minimisers=dict(principle.minimisers),
        )

    # Comparing objectives and controls.

    @property
    def scale(self) -> float:
        return self.solved.objective_scale or abs(self.solved.objective) or 1.0

    def gap(self, objective: float) -> float:
        """How much worse than the optimum an objective is, as a share of `scale`."""
        sign = -1 if self.problem.maximize else 1
        return sign * (objective - self.optimum.objective) / self.scale

    def priced(self, controls: Solution | dict[str, Any], prices: Solution) -> float:
        """The objective with terminal constraints at a solution's multipliers; NaN if it fails."""
        try:
            played = play(self.problem, controls, lambda trace: {})
        except SolveError:
            return np.nan
        return played.priced(self.trace, prices.multipliers)

    def feasible(self) -> bool:
        return all(violation.tolerated for violation in self.violations)

    def other_horizon(self, solution: Solution) -> bool:
        span = solution.t[-1] - solution.t[0]
        return bool(abs(self.profile.end - solution.t[-1]) > self.tolerance * span)

    def copies(self, solution: Solution) -> bool:
        """Whether the profile is the solution, read to within the tolerance."""
        elsewhere = departures(self.profile, solution, self.axes, self.tolerance)
        if elsewhere or self.other_horizon(solution):
            return False
        if solution not in self._omitted:
            self._omitted[solution] = self._find_omitted_pulse(solution)
        return self._omitted[solution] is None

    def _find_omitted_pulse(self, solution: Solution) -> float | None:
        """The time of a pulse that the profile lacks, which is too brief to see, yet matters."""
        s = (solution.t - solution.t[0]) / np.ptp(solution.t)
        kept = {
            name: confined(self.profile, name, s, solution[name], self.axes[name], self.tolerance)
            for name in self.choices.names
        }
        lost = np.max([np.abs(u - solution[name]) for name, u in kept.items()], axis=0)
        if not lost.any():
            return None
        without = replace(solution, controls=solution.controls | kept)
        loss = self.gap(self.priced(without, solution)) - self.gap(solution.objective)
        return None if abs(loss) <= self.tolerance / 2 else float(solution.t[lost.argmax()])

    def _shares_loss_of(self, simulation: Solution, solution: Solution) -> bool:
        """Whether it is near a worse solution on average, which explains nearly all of its gap."""
        worse = self.gap(solution.objective)
        if worse <= self._resolution() or self.other_horizon(solution):
            return False
        t = self.profile.cells()
        return abs(self.gap(simulation.objective) - worse) < _SAME_LOSS * worse and all(
            np.abs(self.profile.at(name, t) - cell_means(solution, solution[name])).mean()
            <= self.tolerance * self.axes[name]
            for name in self.choices.names
        )

    def _resolution(self, solution: Solution | None = None) -> float:
        """The least gap that the error of a solution, by default the optimum, cannot explain."""
        return max(OBJECTIVE_TOL_FACTOR * ((solution or self.optimum).tol or 0), SAME_OBJECTIVE)

    def _beats_optimum(self, candidate: Solution) -> bool:
        return self.gap(candidate.objective) < -SAME_OBJECTIVE

    # Keeping the best control.

    def _controls(self) -> dict[str, Any]:
        """The profile, put back within its bounds if only noise took it outside."""
        t, held_at = self.profile.times(), self.choices.held_at
        controls: dict[str, Any] = {name: self.profile.at(name, t) for name in self.profile.curves}
        if not self.feasible():
            return {"t": t, **held_at, **controls}
        for name in self.choices.names:
            lower, upper = self.trace.controls[name].lower, self.trace.controls[name].upper
            controls[name] = np.clip(controls[name], -np.inf if lower is None else lower, upper)
        return {"t": t, **controls, **held_at}

    def _missed_as_simulated(self) -> list[str]:
        """The limits that the simulated controls miss, however little."""
        restored = {f"{name}.{kind}" for name in self.trace.controls for kind in _CLIPPED}
        return [v.name for v in self.violations if not (v.tolerated and v.name in restored)]

    def _find_nearest(
        self, simulation: Solution, controls: dict[str, Any], controls_fit: bool
    ) -> Solution | None:
        """The solution that the profile is a copy of or leads to. The optimum is kept up to date.

        A profile that beats the optimum is solved from, however close to it it looks.
        """
        nearest = None
        if controls_fit and (self._beats_optimum(simulation) or not self.copies(self.optimum)):
            nearest = self._keep_solved(lambda: self.solve_from_profile(controls))
            if not self._missed_as_simulated():
                self._keep_admissible(simulation)
        if self.optimum is self.solved and self.copies(self.optimum):
            return self.optimum
        if controls_fit and nearest is None:
            self.warnings.append(_reasons.NOT_SOLVED)
        if nearest is None or self._missed_as_simulated():
            return nearest
        # A solver that ends worse than an admissible start says nothing about that start.
        lost = self.gap(nearest.objective) - self.gap(simulation.objective)
        return None if self.optimum is simulation or lost > _MENTIONED_GAP else nearest

    def _solve_from(
        self, guess: Solution | dict[str, Any], method: str, local: bool = False
    ) -> Solution:
        system = system_for(self.problem, tied=True)
        run = replace(self.run, local=local)
        return watched_optimum(system, method, run, guess, only=True).solution

    def _keep_solved(self, solve: Callable[[], Solution]) -> Solution | None:
        """Run a solver, whose result becomes the optimum if it is better. None if it fails."""
        self.run.say("audit: solving again")
        try:
            found = solve()
        except SolveError:
            return None
        if self._beats_optimum(found):
            self.solved = found
            self._replace_optimum(found)
        return found

    def _keep_admissible(self, simulation: Solution) -> None:
        """See that the optimum is no worse than this admissible control.

        Each method is started from it. If neither does as well, it is itself the best known.
        """
        for method in ("direct", "sweep"):
            if self._clearly_beats_optimum(simulation):
                self._keep_solved(partial(self._solve_from, simulation, method))
        if self._clearly_beats_optimum(simulation):
            self._replace_optimum(simulation)

    def _clearly_beats_optimum(self, simulation: Solution) -> bool:
        """Whether it does so by more than it can have gained from constraints that barely hold."""
        if not self._beats_optimum(simulation):
            return False
        if not (self.trace.path or self.trace.terminal):
            return True
        played = play(self.problem, simulation, lambda trace: {})
        charge = charge_for_misses(played, self.solved.multipliers) / self.scale
        return self.gap(simulation.objective) + charge < -SAME_OBJECTIVE

    def _replace_optimum(self, better: Solution) -> None:
        self.optimum = better
        self.axes = axis_sizes(self.choices, better)

    def _excuse_constraints(self, copied: Solution) -> None:
        """The dynamics can amplify noise, so a faithful copy of a solution may miss a constraint.

        A shift in time is no such excuse: it is how a budget gets overspent.
        """
        if departures(self.profile, copied, self.axes, self.tolerance, shifts=False):
            return
        names = {c.name for c in (*self.trace.path, *self.trace.terminal)}
        for index, violation in enumerate(self.violations):
            if violation.name in names and not violation.tolerated:
                self.violations[index] = violation._replace(tolerated=True)
                self.warnings.append(_reasons.excused(violation))

    # The verdict on a feasible profile.

    def _try_small_changes(self, base: Solution, margin: float) -> Search:
        """Search around a solution or a simulation. What is found may become the optimum."""
        self.run.say("audit: trying small changes")
        changes = Changes(self.choices, base, self.axes, self.optimum)
        prices = base.multipliers or self.solved.multipliers
        found = search_small_changes(
            self.trace, changes, base.objective, margin * self.scale, prices
        )
        if found.improvement is not None:
            self._keep_admissible(found.improvement.simulation)
        return found

    def _judge_copy(self, simulation: Solution, copied: Solution) -> tuple[str, str]:
        """The tolerance says that the profile is this solution. Its objective may say otherwise."""
        loss = self.gap(simulation.objective) - self.gap(copied.objective)
        missed = self._missed_as_simulated()
        large = abs(loss) > self.tolerance
        if large and not self._noise_explains(simulation, copied):
            if loss > 0:
                return "suboptimal", _reasons.beyond_noise(copied, loss)
            if missed:
                return "suboptimal", _reasons.better_by_violating(missed)
        verdict, reason = self._judge_solution(copied, "within the tolerance of")
        if abs(loss) > _MENTIONED_GAP:
            self.warnings.append(_reasons.gap_of_copy(loss, missed))
        if large and loss > 0:
            reason += _reasons.large_loss_of_copy(loss)
        return verdict, reason

    def _noise_explains(self, simulation: Solution, copied: Solution) -> bool:
        """Whether random errors as large as the profile's move the objective about as far."""

        def loss(controls: Solution | dict[str, Any]) -> float:
            return abs(self.gap(self.priced(controls, copied)) - self.gap(copied.objective))

        own = loss(simulation)
        copies = noisy_copies(self.choices, self.profile, copied, self.axes, self.tolerance)
        return own <= self.tolerance or any(not _NOISE_FACTOR * loss(one) < own for one in copies)

    def _judge_solution(self, solution: Solution, relation: str) -> tuple[str, str]:
        """The profile stands for this solution.

        The changes are made to the solution, since a change that removes noise improves any copy.
        """
        search = self._try_small_changes(solution, self._resolution(solution))
        if search.improvement is not None:
            return "suboptimal", _reasons.saddle(relation, solution, search.improvement)
        if solution is self.optimum:
            return "optimal", _reasons.best(search)
        if self.gap(solution.objective) > max(self._resolution(), self._resolution(solution)):
            return "local-optimum", _reasons.local_optimum(relation, solution, search)
        return "optimal", _reasons.as_good(search, self._between(solution))

    def _judge_as_read(
        self, simulation: Solution, breaches: list[Stretch] | None
    ) -> tuple[str, str]:
        """The profile is no solution that is known. `breaches` is None if they were not sought."""
        gap = self.gap(simulation.objective)
        missed = self._missed_as_simulated()
        if gap < -SAME_OBJECTIVE and missed:
            return "suboptimal", _reasons.better_by_violating(missed)
        # Errors within the tolerance cost about its square, where the objective is stationary.
        slight = gap <= max(self.tolerance**2, self._resolution())
        worse = gap > self._resolution()
        extremal = breaches == []
        if breaches and self.optimum is simulation:
            return "suboptimal", _reasons.UNMATCHED_BUT_BROKEN
        if breaches or (worse and not extremal):
            if slight:
                between = self._between(simulation)
                return "suboptimal", _reasons.slight_loss(gap, bool(breaches), between)
            return "suboptimal", _reasons.DOMINATED
        search = self._try_small_changes(simulation, SAME_OBJECTIVE)
        if search.improvement is not None:
            return "suboptimal", _reasons.improved(simulation, search.improvement, extremal)
        if self.optimum is simulation:
            return "optimal", _reasons.unmatched(search)
        between = self._between(simulation)
        if worse and between.barrier is not None:
            return "local-optimum", _reasons.separate(search, between)
        if slight:
            return "optimal", _reasons.as_good(search, between, gap)
        return "suboptimal", _reasons.DOMINATED

    def _between(self, other: Solution) -> _reasons.Between:
        """Simulate mixtures of these controls and the optimum's."""
        if any(self.choices.controls[name].levels for name in self.choices.names):
            return _reasons.Between()
        objectives = []
        for controls in mixtures(other, self.optimum):
            try:
                played = play(self.problem, controls, lambda trace: {}, self.tolerance)
            except SolveError:
                return _reasons.Between()
            if any(played.violations.values()):
                return _reasons.Between()
            objectives.append(played.priced(self.trace, self.solved.multipliers))
        best, *_, worst = sorted(objectives, key=self.gap)
        margin = self._resolution()
        if self.gap(worst) > max(self.gap(other.objective), 0) + margin:
            return _reasons.Between(barrier=worst)
        return _reasons.Between(flat=self.gap(best) >= -margin)

    def _audit(self, verdict: str, reason: str, simulation: Solution | None) -> Audit:
        objective = np.nan if simulation is None else simulation.objective
        first = self.first_optimum
        beaten = first.objective if self.gap(first.objective) > self._resolution(first) else None
        notes = []
        if beaten is not None:
            notes.append(_reasons.beaten(beaten, self.optimum))
        if self.optimum is not self.solved:
            notes.append(_reasons.UNVERIFIED)
        if (when := self._omitted.get(self.optimum)) is not None:
            notes.append(_reasons.lacks_pulse(when))
        if self.other_horizon(self.optimum):
            notes.append(_reasons.other_horizon(self.profile.end, self.optimum))
        return Audit(
            problem=title(self.problem),
            verdict=verdict,
            reason=reason,
            objective=objective,
            gap=self.gap(objective),
            tolerance=self.tolerance,
            allowed={name: self.tolerance * self.axes[name] for name in self.choices.names},
            points=self.profile.points,
            simulation=simulation,
            optimum=self.optimum,
            violations=self.violations,
            departures=departures(self.profile, self.optimum, self.axes, self.tolerance),
            beaten=beaten,
            warnings=notes + self.warnings,
        )
