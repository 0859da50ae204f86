import numpy as np
import pytest

import occontrol as oc
from occontrol.papers._profile import read_profile

T = np.linspace(0, 1, 100_001)


class Drift(oc.Problem):
    horizon = 1
    x = oc.State(0)
    u = oc.Control(-9, 9)

    def dynamics(self, v):
        return {"x": v.u}

    def running_cost(self, v):
        return v.u**2


def read(u):
    return read_profile(Drift(), {"t": T, "u": u}, None, 0.02)


def test_a_long_profile_keeps_its_jumps_and_spikes_with_few_points():
    u = np.cos(3 * T) + (T > 0.3)
    u[77_777] = 8
    profile = read(u)
    assert len(profile.times()) < 1000 and len(profile.points["u"].times) == len(T)
    assert np.abs(profile.at("u", T) - u).max() < 1e-5


def test_chattering_is_not_smoothed_away():
    u = (-1.0) ** np.arange(len(T))
    assert read(u).at("u", T) == pytest.approx(u)


def test_a_long_rough_profile_is_costed_whole_and_replayed_in_outline():
    u = np.random.default_rng(0).uniform(-1, 1, len(T))
    found = oc.audit(Drift(), {"t": T, "u": u})
    exact = np.mean(u[:-1] ** 2 + u[:-1] * u[1:] + u[1:] ** 2) / 3
    assert found.simulation.objective == pytest.approx(exact, rel=1e-6)
    assert found.replays["profile"].passed and found.replays["profile"].objective is None
    assert any("too many to replay" in text for text in found.warnings)


def test_the_outline_of_a_chattering_profile_stays_where_the_equations_are_defined():
    class Root(Drift):
        horizon, x, u = 10, oc.State(0.5), oc.Control(-1, 1)

        def dynamics(self, v):
            return {"x": v.u + 0.1 * (1 - np.sqrt(v.x))}

    t = np.linspace(0, 10, 12_001)
    found = oc.audit(Root(), {"t": t, "u": -((-1.0) ** np.arange(len(t)))})
    assert found.verdict == "suboptimal" and found.replays["profile"].pieces == 1
