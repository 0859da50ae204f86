"""Values that name their groups are read by name, in whatever order they come."""

import pickle

import numpy as np
import pandas as pd
import pytest
from known.combinations import Labelled

import occontrol as oc

AGES = ["young", "old"]
REVERSED = AGES[::-1]
# Rows and columns are both in the other order. The young meet 2 old, and the old 3 young.
CONTACTS = pd.DataFrame([[4, 3], [2, 1]], index=REVERSED, columns=REVERSED)


def by_age(young, old):
    return pd.Series({"old": old, "young": young})


class Ages(oc.Problem):
    """Each group's state grows by its control."""

    horizon = 1
    x = oc.State(0, groups=AGES)
    u = oc.Control(0, 9, groups=AGES)
    w = oc.Parameter(1, groups=AGES)
    contacts = oc.Parameter(0, groups=(AGES, AGES))

    def dynamics(self, v):
        return {"x": v.u}

    def running_cost(self, v):
        return np.sum(v.u**2) - v.w @ v.u


def variant(**members):
    return type("Variant", (Ages,), members)


def final(problem, controls=None, name="x"):
    run = oc.simulate(problem, controls)
    return [run[f"{name}[{age}]"][-1] for age in AGES]


def test_a_series_of_weights_gives_the_optimum_that_a_list_does():
    check = oc.cross_check(Labelled)
    assert check.verdict == "agree"
    assert check.best.objective == pytest.approx(oc.solve(Labelled(w=[1, 5])).objective)
    assert check.best.objective == pytest.approx(Labelled.reference, rel=1e-4)


@pytest.mark.parametrize("option", ["lower", "upper", "off", "guess", "baseline", "rate"])
def test_options_of_a_control(option):
    problem = Ages(u=oc.Control(groups=AGES, **{option: by_age(1, 2)}))
    assert [getattr(problem._declared[f"u[{age}]"], option) for age in AGES] == [1, 2]


@pytest.mark.parametrize("option", ["initial", "final", "lower", "upper"])
def test_options_of_a_state(option):
    options = {"initial": [1, 2], option: by_age(1, 2)}
    problem = variant(x=oc.State(groups=AGES, **options))()
    assert [getattr(problem._declared[f"x[{age}]"], option) for age in AGES] == [1, 2]


@pytest.mark.parametrize("value", [by_age(1, 2), {"old": 2, "young": 1}])
def test_new_values(value):
    for problem in (Ages(w=value), variant(w=value)(), pickle.loads(pickle.dumps(Ages(w=value)))):
        assert problem.w.value.tolist() == [1, 2]


@pytest.mark.parametrize(
    "matrix",
    [
        CONTACTS,
        CONTACTS.loc[AGES],
        CONTACTS[AGES],
        [by_age(1, 2), by_age(3, 4)],
        {"old": by_age(3, 4), "young": [1, 2]},
        pd.DataFrame({"old": [2, 4], "young": [1, 3]}),
    ],
)
def test_a_matrix(matrix):
    assert Ages(contacts=matrix).contacts.value.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("groups", "index", "expected"),
    [
        (AGES, None, [1, 2]),
        (AGES, [7, 3], [1, 2]),
        ([0, 1], [1, 0], [2, 1]),
        ([10, 20], [20.0, 10.0], [2, 1]),
        ([10, 20], None, [1, 2]),
    ],
)
def test_numbers_are_labels_only_if_they_are_the_groups(groups, index, expected):
    problem = variant(k=oc.Parameter(pd.Series([1, 2], index=index), groups=groups))()
    assert problem.k.value.tolist() == expected


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"w": pd.Series({"Old": 1, "young": 2})}, "of w: its index.*It lacks old. It has 'Old'"),
        ({"w": pd.Series([1, 2], index=["old", "old"])}, "It lacks young. It repeats old"),
        ({"w": pd.Series({"old": 1, "young": 2, "all": 3})}, "It has 'all'"),
        ({"w": {"old": 1}}, "It lacks young"),
        ({"contacts": CONTACTS.rename(columns={"old": "aged"})}, "its columns.*It has 'aged'"),
        ({"contacts": by_age(1, 2)}, r"has shape \(2,\)"),
        ({"k": pd.Series([1, 2], index=[10, 30])}, "It lacks 20. It has '30'"),
    ],
)
def test_labels_that_are_not_the_groups_are_refused(changes, message):
    with pytest.raises(oc.ModelError, match=message):
        variant(k=oc.Parameter(0, groups=[10, 20]))(**changes)


