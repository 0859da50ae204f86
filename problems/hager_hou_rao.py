"""Source: danielrherber/dt-qp-project@8a167b5 examples/nonlin/hager-hou-rao-1."""

import occontrol as oc


class HagerHouRao(oc.Problem):
    """Two unbounded controls in a nonlinear system whose optimum is known in closed form."""

    horizon = 1

    x1 = oc.State(1)
    x2 = oc.State(1)
    u1 = oc.Control()
    u2 = oc.Control()

    reference = {"objective": 2.489923151493991, "rtol": 1e-4, "origin": "closed form"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x1": v.x1 + v.u1 / v.x2 + v.x1 * v.x2 * v.u2, "x2": -v.x2 * (0.5 + v.x2 * v.u2)}

    def running_cost(self, v: oc.Variables) -> float:
        return 2 * v.x1**2 * v.x2**2 + 1.25 / v.x2**2 + v.u2 / v.x2 + v.u1**2 + v.u2**2
