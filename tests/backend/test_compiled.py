"""Machine code gives the very bits that CasADi gives, and is made only when the work repays it."""

import gc
import multiprocessing
import pickle
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import casadi as ca
import numpy as np
import pytest

from occontrol.backend import _calls, _llvm, _tape
from occontrol.backend._calls import chain, chains, dense_function, over

AWKWARD = [
    -np.inf,
    -1e300,
    -2.5,
    -1,
    -0.3,
    -0.0,
    0,
    5e-324,
    1e-300,
    0.3,
    1,
    2,
    1e300,
    np.inf,
    np.nan,
]
OPERATIONS = sorted({*_tape.ARITHMETIC, *_tape.UNARY, *_tape.BINARY})
OF_TWO = {*_tape.BINARY, *(k for k, text in _tape.ARITHMETIC.items() if "{b}" in text)}


@pytest.fixture
def at_once(monkeypatch):
    assert _llvm._binding()
    for price in ("READING", "LEAST_READING", "COMPILING", "LEAST_COMPILING"):
        monkeypatch.setattr(_calls, f"_{price}_PRICE", 0)


def compiled(function, kind):
    program = _calls._facts(function).read.bought
    return program and (program.steps.bought if kind == "steps" else program.lanes)


def by_casadi(function, *arguments):
    results = function.map(len(arguments[0])).call([a.T for a in arguments])
    return [np.array(result).T for result in results]


def assert_same_bits(found, expected):
    """But for which NaN it is, which depends on the order of a sum's operands."""
    bits = [np.where(np.isnan(a), np.nan, a).view(np.int64).ravel() for a in (found, expected)]
    np.testing.assert_array_equal(*bits)


def test_every_operation_matches_casadi(at_once):
    carried, a, b = (ca.SX.sym(name) for name in ("carried", "a", "b"))
    values = [ca.SX.binary(k, a, b) if k in OF_TWO else ca.SX.unary(k, a) for k in OPERATIONS]
    values += [a**2.5, 2**a, ca.fmin(a, np.inf), a * np.nan, a + 1e-310, ca.SX(-np.inf)]
    function = dense_function("f", [carried, a, b], [carried, ca.vertcat(*values)])
    ordinary = np.random.default_rng(0).normal(size=(500, 2)) * 3
    pairs = np.vstack([list(product(AWKWARD, AWKWARD)), ordinary])
    columns = pairs[:, :1], pairs[:, 1:]
    expected = by_casadi(function, np.zeros((len(pairs), 1)), *columns)[1]
    assert_same_bits(over(function, [0], *columns)[1], expected)
    assert_same_bits(chain(function, np.zeros(1), *columns)[1], expected)
    for k in range(0, len(AWKWARD) ** 2, 7):  # arguments that all points share take other code
        assert_same_bits(over(function, [[0]] * 2, *pairs[k, :, None])[1][1], expected[k])
    assert compiled(function, "lanes") and compiled(function, "steps")


