"""An audit says only what it measured: saddles, flatness, multipliers, and a beaten optimum."""

from dataclasses import replace

import numpy as np
import pytest
from known.basins import Invader, Phage, TwoTowns
from known.extremals import Ridge, SoapFilm

import occontrol as oc
from occontrol.methods._run import Run
from occontrol.papers import _auditor, _auditors
from occontrol.solving._driver import watched_optimum
from occontrol.tracing._memory import system_for


def constant(problem, **values):
    return {"t": [0, problem.horizon], **{name: [u, u] for name, u in values.items()}}


def solved_only_from(problem, guess):
    run = Run(local=True)
    return watched_optimum(system_for(problem), "direct", run, guess, only=True).solution


def as_if_solved(simulation):
    """The result of a solver that stopped at these controls."""
    costates = {name: np.zeros(len(simulation.t)) for name in simulation.states}
    return replace(simulation, method="direct", tol=1e-5, costates=costates, arcs={"u": []})


def at_rest(problem):
    return as_if_solved(oc.simulate(problem))


def variant(base, **members):
    return type(base.__name__, (base,), members)()


def assert_improved_by_a_small_change(found):
    assert found.verdict == "suboptimal"
    assert "a small change, of at most" in found.reason
    reached = float(found.reason.split()[-1].rstrip("."))
    ordered = [found.objective, reached, found.optimum.objective]
    assert ordered == sorted(set(ordered), reverse=not found.optimum.maximize)


class Delayed(Ridge):
    def dynamics(self, v):
        return {"x": v.u - 0.1 * oc.delayed(v.x, 0.5)}


class Fractional(Ridge):
    derivative = oc.Caputo(0.9)


class Discrete(oc.Problem):
    horizon = 6
    x = oc.State(0)
    u = oc.Control(-2, 2)

    def next_state(self, v):
        return {"x": v.x + 0.5 * v.u}

    running_cost = Ridge.running_cost


class Stiff(Ridge):
    y = oc.State(0)

    def dynamics(self, v):
        return {"x": v.y, "y": 1e5 * (v.u - v.y)}


class Maximised(Ridge):
    maximize = True

    def running_cost(self, v):
        return -super().running_cost(v)


# Near u = 0 the cost is 1 + u² - 2x², so doing nothing is a saddle on a horizon beyond π/√8 = 1.11,
# and beyond twice that if x must return to zero.
SADDLES = {
    "plain": Ridge(),
    "weak": Ridge(horizon=1.15),
    "on a bound": variant(Ridge, u=oc.Control(0, 2)),
    "held": variant(Ridge, u=oc.Control(-2, 2, hold=0.7)),
    "rate": variant(Ridge, u=oc.Control(-2, 2, rate=0.05)),
    "during": variant(Ridge, u=oc.Control(-2, 2, during=(0.5, 1.7))),
    "final value": variant(Ridge, x=oc.State(0, final=0)),
    "state bound": variant(Ridge, x=oc.State(0, upper=0)),
    "delay": Delayed(),
    "fractional": Fractional(),
    "discrete": Discrete(),
    "stiff": Stiff(),
    "maximised": Maximised(),
}


@pytest.mark.parametrize("kind", SADDLES)
def test_a_saddle_is_suboptimal(kind):
    problem = SADDLES[kind]
    found = oc.audit(problem, constant(problem, u=0))
    assert_improved_by_a_small_change(found)
    assert not found.breaches


@pytest.mark.parametrize(
    "problem", [Ridge(horizon=1.05), variant(Ridge, horizon=2.1, x=oc.State(0, final=0))]
)
def test_the_same_extremal_before_its_conjugate_point_is_optimal(problem):
    found = oc.audit(problem, constant(problem, u=0))
    assert found.verdict == "optimal" and "found none that improves" in found.reason


def test_a_saddle_is_not_endorsed_for_being_the_given_optimum():
    found = oc.audit(Ridge(), constant(Ridge, u=0), optimum=at_rest(Ridge()))
    assert_improved_by_a_small_change(found)
    assert found.beaten == pytest.approx(3)
    assert found.optimum.objective == pytest.approx(Ridge.reference, rel=1e-4)


class ThreeTowns(oc.Problem):
    horizon = 60
    I = oc.Compartment(0.3, groups=range(3))
    u = oc.Control(0, 1, groups=range(3))

    def dynamics(self, v):
        return {"I": 0.3 * v.I * (1 - v.I) - 0.1 * v.I - 0.12 * v.u * v.I / (0.05 + v.I)}

    def running_cost(self, v):
        return np.sum(v.I + 0.5 * (v.u - 1 / 3) ** 2)

    def path_constraints(self, v):
        return {"effort": np.sum(v.u) == 1}


