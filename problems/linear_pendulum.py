"""Source: danielrherber/dt-qp-project@8a167b5 examples/linear-quadratic/linear-pendulum (the
parameter set it marks as original).
"""

import occontrol as oc


class LinearPendulum(oc.Problem):
    """Swing a linear pendulum as far as possible: bang-bang, u = sign(sin(20 - t))."""

    horizon = 20

    x = oc.State(0)
    v = oc.State(0)
    u = oc.Control(-1, 1)

    reference = {"objective": -12.591917938186608, "rtol": 1e-4, "origin": "closed form"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": v.v, "v": -v.x + v.u}

    def terminal_cost(self, v: oc.Variables) -> float:
        return -v.x
