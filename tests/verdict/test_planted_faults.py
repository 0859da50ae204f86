"""Faults planted in the translation, which both methods share. None may end in "agree".

Each narrows the problem, or lies in the solvers' code for flows, groups or fractional kernels.
"""

from dataclasses import replace

import numpy as np
import pytest

import occontrol as oc
from occontrol.problem import _by_entry, _derivatives, _groups
from occontrol.tracing import _rewriting, _trace
from occontrol.verdict._challenge import challenge


class Outbreak(oc.Problem):
    horizon = 40
    S = oc.Compartment(0.97)
    I = oc.Compartment(0.03)
    u = oc.Control(0, 0.6)

    def flows(self, v):
        return [
            oc.Flow("S", "I", (1 - v.u) * 0.5 * v.S * v.I, infection=True),
            oc.Flow("I", None, 0.2 * v.I),
            oc.Flow("S", None, 0.01 * v.S),
        ]

    def running_cost(self, v):
        return v.I + 0.1 * v.u**2


class Delayed(oc.Problem):
    horizon = 3
    x = oc.State(1)
    u = oc.Control(0, 0.6)

    def dynamics(self, v):
        return {"x": 0.3 * oc.delayed(v.x, 1) - v.u}

    def running_cost(self, v):
        return v.x**2 + v.u**2


class Capacity(Outbreak):
    beds = oc.Parameter(oc.Free(0, 0.2))

    def dynamics(self, v):
        return {"I": -v.beds * v.I}

    def terminal_cost(self, v):
        return 20 * v.beds**2


class Journey(oc.Problem):
    horizon = oc.Free(0.5, 3)
    x = oc.State(0, final=1)
    u = oc.Control()

    def dynamics(self, v):
        return {"x": v.u}

    def running_cost(self, v):
        return 1 + 4 * v.u**2


class Cull(Outbreak):
    cull = oc.Event(oc.Free(0, 30))

    def jumps(self, v):
        return {"cull": {"I": v.I - 2 * v.I**2}}


class TwoEvents(oc.Problem):
    """A stock is best doubled after the delivery."""

    horizon = 2
    x = oc.State(1)
    u = oc.Control(0, 1)
    double = oc.Event(oc.Free(0.2, 1.8))
    deliver = oc.Event(oc.Free(0.2, 1.8))

    def dynamics(self, v):
        return {"x": v.u}

    def jumps(self, v):
        return {"double": {"x": 2 * v.x}, "deliver": {"x": v.x + 0.2}}

    def running_cost(self, v):
        return 2 * v.u**2

    def terminal_cost(self, v):
        return oc.at("double", 3 * (v.t - 0.9) ** 2) + oc.at("deliver", 3 * (v.t - 1) ** 2) - v.x


class Campaigns(Outbreak):
    campaign = oc.Event([2, 12, 22])
    coverage = oc.Control(0, 0.5, at="campaign")

    def jumps(self, v):
        return {"campaign": {"S": (1 - v.coverage) * v.S}}

    def terminal_cost(self, v):
        return oc.at("campaign", 4 * v.coverage**2)


class Capped(Outbreak):
    cap = oc.Parameter(0.06)

    def running_cost(self, v):
        return v.u**2

    def path_constraints(self, v):
        return {"beds": v.cap >= v.I}


class Target(Outbreak):
    least = oc.Parameter(0.55)

    def terminal_constraints(self, v):
        return {"spared": v.least <= v.S}


class Budget(Outbreak):
    weight = oc.Parameter(1)

    def terminal_constraints(self, v):
        return {"budget": oc.integral(v.weight * v.u) <= 6}


AGES = ["young", "old"]


class Ages(oc.Problem):
    horizon = 20
    I = oc.Compartment([0.1, 0.01], groups=AGES)
    u = oc.Control(0, 1)
    C = oc.Parameter([[0.2, 0.02], [0.1, 0.1]], groups=(AGES, AGES))

    def dynamics(self, v):
        return {"I": (1 - v.I) * (v.C @ v.I) - (0.1 + v.u) * v.I}

    def running_cost(self, v):
        return np.sum(v.I) + 5 * v.u**2


class Fractional(oc.Problem):
    horizon = 1
    derivative = oc.AtanganaBaleanu(0.8)
    x = oc.State(1)
    u = oc.Control()

    def dynamics(self, v):
        return {"x": v.u - v.x}

    def running_cost(self, v):
        return v.x**2 + v.u**2


def translate_as(**changes):
    """Return a fault by which the solvers get the class with these changes."""

    def plant(monkeypatch, stated):
        trace = _trace.Trace.__init__
        narrowed = type(stated)(**changes)

        def translate(self, problem, **options):
            trace(self, narrowed if problem is stated else problem, **options)

        monkeypatch.setattr(_trace.Trace, "__init__", translate)

    return plant


def drop_the_better_order(monkeypatch, stated):
    orders = _rewriting.orders

    def doubled_first(*arguments):
        names = ["double", "deliver"]
        return [one for one in orders(*arguments) if [m.name for m in one if m.name] == names]

    monkeypatch.setattr(_rewriting, "orders", doubled_first)


def share_one_impulse(monkeypatch, stated):
    monkeypatch.setattr(_rewriting.Rewriting, "_periods_by", lambda self, label: np.zeros(1))
    # The solvers' own reading of a guess expects a period for each time.
    monkeypatch.setattr("occontrol.discretisation._given.Given.impulses", lambda *_: np.zeros(1))


