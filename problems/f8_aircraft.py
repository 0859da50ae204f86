"""Source: PSOPT/psopt@8471bca examples/f8/f8.cxx and
https://mintoc.de/index.php/F-8_aircraft_(AMPL).
"""

import occontrol as oc


class F8Aircraft(oc.Problem):
    """Bring an F-8 aircraft to level flight in least time. It has several local optima."""

    horizon = oc.Free(1, 8)

    x0 = oc.State(0.4655, final=0)
    x1 = oc.State(0, final=0)
    x2 = oc.State(0, final=0)
    w = oc.Control(0, 1)
    xi = oc.Parameter(0.05236)

    reference = {"objective": 3.78086, "rtol": 1e-4, "origin": "published"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {
            "x0": -0.877 * v.x0
            + v.x2
            - 0.088 * v.x0 * v.x2
            + 0.47 * v.x0**2
            - 0.019 * v.x1**2
            - v.x0**2 * v.x2
            + 3.846 * v.x0**3
            + 0.47 * v.x0 * v.xi**2
            + (2 * v.w - 1) * (-0.215 * v.xi + 0.28 * v.x0**2 * v.xi + 0.63 * v.xi**3),
            "x1": v.x2,
            "x2": -4.208 * v.x0
            - 0.396 * v.x2
            - 0.47 * v.x0**2
            - 3.564 * v.x0**3
            + 46 * v.x0 * v.xi**2
            + (2 * v.w - 1) * (-20.967 * v.xi + 6.265 * v.x0**2 * v.xi + 61.4 * v.xi**3),
        }

    def terminal_cost(self, v: oc.Variables) -> float:
        return v.t
