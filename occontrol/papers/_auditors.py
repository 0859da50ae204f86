"""The two kinds of audit: with the minimum principle along the profile, and without."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from occontrol.analysis._totals import play
from occontrol.backend._calls import Array
from occontrol.discretisation._simulate import simulate
from occontrol.optimality._curves import sizes_of
from occontrol.problem._solution import Solution
from occontrol.solving._surveying import take_survey
from occontrol.tracing._features import features_of
from occontrol.tracing._system import System
from occontrol.tracing._table import in_solver_form, off_the_jumps

from . import _reasons
from ._along import costates, follow, polish, resampled
from ._auditor import Auditor, Principle
from ._breaches import Violation, breaches, constraint_violations, minimisers
from ._multipliers import fit_costates


class ByThePrinciple(Auditor):
    """For one phase of ordinary equations, where the profile's own costates can be integrated."""

    def __init__(self, system: System, *arguments: Any) -> None:
        super().__init__(system.trace, *arguments)
        self.system = system
        self.survey = take_survey(system, self.run)
        self.constrained = bool(system.ng + system.nh)

    def simulate(self, controls: dict[str, Any]) -> Solution:
        system = self.system
        simulation = simulate(system.problem, controls)
        self.along = along = follow(system, self.survey, *in_solver_form(system, simulation))
        # Where each path constraint holds with equality, and which terminal constraints do.
        self.active = np.zeros((len(along.s), system.ng), dtype=bool)
        self.binding = np.zeros(system.nh, dtype=bool)
        if self.constrained:
            sizes = sizes_of(system, self.survey, along.trajectory(system))
            self.violations += constraint_violations(system, along, sizes, self.tolerance)
            (g,) = system.evaluate(system.path, along.x, along.u, off_the_jumps(along.s))
            _, h = system.at_end(along.x[-1], along.u[-1])
            g = g.reshape(self.active.shape)
            self.active = system.path_equality | (g > -self.tolerance * sizes.path)
            self.binding = system.end_equality | (h > -self.tolerance * sizes.end)
        return simulation

    @cached_property
    def fitted_costates(self) -> Array:
        return fit_costates(
            self.system, self.along, self.active, self.binding, self.axes, self.tolerance
        )

    def solve_from_profile(self, controls: dict[str, Any]) -> Solution:
        run = replace(self.run, local=True)
        return polish(self.system, self.survey, run, self.along, self.fitted_costates)

    def test_principle(self, simulation: Solution, copied: Solution | None) -> Principle:
        system, along = self.system, self.along
        if copied is None:
            y = self.fitted_costates
        else:
            y = costates(system, along, copied, ~system.mixed | self.active)
        if not np.isfinite(y).all():
            self.warnings.append(_reasons.NO_COSTATES)
            return Principle(simulation)
        du, best = minimisers(system, self.survey, along, y, self.scale, self.tolerance)
        found = None
        if copied is None:
            found = breaches(system, self.profile, along, best, self.axes, self.tolerance)
            if self.active.any() or self.binding.any():
                self.warnings.append(_reasons.OWN_MULTIPLIERS)
        s, _ = in_solver_form(system, simulation)
        y, du, best = (resampled(s, along.s, rows) for rows in (y, du, best))
        du *= system.sign / system.duration(along.u)
        with_costates = replace(
            simulation,
            costates=dict(zip(system.state_names, system.sign * y.T, strict=False)),
            switching=dict(zip(system.control_names, du.T, strict=False)),
        )
        wanted = dict(zip(system.control_names, best.T, strict=False))
        return Principle(with_costates, found, wanted)


class BySimulation(Auditor):
    """For any other problem: the profile is simulated, and compared with the optima."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        features = (feature.value for feature in features_of(self.trace))
        self.warnings.append(_reasons.principle_untested(features))
        if self.trace.discrete:
            self.profile = self.profile.at_whole_times()

    def simulate(self, controls: dict[str, Any]) -> Solution:
        played = play(self.problem, controls, lambda trace: {})
        for name, amount in played.violations.items():
            if amount:
                worst = played.worst[name]
                tolerated = amount <= self.tolerance * worst.size
                self.violations.append(Violation(name, amount, worst.at, tolerated))
        return played.solution
