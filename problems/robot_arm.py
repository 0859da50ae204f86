"""Source: maptor/maptor@37978d9 examples/robot_arm/robot_arm.py."""

import numpy as np

import occontrol as oc


class RobotArm(oc.Problem):
    """Move a robot arm in least time, with three bang-bang controls."""

    horizon = oc.Free(1, 30)

    r = oc.State(4.5, final=4.5)
    vr = oc.State(0, final=0)
    th = oc.State(0, final=2 * np.pi / 3)
    vth = oc.State(0, final=0)
    ph = oc.State(np.pi / 4, final=np.pi / 4)
    vph = oc.State(0, final=0)
    u1 = oc.Control(-1, 1)
    u2 = oc.Control(-1, 1)
    u3 = oc.Control(-1, 1)
    L = oc.Parameter(5)

    reference = {"objective": 9.1409362, "rtol": 1e-4, "origin": "published"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {
            "r": v.vr,
            "vr": v.u1 / v.L,
            "th": v.vth,
            "vth": v.u2 / ((((v.L - v.r) ** 3 + v.r**3) / 3) * np.sin(v.ph) ** 2),
            "ph": v.vph,
            "vph": v.u3 / (((v.L - v.r) ** 3 + v.r**3) / 3),
        }

    def terminal_cost(self, v: oc.Variables) -> float:
        return v.t
