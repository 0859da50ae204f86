"""Jumps and pulses of controls, which stick where they first form unless they are moved."""

import numpy as np
import pytest
from known.basins import Myeloma
from scipy.optimize import brentq

import occontrol as oc
from occontrol.solving import _converge


def least_resistance():
    """Newton's closed form for a nose as high as it is wide, by the slope q at its rim."""

    def height(q):
        return q / (1 + q**2) ** 2 * (0.75 * q**4 + q**2 - 1.75 - np.log(q))

    q = brentq(lambda q: height(q) - 1, 1, 10)
    return 8 * q**2 / (1 + q**2) ** 4 * (0.75 * q**4 + 2.5 * q**2 + 4.25 + 0.5 / q**2 + np.log(q))


class NoseBySlope(oc.Problem):
    horizon = 1
    y = oc.State(1, final=0)
    slope = oc.Control(None, 0)

    def dynamics(self, v):
        return {"y": v.slope}

    def running_cost(self, v):
        return 8 * v.t / (1 + v.slope**2)


class NoseByCurvature(NoseBySlope):
    y = oc.State(oc.Free(0, 1), lower=0, upper=1)
    slope = oc.State(oc.Free(None, 0), upper=0)
    u = oc.Control(None, 0)

    def dynamics(self, v):
        return {"y": v.slope, "slope": v.u}


@pytest.mark.parametrize("method", ["direct", "sweep"])
@pytest.mark.parametrize("nose", [NoseBySlope, NoseByCurvature])
def test_the_edge_of_newtons_nose_is_put_in_its_place(nose, method):
    assert oc.solve(nose(), method).objective == pytest.approx(least_resistance(), rel=1.5e-5)


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_a_train_of_pulses_spreads_out_to_its_best_times(method):
    # From BFGS on the 21 switching times, with SciPy's odeint at rtol = 1e-11.
    assert oc.solve(Myeloma(), method).objective == pytest.approx(61.524472, rel=2e-6)


def test_switching_times_that_do_not_settle_are_named(monkeypatch):
    monkeypatch.setattr(_converge, "_ROUNDS", 6)
    monkeypatch.setattr(_converge, "with_pulses_moved", lambda *arguments: None)
    monkeypatch.setattr(_converge, "can_slide", lambda found: False)
    with pytest.raises(oc.SolveError, match="did not settle the switching times of u"):
        oc.solve(Myeloma(), "sweep")


def test_polynomials_are_not_suspected_of_a_singularity(monkeypatch):
    class Saturating(Myeloma):
        def running_cost(self, v):
            return v.u + v.N + v.P / (1 + 1e-3 * v.P)

    monkeypatch.setattr(_converge, "_ROUNDS", 1)
    with pytest.raises(oc.SolveError, match="Try the other method or another guess"):
        oc.solve(Myeloma(), "sweep")
    with pytest.raises(oc.SolveError, match="Look for a singularity"):
        oc.solve(Saturating(), "sweep")
