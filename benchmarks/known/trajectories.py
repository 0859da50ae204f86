"""Trajectory problems that are hard to start, with their published optima."""

import numpy as np

import occontrol as oc

DEGREE = np.pi / 180


class PlaneChange(oc.Problem):
    """The aero-assisted change of an orbit's plane, from Betts (2010)."""

    reference = 22043.5079
    horizon = oc.Free(800, 2000)
    maximize = True
    phi = oc.State(0, lower=-89 * DEGREE, upper=89 * DEGREE)
    h = oc.State(365_000, final=365_000, lower=0, upper=400_000)
    speed = oc.State(25_745.704, lower=20_000, upper=28_000)
    gamma = oc.State(-0.55 * DEGREE, lower=-10 * DEGREE, upper=10 * DEGREE)
    psi = oc.State(0, lower=-89 * DEGREE, upper=89 * DEGREE)
    lift = oc.Control(0, 2)
    bank = oc.Control(0, np.pi)

    def dynamics(self, v: oc.Variables) -> dict:
        mu, r = 1.40895e16, 2.092643e7 + v.h
        rho = 3.3195e-5 * np.exp(-(v.h - 1e5) / 2.41388e4)
        a0, a1 = 125.84 / 663 * np.sqrt(0.032 / 1.4), 0.032 * 125.84 / 663
        turn, ground = a0 * rho * v.speed * v.lift, v.speed * np.cos(v.gamma) / r
        return {
            "phi": ground * np.sin(v.psi),
            "h": v.speed * np.sin(v.gamma),
            "speed": -a1 * rho * v.speed**2 * (1 + v.lift**2) - mu * np.sin(v.gamma) / r**2,
            "gamma": turn * np.cos(v.bank) + ground * (1 - mu / (r * v.speed**2)),
            "psi": turn * np.sin(v.bank) / np.cos(v.gamma) - ground * np.cos(v.psi) * np.tan(v.phi),
        }

    def path_constraints(self, v: oc.Variables) -> dict:
        circular = np.sqrt(1.40895e16 / 2.092643e7)
        return {
            "heat": 17_600 * np.exp(-v.h / (2 * 2.41388e4)) * (v.speed / circular) ** 3.15 <= 800
        }

    def terminal_constraints(self, v: oc.Variables) -> dict:
        return {"plane": np.cos(v.phi) * np.cos(v.psi) == np.cos(18 * DEGREE)}

    def terminal_cost(self, v: oc.Variables) -> float:
        return v.speed


class Obstacle(oc.Problem):
    """A path round two discs at a constant cost, from PSOPT's examples."""

    reference = 4.571044
    horizon = 1
    x = oc.State(0, final=1.2, lower=0, upper=2)
    y = oc.State(0, final=1.6, lower=0, upper=2)
    heading = oc.Control(-10, 10)

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": 2.138 * np.cos(v.heading), "y": 2.138 * np.sin(v.heading)}

    def running_cost(self, v: oc.Variables) -> float:
        return (2.138 * np.cos(v.heading)) ** 2 + (2.138 * np.sin(v.heading)) ** 2

    def path_constraints(self, v: oc.Variables) -> dict:
        return {
            "first": (v.x - 0.4) ** 2 + (v.y - 0.5) ** 2 >= 0.1,
            "second": (v.x - 0.8) ** 2 + (v.y - 1.5) ** 2 >= 0.1,
        }


class AlpRider(oc.Problem):
    """The Alp rider of Betts (2010), with all terms of its constraint on one side."""

    reference = 2030.856
    horizon = 20
    y1, y2 = oc.State(2, final=2), oc.State(1, final=3)
    y3, y4 = oc.State(2, final=1), oc.State(1, final=-2)
    u1, u2 = oc.Control(), oc.Control()

    def dynamics(self, v: oc.Variables) -> dict:
        return {
            "y1": -10 * v.y1 + v.u1 + v.u2,
            "y2": -2 * v.y2 + v.u1 + 2 * v.u2,
            "y3": -3 * v.y3 + 5 * v.y4 + v.u1 - v.u2,
            "y4": 5 * v.y3 - 3 * v.y4 + v.u1 + 3 * v.u2,
        }

    def running_cost(self, v: oc.Variables) -> float:
        return 100 * (v.y1**2 + v.y2**2 + v.y3**2 + v.y4**2) + 0.01 * (v.u1**2 + v.u2**2)

    def path_constraints(self, v: oc.Variables) -> dict:
        hills = [(3, 3, 12), (3, 6, 10), (3, 10, 6), (8, 15, 4)]
        peaks = sum(height * np.exp(-b * (v.t - time) ** 2) for height, time, b in hills)
        return {"terrain": peaks + 0.01 - v.y1**2 - v.y2**2 - v.y3**2 - v.y4**2 <= 0}
