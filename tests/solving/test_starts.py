"""The search for better optima, and the survey that it rests on."""

import numpy as np
import pytest
from models import Vaccination, problem

import occontrol as oc
from occontrol.discretisation._mesh import steps_needed
from occontrol.discretisation._schemes import RK4
from occontrol.methods._run import Run, Stopped
from occontrol.methods._search import Search
from occontrol.methods.direct._solver import Direct
from occontrol.methods.sweep._solver import Sweep
from occontrol.optimality._hamiltonian import jacobian_of
from occontrol.optimality._modes import mode_matrices
from occontrol.solving._candidates import _all_seen
from occontrol.solving._surveying import take_survey
from occontrol.tracing._system import System

METHODS = pytest.mark.parametrize("method", ["direct", "sweep"])


class Lockdown(oc.Problem):
    """Doing nothing is a local optimum, a third above the best."""

    horizon = 103
    S, E = oc.Compartment(82_150), oc.Compartment(0)
    I, R = oc.Compartment(20), oc.Compartment(0)
    u = oc.Control(0, 0.62)

    def dynamics(self, v):
        new = (1 - v.u) * 0.516 * v.S * v.I / 82_170
        return {
            "S": 0.005 * v.R - new,
            "E": new - 0.25 * v.E,
            "I": 0.25 * v.E - 0.261 * v.I,
            "R": 0.261 * v.I - 0.005 * v.R,
        }

    def running_cost(self, v):
        return v.I + 7460 * v.u


class Dubins(oc.Problem):
    """A car's shortest path. Each extra loop is a local optimum."""

    horizon = oc.Free(0.1, 100)
    heading, x, y = oc.State(np.pi / 2), oc.State(4, final=0), oc.State(0, final=0)
    u = oc.Control(-2, 2)

    def dynamics(self, v):
        return {"heading": v.u, "x": np.cos(v.heading), "y": np.sin(v.heading)}

    def terminal_cost(self, v):
        return v.t


class Narrow(oc.Problem):
    """Every constant start ends at u = 0, with objective 0. The best is near x = 0.75."""

    horizon = 1
    x, u = oc.State(0), oc.Control(0, 1)

    def dynamics(self, v):
        return {"x": v.u * 2 * v.t}

    def running_cost(self, v):
        return v.u

    def terminal_cost(self, v):
        return -np.exp(-(((v.x - 0.75) / 0.02) ** 2))


def ring(patches):
    declared = {f"S{i}": oc.Compartment(1e4) for i in range(patches)}
    declared |= {f"I{i}": oc.Compartment(10 * (i == 0)) for i in range(patches)}
    declared |= {f"u{i}": oc.Control(0, 0.8) for i in range(patches)}

    def dynamics(v):
        rates = {}
        for i in range(patches):
            met = v[f"I{i}"] + 0.1 * v[f"I{(i + 1) % patches}"]
            new = (1 - v[f"u{i}"]) * 5e-5 * v[f"S{i}"] * met
            rates |= {f"S{i}": -new, f"I{i}": new - (0.2 + 5 * (i == 7)) * v[f"I{i}"]}
        return rates

    def cost(v):
        return sum(v[f"I{i}"] + 100 * v[f"u{i}"] ** (1 + i % 3) for i in range(patches))

    return problem(100, declared, dynamics, cost)


@METHODS
def test_a_lockdown_with_a_linear_cost(method):
    solution = oc.solve(Lockdown, method)
    assert solution.objective == pytest.approx(181_479.06, rel=2e-5)
    assert solution.optima[-1] == pytest.approx(240_705.8, rel=1e-3)


@METHODS
def test_the_shortest_of_many_loops(method):
    shortest = 12**0.5 + (np.pi - np.arccos(1 / 7)) / 2
    assert oc.solve(Dubins, method).objective == pytest.approx(shortest, rel=2e-5)


@METHODS
def test_a_horizon_far_from_the_first_guess(method):
    def reward(v):
        return -np.exp(-(np.log(v.t) ** 2) * 4) - 2 * np.exp(-(np.log(v.t / 6) ** 2) * 4)

    declared = {"x": oc.State(0), "u": oc.Control()}
    model = problem(oc.Free(0.1, 10), declared, lambda v: {"x": v.u}, lambda v: v.u**2, reward)
    solution = oc.solve(model, method)
    assert solution.t[-1] == pytest.approx(6, rel=1e-2)
    assert solution.optima == pytest.approx([-2, -1], abs=1e-3)


def test_a_pulse_that_crosses_a_threshold():
    declared = {"x": oc.Compartment(0.9), "u": oc.Control(0, None)}

    def bistable(v):
        return {"x": 5 * v.x * (v.x - 0.2) * (1 - v.x) - v.u * v.x}

    solution = oc.solve(problem(20, declared, bistable, lambda v: v.x + 2 * v.u**2))
    assert solution.optima == pytest.approx([7.88407, 19.812], rel=1e-3)


def test_only_a_weak_control_can_be_simulated():
    def fragile(v):
        return {"x": v.x**2 * (0.05 - 0.4 * v.u) - 2 * v.u**2 * np.sqrt(v.x)}

    declared = {"x": oc.Compartment(1), "u": oc.Control(0, 1)}
    model = problem(30, declared, fragile, lambda v: np.log(v.x) ** 2 + v.u**2)
    assert oc.solve(model, "sweep").objective == pytest.approx(0.216659, rel=1e-4)


