"""Classes that fall by many decades and regrow: the NLP in logarithms, and the replay."""

from dataclasses import replace

import numpy as np
import pytest

import occontrol as oc
from occontrol.discretisation._schemes import RK4
from occontrol.methods._run import Run
from occontrol.methods.direct._guess import Shooting
from occontrol.methods.direct._logarithms import Logarithmic, suppressed_states
from occontrol.methods.direct._parts import Functions
from occontrol.methods.direct._transcription import Transcription
from occontrol.solving._surveying import take_survey
from occontrol.tracing._system import System
from occontrol.verdict._replay import replay


class Suppression(oc.Problem):
    horizon = 60
    S, I, u = oc.Compartment(0.99), oc.Compartment(0.01), oc.Control(0, 0.9)

    def dynamics(self, v):
        new = (1 - v.u) * 2 * v.S * v.I
        return {"S": -new, "I": new - v.I}

    def running_cost(self, v):
        return v.I + 0.01 * v.u


def functions_of(problem):
    """At a lockdown for the first half of the horizon."""
    system, s = System(problem), np.linspace(0, 1, 61)
    survey = take_survey(system, Run())
    guess = Shooting(system, survey, RK4, s, Run()).simulate(0.9 * (s[:-1, None] < 0.5))
    return Functions(
        Transcription(system, survey, RK4, replace(guess, y=1 / guess.x), False), False
    )


def dense(shape, places, entries):
    matrix = np.zeros(shape)
    np.add.at(matrix, places, entries)
    return matrix


def test_derivatives_in_logarithms_match_differences():
    plain, rng = functions_of(Suppression()), np.random.default_rng(0)
    states = suppressed_states(plain)
    assert states.tolist() == [False, True]
    logs = Logarithmic(plain, states)
    w = logs.arguments(plain.nlp.arguments).z + 0.05 * rng.random(plain.nlp.size)
    move, multipliers = 1e-6 * rng.normal(size=len(w)), rng.normal(size=logs.height)

    def jacobian(w):
        return dense((logs.height, len(w)), logs.in_jacobian(), logs.jacobian(w))

    def change(function):
        return pytest.approx((function(w + move) - function(w - move)) / 2, rel=1e-5, abs=1e-11)

    half = dense((len(w), len(w)), logs.in_hessian(), logs.hessian(w, 0.7, multipliers))
    hessian = half + half.T - np.diag(half.diagonal())
    assert logs.gradient(w) @ move == change(lambda w: logs.values(w)[0].sum())
    assert jacobian(w) @ move == change(lambda w: logs.values(w)[1])
    assert hessian @ move == change(lambda w: 0.7 * logs.gradient(w) + multipliers @ jacobian(w))


def test_a_lockdown_that_puts_off_the_outbreak_for_most_of_a_year():
    class Postponed(oc.Problem):
        horizon = 369
        S, I, u = oc.Compartment(24_956.7), oc.Compartment(44.367), oc.Control(0, 0.65249)

        def dynamics(self, v):
            new = (1 - v.u) * 0.34768 * v.S * v.I / 25_001.06
            return {"S": -new, "I": new - 0.17875 * v.I}

        def running_cost(self, v):
            return v.I + 266.27 * v.u

    assert oc.solve(Postponed).objective == pytest.approx(48_172, rel=1e-4)


def test_a_class_that_a_control_feeds_keeps_its_own_units():
    class Imported(Suppression):
        def dynamics(self, v):
            return {"S": 0, "I": 0.9 - v.u - v.I}

    assert not suppressed_states(functions_of(Imported())).any()


def test_the_replay_follows_a_class_through_a_deep_trough():
    class Trough(oc.Problem):
        horizon = 2
        x, u = oc.Compartment(1), oc.Control(0, 1)

        def dynamics(self, v):
            return {"x": 100 * (v.t - 1) * v.x}

        def running_cost(self, v):
            return v.x + v.u**2

    found = replay(Trough(), oc.solve(Trough))
    assert found.passed and found.pieces == 1 and found.objective_difference < 1e-5
