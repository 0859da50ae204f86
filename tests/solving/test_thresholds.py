"""The search crosses thresholds. References are those of benchmarks/known, from brute force."""

import numpy as np
import pytest
import shooting
from family import lockdown
from known.basins import Eliminate, Invader, Phage, SixSites, Suppress, TwoTowns
from known.index import gather_cases
from known.thresholds import draw

import occontrol as oc
from occontrol.methods import _budget
from occontrol.methods._pulses import find_ridges, list_targets
from occontrol.problem._notices import Topic, warns_of
from occontrol.tracing._system import System

METHODS = pytest.mark.parametrize("method", ["direct", "sweep"])
DRAWN = {name: case for name, case in gather_cases().items() if name.startswith("thresholds/")}


def infection(v, effort):
    return 0.25 * (1 - effort) * v.I * (1 - v.I) - 0.1 * v.I - 0.01 * v.I / (0.04 + v.I)


@METHODS
@pytest.mark.parametrize("problem", [Eliminate, Invader, SixSites, Suppress, Phage, TwoTowns])
def test_the_best_optimum(problem, method):
    assert oc.solve(problem, method).objective == pytest.approx(problem.reference, rel=1e-3)


@pytest.mark.parametrize("name", list(DRAWN)[::3])
def test_a_drawn_problem(name):
    case = DRAWN[name]
    assert oc.solve(case.build()).objective == pytest.approx(case.reference, rel=case.rtol)


# Each of these is Eliminate written another way, so it has the same optimum.


class WideBounds(Eliminate):
    u = oc.Control(0, 50)


class NoBounds(Eliminate):
    u = oc.Control()


class ContactsAsTheControl(Eliminate):
    def dynamics(self, v):
        return {"I": infection(v, 1 - v.u)}

    def running_cost(self, v):
        return 0.05 * v.I + (1 - v.u) ** 2


class LooseCap(Eliminate):
    def path_constraints(self, v):
        return {"cap": v.I <= 2}


class Stiff(Eliminate):
    effort = oc.State(0)

    def dynamics(self, v):
        return {"I": infection(v, v.effort), "effort": 1e3 * (v.u - v.effort)}


class WithACorner(Eliminate):
    def running_cost(self, v):
        return 0.05 * v.I + v.u**2 + 1e-7 * np.abs(v.I - 0.1)


@pytest.mark.parametrize(
    "problem", [WideBounds, NoBounds, ContactsAsTheControl, LooseCap, Stiff, WithACorner]
)
def test_another_way_of_writing_the_problem(problem):
    assert oc.solve(problem).objective == pytest.approx(Eliminate.reference, rel=1e-3)


def test_sites_that_do_not_interact_cost_their_sum():
    rng = np.random.default_rng(0)
    first = rng.uniform(0.3, 1, 10)
    damages = rng.uniform(0.015, 0.12, 10)

    class TenSites(Invader):
        x = oc.Compartment(first, groups=range(10))
        u = oc.Control(0, 1, groups=range(10))
        damage = oc.Parameter(damages, groups=range(10))

    alone = [
        oc.solve(Invader(x=x, damage=d)).objective for x, d in zip(first, damages, strict=True)
    ]
    assert oc.solve(TenSites).objective == pytest.approx(sum(alone), rel=1e-4)


@METHODS
def test_elimination_in_the_trough_after_a_first_wave(method):
    class Tracing(oc.Problem):
        horizon = 320
        S = oc.Compartment(0.96)
        E = oc.Compartment(0.02)
        I = oc.Compartment(0.02)
        u = oc.Control(0, 0.9)

        def dynamics(self, v):
            new = 0.35 * (1 - v.u) * v.S * v.I
            traced = 0.35 * 0.005 * v.I / (0.005 + v.I)
            return {
                "S": 0.02 * (1 - v.S - v.E - v.I) - new,
                "E": new - 0.25 * v.E,
                "I": 0.25 * v.E - 0.12 * v.I - traced,
            }

        def running_cost(self, v):
            return 0.5 * v.I + v.u**2

    solution = oc.solve(Tracing, method)
    assert solution.objective == pytest.approx(shooting.find_optima(Tracing())[0], rel=1e-3)
    assert solution["I"][-1] < 0.01 * oc.simulate(Tracing)["I"][-1]
    assert solution.at(10)["u"] < 0.05 < solution["u"].max()


def test_a_dose_that_costs_too_much_unless_it_is_tiny():
    class Dear(Phage):
        def running_cost(self, v):
            return v.S + 1e12 * v.u**2

    assert oc.simulate(Dear, {"u": 1e-4}).objective > oc.simulate(Dear).objective
    assert oc.solve(Dear).objective < oc.simulate(Dear, {"u": 1e-7}).objective


def test_the_costate_of_a_phage_has_the_sign_of_its_effect():
    assert oc.solve(Phage).costates["P"][0] < 0
    seeded, more = (oc.simulate(Phage(P=dose)).objective for dose in (1e-6, 1e-3))
    assert more < seeded


