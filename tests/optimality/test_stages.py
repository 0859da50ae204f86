"""The chain rule through a step gives what CasADi gets by differentiating the whole step."""

import casadi as ca
import numpy as np
import pytest
from models import problem

import occontrol as oc
from occontrol.discretisation._schemes import RADAU, RK4
from occontrol.optimality import _stages
from occontrol.tracing._system import System

WINDING = problem(
    2,
    {"x": oc.State(1), "y": oc.State(2), "z": oc.State(0), "u": oc.Control(), "w": oc.Control()},
    lambda v: {"x": v.u * np.sin(v.y) - v.x, "y": v.x * v.w**2 + v.t, "z": 1},
    lambda v: v.x * v.y * v.u + np.exp(v.w * v.t),
)


@pytest.mark.parametrize(("scheme", "compiled"), [(RK4, True), (RK4, False), (RADAU, True)])
def test_first_and_second_derivatives(scheme, compiled, monkeypatch):
    monkeypatch.setattr(_stages, "available", lambda: compiled)
    system, random = System(WINDING), np.random.default_rng(0).random
    s, points, costates = np.array([0, 0.1, 0.15, 0.3]), random((3, 7)), random((3, 3))
    z, interval, weights = ca.MX.sym("z", 7), ca.MX.sym("interval", 2), ca.MX.sym("weights", 3)
    reached, cost, states = scheme.step(system)(
        z[:3], z[3:5], z[5:], interval[0], interval[1], system.p
    )
    both = ca.vertcat(reached, cost)
    outputs = [states.T, ca.jacobian(both, z), ca.hessian(ca.dot(weights, reached) + cost, z)[0]]
    whole = ca.Function("whole", [z, interval, weights], outputs)
    rows = map(whole, points, np.column_stack([s[:-1], np.diff(s)]), costates)
    states, first, second = (np.array([m.full() for m in part]) for part in zip(*rows, strict=True))
    maps = np.eye(7)[3:].reshape(1, 2, 2, 7)
    stages = _stages.Stages(system, scheme, s, states, points[:, 3:].reshape(3, 2, 2), maps)
    assert stages.of_state == pytest.approx(first[:, :3], abs=1e-9)
    assert stages.of_cost == pytest.approx(first[:, 3], abs=1e-9)
    assert stages.hessian(costates) == pytest.approx(second, abs=1e-9)
