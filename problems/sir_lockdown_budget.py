"""Source: epirecipes/sir-julia markdown/ode_lockdown_infiniteopt/ode_lockdown_infiniteopt.md."""

import occontrol as oc


class SIRLockdownBudget(oc.Problem):
    """Spend a fixed lockdown budget B to leave the fewest cumulative cases."""

    horizon = 100

    S = oc.Compartment(0.99, lower=0)
    I = oc.Compartment(0.01, lower=0)
    B = oc.State(0, final=10)
    u = oc.Control(0, 0.5)
    beta = oc.Parameter(0.5)
    gamma = oc.Parameter(0.25)

    reference = {"objective": 0.59490252, "rtol": 1e-4, "origin": "computed for this catalogue"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {
            "S": -v.beta * (1 - v.u) * v.S * v.I,
            "I": v.beta * (1 - v.u) * v.S * v.I - v.gamma * v.I,
            "B": v.u,
        }

    def terminal_cost(self, v: oc.Variables) -> float:
        return 0.99 - v.S
