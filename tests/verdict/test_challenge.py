"""The check on plain floats tries to beat a result, and raises no false alarm."""

import json
import threading
import warnings
from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from known.basins import Eliminate, Phage, TwoTowns
from known.combinations import ManyWays
from models import Regulator, problem

import occontrol as oc
from occontrol.cli._main import main
from occontrol.methods._run import Run
from occontrol.problem._plain import PlainModel, quietly
from occontrol.solving._driver import watched_optimum
from occontrol.tracing._memory import system_for
from occontrol.verdict._challenge import challenge
from occontrol.verdict._replay import replay


def challenged(stated, result):
    return challenge(stated, result, replay(stated, result))


def from_only(stated, method, start):
    return watched_optimum(system_for(stated, tied=True), method, Run(), start, only=True).solution


def start_only_from(monkeypatch, start):
    """Take the methods' own search away, so that they stop where `start` leads."""
    monkeypatch.setattr(
        "occontrol.verdict._both.solve", lambda model, method, **_: from_only(model, method, start)
    )


def test_an_optimum_is_tried_and_stands():
    found = oc.cross_check(Regulator).challenge
    assert (found.beaten, found.better, found.limits) == (False, None, [])
    assert found.trials > 100 and found.gain < found.noise == pytest.approx(1e-4)
    assert {"one control, in one window or period", "constant controls and early pulses"} <= {
        one.kind for one in found.tried
    }


def test_a_threshold_that_both_methods_miss_is_crossed(monkeypatch):
    start_only_from(monkeypatch, {"u": 0})
    check = oc.cross_check(Eliminate)
    assert (check.verdict, check.seeded) == ("agree", True)
    assert check.best.objective == pytest.approx(Eliminate.reference, rel=1e-3)
    assert "was beaten on plain numbers" in check.notes[0]
    assert len(check.best.optima) > 1


def test_a_supplied_result_that_is_beaten_is_no_agreement():
    stated = Eliminate()
    endemic = {method: from_only(stated, method, {"u": 0}) for method in ("direct", "sweep")}
    check = oc.cross_check(stated, direct=endemic["direct"], indirect=endemic["sweep"])
    assert check.verdict == "disagree"
    assert f"{check.best.objective:.8g}" in check.reason and "is beaten" in str(check)
    assert check.best.objective < 0.95 * check.direct.objective
    # The solvers' own simulation bears the better control out.
    assert oc.simulate(stated, check.best).objective == pytest.approx(
        check.best.objective, rel=1e-5
    )
    assert check.plot() is not None


@pytest.mark.parametrize(
    ("stated", "controls", "kind"),
    [(TwoTowns(), {"share": 0.5}, "one control"), (Phage(), {"u": 0}, "tiny doses")],
)
def test_a_saddle_and_a_dormant_state_are_left(stated, controls, kind):
    found = challenged(stated, oc.simulate(stated, controls))
    assert any(one.kind.startswith(kind) and (one.gain or 0) > 0.01 for one in found.tried)


def test_a_trial_that_drives_a_compartment_negative_does_not_count():
    def stock(declare):
        declared = {"x": declare(1), "u": oc.Control(0, 4)}
        return problem(1, declared, lambda v: {"x": -v.u}, lambda v: v.x)

    emptied = {"t": [0, 0.25, 0.25, 1], "u": [4, 4, 0, 0]}
    for declare, beaten in ((oc.State, True), (oc.Compartment, False)):
        assert challenged(stock(declare), oc.simulate(stock(declare), emptied)).beaten == beaten


def tank(u=None, horizon=4, dynamics=lambda v: {"x": v.u - 0.2 * v.x}, more=None, **methods):
    declared = {"x": oc.State(2), "u": u or oc.Control(-1, 1), **(more or {})}
    methods = {"running": lambda v: v.x**2 + v.u**2} | methods
    for name in {"jumps", "next_state"} & methods.keys():
        methods[name] = staticmethod(methods[name])
    return problem(horizon, declared, None if "next_state" in methods else dynamics, **methods)


def held(**features):
    """Return a problem with periods of 1, and the same narrowed to periods of 2."""
    return tuple(tank(oc.Control(-1, 1, hold=hold), **features) for hold in (1, 2))


def stepping(**options):
    return tank(oc.Control(-1, 1, **options), next_state=lambda v: {"x": 0.9 * v.x + v.u})


def dosed(time):
    declared = {"dose": oc.Event(time), "w": oc.Control(0, 1, at="dose")}
    return tank(
        more=declared,
        jumps=lambda v: {"dose": {"x": (1 - v.w) * v.x}},
        terminal=lambda v: oc.at("dose", v.w),
    )


NARROWED = {
    "budget": held(final=lambda v: {"budget": oc.integral(v.u**2) <= 0.5}),
    "final value": held(final=lambda v: {"empty": v.x == 0}),
    "state constraint": held(path=lambda v: {"floor": v.x >= 0.6}),
    "peak": held(terminal=lambda v: oc.peak(-v.x)),
    "maximised": held(running=lambda v: -(v.x**2) - v.u**2, maximize=True),
    "stiff": held(dynamics=lambda v: {"x": 500 * (v.u + v.t / 4 - v.x)}),
    "fractional": held(derivative=oc.Caputo(0.7)),
    "branches": held(running=lambda v: np.max([v.x**2, -1 - v.x**2]) + v.u**2),
    "CasADi's functions": held(running=lambda v: ca.cosh(v.x) + v.u**2),
    "discrete rate": (stepping(rate=0.3), stepping(rate=0.25)),
    "discrete window": (stepping(during=(0, 3)), stepping(during=(1, 3))),
    "rate and window": tuple(tank(oc.Control(-1, 1, rate=1, during=(a, 3))) for a in (0.5, 0.6)),
    "a level dropped": tuple(tank(oc.Control(levels=x, hold=1)) for x in ([-1, -0.4, 0], [-1, 0])),
    "free start": tuple(tank(more={"x": oc.State(oc.Free(x, 2))}) for x in (1, 1.01)),
    "idle impulse": (dosed(oc.Free(0.2, 3.5)), dosed(oc.Free(3, 3.5))),
}