def test_each_method_draws_its_own_starts_and_the_same_ones_each_time():
    system, run = System(Lockdown()), Run(starts=2)
    survey = take_survey(system, run)
    direct, again, sweep = (
        Search(family(system, survey, RK4, run)).first_starts()
        for family in (Direct, Direct, Sweep)
    )
    assert np.array_equal(direct, again) and not np.array_equal(direct, sweep)


def test_a_nearly_linear_cost_is_searched_like_a_linear_one():
    class Nearly(Lockdown):
        def running_cost(self, v):
            return v.I + 7460 * (v.u + 1e-4 * v.u**2)

    assert oc.solve(Nearly).objective == pytest.approx(181_479, rel=2e-4)


def test_a_smooth_problem_is_searched_though_its_starts_agree():
    class Outbreak(oc.Problem):
        horizon = 60
        S, I, u = oc.Compartment(0.99), oc.Compartment(0.01), oc.Control(0, 0.6)

        def next_state(self, v):
            infected = v.S * (1 - np.exp(-(1 - v.u) * 0.5 * v.I))
            return {"S": v.S - infected, "I": 0.8 * v.I + infected}

        def running_cost(self, v):
            return v.I + 0.2 * v.u**2

        def terminal_cost(self, v):
            return 5 * v.I

    assert oc.solve(Outbreak).optima == pytest.approx([4.224152, 4.281817], rel=1e-5)


@pytest.mark.parametrize("convex", [Vaccination, oc.load("linear_pendulum")])
def test_a_convex_problem_is_not_solved_again(monkeypatch, convex):
    calls, explore = [], Direct.explore
    monkeypatch.setattr(Direct, "explore", lambda *given: calls.append(1) or explore(*given))
    oc.solve(convex)
    assert len(calls) == 1


def test_the_time_limit_ends_a_further_search_but_keeps_the_result(monkeypatch):
    def late(*_):
        raise Stopped

    monkeypatch.setattr(Search, "further_starts", late)
    solution = oc.solve(Narrow, "sweep")
    assert solution.objective == pytest.approx(0, abs=1e-6)
    assert "time limit" in solution.warnings[-1]


@pytest.mark.parametrize(("optima", "enough"), [(1, 8), (2, 17), (3, 30)])
def test_the_stopping_rule(optima, enough):
    assert _all_seen(optima, enough) and not _all_seen(optima, enough - 1)


def test_the_first_mesh_follows_an_outbreak_that_comes_late():
    class Long(Lockdown):
        horizon = 400

    survey = take_survey(system := System(Long()), Run())
    steps = np.diff(next(survey.first_meshes(system, None, False)))
    assert steps[-1] < 1.5 * steps[0]


def test_a_wide_model_is_surveyed_without_dense_jacobians(monkeypatch):
    monkeypatch.delattr("occontrol.optimality._modes.jacobian_of")
    survey = take_survey(System(ring(30)), Run())
    assert survey.linear.tolist() == [True, False, False] * 10
    assert survey.quadratic.tolist() == [True, True, False] * 10
    assert survey.nonnegative.all()


def test_the_fastest_mode_of_a_wide_model():
    system = System(ring(30))
    point = np.full((1, system.n), 3e3), np.zeros(system.m), np.zeros(1)
    exact = steps_needed(jacobian_of(system, "rhs", *point)[:, :-1, : system.n])
    estimate = steps_needed(mode_matrices(system, *point, np.full(system.n, 1e4)))
    assert estimate[0] == pytest.approx(exact[0], rel=1e-3)


@pytest.mark.parametrize(("upper", "meant"), [(1, True), (1e6, False)])
def test_bounds_that_suit_the_cost_size_a_control(upper, meant):
    class Infusion(oc.Problem):
        horizon = 350
        cells, u = oc.Compartment(1), oc.Control(0, upper)

        def dynamics(self, v):
            return {"cells": 500 * v.u - 0.03 * v.cells}

        def running_cost(self, v):
            return 5000 * v.u**2 - v.cells

    (size,) = take_survey(System(Infusion()), Run()).control_sizes
    assert (size == upper) == meant


@METHODS
def test_stating_that_a_dying_class_is_not_negative_changes_nothing(method):
    class Stated(oc.Problem):
        horizon = 200
        S, I, u = oc.Compartment(1e6), oc.Compartment(100), oc.Control(0, 0.9)

        def dynamics(self, v):
            new = (1 - v.u) * 1.5e-6 * v.S * v.I
            return {"S": -new, "I": new - 0.5 * v.I}

        def running_cost(self, v):
            return v.I + 1e5 * v.u**2

        def path_constraints(self, v):
            return {"infected": v.I >= 0, "susceptible": v.S >= 0}

    assert oc.solve(Stated, method).objective == pytest.approx(1_777_138.7, rel=1e-5)


@METHODS
def test_a_moving_target_that_can_be_tracked_exactly(method):
    declared = {"x": oc.State(0), "u": oc.Control(0, 0.8, hold=1)}
    model = problem(4, declared, lambda v: {"x": v.u - 0.3}, lambda v: (v.x - 0.03 * v.t) ** 2)
    solution = oc.solve(model, method)
    assert solution.objective == pytest.approx(0, abs=1e-9)
    assert solution["u"] == pytest.approx(0.33, abs=1e-4)
