"""Source: PSOPT/psopt, examples/rayleigh; value as quoted by an opty example."""

import occontrol as oc


class RayleighMixed(oc.Problem):
    """Damp a Rayleigh oscillator under a constraint that mixes state and control."""

    horizon = 4.5

    x1 = oc.State(-5)
    x2 = oc.State(-5)
    u = oc.Control(-10, 10)
    p = oc.Parameter(0.14)

    reference = {"objective": 44.8044433, "rtol": 1e-4, "origin": "published"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x1": v.x2, "x2": -v.x1 + v.x2 * (1.4 - v.p * v.x2**2) + 4 * v.u}

    def running_cost(self, v: oc.Variables) -> float:
        return v.u**2 + v.x1**2

    def path_constraints(self, v: oc.Variables) -> dict:
        return {"mixed": v.u + v.x1 / 6 <= 0}
