"""Problems whose extremals are known to be, or not to be, minima."""

import numpy as np

import occontrol as oc


class Ridge(oc.Problem):
    """Doing nothing is an extremal and a saddle."""

    reference = 1.3332
    horizon = 3
    x = oc.State(0)
    u = oc.Control(-2, 2)

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": v.u}

    def running_cost(self, v: oc.Variables) -> float:
        return v.u**2 + (1 - v.x**2) ** 2


class SoapFilm(oc.Problem):
    """Two catenaries join the rings, and the shallow one is the minimum."""

    reference = 3.107895
    horizon = 1
    x = oc.State(1, final=2.5, lower=0.01)
    u = oc.Control()

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": v.u}

    def running_cost(self, v: oc.Variables) -> float:
        return v.x * np.sqrt(1 + v.u**2)


class ChemoImmune(oc.Problem):
    """Göllmann and Maurer (2018), doi:10.3934/mbe.2018051: a minimum with two switches."""

    reference = 1399.017
    horizon = 30
    E = oc.Compartment(0.3)
    T = oc.Compartment(300)
    N = oc.Compartment(0.9)
    U = oc.Compartment(0)
    u1 = oc.Control(0, 1)
    u2 = oc.Control(0, 1)

    def dynamics(self, v: oc.Variables) -> dict:
        kill = 1 - np.exp(-v.U)
        recruited = (0.2 / (0.3 + v.T) - 0.003611) * v.E * v.T
        return {
            "E": 0.2 + recruited - (0.2 + 0.2 * kill) * v.E + 0.3 * v.u2,
            "T": (1.03 * (1 - 0.002 * v.T) - v.E - 3e-5 * v.N - 0.4 * kill) * v.T,
            "N": (1 - v.N - 3e-8 * v.T - 0.1 * kill) * v.N,
            "U": v.u1 - 0.01 * v.U,
        }

    def running_cost(self, v: oc.Variables) -> float:
        return v.T - v.E + 5 * v.u1 + 10 * v.u2


class Regulator(oc.Problem):
    """A convex problem whose value is x² tanh(2 - t)."""

    reference = np.tanh(2)
    horizon = 2
    x = oc.State(1)
    u = oc.Control(-3, 3)

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": v.u}

    def running_cost(self, v: oc.Variables) -> float:
        return v.x**2 + v.u**2
