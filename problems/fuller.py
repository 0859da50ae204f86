"""Source: control-toolbox/CTDirect.jl@a9b9b98 test/problems/fuller.jl."""

import occontrol as oc


class Fuller(oc.Problem):
    """Fuller's problem, whose control switches infinitely often before it comes to rest."""

    horizon = 3.5

    x1 = oc.State(0, final=0)
    x2 = oc.State(1, final=0)
    u = oc.Control(-1, 1)

    reference = {"objective": 0.2683944, "rtol": 1e-4, "origin": "published"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x1": v.x2, "x2": v.u}

    def running_cost(self, v: oc.Variables) -> float:
        return v.x1**2