def test_costates_that_the_grid_cannot_follow_are_not_vouched_for():
    class NeverDosed(Phage):
        def dynamics(self, v):
            rates = super().dynamics(v)
            return {"S": rates["S"], "P": rates["P"] - 66.7 * v.u}

    assert warns_of(oc.solve(NeverDosed, "sweep").warnings, Topic.UNSTABLE_COSTATES)
    assert not warns_of(oc.solve(Phage, "sweep").warnings, Topic.UNSTABLE_COSTATES)


@METHODS
def test_a_search_that_reaches_its_budget_says_so(monkeypatch, method):
    assert not warns_of(oc.solve(SixSites, method).warnings, Topic.SEARCH_BUDGET)
    monkeypatch.setattr(_budget, "_LEAST_ITERATIONS", 1)
    monkeypatch.setattr(_budget, "_ITERATIONS_PER_CONTROL", 0)
    monkeypatch.setattr(_budget, "_MULTIPLE", 0)
    solution = oc.solve(SixSites, method)
    assert warns_of(solution.warnings, Topic.SEARCH_BUDGET)
    assert solution.objective <= oc.simulate(SixSites).objective


def test_controls_are_pulsed_together_by_array_and_alone():
    class Mixed(Invader):
        x = oc.Compartment([0.5, 0.6], groups=range(2))
        u = oc.Control(0, 1, groups=range(2))
        z = oc.Control(0, 1)

        def running_cost(self, v):
            return super().running_cost(v) + v.z**2

    assert list_targets(System(Mixed())) == [[0, 1, 2], [0, 1], [0], [1], [2]]


def test_a_shoulder_is_a_ridge_and_a_parabola_has_none():
    positions = np.linspace(0, 1, 5)[:, None]
    merits = np.column_stack([[4, 1, 0, 1, 4], [4, 3.9, 3.5, 1, 0], [4, 3, 2, 1, 0]])
    assert find_ridges(positions, merits).any(axis=0).tolist() == [False, True, False]


def test_failed_pulses_leave_the_later_search_its_budget():
    # IPOPT stalls from each pulse of this long lockdown. The sweep reaches the optimum unaided.
    problem = lockdown(2026, 64)
    expected = oc.solve(problem, "sweep").objective
    assert oc.solve(problem).objective == pytest.approx(expected, rel=3e-5)
    assert expected < 0.8 * oc.simulate(problem).objective


class Pest(oc.Problem):
    """An Allee effect. Each relative below has a simple control that its poor optimum loses to."""

    horizon = 80
    x = oc.Compartment(0.9)
    u = oc.Control(0, 1)
    damage = oc.Parameter(0.02)

    def dynamics(self, v):
        return {"x": v.x * (v.x - 0.3) * (1 - v.x) - v.u * v.x}

    def running_cost(self, v):
        return v.damage * v.x + v.u**2


class Returning(Pest):
    horizon = 150
    damage = oc.Parameter(0.012)

    def dynamics(self, v):
        return {"x": v.x * (v.x - 0.2) * (1 - v.x) + 0.013 * (1 - v.x) - v.u * v.x}


class VulnerableLate(Pest):
    horizon = 100
    u = oc.Control(0, 1.5)
    damage = oc.Parameter(0.12)

    def dynamics(self, v):
        killed = v.u * v.x * np.exp(-(((v.t - 61) / 2) ** 2))
        return {"x": v.x * (v.x - 0.3) * (1 - v.x) - killed}


class TenYears(Pest):
    horizon = 3650
    damage = oc.Parameter(4e-4)


class BesideAFinalValue(Pest):
    y = oc.State(0, final=1)
    z = oc.Control(-1, 1)

    def dynamics(self, v):
        return {**super().dynamics(v), "y": v.z}

    def running_cost(self, v):
        return super().running_cost(v) + v.z**2


@pytest.mark.parametrize(
    ("problem", "simple"),
    [
        (Returning, {"t": [0, 18, 18, 150], "u": [0.25, 0.25, 0.03, 0.03]}),
        (VulnerableLate, {"t": [0, 59, 59, 63, 63, 100], "u": [0, 0, 0.7, 0.7, 0, 0]}),
        (TenYears, {"t": [0, 12, 12, 3650], "u": [0.25, 0.25, 0, 0]}),
        (BesideAFinalValue, {"t": [0, 12, 12, 80], "u": [0.25, 0.25, 0, 0], "z": 1 / 80}),
    ],
)
def test_no_simple_control_beats_the_result(problem, simple):
    assert oc.solve(problem).objective < oc.simulate(problem, simple).objective


@pytest.mark.parametrize(("seed", "number"), [(1, 11), (1, 41), (2, 59)])
def test_a_net_benefit_that_is_small_beside_the_cost_of_crossing(seed, number):
    problem = draw(seed, number)
    best = shooting.find_optima(problem)[0]
    # Brute force has its switches on a grid, so it bounds this maximum only from below.
    assert oc.solve(problem).objective > 0.99 * best
