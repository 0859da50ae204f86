"""A solve is not disturbed by other threads or the working folder, and refuses what is too big."""

from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from known.extremals import Regulator

import occontrol as oc
from occontrol.methods._run import Run
from occontrol.solving._driver import watched_optimum
from occontrol.tracing._numpy_bridge import numpy_on_symbols
from occontrol.tracing._system import System


class Fractional(Regulator):
    derivative = oc.Caputo(0.9)

    def running_cost(self, v):
        return np.sum(v.x**2) + v.u**2


class Delayed(Regulator):
    def dynamics(self, v):
        return {"x": v.u - 0.1 * oc.delayed(v.x, 0.25)}


class Stepped(Regulator):
    dynamics = None

    def next_state(self, v):
        return {"x": 0.5 * v.x + v.u}


def variant(base, **members):
    return type(base.__name__, (base,), members)()


def test_tracing_leaves_the_symbols_of_other_threads_alone():
    x = ca.SX.sym("x")

    def use_symbols():
        return str(x[0]), str(float(x)), str(x % 2), np.max([1, 2])

    expected = use_symbols()
    with ThreadPoolExecutor(1) as pool, numpy_on_symbols(pytest.fail):
        assert pool.submit(use_symbols).result() == expected
        with pytest.raises(oc.ModelError, match="A single value has no entries"):
            use_symbols()


@pytest.mark.parametrize("method", ["direct", "sweep"])
def test_a_solve_goes_on_while_another_thread_traces(method):
    # Its equations are its own, so that nothing that it needs is cached yet.
    system = System(variant(Regulator, terminal_cost=lambda self, v: len(method)))
    with ThreadPoolExecutor(1) as pool, numpy_on_symbols(pytest.fail):
        optimum = pool.submit(watched_optimum, system, method, Run()).result(timeout=120)
    assert optimum.solution.objective == pytest.approx(Regulator.reference + len(method), rel=1e-5)


@pytest.mark.parametrize("model", [Regulator, Delayed])
def test_an_ipopt_opt_in_the_working_folder_is_ignored(model, tmp_path, monkeypatch, capfd):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\noutput_file read.txt\n")
    monkeypatch.chdir(tmp_path)
    problem = variant(model, terminal_cost=lambda self, v: 0.123 * v.x)
    found = oc.solve(problem, "collocation")
    assert found.objective == pytest.approx(oc.solve(problem, "sweep").objective, rel=3e-5)
    assert [file.name for file in tmp_path.iterdir()] == ["ipopt.opt"]
    assert capfd.readouterr().out == ""


MANY = range(10**12)  # no machine could list them
TOO_BIG = [
    (Stepped, {"horizon": 1e9}, "1,000,000,000 steps"),
    (Stepped, {"horizon": 100_001}, "100001 steps is beyond the limit of 100000"),
    (Regulator, {"u": oc.Control(-2, 2, hold=1e-12)}, "more than 100000 periods"),
    (Delayed, {"u": oc.Control(-2, 2, hold=1e-12)}, "more than 100000 periods"),
    (Regulator, {"x": oc.State(1, groups=range(20_000))}, "20,000 states"),
    (Regulator, {"x": oc.State(1, groups=MANY)}, "states; the limit is 500"),
    (Regulator, {"u": oc.Control(groups=MANY)}, "controls; the limit is 200"),
    (Regulator, {"c": oc.Parameter(1, groups=(range(10**6), range(10**6)))}, "parameters"),
    (Fractional, {"x": oc.State(1, groups=range(200))}, "a fractional order with 200 states"),
]


@pytest.mark.parametrize(("base", "members", "message"), TOO_BIG)
def test_a_problem_beyond_the_limits_is_refused_before_any_work(base, members, message):
    with pytest.raises(oc.OccontrolError, match=message):
        oc.solve(variant(base, **members), progress=pytest.fail)


def test_more_steps_can_be_simulated_than_solved():
    # With no control x halves at each step, so the squares add up to 4/3.
    assert oc.simulate(Stepped(horizon=100_001)).objective == pytest.approx(4 / 3)
