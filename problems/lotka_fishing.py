"""Source: mintOC, 'Lotka Volterra fishing problem'."""

import occontrol as oc


class LotkaFishing(oc.Problem):
    """Fish a predator and its prey to their steady state, ending on a singular arc."""

    horizon = 12

    x0 = oc.Compartment(0.5)
    x1 = oc.Compartment(0.7)
    w = oc.Control(0, 1)
    c0 = oc.Parameter(0.4)
    c1 = oc.Parameter(0.2)

    reference = {"objective": 1.34408, "rtol": 1e-4, "origin": "published"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {
            "x0": v.x0 - v.x0 * v.x1 - v.c0 * v.x0 * v.w,
            "x1": -v.x1 + v.x0 * v.x1 - v.c1 * v.x1 * v.w,
        }

    def running_cost(self, v: oc.Variables) -> float:
        return (v.x0 - 1) ** 2 + (v.x1 - 1) ** 2
