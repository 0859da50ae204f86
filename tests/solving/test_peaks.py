"""Peaks of either sign: their values in simulations, and which uses of them can be solved."""

import numpy as np
import pytest
from known.combinations import LowestStock, NegativePeak
from scipy.optimize import minimize_scalar

import occontrol as oc

UNTENDED = 1000 / np.e  # the lowest stock without control, at the end


def valuing(value, **members):
    """LowestStock with another terminal cost."""
    return type("Stock", (LowestStock,), {"terminal_cost": lambda self, v: value(v), **members})


def in_steps(self, v):
    return {"x": 0.9 * v.x + v.u}


def test_a_peak_far_below_zero_in_each_analysis():
    assert oc.simulate(LowestStock).objective == pytest.approx(UNTENDED)
    burdened = valuing(lambda v: -oc.peak(-v.x), burden=lambda self, v: 1000 - v.x)
    comparison = oc.compare_strategies(burdened)
    objectives = sorted(policy.objective for policy in comparison.values())
    assert objectives[0] == pytest.approx(UNTENDED)
    assert objectives[-1] == pytest.approx(LowestStock.reference, rel=1e-4)
    robust = oc.robustness(LowestStock, oc.solve(LowestStock), [{"x": 1000}])
    assert robust.objectives == pytest.approx([LowestStock.reference], rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "lowest"),
    [
        (valuing(lambda v: -oc.peak(-v.u)), 20),
        (valuing(lambda v: -oc.peak(-v.u), visit=oc.Event([0, 5, 10])), 20),
        (valuing(lambda v: -oc.peak(-v.u), dynamics=None, next_state=in_steps), 20),
        (
            valuing(lambda v: -oc.peak(-v.x), dynamics=None, next_state=in_steps),
            200 + 800 * 0.9**10,
        ),
    ],
)
def test_a_simulated_peak_is_taken_only_where_it_has_a_value(problem, lowest):
    assert oc.simulate(problem, {"u": 20}).objective == pytest.approx(lowest - 0.01 * 20**2 * 10)


@pytest.mark.parametrize(
    "utility", [lambda x: 400 * np.log(x), lambda x: -1e5 / x, lambda x: x**2 / 1000]
)
def test_a_rising_function_of_the_lowest_value(utility):
    # The stock falls throughout. Adding a to its end costs least with u ∝ exp(t / 10), and then
    # 0.01 a² / ∫ exp((t - 10) / 5) dt.
    def loss(added):
        return 0.01 * added**2 / (5 * (1 - np.exp(-2))) - utility(UNTENDED + added)

    best = minimize_scalar(loss, bounds=(0, 400), method="bounded")
    check = oc.cross_check(valuing(lambda v: utility(-oc.peak(-v.x))))
    assert check.verdict == "agree"
    assert check.best.objective == pytest.approx(-best.fun, rel=2e-5)


def test_a_falling_function_of_the_lowest_value_is_refused():
    with pytest.raises(oc.ModelError, match="a higher peak can be better"):
        oc.solve(valuing(lambda v: -np.log(-oc.peak(-v.x))))


class NearZero(NegativePeak):
    terminal_cost = None

    def terminal_constraints(self, v):
        return {"near": oc.peak(v.x) ** 2 <= 1}


@pytest.mark.parametrize("method", ["direct", "sweep"])
@pytest.mark.parametrize("problem", [NegativePeak, NearZero])
def test_an_optimum_that_needs_a_higher_peak_than_its_curve_has_is_refused(problem, method):
    with pytest.raises(oc.ModelError, match="a higher peak is better or required"):
        oc.solve(problem, method)


def test_the_square_of_a_peak_that_turns_out_positive():
    class Pushed(NegativePeak):
        u = oc.Control(-9, 9)

        def terminal_cost(self, v):
            return oc.peak(v.x) ** 2 - 8 * v.x

    # With the final x = 2 u - 2, the cost 2 u² + x² - 8 x is least at u = 2.
    assert oc.solve(Pushed).objective == pytest.approx(8 + 4 - 16, rel=2e-5)