@pytest.mark.parametrize("count", [0, 1, 5, 64, 65, 1001])
@pytest.mark.parametrize("special", [ca.cos, ca.erfinv])
def test_matrices_constants_shared_arguments_and_an_unknown_operation(count, special, at_once):
    x, p, nothing = ca.SX.sym("x", 3), ca.SX.sym("p", 2), ca.SX.sym("nothing", 0)
    rows = ca.vertcat(special(x[0] * x[1]) * p[0], 0, x[2], p[0] / p[1], 7)
    function = dense_function("f", [x, nothing, p], [rows, nothing, ca.jacobian(rows, x)])
    points = np.random.default_rng(0).random((3, count, 2)).T
    values, empty, jacobians = over(function, points, [], np.arange(2.0, 6.0)[::2])
    assert (empty.shape, jacobians.shape) == ((2, count, 0), (2, count, 3, 5))
    assert bool(compiled(function, "lanes")) == (count > 0 and special is ca.cos)
    for k in {0, count // 2, count - 1} if count else ():
        value, _, jacobian = map(np.array, function(points[1, k], [], [2, 4]))
        assert_same_bits(values[1, k], value)
        assert_same_bits(jacobians[1, k], jacobian.T)


def logistic():
    x, rate = ca.SX.sym("x", 2), ca.SX.sym("rate")
    return dense_function("logistic", [x, rate], [rate * x[::-1] * (1 - x[::-1]), ca.sin(x[0])])


def orbit(function=None, steps=500):
    return chain(function or logistic(), np.array([0.2, 0.7]), np.full(steps, 3.9))[0]


def test_a_chaotic_chain_is_the_same_by_casadi_interpreted_and_compiled():
    assert _llvm._binding()
    function = logistic()
    expected = np.array(function.mapaccum(500)([0.2, 0.7], 3.9)[0]).T
    assert_same_bits(orbit(function)[1:], expected)
    assert compiled(function, "lanes") and not compiled(function, "steps")
    orbit(function, 100_000)
    assert compiled(function, "steps")
    assert_same_bits(orbit(function)[1:], expected)


@pytest.mark.parametrize("number", [1, 3, 64, 70])
@pytest.mark.parametrize("with_llvm", [True, False])
def test_chains_side_by_side_are_each_its_own_chain(number, with_llvm, at_once, monkeypatch):
    rates = np.linspace(3.6, 4, 40 * number).reshape(40, number, 1)
    first, function = np.array([0.2, 0.7]), logistic()
    if not with_llvm:
        monkeypatch.setattr(_calls, "Lanes", unsupported)
    paths, sines = chains(function, first, rates)
    assert bool(compiled(function, "lanes")) == with_llvm
    for k in range(number):
        path, sine = map(np.array, function.mapaccum(40)(first, rates[:, k].T))
        assert_same_bits(paths[1:, k], path.T)
        assert_same_bits(sines[:, k], sine)
    assert_same_bits(chains(function, first, rates, results=1), paths)


def unsupported(*arguments):
    raise _llvm.Unsupported


def test_casadi_solves_alone_without_llvmlite():
    script = """
import sys
if sys.argv[1] == "without":
    sys.modules["llvmlite"] = None
import occontrol as oc
from occontrol.backend._llvm import _binding
problem = oc.load("otoo").strategy("vaccination")
print(*(oc.solve(problem, m).objective for m in ("direct", "sweep")), int(bool(_binding())))
"""
    runs = [subprocess.check_output([sys.executable, "-c", script, k]) for k in ("with", "without")]
    (*expected, loaded), (*found, missing) = (map(float, run.split()) for run in runs)
    assert (loaded, missing) == (1, 0)
    assert found == pytest.approx(expected, rel=1e-6)


def test_little_work_does_not_load_llvm():
    script = """
import sys, casadi as ca, numpy as np
from occontrol.backend._calls import over
x = ca.SX.sym("x")
function = ca.Function("f", [x], [sum(x / k for k in range(2, 30))])
for count in (10_000, 2_000_000):
    over(function, np.ones((count, 1)))
    print("llvmlite" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["False", "True"]


def test_code_is_freed_with_its_function(at_once):
    function = logistic()
    orbit(function)
    code = weakref.ref(compiled(function, "steps")._code)
    gc.disable()
    try:
        del function
        assert code() is None
    finally:
        gc.enable()


def test_threads_share_and_compile_functions(at_once):
    functions = [logistic() for _ in range(3)]
    points = np.random.default_rng(0).random((8, 5000, 2))
    expected = [by_casadi(functions[0], x, np.full((5000, 1), 3.9))[0] for x in points]

    def work(k):
        return over(functions[k % 3], points[k], [3.9])[0], orbit(functions[k % 3])

    with ThreadPoolExecutor(4) as pool:
        values, orbits = zip(*pool.map(work, range(8)), strict=True)
    assert_same_bits(np.array(values), np.array(expected))
    assert_same_bits(np.array(orbits), np.array([orbit()] * 8))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_forked_process_runs_inherited_code_and_compiles_more(at_once):
    function = logistic()
    expected = orbit(function)

    def child():
        assert_same_bits(orbit(function), expected)
        with ThreadPoolExecutor(1) as pool:
            assert_same_bits(pool.submit(orbit).result(), expected)

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(60)
    assert process.exitcode == 0


def test_a_compiled_function_can_be_sent_to_another_process(at_once):
    function = logistic()
    expected = orbit(function)
    assert_same_bits(orbit(pickle.loads(pickle.dumps(function))), expected)


@pytest.mark.parametrize("of_state", [False, True])
def test_interpolants_and_their_derivatives_are_looked_up_beforehand(of_state, at_once):
    curve = ca.interpolant("data", "linear", [[0, 1, 2, 9]], [1, 3, 2, 4])
    x, t, p = ca.SX.sym("x"), ca.SX.sym("t"), ca.SX.sym("p")
    value = ca.sin(x) * curve(p * t) + curve(ca.floor(x) if of_state else t) ** 2
    curvature, slope = ca.hessian(curve(p * t) ** 2, ca.vertcat(t, p))
    function = dense_function("f", [x, t, p], [value, slope, ca.vec(curvature)])
    times, rates = np.linspace(-1, 10, 100)[:, None], np.full((100, 1), 0.7)
    path, *chained = chain(function, np.ones(1), times, rates)
    expected = by_casadi(function, path[:-1], times, rates)
    for found in ([path[1:], *chained], over(function, path[:-1], times, [0.7])):
        assert_same_bits(np.hstack(found), np.hstack(expected))
    assert compiled(function, "lanes")
    assert bool(compiled(function, "steps")) != of_state