@pytest.mark.parametrize("feature", NARROWED)
def test_with_each_feature_the_optimum_stands_and_that_of_a_narrower_problem_falls(feature):
    stated, narrower = NARROWED[feature]
    optimum = oc.solve(stated)
    assert replay(stated, optimum).passed and not challenged(stated, optimum).beaten
    found = challenged(stated, oc.solve(narrower))
    assert found.limits == []
    sign = -1 if stated.maximize else 1
    assert sign * (found.better.objective - optimum.objective) > -found.noise * found.scale
    assert replay(stated, replace(found.better, method="direct")).violation in (
        None,
        pytest.approx(0, abs=1e-4),
    )


@pytest.mark.parametrize("options", [{"tol": 0.1}, {"tol": 1e-3}, {"tol": 1e-9}, {"intervals": 6}])
@pytest.mark.parametrize("name", ["bryson_denham", "catalyst_mixing"])
def test_no_tolerance_or_grid_raises_a_false_alarm(name, options):
    stated = oc.load(name)
    result = oc.solve(stated, **options)
    assert replay(stated, result).passed and not challenged(stated, result).beaten


def test_methods_that_take_no_batch_are_tried_a_little_and_named():
    stated = tank(running=lambda v: ca.sumsqr(ca.vertcat(v.x, v.u)))
    found = challenged(stated, oc.simulate(stated, {"u": 0}))
    assert found.beaten and found.trials < 10
    assert "only a few were tried" in found.limits[0]


def test_a_shadow_price_on_a_constraint_that_the_class_lacks_fails():
    result = oc.solve(tank(path=lambda v: {"floor": v.x >= 0.6}))
    assert "the class has no such constraint" in replay(tank(), result).failures[0]


def test_equal_objectives_by_different_controls_are_no_local_optima():
    check = oc.cross_check(ManyWays)
    assert check.verdict == "agree"
    assert check.best.objective == pytest.approx(0, abs=1e-6)


def test_seeding_a_relaxation_does_not_cost_the_better_schedule(monkeypatch):
    """With x = ∫u, the relaxation is best at x = 0.5, but the schedule is at x = 2."""
    stated = problem(
        2,
        {"x": oc.State(0), "u": oc.Control(levels=[0, 1], hold=2)},
        lambda v: {"x": v.u},
        terminal=lambda v: (v.x - 0.5) ** 2 * (v.x - 2) ** 2 + 0.1 * v.x,
    )

    def solve(model, method, **_):
        return from_only(model, method, {"u": 1 if method == "sweep" else 0})

    monkeypatch.setattr("occontrol.verdict._both.solve", solve)
    check = oc.cross_check(stated)
    assert check.seeded
    assert [check.direct.objective, check.indirect.objective] == pytest.approx([0.2, 0.2])


def test_the_plain_model_reads_tables_and_flows_by_label():
    ages = ["young", "old"]

    class Labelled(oc.Problem):
        horizon = 1
        S = oc.Compartment(pd.Series({"old": 2, "young": 1}), groups=ages)
        R = oc.Compartment(0, groups=ages[::-1])
        C = oc.Parameter(0, groups=(ages, ages))

        def flows(self, v):
            return [oc.Flow("S", "R", v.C @ v.S)]

    table = pd.DataFrame([[4, 3], [2, 1]], index=ages[::-1], columns=ages[::-1])
    model = PlainModel(Labelled(C=table, **{"C[old,old]": 5}))
    rates = model.rates(model.point(0.0, model.initial_states(), []))
    # C is [[1, 2], [3, 5]] and S is [1, 2] in the order young, old.
    expected = {"S[young]": -5, "S[old]": -13, "R[old]": 13, "R[young]": 5}
    assert dict(zip(model.states, rates, strict=True)) == expected


def test_threads_that_overlap_leave_the_warning_filters_as_they_were():
    before = list(warnings.filters)
    entered = threading.Event()
    outlived = threading.Event()

    def outlive():
        with quietly():
            entered.set()
            outlived.wait()

    thread = threading.Thread(target=outlive)
    with quietly():
        thread.start()
        entered.wait()
    outlived.set()
    thread.join()
    assert warnings.filters == before


def test_the_command_reports_what_was_tried(tmp_path, capsys):
    assert main(["check", "hager_hou_rao", "--json", "--out", str(tmp_path)]) == 0
    (result,) = json.loads(capsys.readouterr().out)["results"]
    found = result["challenge"]
    assert found["beaten"] is False and found["gain"] < found["noise"]
    assert found["trials"] == sum(one["trials"] for one in found["tried"])
    sentence = f"None of {found['trials']} trials beat the result"
    assert any(sentence in page.read_text("utf-8") for page in tmp_path.glob("*.html"))
