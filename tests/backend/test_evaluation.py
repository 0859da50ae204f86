"""The quick ways of evaluating the equations give what CasADi's own give."""

import signal
from contextlib import suppress

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import occontrol as oc
from occontrol.backend._calls import chain, dense_function
from occontrol.backend._silence import silenced
from occontrol.discretisation._doubling import integrate_resolved
from occontrol.tracing._system import System


def test_a_chain_feeds_each_step_with_the_last():
    x, term = ca.SX.sym("x", 2), ca.SX.sym("term")
    step = dense_function("step", [x, term], [ca.vertcat(x[1], x[0] + x[1] + term), 2 * x[0]])
    path, doubled = chain(step, np.array([0, 1]), np.append(np.zeros(29), 0.5))
    assert list(path[:7, 0]) == [0, 1, 1, 2, 3, 5, 8]
    assert list(path[-1]) == [832040, 1346269.5]
    assert list(doubled[:, 0]) == list(2 * path[:-1, 0])


class Regrowth(oc.Problem):
    """I falls by ten orders of magnitude under full control, and comes back without it."""

    horizon = 200
    S, I, R = oc.Compartment(1e6), oc.Compartment(1e3), oc.Compartment(0)
    u = oc.Control(0, 1)

    def dynamics(self, v):
        infection = (1 - v.u) * 8e-7 * v.S * v.I
        return {"S": -infection, "I": infection - 0.3 * v.I, "R": 0.3 * v.I}

    def running_cost(self, v):
        return v.I * (2 + np.sin(v.t / 5))


@pytest.mark.parametrize("allowed", [3e-6, 3e-8])
def test_step_doubling_keeps_within_what_is_allowed(allowed):
    s = np.linspace(0, 1, 201)
    knots = np.clip(9 - 20 * s, 0, 1)

    def rates(t, y):
        S, I = np.exp(y[:2])
        contact = 8e-7 * (1 - np.interp(t / 200, s, knots))
        return [-contact * I, contact * S - 0.3, I * (2 + np.sin(t / 5))]

    start, steps = [np.log(1e6), np.log(1e3), 0], {"rtol": 1e-13, "atol": 1e-13, "max_step": 0.5}
    true = solve_ivp(rates, (0, 200), start, "DOP853", t_eval=200 * s, **steps).y
    u = np.stack([knots[:-1], knots[1:]], axis=1)[..., None]
    x, cost = integrate_resolved(System(Regrowth()), s, u, allowed)
    assert x[:, 1].min() < 1e-7 < 1e4 < x[100:, 1].max()
    assert np.abs(x[:, :2] / np.exp(true[:2].T) - 1).max() < allowed
    assert cost[-1] == pytest.approx(true[2, -1], rel=allowed)


@pytest.mark.parametrize("rate", [lambda x: -1e6 * (x - 2), lambda x: 2 * x**2])
def test_step_doubling_declines_stiffness_and_blow_up(rate):
    members = {"horizon": 1, "x": oc.State(1), "dynamics": lambda self, v: {"x": rate(v.x)}}
    system = System(type("Wild", (oc.Problem,), members)())
    with np.errstate(all="ignore"):
        assert integrate_resolved(system, np.linspace(0, 1, 34), np.zeros((33, 2, 0)), 1e-4) is None


class Drain(oc.Problem):
    horizon = 1
    x = oc.State(1)
    u, w = oc.Control(0, 1), oc.Control(0, 1)
    a = oc.Parameter(1)
    d = oc.Input([0, 2], [1, 1])

    def dynamics(self, v):
        return {"x": -v.a * v.u - 2 * v.w + v.d}

    def running_cost(self, v):
        return self.a.value * v.x


def test_problems_share_functions_only_if_their_equations_are_the_same():
    def rates(problem):
        system = System(problem)
        found = system.evaluate(system.rhs, system.x0, np.ones(system.m), 0.5)
        return np.concatenate(found).tolist()

    class Maximised(Drain):
        maximize = True

    assert System(Drain()).equations is System(Drain(x=3, horizon=2)).equations
    assert rates(Drain()) == [-2, 1]
    assert rates(Drain(x=3, horizon=2)) == [-4, 6]
    assert rates(Drain(a=1 + 1e-12)) == [-(1 + 1e-12) - 2 + 1, 1 + 1e-12]
    assert rates(Drain(d=oc.Input([0, 2], [5, 5]))) == [2, 1]
    assert rates(Drain().only("u")) == [0, 1]
    assert rates(Drain().only("w")) == [-1, 1]
    assert rates(Maximised()) == [-2, -1]


def test_ctrl_c_is_not_lost_when_an_evaluation_reports_it_as_a_failure():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), silenced():
            with suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            raise RuntimeError("the integrator failed")
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
