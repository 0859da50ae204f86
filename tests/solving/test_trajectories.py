"""Flight paths and the like, where no constant control comes near the optimum."""

import numpy as np
import pytest
from known.trajectories import AlpRider, Obstacle, PlaneChange

import occontrol as oc

both = pytest.mark.parametrize("method", ["direct", "sweep"])


@both
def test_a_start_that_crashes_does_not_set_the_scale_of_a_bounded_state(method):
    # Betts, Practical Methods for Optimal Control (2010).
    assert oc.solve(PlaneChange(), method).objective == pytest.approx(22043.5079, rel=1e-6)


class KeepLeft(Obstacle):
    """The cost draws every start to the left of the first disc, where the way is too long.

    Two tangents and an arc on its right have the length 2.1317, and this path has 2.1359.
    """

    horizon = 0.999
    heading = oc.Control(-4, 4)

    def running_cost(self, v):
        return v.x


@both
def test_an_obstacle_is_passed_on_its_far_side(method):
    solution = oc.solve(KeepLeft(), method)
    x_beside_the_disc = np.interp(0.5, solution["y"], solution["x"])
    assert x_beside_the_disc >= 0.4 + np.sqrt(0.1) - 1e-4


def test_at_a_constant_cost_any_feasible_path_is_an_optimum():
    check = oc.cross_check(Obstacle())
    for solution in (check.direct, check.indirect):
        assert solution.objective == pytest.approx(2.138**2)
        path = oc.simulate(Obstacle(), solution)
        assert [path["x"][-1], path["y"][-1]] == pytest.approx([1.2, 1.6], abs=1e-4)
        assert ((path["x"] - 0.4) ** 2 + (path["y"] - 0.5) ** 2).min() > 0.1 - 1e-4


def test_no_detour_hides_that_a_path_is_too_short():
    with pytest.raises(oc.SolveError, match="appears to be infeasible"):
        oc.solve(KeepLeft(horizon=0.95), "sweep")


def test_the_sweep_ignores_the_scales_of_simulations_that_run_away():
    # Betts (2010). Under any constant control the objective is above 1e36.
    solution = oc.solve(AlpRider(), "sweep", tol=1e-3)
    assert solution.objective == pytest.approx(2030.856, rel=1e-3)
