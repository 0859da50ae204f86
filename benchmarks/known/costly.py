"""Problems that take far more work than most."""

import numpy as np

import occontrol as oc


class Stages(oc.Problem):
    """A harvest whose delay is written as a chain of 30 stages."""

    reference = -26.1463
    horizon = oc.Free(1, 20)
    x = oc.Compartment(2, lower=2)
    z = oc.State(2, groups=range(30))
    u = oc.Control(0, None)

    def dynamics(self, v: oc.Variables) -> dict:
        earlier = np.array([v.x, *v.z[:-1]])
        return {"x": 3 * v.x * (1 - v.z[-1] / 5) - v.u, "z": 60 * (earlier - v.z)}

    def running_cost(self, v: oc.Variables) -> float:
        return np.exp(-0.05 * v.t) * (0.2 * v.u**3 / v.x - 2 * v.u)

    def terminal_cost(self, v: oc.Variables) -> float:
        return 0.1 * v.t**2


class Window(oc.Problem):
    """The lowest peak with 28 days of control that start at a free time."""

    reference = 0.1383064
    horizon = 300
    S = oc.Compartment(1 - 1e-6)
    I = oc.Compartment(1e-6)
    u = oc.Control(0, 1)
    window = oc.Event([oc.Free(), oc.Free()])

    def dynamics(self, v: oc.Variables) -> dict:
        infection = (1 - np.where(v.window == 1, v.u, 0)) * 3 / 14 * v.S * v.I
        return {"S": -infection, "I": infection - v.I / 14}

    def terminal_cost(self, v: oc.Variables) -> float:
        return oc.peak(v.I)

    def terminal_constraints(self, v: oc.Variables) -> dict:
        return {"length": oc.integral(np.where(v.window == 1, 1, 0)) <= 28}


class ThirtyDays(oc.Problem):
    """Bocop's bioreactor over 30 cycles of light."""

    reference = 19.0745
    horizon = 300
    maximize = True
    y = oc.State(oc.Free(0.05, 0.25), lower=0)
    s = oc.State(oc.Free(0.5, 5), lower=0)
    b = oc.State(oc.Free(0.5, 3), lower=0.001)
    u = oc.Control(0, 1)

    def dynamics(self, v: oc.Variables) -> dict:
        light = np.maximum(0, np.sin(2 * np.pi * v.t / 10)) ** 2
        growth = 0.1 * v.s / (v.s + 0.05)
        return {
            "y": light * v.y / (1 + v.y) - (0.005 + v.u) * v.y,
            "s": v.u * (v.y - v.s) - growth * v.b,
            "b": (growth - v.u) * v.b,
        }

    def running_cost(self, v: oc.Variables) -> float:
        return 0.1 * v.s / (v.s + 0.05) * v.b / 3


class Bone(oc.Problem):
    """Radiotherapy, with the values of Camacho's thesis (2019)."""

    reference = 1.4763e8
    horizon = 250
    C = oc.Compartment(4.42e-6)
    B = oc.Compartment(4.46)
    T = oc.Compartment(1000)
    u = oc.Control(0, 0.05)

    def dynamics(self, v: oc.Variables) -> dict:
        return {
            "C": v.C * (0.5 * v.B**-0.3 - 0.2 - v.u + 1e-6 * v.T),
            "B": v.B * (0.05 * v.C**0.7 - 0.02 - v.u),
            "T": v.T * (0.015 * (1 - v.T / 1e4) - v.u + 1e-3 * v.C**0.7),
        }

    def running_cost(self, v: oc.Variables) -> float:
        return v.T**2 + 1e9 * v.u**2
