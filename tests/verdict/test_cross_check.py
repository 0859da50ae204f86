import pickle
from dataclasses import replace

import numpy as np
import pytest
from models import Regulator, Vaccination, problem

import occontrol as oc


@pytest.fixture(scope="module")
def agreed():
    return oc.cross_check(Vaccination())


def test_agreement_reports_its_measures(agreed):
    assert agreed.verdict == "agree"
    assert (agreed.direct.method, agreed.indirect.method) == ("direct", "sweep")
    assert agreed.objective_difference < 1e-5
    assert agreed.costate_difference < 1e-3
    assert agreed.controls["u"].relative < 0.01
    assert agreed.best.objective == min(agreed.direct.objective, agreed.indirect.objective)
    assert pickle.loads(pickle.dumps(agreed)).best.objective == agreed.best.objective


def test_the_sweep_never_calls_ipopt(monkeypatch):
    monkeypatch.delattr("occontrol.methods.direct._ipopt.Program.solve")
    assert oc.solve(Regulator(), "sweep").objective == pytest.approx(np.tanh(1))
    with pytest.raises(AttributeError):
        oc.solve(Regulator())


@pytest.mark.parametrize("intervals", [3, 12])
def test_a_coarse_grid_is_not_agreement(intervals):
    check = oc.cross_check(Vaccination(), intervals=intervals)
    assert check.verdict in ("inconclusive", "disagree")
    assert "coarse" in check.reason


def test_a_perturbed_control_disagrees(agreed):
    solution = agreed.indirect
    dent = 0.005 * np.exp(-(((solution.t - 20) / 5) ** 2))
    check = oc.cross_check(
        Vaccination(),
        direct=agreed.direct,
        indirect=replace(solution, controls={"u": solution["u"] - dent}),
    )
    assert check.verdict == "disagree"
    assert check.controls["u"].at == pytest.approx(20, abs=1)
    assert check.best is agreed.direct


def test_perturbed_costates_disagree(agreed):
    costates = {**agreed.indirect.costates, "I": 1.5 * agreed.indirect.costate("I")}
    wrong = replace(agreed.indirect, costates=costates)
    check = oc.cross_check(Vaccination(), direct=agreed.direct, indirect=wrong)
    assert check.verdict == "disagree"
    assert "costates of I" in check.reason


def test_equal_objectives_do_not_hide_different_controls():
    akanni = oc.load("akanni", "B")
    solution = oc.solve(akanni)
    late = solution["u4"] + 0.05 * np.clip(solution.t - 13, 0, 1)
    other = replace(solution, controls={**solution.controls, "u4": late})
    check = oc.cross_check(akanni, direct=solution, indirect=other)
    assert check.verdict == "disagree"
    assert "u4 differs by 0.05" in check.reason
    assert "flat" in check.notes[0]


def test_two_local_optima():
    education = oc.load("otoo", "education")
    idle = oc.solve(education, "textbook")
    assert idle.objective == pytest.approx(178.18, rel=1e-4)
    check = oc.cross_check(education, indirect=idle)
    assert check.verdict == "local-optima"
    assert check.best is check.direct
    assert check.direct.optima == pytest.approx([52.8484, 178.18], rel=1e-3)


def test_mirror_optima_are_not_called_flat():
    declared = {"x": oc.State(0), "u": oc.Control(-1, 1)}
    model = problem(1, declared, lambda v: {"x": v.u}, lambda v: v.u**2, lambda v: -2 * v.x**2)
    one = oc.solve(model)
    tables = ("states", "controls", "rates", "costates")
    mirror = replace(one, **{t: {k: -a for k, a in getattr(one, t).items()} for t in tables})
    check = oc.cross_check(model, direct=one, indirect=mirror)
    assert one.objective == pytest.approx(-1)
    assert check.verdict == "agree" and "by different controls" in check.reason
    (note,) = check.notes
    assert "not unique" in note and "flat" not in note


def test_a_failed_method_leaves_the_other_ones_residuals(monkeypatch):
    monkeypatch.setattr("occontrol.methods.sweep._iteration._MOST_ITERATIONS", 1)
    check = oc.cross_check(Vaccination())
    assert check.verdict == "inconclusive"
    assert "indirect" in check.reason and "did not converge" in check.reason
    assert check.indirect is None and check.best is check.direct
    assert check.direct.residuals["minimum_principle"] < 1e-5


