"""Seeded families of problems in which crossing a threshold early changes the whole future.

In each, the optimal control either pays at once to cross the threshold or lives with not doing
so. Both are usually local optima, and the weights are drawn so that either may be the better.
"""

import numpy as np

import occontrol as oc


def elimination(rng: np.random.Generator) -> oc.Problem:
    """Treatment saturates, so a disease dies out unaided only once it is rare."""
    recovery = rng.uniform(0.05, 0.2)
    contact = recovery * rng.uniform(1.8, 3)
    saturation = rng.uniform(0.02, 0.08)
    capacity = saturation * (contact - recovery) * rng.uniform(1.2, 2.2)
    weight = 10 ** rng.uniform(-1.8, -0.8)

    class Elimination(oc.Problem):
        horizon = int(rng.uniform(20, 50) / recovery)
        I = oc.Compartment(rng.uniform(0.1, 0.4))
        u = oc.Control(0, 1)

        def dynamics(self, v: oc.Variables) -> dict:
            treated = capacity * v.I / (saturation + v.I)
            return {"I": contact * (1 - v.u) * v.I * (1 - v.I) - recovery * v.I - treated}

        def running_cost(self, v: oc.Variables) -> float:
            return weight * v.I + v.u**2

    return Elimination()


def allee(rng: np.random.Generator) -> oc.Problem:
    """An invader dies out below its Allee threshold."""
    growth = rng.uniform(0.8, 3)
    threshold = rng.uniform(0.1, 0.35)
    discount = rng.uniform(0.01, 0.05)
    damage = growth * 10 ** rng.uniform(-1.9, -1.1)

    class Allee(oc.Problem):
        horizon = int(rng.uniform(25, 80))
        x = oc.Compartment(rng.uniform(threshold + 0.1, 1))
        u = oc.Control(0, growth * rng.uniform(0.35, 1))

        def dynamics(self, v: oc.Variables) -> dict:
            return {"x": growth * v.x * (v.x - threshold) * (1 - v.x) - v.u * v.x}

        def running_cost(self, v: oc.Variables) -> float:
            return np.exp(-discount * v.t) * (damage * v.x + v.u**2)

    return Allee()


def suppression(rng: np.random.Generator) -> oc.Problem:
    """An epidemic is either held down to the end, or left to reach herd immunity."""
    people = 10 ** rng.uniform(4, 6)
    recovery = rng.uniform(0.08, 0.2)
    contact = recovery * rng.uniform(1.6, 2.8)
    value = rng.uniform(150, 450)

    class Suppression(oc.Problem):
        horizon = int(rng.uniform(15, 30) / recovery)
        S = oc.Compartment(0.996 * people)
        E = oc.Compartment(0.002 * people)
        I = oc.Compartment(0.002 * people)
        vaccinate = oc.Control(0, 0.2 * recovery)
        isolate = oc.Control(0, recovery * rng.uniform(0.8, 1.6))

        def dynamics(self, v: oc.Variables) -> dict:
            infection = contact * v.S * v.I / people
            return {
                "S": -infection - 0.8 * v.vaccinate * v.S,
                "E": infection - 1.4 * recovery * v.E,
                "I": 1.4 * recovery * v.E - (recovery + v.isolate) * v.I,
            }

        def running_cost(self, v: oc.Variables) -> float:
            cases = value * contact * v.S * v.I / people
            doses = 300 * v.vaccinate * v.S + 280 * people * v.vaccinate**2 / recovery
            isolation = 1000 * v.isolate * v.I + 14 * people * v.isolate**2 / recovery
            return cases + doses + isolation

    return Suppression()


def lake(rng: np.random.Generator) -> oc.Problem:
    """A turbid lake recycles its phosphorus, and clears only if the load is cut far enough."""
    loss = rng.uniform(0.52, 0.6)
    load = rng.uniform(0.03, 0.07)
    damage = 10 ** rng.uniform(-2, -1.2)

    class Lake(oc.Problem):
        horizon = int(rng.uniform(80, 250))
        x = oc.Compartment(rng.uniform(1.1, 2))
        dredging = oc.Control(0, rng.uniform(0.2, 1))

        def dynamics(self, v: oc.Variables) -> dict:
            return {"x": load - (loss + v.dredging) * v.x + v.x**2 / (1 + v.x**2)}

        def running_cost(self, v: oc.Variables) -> float:
            return np.exp(-0.02 * v.t) * (damage * v.x**2 + 10 * v.dredging**2)

    return Lake()


def replacement(rng: np.random.Generator) -> oc.Problem:
    """Released mosquitoes that carry Wolbachia spread unaided above a threshold frequency."""
    speed = rng.uniform(0.1, 0.4)
    threshold = rng.uniform(0.2, 0.45)
    weight = 10 ** rng.uniform(-0.3, 0.3) * speed**2 * threshold**2

    class Replacement(oc.Problem):
        horizon = int(rng.uniform(40, 120) / speed)
        p = oc.Compartment(0)
        release = oc.Control(0, speed * rng.uniform(0.2, 2))

        def dynamics(self, v: oc.Variables) -> dict:
            return {"p": (1 - v.p) * (speed * v.p * (v.p - threshold) + v.release)}

        def running_cost(self, v: oc.Variables) -> float:
            return weight * (1 - v.p) + 60 * v.release**2

    return Replacement()


def rescue(rng: np.random.Generator) -> oc.Problem:
    """A stock below its threshold collapses, unless it is restocked at a linear cost."""
    growth = rng.uniform(0.8, 2)
    threshold = rng.uniform(0.25, 0.45)
    price = rng.uniform(40, 140)

    class Rescue(oc.Problem):
        horizon = int(rng.uniform(30, 70))
        maximize = True
        x = oc.Compartment(threshold * rng.uniform(0.1, 0.7))
        stocking = oc.Control(0, rng.uniform(0.1, 0.5))

        def dynamics(self, v: oc.Variables) -> dict:
            return {"x": growth * v.x * (v.x - threshold) * (1 - v.x) + v.stocking}

        def running_cost(self, v: oc.Variables) -> float:
            return np.exp(-0.02 * v.t) * (v.x - price * v.stocking)

    return Rescue()


FAMILIES = (elimination, allee, suppression, lake, replacement, rescue)


def draw(seed: int, number: int) -> oc.Problem:
    """Return one problem, which depends on nothing but the arguments. The families take turns."""
    family = FAMILIES[number % len(FAMILIES)]
    return family(np.random.default_rng([seed, number]))
