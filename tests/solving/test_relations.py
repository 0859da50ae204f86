"""Relations between the optima of problems that are composed of features at random.

They need no reference. `OCCONTROL_EXAMPLES=500 pytest tests/solving/test_relations.py` tries more.
"""

import os

import pytest
from compositions import optimum, recipes, restated, with_idle_limits, with_tighter_limits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

# Each of two solves may be off by 1e-5 of an objective, which is made of terms of about 10.
ACCURACY = 2e-4

seeded = settings(
    max_examples=int(os.environ.get("OCCONTROL_EXAMPLES", "12")),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
methods = st.sampled_from(["direct", "sweep"])


def paired(variants):
    """A recipe, with a variant of it."""
    return recipes().flatmap(lambda recipe: st.tuples(st.just(recipe), variants(recipe)))


def same_as(objective):
    return pytest.approx(objective, rel=2e-5, abs=ACCURACY)


@seeded
@given(paired(lambda recipe: st.sampled_from(with_idle_limits(recipe))), methods)
def test_a_limit_that_does_not_bind_changes_nothing(pair, method):
    recipe, limited = pair
    assert optimum(limited, method) == same_as(optimum(recipe, method))


@seeded
@given(paired(lambda recipe: st.sampled_from(with_tighter_limits(recipe))), methods)
def test_a_tighter_limit_never_improves_the_optimum(pair, method):
    recipe, tighter = pair
    loose, tight = optimum(recipe, method), optimum(tighter, method)
    assert tight > loose or tight == same_as(loose)


@seeded
@given(paired(restated), methods)
def test_units_and_the_order_of_groups_change_nothing(pair, method):
    recipe, other = pair
    assert optimum(other, method) == same_as(optimum(recipe, method))
