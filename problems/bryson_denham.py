"""Source: danielrherber/dt-qp-project@8a167b5 examples/linear-quadratic/bryson-denham and
PSOPT/psopt@8471bca examples/breakwell.
"""

import occontrol as oc


class BrysonDenham(oc.Problem):
    """Reverse a mass within a wall: a second-order state constraint, active on [0.3, 0.7]."""

    horizon = 1

    x = oc.State(0, final=0, upper=0.1)
    v = oc.State(1, final=-1)
    u = oc.Control()

    reference = {"objective": 4.444444444444445, "rtol": 1e-4, "origin": "closed form"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": v.v, "v": v.u}

    def running_cost(self, v: oc.Variables) -> float:
        return v.u**2 / 2