@pytest.mark.parametrize(
    ("problem", "even"), [(TwoTowns, {"share": 0.5}), (ThreeTowns, {"u": [1 / 3] * 3})]
)
def test_an_even_split_is_a_saddle(problem, even):
    assert_improved_by_a_small_change(oc.audit(problem, constant(problem, **even)))


class Timed(oc.Problem):
    """A fixed dose pays the more, the further its mean time is from t = 1."""

    horizon = 2
    u = oc.Control(0, 1, levels=[0, 1])
    dose = oc.State(0, final=0.5)
    moment = oc.State(0)

    def dynamics(self, v):
        return {"dose": v.u, "moment": (v.t - 1) * v.u}

    def terminal_cost(self, v):
        return 1 - v.moment**2


def test_a_pulse_at_its_worst_time_is_improved_by_moving_it():
    pulse = {"t": [0, 0.75, 0.75, 1.25, 1.25, 2], "u": [0, 0, 1, 1, 0, 0]}
    found = oc.audit(Timed, pulse, optimum=as_if_solved(oc.simulate(Timed, pulse)))
    assert_improved_by_a_small_change(found)
    assert "of the horizon in time" in found.reason
    # A dose at either end has the moment 0.5 × 0.75.
    assert found.optimum.objective == pytest.approx(1 - 0.375**2, rel=1e-4)


def catenary(slope):
    """An extremal of SoapFilm, from x(0) = 1. Two slopes reach x(1) = 2.5."""
    t = np.linspace(0, 1, 2001)
    return {"t": t, "u": np.sinh(t * np.sqrt(1 + slope**2) + np.arcsinh(slope))}


def test_the_deep_catenary_meets_the_principle_at_its_own_multiplier_and_is_a_saddle():
    optimum = oc.solve(SoapFilm)
    deep = oc.audit(SoapFilm, catenary(-5.728067), optimum=optimum)
    assert_improved_by_a_small_change(deep)
    assert not deep.breaches and "breaks" not in str(deep).split("Third check")[0]
    # dH/du = 0 gives the costate in closed form.
    x, u = deep.simulation["x"], deep.simulation["u"]
    assert deep.simulation.costate("x") == pytest.approx(-x * u / np.sqrt(1 + u**2), abs=1e-3)
    assert oc.audit(SoapFilm, catenary(0.597079), optimum=optimum).verdict == "optimal"


def test_the_costates_of_a_profile_use_its_own_path_multipliers():
    class Shelf(oc.Problem):
        """x would rise for ever. On x = 1, u = 0 needs a zero costate, and so a density of 1."""

        horizon = 4
        x = oc.State(1, upper=1)
        y = oc.State(0)
        u = oc.Control(-1, 1)
        w = oc.Control(-1, 1)

        def dynamics(self, v):
            return {"x": v.u, "y": v.w}

        def running_cost(self, v):
            return v.u**2 - v.x + (v.w - 0.5) ** 2

    found = oc.audit(Shelf, constant(Shelf, u=0, w=0))
    assert [breach.control for breach in found.breaches] == ["w"]
    assert found.simulation.costate("x") == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("tilt", "verdict"), [(0, "optimal"), (3e-5, "local-optimum")])
def test_two_separate_optima_are_not_called_flat(tilt, verdict):
    class Tilted(Ridge):
        """The tilt parts the two mirror images by 1e-4 of their objective."""

        def running_cost(self, v):
            return super().running_cost(v) - tilt * v.x

    optimum = solved_only_from(Tilted(), {"u": 0.5})
    found = oc.audit(Tilted, {"t": optimum.t, "u": -optimum["u"]}, optimum=optimum)
    assert found.verdict == verdict and "flat" not in found.reason
    if not tilt:  # their mean does nothing, which costs 3
        assert found.reason.endswith("does worse than either, at 3.")


def test_a_control_that_does_not_matter_is_measured_as_flat():
    class Spare(oc.Problem):
        horizon = 1
        x = oc.State(1)
        u = oc.Control(0, 1)
        w = oc.Control(0, 1)

        def dynamics(self, v):
            return {"x": -v.u - v.w}

        def running_cost(self, v):
            return 1 + (v.u + v.w - 1) ** 2

    found = oc.audit(Spare, constant(Spare, u=0.9, w=0.1))
    assert found.verdict == "optimal" and "flat between the two" in found.reason


