"""An age-structured SEIR model, built in a loop. Its numbers are illustrative, not fitted."""

import numpy as np

import occontrol as oc


def age_structured(groups: int) -> type[oc.Problem]:
    """A problem with four states and one vaccination rate for each of `groups` age bands."""
    bands = range(groups)
    age = (np.arange(groups) + 0.5) * 80 / groups
    size = 1e6 * np.exp(-age / 60) / np.exp(-age / 60).sum()
    severity = 0.2 + (age / 50) ** 3
    # Contacts are mostly with people of a similar age; each row sums to one.
    mixing = size * (0.15 + np.exp(-abs(age[:, None] - age) / 8))
    mixing /= mixing.sum(axis=1, keepdims=True)

    def new_infections(self: oc.Problem, v: oc.Variables) -> dict:
        force = v.beta * ((mixing / size) @ np.array([v[f"I{a}"] for a in bands]))
        return {f"E{a}": force[a] * v[f"S{a}"] for a in bands}

    def dynamics(self: oc.Problem, v: oc.Variables) -> dict:
        infections, rates = new_infections(self, v), {}
        for a in bands:
            S, E, I, u = (v[f"{name}{a}"] for name in "SEIu")
            rates[f"S{a}"] = -infections[f"E{a}"] - u * S
            rates[f"E{a}"] = infections[f"E{a}"] - v.sigma * E
            rates[f"I{a}"] = v.sigma * E - v.gamma * I
            rates[f"R{a}"] = v.gamma * I + u * S
        return rates

    def running_cost(self: oc.Problem, v: oc.Variables) -> float:
        return sum(severity[a] * v[f"I{a}"] + v.w * size[a] * v[f"u{a}"] ** 2 for a in bands)

    members: dict = {
        "__doc__": f"Vaccinate {groups} age groups against an SEIR outbreak.",
        "__module__": __name__,
        "horizon": 120,
        "beta": oc.Parameter(0.4, assumed=True),
        "sigma": oc.Parameter(0.25, assumed=True),
        "gamma": oc.Parameter(0.2, assumed=True),
        "w": oc.Parameter(20, assumed=True),
        "infected": [f"{name}{a}" for a in bands for name in "EI"],
        "disease_free": lambda self, v: {f"S{a}": size[a] for a in bands},
        "new_infections": new_infections,
        "dynamics": dynamics,
        "running_cost": running_cost,
    }
    for a in bands:
        for name, share in zip("SEIR", (0.998, 0.001, 0.001, 0), strict=True):
            members[f"{name}{a}"] = oc.Compartment(share * size[a])
        members[f"u{a}"] = oc.Control(0, 0.02, label=f"vaccination, group {a}")
    return type("AgeSEIR", (oc.Problem,), members)


AgeSEIR = age_structured(16)
