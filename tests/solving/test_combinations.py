"""Features that meet at one instant, or at the ends of a window, restrict only what is stated.

Unless a test says otherwise, x' = u costs u², so u wants to be half the reward for x.
"""

import numpy as np
import pytest
from known.combinations import (
    Delivery,
    IdleEvent,
    LateWindow,
    Push,
    Room,
    SharedLimit,
    Waypoint,
)

import occontrol as oc


def variant(base, **members):
    return type(base.__name__, (base,), members)


def agreed(problem, objective):
    check = oc.cross_check(problem)
    assert check.verdict == "agree", check.reason
    assert check.best.objective == pytest.approx(objective, rel=2e-5)
    return check.best


@pytest.mark.parametrize("problem", [SharedLimit, Delivery, LateWindow, Room])
def test_no_limit_is_imposed_that_the_class_does_not_state(problem):
    agreed(problem, problem.reference)


def test_periods_that_end_together_but_for_rounding():
    class Tenths(SharedLimit):
        u = oc.Control(0, 1, hold=0.1, rate=50)
        z = oc.Control(0, 1, hold=0.3, rate=50)

        def dynamics(self, v):
            return {"x": np.where(v.t < 0.6, v.z, v.u)}  # 6 * 0.1 is not 2 * 0.3

    agreed(Tenths, 2 * (1 - 4))  # one of them is at 1 throughout


def stepped(first, second):
    return oc.Input([0, 1, 2], [first, second, second], interpolation="step")


@pytest.mark.parametrize(
    ("data", "supply"),
    [
        (stepped(0.2, 0.8), lambda v: v.u <= v.data),
        (stepped(0.8, 0.2), lambda v: v.u <= v.data),
        (stepped(0, 0), lambda v: v.u <= np.where(v.t <= 1, 0.2, 0.8)),
    ],
)
def test_a_supply_that_steps_when_a_held_control_does(data, supply):
    problem = variant(Delivery, data=data, path_constraints=lambda self, v: {"supply": supply(v)})
    agreed(problem, 0.2**2 + 0.8**2 - 2)


def test_an_equality_that_changes_when_a_held_control_does():
    class Balance(Delivery):
        u = oc.Control(0, 1, hold=1)
        spare = oc.Control(0, 0.3)

        def path_constraints(self, v):
            return {"supply": v.u + v.spare == 0.2 + 0.6 * v.delivery}

    agreed(Balance, 0.2**2 + 0.8**2 - 2)


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_a_cap_that_falls_when_an_event_lowers_the_state(method):
    class Cull(Push):
        cull = oc.Event(1)
        cap = stepped(0.8, 0.4)

        def jumps(self, v):
            return {"cull": {"x": v.x / 2}}

        def terminal_cost(self, v):
            return -2 * oc.at(1, v.x)

        def path_constraints(self, v):
            return {"cap": v.x <= v.cap}

    assert oc.solve(Cull, method).objective == pytest.approx(0.8**2 - 2 * 0.8, rel=2e-5)


def test_the_last_step_of_a_window_is_chosen_when_a_value_is_read_there():
    problem = variant(
        LateWindow,
        u=oc.Control(0, 1, during=(1, 3)),
        terminal_cost=lambda self, v: -oc.at(3, v.x),
    )
    assert agreed(problem, -0.5)["u"][:-1] == pytest.approx([0, 0.5, 0.5, 0], abs=1e-4)


def test_a_rate_limit_leads_into_and_out_of_a_window_of_steps():
    solution = agreed(LateWindow(horizon=6, u=oc.Control(0, 1, rate=0.2, during=(2, 5))), -0.56)
    assert solution["u"][:-1] == pytest.approx([0, 0, 0.2, 0.4, 0.2, 0], abs=1e-4)


def test_a_window_that_lasts_to_the_end_does_not_close_at_an_event_there():
    problem = Delivery(u=oc.Control(0, 1, rate=0.1, during=(0, 2)), delivery=2)
    agreed(problem, 2 * (0.2**2 - 2 * 0.2))


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_resting_on_a_bound_outside_a_window_has_no_price(method):
    assert oc.solve(LateWindow, method).multipliers["u.lower"] == 0