@pytest.mark.parametrize(
    "controls",
    [
        {"u": by_age(1, 2)},
        {"u": {"old": lambda t: 4 * t, "young": 1}},
        {"u": lambda t: by_age(1, 4 * t)},
        {"u": lambda t: {"old": 4 * t, "young": 1}},
        {"t": [0, 1], "u": pd.DataFrame({"old": [0, 4], "young": [1, 1]})},
        {"t": [0, 1], "u": pd.DataFrame({"u[old]": [0, 4], "u[young]": [1, 1]})},
        {"t": [0, 1], "u": [by_age(1, 0), by_age(1, 4)]},
    ],
)
def test_controls_to_simulate(controls):
    assert final(Ages, controls) == pytest.approx([1, 2])


def test_a_series_in_time_applies_to_every_group():
    curve = pd.Series([0, 1, 2], index=[0, 0.5, 1])
    assert final(Ages, {"t": curve.index, "u": curve}) == pytest.approx([1, 1])


@pytest.mark.parametrize("given", [pd.Series({"a": 1, "b": 2}), pd.DataFrame({"a": [1], "b": [2]})])
def test_controls_with_other_labels_are_refused(given):
    with pytest.raises(oc.InputError, match="It lacks young, old"):
        oc.simulate(Ages, {"u": given})
    with pytest.raises(oc.InputError, match="It lacks young, old"):
        oc.solve(Ages, guess={"u": given})


def test_data_to_fit():
    times = np.linspace(0, 1, 6)
    data = {"t": times, "x": pd.DataFrame({"old": 1 + 3 * times, "young": 1 + 2 * times})}
    growing = variant(dynamics=lambda self, v: {"x": v.w})(x=1)
    assert oc.fit(growing, data, ["w"]).problem.w.value == pytest.approx([2, 3], rel=1e-4)


def test_a_series_that_a_method_returns():
    problem = variant(dynamics=lambda self, v: {"x": by_age(1, 2) * v["w[old]"]})
    assert final(problem) == pytest.approx([1, 2])


class Moving(oc.Problem):
    horizon = 1
    x = oc.Compartment([1, 0], groups=AGES)
    y = oc.Compartment(0, groups=REVERSED)
    u = oc.Control(0, 1)

    def flows(self, v):
        return [oc.Flow("x", "y", v.u * v.x), oc.Flow("y", None, 0 * v.y)]

    def running_cost(self, v):
        return v.u**2

    def terminal_cost(self, v):
        return -v.y[1]


def test_a_flow_arrives_in_the_same_group():
    assert final(Moving, {"u": 1}, "y") == pytest.approx([1 - np.exp(-1), 0])
    assert oc.cross_check(Moving).verdict == "agree"
    assert "y[young]" in str(Moving()).replace("_young", "[young]")


@pytest.mark.parametrize(
    "rate",
    [
        lambda v: v.other * v.x,
        lambda v: v.other @ v.x,
        lambda v: np.dot(v.x, v.other),
        lambda v: v.t * v.other,
        lambda v: v.contacts @ (v.t * v.other),
        lambda v: (v.contacts @ v.x) / np.sum(v.x + 1) + np.exp(v.other),
        lambda v: np.where(v.x > 0, v.other, 0),
        lambda v: v.x * by_age(1, 2),
        lambda v: by_age(1, 2) * v.x,
    ],
)
def test_arrays_in_different_orders_are_not_combined_by_position(rate):
    other = oc.Parameter([2, 1], groups=REVERSED)
    problem = variant(other=other, dynamics=lambda self, v: {"x": rate(v)})
    with pytest.raises(oc.ModelError, match="Arrays combine by position"):
        oc.simulate(problem)


def test_an_array_that_a_method_puts_in_order_is_accepted():
    other = oc.Parameter([2, 1], groups=REVERSED)
    problem = variant(other=other, dynamics=lambda self, v: {"x": v.w * v.other[::-1]})
    assert final(problem) == pytest.approx([1, 2])


def test_a_table_in_a_helper_is_warned_of():
    def mixed(values):
        return np.asarray(CONTACTS @ values)

    (warning,) = oc.simulate(variant(dynamics=lambda self, v: {"x": mixed(v.w)})).warnings
    assert "The table CONTACTS has" in warning


def test_a_table_in_a_method_is_warned_of_if_its_order_differs():
    def costing(weights):
        return variant(running_cost=lambda self, v: weights @ v.x)

    (warning,) = oc.simulate(costing(by_age(1, 2))).warnings
    assert "The table weights has the groups of x in another order" in warning
    assert not oc.simulate(costing(by_age(1, 2)[AGES])).warnings
