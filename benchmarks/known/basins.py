"""Problems on which local methods stop at a poor optimum.

Each `reference` is the best objective known, to 1e-3.
"""

import numpy as np

import occontrol as oc


class Eliminate(oc.Problem):
    """Saturating treatment. A hard early effort eliminates the disease; a mild one does not."""

    reference = 4.80796
    horizon = 365
    I = oc.Compartment(0.15)
    u = oc.Control(0, 1)

    def dynamics(self, v: oc.Variables) -> dict:
        treated = 0.01 * v.I / (0.04 + v.I)
        return {"I": 0.25 * (1 - v.u) * v.I * (1 - v.I) - 0.1 * v.I - treated}

    def running_cost(self, v: oc.Variables) -> float:
        return 0.05 * v.I + v.u**2


class Invader(oc.Problem):
    """An invader that dies out once it is culled below its Allee threshold."""

    reference = 0.74288
    horizon = 40
    x = oc.Compartment(0.5)
    u = oc.Control(0, 1)
    damage = oc.Parameter(0.07)

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": 2 * v.x * (v.x - 0.2) * (1 - v.x) - v.u * v.x}

    def running_cost(self, v: oc.Variables) -> float:
        return np.exp(-0.03 * v.t) * np.sum(v.damage * v.x + v.u**2)


class SixSites(Invader):
    """Six invaded sites that do not interact, so that there are 64 local optima."""

    reference = 5.96933
    x = oc.Compartment([0.35, 0.5, 0.6, 0.7, 0.85, 1.0], groups=range(6))
    u = oc.Control(0, 1, groups=range(6))
    damage = oc.Parameter([0.015, 0.07, 0.04, 0.1, 0.05, 0.12], groups=range(6))


class Suppress(oc.Problem):
    """Doing nothing, at 17,366,260, is a local optimum beside suppression."""

    reference = 15_934_918
    horizon = 210
    S = oc.Compartment(71_060)
    E = oc.Compartment(135)
    I = oc.Compartment(135)
    vaccinate = oc.Control(0, 0.02)
    isolate = oc.Control(0, 0.1)
    w = oc.Parameter(290, label="value of a case averted")

    def flows(self, v: oc.Variables) -> list:
        return [
            oc.Flow("S", "E", self.burden(v), infection=True),
            oc.Flow("E", "I", v.E / 7),
            oc.Flow("I", None, (0.1 + v.isolate) * v.I),
            oc.Flow("S", None, 0.8 * v.vaccinate * v.S),
        ]

    def burden(self, v: oc.Variables) -> float:
        return 0.22 * v.S * v.I / 71_330

    def intervention_cost(self, v: oc.Variables) -> float:
        doses = 300 * v.vaccinate * v.S + 2e8 * v.vaccinate**2
        return doses + 1000 * v.isolate * v.I + 1e7 * v.isolate**2

    def running_cost(self, v: oc.Variables) -> float:
        return v.w * self.burden(v) + self.intervention_cost(v)


class Phage(oc.Problem):
    """A dose that multiplies from zero (Li, Leung, Wardi, Debarbieux and Weitz, 2020).

    The reference is the optimum for P(0) = 1e-6.
    """

    reference = 4796.3
    horizon = 70
    S = oc.Compartment(6.46)
    P = oc.Compartment(0)
    u = oc.Control(0, 1)

    def dynamics(self, v: oc.Variables) -> dict:
        lysis = 1.39 * v.S * v.P / (1 + v.P)
        return {
            "S": 0.75 * v.S * (1 - v.S / 244) - 0.366 * lysis,
            "P": 100 * lysis - 1.39 * v.S * v.P - 2.5 * v.P + 66.7 * v.u,
        }

    def running_cost(self, v: oc.Variables) -> float:
        return v.S + 5 * v.u**2


class TwoTowns(oc.Problem):
    """Two equal towns share one budget. The even split is a saddle."""

    reference = 12.177
    horizon = 60
    I1 = oc.Compartment(0.3)
    I2 = oc.Compartment(0.3)
    share = oc.Control(0, 1)

    def dynamics(self, v: oc.Variables) -> dict:
        def rate(I: float, effort: float) -> float:
            return 0.3 * I * (1 - I) - 0.1 * I - 0.08 * effort * I / (0.05 + I)

        return {"I1": rate(v.I1, v.share), "I2": rate(v.I2, 1 - v.share)}

    def running_cost(self, v: oc.Variables) -> float:
        return v.I1 + v.I2 + 0.5 * (v.share - 0.5) ** 2


class Myeloma(oc.Problem):
    """Pulsed therapy, with an optimum for each number of pulses. The best has 11."""

    reference = 61.52447
    horizon = 200
    A = oc.Compartment(0.27551356)
    P = oc.Compartment(0.54764909)
    N = oc.Compartment(0.0044239)
    u = oc.Control(0, 1)

    def dynamics(self, v: oc.Variables) -> dict:
        room = 1 - v.A - v.P - v.N
        escape = (0.0003 + 0.2 * v.u) * v.P - 0.003 * v.N
        return {
            "A": 0.1008 + (0.43 * room - 0.44 - 0.5 * v.u) * v.A,
            "P": (0.28 * room - 0.048 - v.u) * v.P - escape,
            "N": (0.15 * room - 0.06) * v.N + escape,
        }

    def running_cost(self, v: oc.Variables) -> float:
        return v.u + v.P + v.N
