"""Controls that take only some levels."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from known.combinations import AlternateDays, SharedLimit, ThreeFleets, WholeDoses

import occontrol as oc
from occontrol.methods._run import Run
from occontrol.solving import _rounding
from occontrol.solving._driver import watched_optimum
from occontrol.tracing._system import System

both = pytest.mark.parametrize("method", ["direct", "sweep"])


class Lockdown(oc.Problem):
    horizon = 60
    S, I = oc.Compartment(0.99), oc.Compartment(0.01)
    u = oc.Control(levels=[0, 0.4], hold=6)

    def dynamics(self, v):
        infection = (1 - v.u) * 0.5 * v.S * v.I
        return {"S": -infection, "I": infection - 0.2 * v.I}

    def running_cost(self, v):
        return v.I + 10 * v.I**2 + 0.2 * v.u


BEST_OF_ALL = 8.276169  # of the 1,024 schedules


@pytest.mark.parametrize("steps", [_rounding.MAX_STEPS, 20_000], ids=["every", "search"])
def test_the_best_schedule(steps, monkeypatch):
    monkeypatch.setattr(_rounding, "MAX_STEPS", steps)
    solution = oc.solve(Lockdown)
    assert solution.objective == pytest.approx(BEST_OF_ALL, rel=1e-5)
    assert set(solution["u"]) == {0, 0.4}
    assert [arc.end % 6 for arc in solution.arcs["u"]] == pytest.approx([0] * 3)
    relaxed = oc.solve(Lockdown(u=oc.Control(0, 0.4, hold=6)))
    assert solution.relaxed_objective == pytest.approx(relaxed.objective, rel=1e-5)
    assert oc.simulate(Lockdown, solution).objective == pytest.approx(solution.objective)


def test_the_verdict_is_of_the_relaxation():
    check = oc.cross_check(Lockdown)
    assert check.verdict == "agree"
    assert "Only the relaxation was cross-checked" in check.reason
    assert set(check.direct["u"]) == set(check.indirect["u"]) == {0, 0.4}


def test_a_budget_and_three_levels():
    class Rationed(Lockdown):
        u = oc.Control(levels=[0, 0.2, 0.5], hold=15)

        def terminal_constraints(self, v):
            return {"budget": oc.integral(v.u) <= 11}

    t = np.repeat(np.arange(0, 61, 15), 2)[1:-1]
    allowed = (u for u in product([0, 0.2, 0.5], repeat=4) if 15 * sum(u) <= 11)
    best = min(oc.simulate(Rationed, {"t": t, "u": np.repeat(u, 2)}).objective for u in allowed)
    assert oc.solve(Rationed).objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_with_no_hold_the_switching_times_are_optimised(method):
    class Park(oc.Problem):
        horizon = oc.Free(1, 10)
        x, w = oc.State(1, final=0), oc.State(2, final=0)
        u = oc.Control(levels=[-1, 1])

        def dynamics(self, v):
            return {"x": v.w, "w": v.u}

        def terminal_cost(self, v):
            return v.t

    solution = oc.solve(Park, method)
    assert solution.objective == pytest.approx(2 + 2 * 3**0.5, rel=1e-5)
    assert solution.arcs["u"][0] == ("lower", 0, pytest.approx(2 + 3**0.5, rel=1e-4))


def test_beside_a_continuous_control():
    class Both(oc.Problem):
        horizon = 2
        x = oc.State(0)
        u, w = oc.Control(levels=[0, 1], hold=2), oc.Control()

        def dynamics(self, v):
            return {"x": v.u + v.w}

        def running_cost(self, v):
            return v.w**2

        def terminal_constraints(self, v):
            return {"reach": v.x == 1.4}

    solution = oc.solve(Both)
    assert solution.relaxed_objective == pytest.approx(0, abs=1e-7)
    assert solution.objective == pytest.approx(2 * 0.3**2, rel=1e-5)


def test_no_schedule_is_feasible():
    class Between(Lockdown):
        u = oc.Control(levels=[0, 0.4], hold=60)

        def terminal_constraints(self, v):
            return {"exactly": oc.integral(v.u) == 12}

    with pytest.raises(oc.SolveError, match="No schedule of levels"):
        oc.solve(Between)


@both
def test_each_step_in_discrete_time_shows_the_level_that_it_used(method):
    solution = oc.solve(AlternateDays, method)
    # Each odd day gains 1, and all but the last pay 0.1 on the next.
    assert solution.objective == pytest.approx(-4.6)
    assert solution["u"][:10].tolist() == [0, 1] * 5
    assert solution["x"][1:] == pytest.approx([0, 1] * 5)


@both
def test_exactly_one_of_three_is_on(method):
    solution = oc.solve(ThreeFleets, method)
    assert solution.objective <= ThreeFleets.reference * (1 + 1e-5)  # the best that is known
    assert set(solution["w"].ravel()) == {0, 1}
    assert (solution["w"].sum(axis=1) == 1).all()
    assert oc.simulate(ThreeFleets, solution).objective == pytest.approx(solution.objective)
    assert not any("redundant" in warning for warning in solution.warnings)


class Chores(oc.Problem):
    """Each day one of twenty chores is done, and chore k gains most on day k."""

    horizon = 6
    x = oc.State(0)
    w = oc.Control(levels=[0, 1], groups=range(20))

    def next_state(self, v):
        return {"x": v.x}

    def running_cost(self, v):
        # The relaxed optimum shares each day among several chores.
        return v.w @ (np.arange(20) - v.t) ** 2 + 5 * v.w @ v.w

    def path_constraints(self, v):
        return {"one": np.sum(v.w) == 1}


def test_one_of_more_controls_than_have_all_their_combinations_listed():
    solution = oc.solve(Chores)
    assert solution["w"][:6].tolist() == np.eye(6, 20).tolist()
    assert solution.objective == pytest.approx(6 * 5)
    assert solution.relaxed_objective < 20


class Shares(oc.Problem):
    """Tenths do not add up exactly, b changes half as often, and the relaxed objective is zero."""

    horizon = 4
    x = oc.State(0)
    a = oc.Control(levels=[0, 0.1], hold=1)
    b = oc.Control(levels=[0, 0.2], hold=2)
    c = oc.Control(levels=[0, 0.1, 0.2, 0.3], hold=1)

    def dynamics(self, v):
        return {"x": v.a + 2 * v.b - v.c - 0.03}

    def running_cost(self, v):
        return v.x**2

    def path_constraints(self, v):
        return {"all": v.a + v.b + v.c == 0.3}


@pytest.mark.parametrize("steps", [_rounding.MAX_STEPS, 4000], ids=["every", "search"])
def test_linked_controls_with_different_periods(steps, monkeypatch):
    def cost(a, b):
        """The miss is linear in each period."""
        miss = np.append(0, np.cumsum(a + 2 * b - (0.3 - a - b) - 0.03))
        return (miss[:-1] ** 2 + miss[:-1] * miss[1:] + miss[1:] ** 2).sum() / 3

    monkeypatch.setattr(_rounding, "MAX_STEPS", steps)
    schedules = product(product([0, 0.1], repeat=4), product([0, 0.2], repeat=2))
    best = min(cost(np.array(a), np.repeat(b, 2)) for a, b in schedules)
    solution = oc.solve(Shares)
    assert solution["a"] + solution["b"] + solution["c"] == pytest.approx(0.3)
    assert solution.objective == pytest.approx(best, rel=1e-5)


def test_an_equality_on_held_controls_is_not_counted_in_every_interval():
    class SharedExactly(SharedLimit):
        def path_constraints(self, v):
            return {"shared": v.u + v.z == 1}

    # First z = 1 and then u = 1, so x = 2 at a cost of 2.
    assert oc.solve(SharedExactly).objective == pytest.approx(2 - 4 * 2)


@both
def test_impulses_with_levels(method):
    solution = oc.solve(WholeDoses, method)
    # The earlier dose costs 0.05, and u = 0.2 makes up the rest at 2 * 0.2².
    assert solution.objective == pytest.approx(0.13)
    assert solution.impulses["dose"].tolist() == [1, 0]


@both
def test_a_whole_number_of_doses_from_the_first_time_to_the_last(method):
    class Course(oc.Problem):
        horizon = 3
        x = oc.Compartment(1)
        visit = oc.Event([0, 1, 2, 3])
        dose = oc.Control(levels=[0, 1, 2], at="visit")

        def dynamics(self, v):
            return {"x": 0.3 * v.x}

        def jumps(self, v):
            return {"visit": {"x": v.x * np.exp(-0.5 * v.dose)}}

        def running_cost(self, v):
            return v.x

        def terminal_cost(self, v):
            return oc.at("visit", v.dose**2 * (0.1 + v.t * (3 - v.t)))

        def terminal_constraints(self, v):
            return {"supply": oc.at("visit", v.dose) == 3}

    def cost(doses):
        t = np.arange(4)
        after = np.exp(0.3 * t - 0.5 * np.cumsum(doses))
        return after[:3].sum() * np.expm1(0.3) / 0.3 + np.square(doses) @ (0.1 + t * (3 - t))

    best = min((doses for doses in product(range(3), repeat=4) if sum(doses) == 3), key=cost)
    solution = oc.solve(Course, method)
    assert solution.impulses["dose"].tolist() == list(best)
    assert solution.objective == pytest.approx(cost(best), rel=1e-5)


@both
def test_a_worse_relaxed_optimum_may_round_to_the_best_schedule(method):
    class TwoDesigns(oc.Problem):
        """Near a = 1 the relaxed cost is 0 with x = 1/2. Near a = -1 it is 0.1 with any x."""

        horizon = 1
        x = oc.State(0)
        u = oc.Control(levels=[0, 1], hold=1)
        a = oc.Parameter(oc.Free(-2, 2))

        def dynamics(self, v):
            return {"x": v.u}

        def terminal_cost(self, v):
            wells = 5 * (v.a**2 - 1) ** 2 + 0.025 * (v.a - 1) ** 2
            return wells + ((v.a + 1) * (v.x - 0.5)) ** 2

    a = np.linspace(-2, 2, 400_001)
    best = TwoDesigns.terminal_cost(None, SimpleNamespace(a=a, x=1)).min()
    solution = oc.solve(TwoDesigns, method)
    assert solution.relaxed_objective == pytest.approx(0, abs=1e-7)
    assert solution.objective == pytest.approx(best, rel=1e-5)


class Thermostat(oc.Problem):
    """Faster switching is always better. With an event, switching times are not optimised."""

    horizon = 10
    x = oc.State(0.5)
    u = oc.Control(levels=[0, 1])
    noon = oc.Event(5)

    def dynamics(self, v):
        return {"x": v.u - v.x}

    def running_cost(self, v):
        return np.exp(-12 * v.t) * (v.x - 0.5) ** 2


def test_a_guess_that_is_a_schedule_is_never_beaten_by_a_worse_one(monkeypatch):
    monkeypatch.setattr(_rounding, "MAX_STEPS", 20_000)
    # At first it switches three times as fast as any rounding does.
    switches = np.arange(0.017, 0.9, 0.034)
    t = np.concatenate([[0], np.repeat(switches, 2), [10]])
    guess = {"t": t, "u": np.arange(len(t)) // 2 % 2}
    given = oc.simulate(Thermostat, guess).objective
    assert oc.solve(Thermostat).objective > 2 * given
    assert oc.solve(Thermostat, guess=guess).objective <= given * (1 + 1e-4)


def test_the_lowest_stock_ranks_the_schedules():
    class Floor(oc.Problem):
        horizon = 4
        maximize = True
        x = oc.Compartment(1000)
        u = oc.Control(levels=[0, 40], hold=2)

        def dynamics(self, v):
            return {"x": v.u - 0.1 * v.x}

        def running_cost(self, v):
            return -0.019 * v.u**2

        def terminal_cost(self, v):
            return -oc.peak(-v.x)

    # A period of supply costs 60.8. The last raises the final stock by 72.5, and the first by 59.4.
    expected = 1000 * np.exp(-0.4) - 400 * np.expm1(-0.2) - 60.8
    assert oc.solve(Floor).objective == pytest.approx(expected, rel=1e-5)


def test_a_schedule_that_beats_the_relaxed_optimum_has_it_solved_again():
    class Wells(oc.Problem):
        """The cost has a shallow minimum near x = 0.1, and is least at x = 1."""

        horizon = 1
        x = oc.State(0)
        u = oc.Control(levels=[0, 1], hold=1)

        def dynamics(self, v):
            return {"x": v.u}

        def terminal_cost(self, v):
            return v.x * (v.x - 0.2) * (0.9 - v.x)

    # Only from this guess, as in a cross-check, so that the first relaxed optimum is the worse.
    found = watched_optimum(System(Wells()), "direct", Run(), {"u": 0.1}, only=True).solution
    assert found.objective == pytest.approx(-0.08)
    assert found.relaxed_objective == pytest.approx(-0.08)
