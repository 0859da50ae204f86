"""The sweep's short cut, and the kinds of problem that its iteration must finish."""

from dataclasses import replace

import numpy as np
import pytest
from models import problem

import occontrol as oc
from occontrol.discretisation._schemes import RADAU, RK4
from occontrol.methods._run import Failed, Run
from occontrol.methods.sweep._clipped import by_clipping
from occontrol.methods.sweep._iteration import Sweeper
from occontrol.methods.sweep._newton import Newton, Progress
from occontrol.methods.sweep._obstacles import obstacles_of, on_curves
from occontrol.methods.sweep._passes import Forward, Layout, backward_pass, linear_response
from occontrol.methods.sweep._solver import Sweep
from occontrol.methods.sweep._stage import EXACT
from occontrol.solving._surveying import take_survey
from occontrol.tracing._system import System

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


class Outbreak(oc.Problem):
    horizon = 40
    S, I = oc.Compartment(990), oc.Compartment(10)
    u, w = oc.Control(0, 0.1), oc.Control(0, 0.5)

    def dynamics(self, v):
        infection = 4e-4 * (1 + 0.2 * np.sin(v.t / 4)) * (1 - v.w) * v.S * v.I
        return {"S": -infection - v.u * v.S, "I": infection - 0.1 * v.I}

    def running_cost(self, v):
        return v.I + 4e3 * v.u**2 + 400 * v.w**2 + 100 * v.u * v.w

    def terminal_cost(self, v):
        return v.I**2


class Weekly(Outbreak):
    w = oc.Control(0, 0.5, hold=7)


class OpenEnded(Outbreak):
    horizon = oc.Free(20, 60)


def rough(kind):
    system, run = System(kind()), Run()
    solver = Sweep(system, take_survey(system, run), RK4, run)
    return solver, min(solver.explore(solver.starts()), key=lambda path: path.objective(system))


@pytest.mark.parametrize("kind", [Outbreak, Weekly, OpenEnded])
def test_clipping_ends_where_the_barrier_does_in_fewer_iterations(kind):
    solver, guess = rough(kind)
    given = solver._forward(guess.s, True), solver.survey, replace(guess, history=[]), Run()
    clipped, inside = by_clipping(*given, exact=True), Sweeper(*given, EXACT).solve()
    objectives = [path.objective(solver.system) for path in (clipped, inside)]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-9)
    assert (np.abs(clipped.u - inside.u) / solver.survey.control_sizes).max() < 1e-4
    assert len(clipped.history) < len(inside.history)


class Hilltop(oc.Problem):
    """No control at all is stationary, and is a maximum along a constant control."""

    horizon = 1
    x = oc.State(0)
    u = oc.Control(-2, 2)

    def dynamics(self, v):
        return {"x": v.u}

    def running_cost(self, v):
        return 0.1 * v.u**2

    def terminal_cost(self, v):
        return (v.x**2 - 1) ** 2


def test_clipping_does_not_settle_on_a_saddle():
    solver, path = rough(Hilltop)
    still = replace(path, x=0 * path.x, u=0 * path.u, y=0 * path.y)
    assert by_clipping(solver._forward(path.s, True), solver.survey, still, Run(), True) is None


def test_the_backward_pass_closes_gaps_at_least_cost():
    rng, count, n, m = np.random.default_rng(0), 4, 2, 1
    jacobians, roots = rng.normal(size=(count, n, n + m)), rng.normal(size=(count, n + m, n + m))
    hessians, gradients = roots @ roots.swapaxes(1, 2), rng.normal(size=(count, n + m))
    gaps = rng.normal(size=(count, n))

    def moves(decisions):
        rows = [np.append(np.zeros(n), decisions[0])]
        for k in range(count - 1):
            rows.append(np.append(jacobians[k] @ rows[-1] + gaps[k], decisions[k + 1]))
        return np.array(rows)

    def cost(decisions):
        z = moves(decisions)
        return np.vdot(gradients, z) + np.einsum("ki,kij,kj", z, hessians, z) / 2

    policy = backward_pass(jacobians, hessians, gradients, np.zeros((count, m)), gaps)
    found = linear_response(jacobians, policy, gaps)
    best = found[:, n]
    assert found == pytest.approx(moves(best))
    for change in np.eye(count):
        assert cost(best + change) == pytest.approx(cost(best - change))


def first_start(problem, start=None):
    """The rough optimum from one start, and its objective."""
    system, run = System(problem), Run()
    solver = Sweep(system, take_survey(system, run), RK4, run)
    with run.watching():
        (found,) = solver.explore([solver.survey.starts[0] if start is None else np.array(start)])
    return found, system.sign * found.objective(system)


class Parking(oc.Problem):
    horizon = oc.Free()
    x, w, u = oc.State(1, final=0), oc.State(2, final=0), oc.Control(-1, 1)

    def dynamics(self, v):
        return {"x": v.w, "w": v.u}

    def terminal_cost(self, v):
        return v.t


@pytest.mark.parametrize(("x", "w"), [(1, 2), (0.1, 4), (2, 8)])
def test_a_horizon_that_collapses_is_tried_longer(x, w):
    least = w + 2 * (x + w**2 / 2) ** 0.5
    assert first_start(Parking(x=x, w=w), [[0.0, 1.0]])[1] == pytest.approx(least, rel=1e-3)


