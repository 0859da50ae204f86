"""One problem for each feature beyond a single phase of ordinary equations.

Unless a class names a source, its reference is the best of several starts by the implicit midpoint
rule on three grids, extrapolated. With a fractional order it is from product integration.
"""

import numpy as np

import occontrol as oc


class Outbreak(oc.Problem):
    """An SIR epidemic in shares of the population, on which other cases build."""

    horizon = 60
    S = oc.Compartment(0.99)
    I = oc.Compartment(0.01)
    u = oc.Control(0, 0.6)

    def dynamics(self, v: oc.Variables) -> dict:
        infection = (1 - v.u) * 0.5 * v.S * v.I
        return {"S": -infection, "I": infection - 0.2 * v.I}

    def running_cost(self, v: oc.Variables) -> float:
        return v.I + 0.2 * v.u**2


class LowestPeak(Outbreak):
    """The peak as the cost."""

    reference = 0.1165812

    def running_cost(self, v: oc.Variables) -> float:
        return 0.01 * v.u**2

    def terminal_cost(self, v: oc.Variables) -> float:
        return oc.peak(v.I)


class SlowPolicy(Outbreak):
    """A limit on the control's rate."""

    reference = 4.102999
    u = oc.Control(0, 0.6, rate=0.005)


class Capacity(Outbreak):
    """A free parameter that bounds a flow."""

    reference = 1.997263
    u = oc.Control(0, 0.3)
    places = oc.Parameter(oc.Free(0, 0.1))

    def dynamics(self, v: oc.Variables) -> dict:
        infection = 0.5 * v.S * v.I
        return {"S": -infection, "I": infection - (0.2 + v.u) * v.I}

    def path_constraints(self, v: oc.Variables) -> dict:
        return {"places": v.u * v.I <= v.places}

    def terminal_cost(self, v: oc.Variables) -> float:
        return 300 * v.places


class SeasonalHarvest(oc.Problem):
    """A cycle from a free initial value."""

    reference = 0.4135336
    horizon = 1
    maximize = True
    x = oc.Compartment(oc.Free(0.05, 1))
    u = oc.Control(0, 2)

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": 2 * (1 + 0.8 * np.sin(2 * np.pi * v.t)) * v.x * (1 - v.x) - v.u * v.x}

    def running_cost(self, v: oc.Variables) -> float:
        return v.u * v.x - 0.1 * v.u**2

    def terminal_constraints(self, v: oc.Variables) -> dict:
        return {"cycle": v.x == oc.initial(v.x)}


class Waypoint(oc.Problem):
    """A condition at an inner time, with the value in PSOPT's examples."""

    reference = 0.9205314
    horizon = 1
    x = oc.State(1, final=0.75, lower=-1, upper=1)
    u = oc.Control(-1, 1)

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": v.u}

    def running_cost(self, v: oc.Variables) -> float:
        return v.x**2 + v.u**2

    def terminal_constraints(self, v: oc.Variables) -> dict:
        return {"waypoint": oc.at(0.75, v.x) == 0.9}


class OnOrOff(Outbreak):
    """Two levels. The reference is the best of all 1,024 schedules."""

    reference = 8.276169
    u = oc.Control(levels=[0, 0.4], hold=6)

    def running_cost(self, v: oc.Variables) -> float:
        return v.I + 10 * v.I**2 + 0.2 * v.u


class Pulses(Outbreak):
    """Impulses beside a continuous control."""

    reference = 1.350978
    campaign = oc.Event([5, 15, 30])
    coverage = oc.Control(0, 0.5, at="campaign")

    def jumps(self, v: oc.Variables) -> dict:
        return {"campaign": {"S": (1 - v.coverage) * v.S}}

    def terminal_cost(self, v: oc.Variables) -> float:
        return oc.at("campaign", 2 * v.coverage**2)