def control(**options):
    return oc.Control(0, 0.6, **options)


NARROWING = {
    "rate halved": (Outbreak(u=control(rate=0.02)), translate_as(u=control(rate=0.01))),
    "upper bound cut": (Outbreak(), translate_as(u=oc.Control(0, 0.5))),
    "upper bound cut, with a delay": (Delayed(), translate_as(u=oc.Control(0, 0.5))),
    "during opened late": (
        Outbreak(u=control(during=(5, 30))),
        translate_as(u=control(during=(6, 30))),
    ),
    "hold doubled": (Outbreak(u=control(hold=4)), translate_as(u=control(hold=8))),
    "free parameter cut": (Capacity(), translate_as(beds=oc.Free(0, 0.1))),
    "free horizon cut": (Journey(), translate_as(horizon=oc.Free(0.5, 1.8))),
    "event time cut": (Cull(), translate_as(cull=oc.Free(20, 30))),
    "order dropped": (TwoEvents(), drop_the_better_order),
    "one impulse for all times": (Campaigns(), share_one_impulse),
    "path constraint tightened": (Capped(), translate_as(cap=0.057)),
    "terminal constraint tightened": (Target(), translate_as(least=0.57)),
    "budget over-weighted": (Budget(), translate_as(weight=1.5)),
}


@pytest.mark.parametrize("fault", NARROWING)
def test_a_narrowed_problem_is_no_agreement(monkeypatch, fault):
    stated, plant = NARROWING[fault]
    sound = oc.cross_check(stated)
    assert (sound.verdict, sound.seeded, sound.challenge.beaten) == ("agree", False, False)

    plant(monkeypatch, stated)
    check = oc.cross_check(stated)
    assert check.objective_difference < 3e-5  # the two methods alone would agree
    assert check.verdict == "disagree"

    # The trials find it too, where an undeclared limit had given it away already.
    found = check.challenge or challenge(stated, check.direct, check.replays["direct"])
    assert (
        sound.best.objective * (1 - 1e-4 * np.sign(sound.best.objective)) < found.better.objective
    )
    assert found.better.objective < check.direct.objective


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("rate halved", "u is held to a rate of 0.01, but the class allows 0.02"),
        ("upper bound cut", "u rests at 0.5"),
        ("free parameter cut", "beds stops at 0.1"),
        ("terminal constraint tightened", "in the class it has 0.02 to spare"),
        ("free horizon cut", "4.0222222, is not the optimum"),  # T + 4 / T at T = 1.8
    ],
)
def test_the_reason_names_the_limit(monkeypatch, fault, reason):
    stated, plant = NARROWING[fault]
    plant(monkeypatch, stated)
    assert reason in oc.cross_check(stated).reason


def weight_an_outflow(monkeypatch):
    net_rates = _by_entry.net_rates

    def weighted(flows, others):
        return net_rates([*flows, replace(flows[0], target=None, rate=0.1 * flows[0].rate)], others)

    monkeypatch.setattr(_by_entry, "net_rates", weighted)


def drop_the_last_flow(monkeypatch):
    single_flows = _by_entry.single_flows
    monkeypatch.setattr(_by_entry, "single_flows", lambda *given: single_flows(*given)[:-1])


def transpose_what_methods_see(monkeypatch):
    array = _groups.Grouped.array
    monkeypatch.setattr(_groups.Grouped, "array", lambda *given: array(*given).T)


def transpose_the_declared_values(monkeypatch):
    spread = _groups.Grouped.spread

    def transposed(self, *given):
        return list(np.array(spread(self, *given), dtype=object).reshape(self.shape).T.flat)

    monkeypatch.setattr(_groups.Grouped, "spread", transposed)


def drop_the_normalisation(monkeypatch):
    def kernel(self, order):
        return _derivatives.Kernel(1 - order, order, order)

    monkeypatch.setattr(_derivatives.AtanganaBaleanu, "kernel", kernel)


@pytest.mark.parametrize(
    ("stated", "plant"),
    [
        (Outbreak, weight_an_outflow),
        (Outbreak, drop_the_last_flow),
        (Ages, transpose_what_methods_see),
        (Ages, transpose_the_declared_values),
        (lambda: Ages(C=[[0.2, 0.1], [0.02, 0.1]]), transpose_the_declared_values),
        (Fractional, drop_the_normalisation),
    ],
)
def test_a_fault_in_flows_groups_or_kernels_is_no_agreement(monkeypatch, stated, plant):
    assert oc.cross_check(stated()).verdict == "agree"
    plant(monkeypatch)
    with monkeypatch.context() as patch:
        # Every solve would stop at the spot check of the equations. The replay must see it too.
        patch.setattr(_trace, "spot_check", lambda trace: None)
        check = oc.cross_check(stated())
    assert check.verdict == "disagree"
    assert "on plain numbers" in check.reason


@pytest.mark.parametrize(
    ("stated", "plant"),
    [
        (Outbreak, weight_an_outflow),
        (Outbreak, drop_the_last_flow),
        (Ages, transpose_what_methods_see),
    ],
)
def test_a_fault_in_the_equations_stops_every_solve(monkeypatch, stated, plant):
    plant(monkeypatch)
    with pytest.raises(oc.ModelError, match="on plain numbers but"):
        oc.solve(stated)