def test_a_control_that_acts_only_beyond_a_threshold_is_found():
    declared = {"x": oc.State(0), "dose": oc.State(0, upper=20), "u": oc.Control(0, None)}
    model = problem(
        1,
        declared,
        lambda v: {"x": np.maximum(v.dose - 10, 0), "dose": 5 * (v.u - v.dose)},
        lambda v: 1 - v.x,
    )
    system, run = System(model), Run()
    survey = replace(take_survey(system, run), levels=(np.zeros(1), np.ones(1)))
    *_, strongest = Sweep(system, replace(survey, objective_spread=0.0), RK4, run).starts()
    assert 10 < strongest.item() < 30


@pytest.mark.parametrize("scheme", [RK4, RADAU])
def test_the_middle_of_a_curve_is_exact_for_a_cubic(scheme):
    declared = {"x": oc.State(1), "w": oc.State(2), "u": oc.Control()}
    system = System(problem(1, declared, lambda v: {"x": v.w, "w": v.u}))
    middles = on_curves(np.zeros(0, dtype=bool), scheme)
    layout = Layout(system, np.array([True]), np.array([0.0, 1.0]), middles)
    rollout = Forward(layout, scheme).simulated(np.zeros((2, 2)), np.array([[0.0, 6.0]]))
    x, _, _ = layout.checkpoints(rollout, layout.controls(rollout.w))
    assert x[0, 2] == pytest.approx([1 + 2 * 0.5 + 0.5**3, 2 + 3 * 0.5**2])


class Ridge(oc.Problem):
    """The state would rather be at 0, and moves so cheaply that it could dip between nodes."""

    horizon = 1
    x, y = oc.State(1), oc.State(0, final=1)
    u, w = oc.Control(), oc.Control()

    def dynamics(self, v):
        return {"x": v.u, "y": v.w}

    def running_cost(self, v):
        return v.x**2 + v.y**2 + 1e-4 * (v.u**2 + v.w**2)

    def path_constraints(self, v):
        return {"outside": v.x**2 + v.y**2 >= 1, "inside": v.x**2 + v.y**2 <= 4}


def test_the_sweep_goes_round_an_obstacle_without_dipping_in():
    solver, guess = rough(Ridge)
    assert obstacles_of(solver.system, solver.survey).tolist() == [True, False]
    with solver.run.watching():
        found = solver.improve(guess)
    assert found.objective(solver.system) == pytest.approx(1 + 1e-4 * (np.pi / 2) ** 2, rel=1e-5)


def test_a_start_that_blows_up_gives_way_to_a_straight_line():
    # x' = x² + u can be held at x = 1 only by u = -1, and escapes at t = 1 without it.
    declared = {"x": oc.State(1, final=1), "u": oc.Control()}
    model = problem(
        5, declared, lambda v: {"x": v.x**2 + v.u}, lambda v: 1 + (v.x - 1) ** 2 + (v.u + 1) ** 2
    )
    found, objective = first_start(model, [[0.0]])
    assert objective == pytest.approx(5, rel=1e-6)
    assert found.u == pytest.approx(-1, abs=1e-3)


def test_the_mesh_follows_a_horizon_that_grows():
    class Tumour(oc.Problem):
        """Ledzewicz and Schättler's form of Hahnfeldt's model: a singular arc and a budget."""

        horizon = oc.Free()
        p, q, u = oc.Compartment(12_000), oc.Compartment(15_000), oc.Control(0, 75)

        def dynamics(self, v):
            loss = 0.02 + 0.00873 * v.p ** (2 / 3) + 0.15 * v.u
            return {"p": -0.084 * v.p * np.log(v.p / v.q), "q": 5.85 * v.p - loss * v.q}

        def terminal_cost(self, v):
            return v.p

        def terminal_constraints(self, v):
            return {"dose": oc.integral(v.u) <= 300}

    assert first_start(Tumour(), [[37.0, 1.0]])[1] == pytest.approx(8533.38, rel=1e-3)


def test_the_barrier_does_not_drive_a_discounted_state_away():
    class Investment(oc.Problem):
        horizon, maximize = 120, True
        k, i = oc.Compartment(1, lower=0), oc.Control()

        def dynamics(self, v):
            return {"k": v.i - 0.1 * v.k}

        def running_cost(self, v):
            return np.exp(-0.15 * v.t) * (0.2 * v.k - v.i - v.k * (v.i / v.k - 0.1) ** 2)

    assert oc.solve(Investment(), "sweep").objective == pytest.approx(0.7614835, rel=1e-5)


@pytest.mark.parametrize(("predicted", "cause"), [(1.0, "no progress"), (0.0, "saddle")])
def test_a_sweep_that_stagnates_stops_soon(predicted, cause, monkeypatch):
    calls = []

    def stuck(self, costates):
        calls.append(self)
        return Progress(predicted, achieved=0.0, damping=1e3, moved=True)

    monkeypatch.setattr(Newton, "iterate", stuck)
    with pytest.raises(Failed, match=cause):
        first_start(Outbreak())
    assert len(calls) < 50
