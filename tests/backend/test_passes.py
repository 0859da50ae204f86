"""The recurrences solve their equations, by CasADi and compiled alike."""

import platform

import numpy as np
import pytest

from occontrol.backend import _recurrence, _riccati
from occontrol.backend._recurrence import carried
from occontrol.backend._riccati import riccati_pass

# Elsewhere CasADi's C compiler may fuse the multiplications and additions of a matrix product.
ROUNDING = 0 if platform.machine() in ("x86_64", "AMD64") else 1e-9


@pytest.fixture
def both_ways(monkeypatch):
    def results(module, function, *arguments):
        for kernel in (None, module._kernel()):
            with monkeypatch.context() as patch:
                patch.setattr(module, "_kernel", lambda kernel=kernel: kernel)
                yield function(*arguments)

    return lambda *arguments: list(results(*arguments))


def model(count, states, decisions):
    normal, size = np.random.default_rng(0).normal, states + decisions
    roots = normal(size=(count, size, size))
    jacobians = (normal(size=(size, states, count)) / size**0.5).T
    damping = normal(size=(count, decisions)) ** 2
    return jacobians, roots @ roots.swapaxes(1, 2), normal(size=(count, size)), damping


def condensed(jacobians, hessians, gradients, damping):
    """The Hessian and gradient in all the decisions, and the states in terms of them."""
    count, states, _ = jacobians.shape
    paths, hessian, gradient = [np.zeros((states, damping.size))], np.diag(damping.ravel()), 0
    for k, own in enumerate(np.split(np.eye(damping.size), count)):
        unknowns = np.vstack([paths[k], own])
        hessian = hessian + unknowns.T @ hessians[k] @ unknowns
        gradient = gradient + gradients[k] @ unknowns
        paths.append(jacobians[k] @ unknowns)
    return hessian, gradient, np.array(paths[:-1])


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (6, 3, 0), (7, 4, 3), (7, 5, 3), (5, 2, 7), (4, 13, 6)]
)
def test_the_riccati_pass_minimises_the_model(shape, both_ways):
    given = model(*shape)
    hessian, gradient, paths = condensed(*given)
    best = -np.linalg.solve(hessian, gradient)
    interpreted, compiled = both_ways(_riccati, riccati_pass, *given)
    chosen = compiled.step + np.einsum("kij,kj->ki", compiled.gains, paths @ best)
    assert chosen.ravel() == pytest.approx(best, rel=1e-9)
    assert compiled.gain == pytest.approx(-gradient @ best / 2, rel=1e-9)
    assert compiled.convex and interpreted.convex
    for a, b in zip(interpreted[:3], compiled[:3], strict=True):
        np.testing.assert_allclose(a, b, rtol=ROUNDING)


@pytest.mark.parametrize("entry", [-1e6, np.nan])
def test_one_bad_curvature_makes_the_model_not_convex(entry, both_ways):
    given = model(5, 3, 2)
    given[1][2, 4, 4] = entry
    assert [policy.convex for policy in both_ways(_riccati, riccati_pass, *given)] == [False] * 2


def test_enormous_damping_fixes_a_decision(both_ways):
    given = model(5, 3, 2)
    given[3][:, 0] = 1e200
    kept = [0, 1, 2, 4]
    without = given[0][..., kept], given[1][:, kept][..., kept], given[2][:, kept], given[3][:, 1:]
    expected = riccati_pass(*without)
    for policy in both_ways(_riccati, riccati_pass, *given):
        assert np.abs(policy.step[:, 0]).max() < 1e-190
        assert policy.step[:, 1:] == pytest.approx(expected.step, rel=1e-10)


@pytest.mark.parametrize("size", [1, 4, 11])
def test_a_linear_recurrence_on_reversed_and_transposed_arrays(size, both_ways):
    jacobians, _, gradients, _ = model(9, size, 2)
    matrices, terms = jacobians[::-1, :, :size], gradients[::-1, :size]
    interpreted, compiled = both_ways(_recurrence, carried, matrices, terms)
    assert not compiled[0].any()
    assert compiled[1:] == pytest.approx(terms + np.einsum("ki,kij->kj", compiled[:-1], matrices))
    np.testing.assert_allclose(interpreted, compiled, rtol=ROUNDING)
