"""No result is worse than a feasible control that the solve has seen.

The search is switched off, so that the usual starts all end at the poor optimum.
"""

import numpy as np
import pytest
from known.basins import Eliminate, Invader, Phage

import occontrol as oc
from occontrol.methods._memory import Unsolved
from occontrol.methods._run import Failed
from occontrol.methods._search import Search
from occontrol.methods.direct._solver import Direct
from occontrol.methods.sweep._solver import Sweep
from occontrol.problem._notices import Topic, warns_of
from occontrol.solving import _attempts, _surveying
from occontrol.solving.memory import _optimum

METHODS = pytest.mark.parametrize("method", ["direct", "sweep"])
PULSE = {"t": [0, 30, 30, 365], "u": [0.45, 0.45, 0, 0]}  # it eliminates, at the cost 6.215


@pytest.fixture
def lost(monkeypatch):
    """No search, and every start but the survey's is forgotten, as if its descent went astray."""
    monkeypatch.setattr(Search, "pulse_targets", lambda self: [])
    monkeypatch.setattr(Search, "further_starts", lambda *_: [])
    for family in (Direct, Sweep):
        explore = family.explore
        monkeypatch.setattr(family, "explore", lambda self, _, f=explore: f(self, self.starts()))


@pytest.fixture
def no_restart(monkeypatch):
    first_success = _attempts._first_success

    def only_at_first(system, survey, method, run, guess):
        if guess.only:
            raise Failed("it lost its way", None)
        return first_success(system, survey, method, run, guess)

    monkeypatch.setattr(_attempts, "_first_success", only_at_first)


@METHODS
def test_a_guess_is_not_lost(lost, method):
    poor = oc.solve(Eliminate, method).objective
    assert poor > oc.simulate(Eliminate, PULSE).objective
    solution = oc.solve(Eliminate, method, guess=PULSE)
    assert solution.optima == pytest.approx([Eliminate.reference, poor], rel=1e-4)


def test_a_guess_that_meets_the_constraints_is_not_lost(lost):
    class Limited(Eliminate):
        def path_constraints(self, v):
            return {"cap": v.I <= 0.9}

        def terminal_constraints(self, v):
            return {"budget": oc.integral(v.u) <= 100}

    assert oc.solve(Limited, guess=PULSE).objective == pytest.approx(Eliminate.reference, rel=1e-4)


def test_a_guess_that_breaks_a_constraint_beats_nothing(lost, no_restart):
    class Gentle(Eliminate):
        def path_constraints(self, v):
            return {"gentle": v.u <= 0.1}

    solution = oc.solve(Gentle, guess=PULSE)
    assert solution.objective > oc.simulate(Gentle, PULSE).objective
    assert not warns_of(solution.warnings, Topic.BEATEN)


def test_a_result_that_stays_beaten_is_refused(lost, no_restart):
    with pytest.raises(oc.SolveError, match=r"a feasible control gives 6\.21") as caught:
        oc.solve(Eliminate, guess=PULSE)
    replayed = oc.simulate(Eliminate, caught.value.partial)
    assert replayed.objective == pytest.approx(caught.value.partial.objective, rel=1e-2)


def test_on_a_fixed_grid_it_gets_a_warning(lost, no_restart):
    assert warns_of(oc.solve(Eliminate, guess=PULSE, intervals=60).warnings, Topic.BEATEN)


def test_a_constant_start_is_not_lost_on_a_mesh_that_misses_its_growth(lost, monkeypatch):
    monkeypatch.setattr(_surveying, "_try_tiny_doses", lambda *_: [])
    solution = oc.solve(Phage, "sweep")
    assert solution.optima == pytest.approx([Phage.reference], rel=1e-4)


class Delayed(Eliminate):
    def dynamics(self, v):
        return {"I": super().dynamics(v)["I"] + 1e-6 * oc.delayed(v.I, 20)}


def test_with_a_delay_a_pulse_is_not_lost(monkeypatch):
    usual_starts = _optimum.usual_starts
    monkeypatch.setattr(_optimum, "usual_starts", lambda *given: usual_starts(*given)[:1])
    assert oc.solve(Delayed).objective == pytest.approx(Eliminate.reference, rel=1e-3)


def test_with_a_delay_a_result_that_stays_beaten_is_refused(monkeypatch):
    optimise = _optimum._OPTIMISERS["direct"]

    def only_gently(start, *rest):
        if np.abs(start.u).max() > 0.1:
            raise Unsolved("it lost its way", None)
        return optimise(start, *rest)

    monkeypatch.setitem(_optimum._OPTIMISERS, "direct", only_gently)
    with pytest.raises(oc.SolveError, match="a feasible control gives"):
        oc.solve(Delayed, guess=PULSE)


def test_a_guess_that_is_briefer_than_any_first_mesh_is_not_lost(lost):
    class Cull(Invader):
        u = oc.Control(0, 1000)

        def running_cost(self, v):
            return 0.07 * v.x + v.u

    brief = {"t": [0, 0.002, 0.002, 40], "u": [1000, 1000, 0, 0]}
    assert oc.solve(Cull, guess=brief).objective <= oc.simulate(Cull, brief).objective