def test_a_poor_local_optimum_is_not_optimal_even_if_it_is_given_as_the_optimum():
    poor = solved_only_from(Invader(), {"u": 0})
    assert poor.objective > 2 * Invader.reference
    found = oc.audit(Invader, poor, optimum=poor)
    assert (found.verdict, found.beaten) == ("local-optimum", poor.objective)
    assert found.optimum.objective == pytest.approx(Invader.reference, rel=1e-3)


def test_a_poor_local_optimum_with_a_delay_is_named_as_one():
    class Late(Invader):
        damage = oc.Parameter(0.12)

        def dynamics(self, v):
            return {"x": super().dynamics(v)["x"] + 0.01 * (oc.delayed(v.x, 2) - v.x)}

    found = oc.audit(Late, solved_only_from(Late(), {"u": 0}))
    assert found.verdict == "local-optimum" and found.gap > 1


class Seeded(oc.Problem):
    """A dose multiplies from zero, so one that is far within the tolerance of none saves much."""

    horizon = 20
    P = oc.Compartment(0)
    u = oc.Control(0, 1)

    def growth(self, v):
        return v.P * (1 - v.P) + v.u

    def dynamics(self, v):
        return {"P": self.growth(v)}

    def running_cost(self, v):
        return (1 - v.P) ** 2 + 100 * v.u


class SeededLate(Seeded):
    def dynamics(self, v):
        return {"P": self.growth(v) - 0.1 * (v.P - oc.delayed(v.P, 1))}


class SeededWithMemory(Seeded):
    derivative = oc.Caputo(0.95)


class SeededInSteps(Seeded):
    dynamics = None

    def next_state(self, v):
        return {"P": v.P + 0.8 * self.growth(v)}


@pytest.mark.parametrize("model", [Seeded, SeededLate, SeededWithMemory, SeededInSteps])
def test_a_profile_that_beats_the_optimum_is_never_put_down_to_noise(model):
    idle = at_rest(model())
    found = oc.audit(model, constant(model, u=1e-3), optimum=idle)
    assert found.objective < idle.objective
    assert found.beaten == idle.objective and found.gap >= 0
    assert found.verdict == "suboptimal"
    assert "noise" not in " ".join([found.reason, *found.warnings]).lower()


def test_phage_is_solved_again_from_a_small_dose():
    found = oc.audit(Phage, constant(Phage, u=1e-3), optimum=at_rest(Phage()))
    assert found.optimum.objective == pytest.approx(Phage.reference, rel=1e-3)
    assert found.optimum.objective <= found.objective < found.beaten


def test_the_principle_is_not_said_to_hold_where_the_costates_overflow():
    # Along u = 0 a trace of phage grows at a rate of up to 137 S, which no float can follow.
    found = oc.audit(Phage, constant(Phage, u=0))
    assert found.verdict == "suboptimal" and "principle" not in found.reason
    assert any("costates along the profile are not finite" in text for text in found.warnings)
    assert found.replays["profile"].objective == pytest.approx(found.objective, rel=1e-5)


@pytest.mark.parametrize("model", [Seeded, SeededInSteps])
def test_the_optimum_is_no_worse_than_the_profile_when_every_solver_fails(
    model, monkeypatch, tmp_path
):
    def fail(*arguments, **options):
        raise oc.SolveError("No result.")

    monkeypatch.setattr(_auditor, "watched_optimum", fail)
    monkeypatch.setattr(_auditors, "polish", fail)
    found = oc.audit(model, constant(model, u=1e-3), optimum=at_rest(model()))
    assert found.verdict == "suboptimal" and found.gap >= 0
    assert found.optimum.method == "simulation"
    assert any("only the best control that was simulated" in text for text in found.warnings)
    found.plot(tmp_path / "overlay.png")


def test_a_loss_that_noise_cannot_explain_is_not_excused():
    class Beside(Seeded):
        """`w` fills its range, which makes the axis of `u` far higher than its optimal dose."""

        w = oc.Control(0, 1)

        def dynamics(self, v):
            return {"P": (5 * v.P + 1000 * v.u) * (1 - v.P)}

        def running_cost(self, v):
            return (1 - v.P) ** 2 + 1000 * v.u**2 - 0.01 * v.w

    optimum = solved_only_from(Beside(), {"u": 1e-3, "w": 1})
    # With H = 0, 1000 u² = (1 - P)², so the dose starts within the 4% allowed for stray points.
    assert optimum["u"].max() == pytest.approx(1000**-0.5, rel=1e-2)
    found = oc.audit(Beside, constant(Beside, u=0, w=1), optimum=optimum)
    assert found.verdict == "suboptimal" and "noisy copies" in found.reason