@pytest.mark.parametrize("hold", [None, 1])
def test_a_control_with_a_rate_limit_that_is_never_used(hold):
    class Useless(Push):
        z = oc.Control(0, 1, rate=0.1, hold=hold)

        def dynamics(self, v):
            return {"x": v.u - v.z}

        def terminal_cost(self, v):
            return -v.x

    solution = agreed(Useless, 2 * (0.5**2 - 0.5))
    assert solution["z"].min() >= 0
    assert [arc.kind for arc in solution.arcs["z"]] == ["lower"]


@pytest.mark.parametrize("method", ["direct", "sweep"])
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_a_shadow_price_beside_an_event_is_right_in_any_unit(unit, method):
    class Rationed(Delivery):
        u = oc.Control(0, unit)

        def dynamics(self, v):
            return {"x": v.u / unit}

        def running_cost(self, v):
            return (v.u / unit) ** 2

        def path_constraints(self, v):
            return {"supply": v.u <= (0.2 + 0.6 * v.delivery) * unit}

    # A further unit of u is worth 2 - 2 u, for one unit of time at each level.
    price = oc.solve(Rationed, method).multipliers["supply"]
    assert price * unit == pytest.approx(1.6 + 0.4, rel=1e-4)


def test_a_constraint_on_a_control_that_is_off_spares_the_final_state():
    class Spare(Room):
        u = oc.Control(0, 1)
        z = oc.Control(0, 1)

        def path_constraints(self, v):
            return {"room": v.x + v.z <= 0.9}

    # Three steps of 0.3 fill the room, and the last is free to be 0.5.
    agreed(Spare().only("u"), 3 * 0.3**2 + 0.5**2 - 1.4)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (IdleEvent, "the event nothing"),
        (
            variant(IdleEvent, nothing=None, terminal_cost=lambda self, v: 0 * oc.at(3, v.x)),
            "the time of oc.at(3, ...)",
        ),
    ],
)
def test_a_horizon_that_waits_for_a_fixed_time_says_so(problem, cause):
    (warning,) = agreed(problem, 3 + 4 / 3).warnings  # T + 4 / T
    assert f"ends at t = 3, the earliest that it can, because it must last until {cause}" in warning


def test_a_horizon_that_passes_its_event_does_not():
    assert not agreed(IdleEvent(nothing=1), 2 + 4 / 2).warnings


def test_independent_conditions_at_one_time_are_not_called_redundant():
    assert not agreed(Waypoint, Waypoint.reference).warnings


def test_dependent_conditions_at_one_time_are():
    class Thrice(Waypoint):
        def terminal_constraints(self, v):
            return super().terminal_constraints(v) | {"sum": oc.at(1, v.x + v.p) <= 1}

    (warning,) = oc.solve(Thrice).warnings
    assert "'place', 'rest' and 'sum' are redundant" in warning


KNOTS = np.arange(0, 41, 5)
SEASON = 1 + 0.3 * np.sin(KNOTS / 4)


class SeasonalCampaign(oc.Problem):
    horizon = 40
    S = oc.Compartment(0.99)
    I = oc.Compartment(0.01)
    u = oc.Control(0, 0.6)
    campaign = oc.Event(oc.Free(0, 30))
    season = oc.Input(KNOTS, SEASON)

    def contact(self, v):
        return v.season

    def dynamics(self, v):
        infection = (1 - v.u) * self.contact(v) * 0.5 * v.S * v.I
        return {"S": -infection, "I": infection - 0.2 * v.I}

    def jumps(self, v):
        return {"campaign": {"I": 0.3 * v.I}}

    def running_cost(self, v):
        return v.I + 0.3 * v.u**2


@pytest.mark.parametrize(
    "contact",
    [lambda self, v: v.season, lambda self, v: 0.8 + 0.5 * np.maximum(0, np.sin(v.t / 4))],
)
def test_corners_in_time_beside_a_free_time(contact):
    problem = variant(SeasonalCampaign, contact=contact)
    check = oc.cross_check(problem)
    assert check.verdict == "agree", check.reason
    # With the time fixed, each corner has a node of the mesh and nothing is rounded.
    (time,) = check.best.events["campaign"]
    before, there, after = (oc.solve(problem(campaign=time + d)).objective for d in (-0.5, 0, 0.5))
    assert check.best.objective == pytest.approx(there, rel=2e-5)
    assert there < min(before, after)
