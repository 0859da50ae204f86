"""Source: epirecipes/sir-julia markdown/function_map_ftc_jump/function_map_ftc_jump.md, in
continuous time.
"""

import occontrol as oc


class SIRInfectionCap(oc.Problem):
    """The least intervention that keeps prevalence under a cap."""

    horizon = 100

    S = oc.Compartment(0.99, lower=0, upper=1)
    I = oc.Compartment(0.01, lower=0, upper=0.1)
    u = oc.Control(0, 0.5)
    beta = oc.Parameter(0.5)
    gamma = oc.Parameter(0.25)

    reference = {"objective": 2.338063105871123, "rtol": 1e-4, "origin": "closed form"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {
            "S": -v.beta * (1 - v.u) * v.S * v.I,
            "I": v.beta * (1 - v.u) * v.S * v.I - v.gamma * v.I,
        }

    def running_cost(self, v: oc.Variables) -> float:
        return v.u