class Upgrade(oc.Problem):
    """Two phases, joined at a free time."""

    reference = 10.60161
    horizon = 10
    maximize = True
    x = oc.State(1, lower=0)
    u = oc.Control(0, 1)
    upgrade = oc.Event(oc.Free(0, 10))

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": np.where(v.upgrade >= 1, 1.0, 0.5) * v.u - 0.2 * v.x}

    def jumps(self, v: oc.Variables) -> dict:
        return {"upgrade": {"x": v.x - 0.5}}

    def running_cost(self, v: oc.Variables) -> float:
        return np.where(v.upgrade >= 1, 1.5, 1.0) * v.x - 2 * v.u**2 - 0.3 * v.x**2

    def terminal_constraints(self, v: oc.Variables) -> dict:
        return {"deposit": oc.at("upgrade", v.x) >= 1.2}


class TwoLags(oc.Problem):
    """Lags in state and control (Göllmann, Kern and Maurer, 2009). The value is 2 + tanh 1."""

    reference = 2.761594
    horizon = 3
    x = oc.State(1)
    u = oc.Control()

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": oc.delayed(v.x, 1) * oc.delayed(v.u, 2)}

    def running_cost(self, v: oc.Variables) -> float:
        return v.x**2 + v.u**2


class TwoLagsWithFloor(TwoLags):
    """The same with a mixed constraint, and the value that Betts gives."""

    reference = 3.108122
    horizon = 6

    def path_constraints(self, v: oc.Variables) -> dict:
        return {"floor": v.x + v.u >= 0.3}


class Incubation(Outbreak):
    """A lag, with a history that varies."""

    reference = 3.740713
    tau = oc.Parameter(3)

    def dynamics(self, v: oc.Variables) -> dict:
        infection = (1 - v.u) * 0.5 * v.S * v.I
        return {"S": -infection, "I": oc.delayed(infection, v.tau) - 0.2 * v.I}

    def history(self, v: oc.Variables) -> dict:
        return {"I": 0.01 * np.exp(0.1 * v.t)}


class LateTreatment(Outbreak):
    """Two lags and a linear cost."""

    reference = 2.6847
    u = oc.Control(0, 0.15)

    def dynamics(self, v: oc.Variables) -> dict:
        infection = 0.5 * v.S * oc.delayed(v.I, 2.2)
        return {"S": -infection, "I": infection - (0.2 + oc.delayed(v.u, 1.4)) * v.I}

    def running_cost(self, v: oc.Variables) -> float:
        return v.I + 0.15 * v.u


class FractionalRegulator(oc.Problem):
    """Agrawal's regulator."""

    reference = 0.167077
    horizon = 1
    derivative = oc.Caputo(0.8)
    x = oc.State(1)
    u = oc.Control()

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": -v.x + v.u}

    def running_cost(self, v: oc.Variables) -> float:
        return (v.x**2 + v.u**2) / 2


class CaputoOutbreak(Outbreak):
    """Caputo's derivative, with its order as a parameter."""

    reference = 3.93268
    alpha = oc.Parameter(0.85)
    derivative = oc.Caputo("alpha")


class AtanganaOutbreak(Outbreak):
    """The derivative of Atangana and Baleanu."""

    reference = 3.97167
    derivative = oc.AtanganaBaleanu(0.9)


class FabrizioOutbreak(Outbreak):
    """The derivative of Caputo and Fabrizio."""

    reference = 3.9937
    derivative = oc.CaputoFabrizio(0.9)


class DailyOutbreak(oc.Problem):
    """Discrete time, with two local optima."""

    reference = 4.224152
    horizon = 60
    S = oc.Compartment(0.99)
    I = oc.Compartment(0.01)
    u = oc.Control(0, 0.6)

    def next_state(self, v: oc.Variables) -> dict:
        infected = v.S * (1 - np.exp(-(1 - v.u) * 0.5 * v.I))
        return {"S": v.S - infected, "I": 0.8 * v.I + infected}

    def running_cost(self, v: oc.Variables) -> float:
        return v.I + 0.2 * v.u**2

    def terminal_cost(self, v: oc.Variables) -> float:
        return 5 * v.I
