"""Small problems that use several features together.

The references follow from closed forms or, with levels, from trying schedules.
"""

import numpy as np
import pandas as pd

import occontrol as oc


class Push(oc.Problem):
    """An integrator at a quadratic cost, on which other cases build."""

    horizon = 2
    x = oc.State(0)
    u = oc.Control(0, 1)

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": v.u}

    def running_cost(self, v: oc.Variables) -> float:
        return v.u**2


class SharedLimit(Push):
    """Two held controls share a limit, and their rate limits do not bind."""

    reference = -6
    u = oc.Control(0, 1, hold=1, rate=5)
    z = oc.Control(0, 1, hold=1, rate=5)

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": np.where(v.t < 1, v.z, v.u)}

    def running_cost(self, v: oc.Variables) -> float:
        return v.u**2 + v.z**2

    def terminal_cost(self, v: oc.Variables) -> float:
        return -4 * v.x

    def path_constraints(self, v: oc.Variables) -> dict:
        return {"shared": v.u + v.z <= 1}


class Delivery(Push):
    """A limit on a held control rises at an event."""

    reference = -1.32
    u = oc.Control(0, 1, hold=1, rate=5)
    delivery = oc.Event(1)

    def terminal_cost(self, v: oc.Variables) -> float:
        return -2 * v.x

    def path_constraints(self, v: oc.Variables) -> dict:
        return {"supply": v.u <= 0.2 + 0.6 * v.delivery}


class LateWindow(oc.Problem):
    """A window and a rate limit in discrete time."""

    reference = -0.5
    horizon = 4
    x = oc.State(0)
    u = oc.Control(0, 1, rate=100, during=(1, 3))

    def next_state(self, v: oc.Variables) -> dict:
        return {"x": v.x + v.u}

    def running_cost(self, v: oc.Variables) -> float:
        return v.u**2

    def terminal_cost(self, v: oc.Variables) -> float:
        return -v.x


class Room(LateWindow):
    """A mixed constraint in discrete time, which does not apply at the final time."""

    reference = -0.64
    u = oc.Control(0, 1, rate=0.01)

    def path_constraints(self, v: oc.Variables) -> dict:
        return {"room": v.x + v.u <= 0.8}


class IdleEvent(Push):
    """An event must happen, so the horizon ends at 3 and not at 2, and a warning says so."""

    reference = 13 / 3
    horizon = oc.Free(0.1, 8)
    x = oc.State(0, final=1)
    nothing = oc.Event(3)

    def running_cost(self, v: oc.Variables) -> float:
        return 1 + 4 * v.u**2


class Labelled(oc.Problem):
    """Weights in a Series whose labels are in another order than the groups."""

    reference = 0.92986
    horizon = 1
    x = oc.State([1, 0], groups=["young", "old"])
    u = oc.Control(0, 1)
    w = oc.Parameter(pd.Series({"old": 5, "young": 1}), groups=["young", "old"])

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": -v.u * v.x}

    def running_cost(self, v: oc.Variables) -> float:
        return v.w @ v.x + v.u**2


class LowestStock(oc.Problem):
    """The least value of a state, as the peak of its negative."""

    reference = 475.96
    horizon = 10
    maximize = True
    x = oc.Compartment(1000)
    u = oc.Control(0, 100)

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": v.u - 0.1 * v.x}

    def running_cost(self, v: oc.Variables) -> float:
        return -0.01 * v.u**2

    def terminal_cost(self, v: oc.Variables) -> float:
        return -oc.peak(-v.x)


class NegativePeak(Push):
    """A cost that falls as a negative peak rises."""

    reference = 4 / 3
    x = oc.State(-2)
    u = oc.Control(-1, 1)

    def terminal_cost(self, v: oc.Variables) -> float:
        return oc.peak(v.x) ** 2


class AlternateDays(oc.Problem):
    """An on/off control in discrete time, whose price alternates."""

    reference = -4.6
    horizon = 10
    x = oc.State(0)
    u = oc.Control(levels=[0, 1])

    def next_state(self, v: oc.Variables) -> dict:
        return {"x": v.u}

    def running_cost(self, v: oc.Variables) -> float:
        return np.cos(np.pi * v.t) * v.u + 0.1 * v.x


class ThreeFleets(oc.Problem):
    """Exactly one of three fleets fishes at a time. The reference is the best known."""

    reference = 1.850422
    horizon = 12
    x = oc.State(0.5)
    y = oc.State(0.7)
    w = oc.Control(levels=[0, 1], hold=0.5, groups=range(3))

    def dynamics(self, v: oc.Variables) -> dict:
        return {
            "x": v.x * (1 - v.y - v.w @ np.array([0.2, 0.4, 0.01])),
            "y": v.y * (v.x - 1 - v.w @ np.array([0.1, 0.2, 0.1])),
        }

    def path_constraints(self, v: oc.Variables) -> dict:
        return {"one": np.sum(v.w) == 1}

    def running_cost(self, v: oc.Variables) -> float:
        return (v.x - 1) ** 2 + (v.y - 1) ** 2


class WholeDoses(Push):
    """Impulses that are on or off."""

    reference = 0.13
    x = oc.State(0, final=1.4)
    u = oc.Control(-1, 1)
    visit = oc.Event([0.5, 1])
    dose = oc.Control(levels=[0, 1], at="visit")

    def jumps(self, v: oc.Variables) -> dict:
        return {"visit": {"x": v.x + v.dose}}

    def terminal_cost(self, v: oc.Variables) -> float:
        return oc.at("visit", 0.1 * v.dose * v.t)


class Waypoint(Push):
    """Two independent conditions at an inner time."""

    reference = 24
    x = oc.State(0, final=0)
    p = oc.State(0, final=0)
    u = oc.Control()

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": v.p, "p": v.u}

    def terminal_constraints(self, v: oc.Variables) -> dict:
        return {"place": oc.at(1, v.x) == 1, "rest": oc.at(1, v.p) == 0}


class ManyWays(oc.Problem):
    """Schwartz's problem, whose cost of 0 is reached by many controls."""

    reference = 0
    horizon = 2.9
    x = oc.State(1)
    y = oc.State(1)
    u = oc.Control(-50, 50)
    second = oc.Event(1)

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": v.y, "y": v.u - 0.1 * (1 + 2 * v.x**2) * v.y}

    def path_constraints(self, v: oc.Variables) -> dict:
        first = v.second < 1
        distance = 9 * (v.x - 1) ** 2 + ((v.y - 0.4) / 0.3) ** 2
        return {
            "push": v.u <= np.where(first, 1, 50),
            "pull": v.u >= np.where(first, -1, -50),
            "speed": np.where(first, v.y + 0.8, 1) >= 0,
            "obstacle": np.where(first, distance, 2) >= 1,
        }

    def terminal_cost(self, v: oc.Variables) -> float:
        return 5 * (v.x**2 + v.y**2)
