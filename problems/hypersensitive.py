"""Source: brocksam/pycollo@c13f983 tests/integration/test_hypersensitive_problem.py."""

import occontrol as oc


class Hypersensitive(oc.Problem):
    """Two boundary layers of width about 1 on a horizon of 10,000."""

    horizon = 10000

    y = oc.State(1, final=1.5)
    u = oc.Control()

    reference = {"objective": 3.36206, "rtol": 1e-4, "origin": "published"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {"y": -(v.y**3) + v.u}

    def running_cost(self, v: oc.Variables) -> float:
        return 0.5 * (v.y**2 + v.u**2)