def test_a_solution_of_another_problem_is_refused(agreed):
    with pytest.raises(oc.InputError, match="not those of"):
        oc.cross_check(Vaccination(beta=0.5), direct=agreed.direct)


def test_the_textbook_sweep_keeps_its_history():
    solution = oc.solve(oc.load("omede"), "textbook")
    assert solution.objective == pytest.approx(1979545.63, rel=2e-5)
    assert solution.history[0].objective == pytest.approx(oc.load("omede").simulate().objective)
    assert solution.history[-1].residual <= 1e-5 < solution.history[-2].residual


def test_the_textbook_sweep_reports_oscillation():
    with pytest.raises(oc.SolveError, match="oscillates") as caught:
        oc.solve(oc.load("yusuf", "4"), "textbook", intervals=300)
    assert caught.value.partial.iterations == 500


def test_the_textbook_sweep_refuses_constraints():
    with pytest.raises(oc.SolveError, match="does not apply"):
        oc.solve(oc.load("bryson_denham"), "textbook")


class Wells(oc.Problem):
    """Optima at x = 1 and, worse, at x = -1."""

    horizon = 1
    x, u = oc.State(0), oc.Control(-1, 1)

    def dynamics(self, v):
        return {"x": v.u}

    def running_cost(self, v):
        return 0.1 * v.u**2

    def terminal_cost(self, v):
        return -2 * v.x**2 - v.x


def misled(monkeypatch, loser, outcome):
    """Make one method's own starts end in a given solution or error."""

    def solve(model, method, **options):
        if method != loser:
            return oc.solve(model, method, **options)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    monkeypatch.setattr("occontrol.verdict._both.solve", solve)


def worse_well(method):
    return oc.solve(Wells(u=oc.Control(-1, -0.5)), method)


@pytest.mark.parametrize("loser", ["direct", "sweep"])
def test_the_loser_confirms_the_better_optimum_when_seeded(monkeypatch, loser):
    misled(monkeypatch, loser, worse_well(loser))
    check = oc.cross_check(Wells())
    assert (check.verdict, check.seeded) == ("agree", True)
    assert "seeded" in check.notes[0] and "-0.9" in check.notes[0]
    for solution in (check.direct, check.indirect):
        assert solution.optima == pytest.approx([-2.9, -0.9], rel=1e-4)


def test_a_failed_method_is_seeded_too(monkeypatch):
    misled(monkeypatch, "sweep", oc.SolveError("It stalled."))
    check = oc.cross_check(Regulator())
    assert (check.verdict, check.seeded, check.indirect.method) == ("agree", True, "sweep")
    assert "gave no result" in check.notes[0]


def test_a_failure_that_reached_something_better_is_not_hidden_but_followed(monkeypatch):
    better, worse = oc.simulate(Wells(), {"u": 0.9}), worse_well("sweep")

    def solve(model, method, **options):
        if method == "direct":
            raise oc.SolveError("It stalled.", better)
        return worse

    monkeypatch.setattr("occontrol.verdict._both.solve", solve)
    check = oc.cross_check(Wells())
    assert (check.verdict, check.seeded) == ("agree", True)
    assert check.best.objective == pytest.approx(-2.9)  # at u = 1
    assert "-0.9, was beaten" in check.notes[0]


def test_nothing_is_seeded_without_need_or_for_a_supplied_solution(agreed):
    supplied = oc.cross_check(Wells(), indirect=worse_well("sweep"))
    assert (supplied.verdict, supplied.seeded, agreed.seeded) == ("local-optima", False, False)


@pytest.mark.parametrize("step", [7, 14])
def test_a_bound_that_holds_for_one_step_is_the_declared_one(step):
    class Brief(oc.Problem):
        """u follows its target of 0.5, except at one step, where it is 2 and the cost is 1."""

        horizon = 25
        x = oc.State(0)
        u = oc.Control(0, 1)

        def next_state(self, v):
            return {"x": 0.5 * v.x + v.u}

        def running_cost(self, v):
            return (v.u - 0.5 - 1.5 * np.exp(-20 * (v.t - step) ** 2)) ** 2

    check = oc.cross_check(Brief)
    assert check.verdict == "agree", check.reason
    assert check.best.objective == pytest.approx(1, rel=1e-5)
