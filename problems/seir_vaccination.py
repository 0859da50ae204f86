"""Source: nikihowe/myriad@6fb1b1e myriad/systems/lenhart/epidemic_seirn.py."""

import occontrol as oc


class SEIRVaccination(oc.Problem):
    """Vaccinate a growing SEIR population at quadratic cost."""

    horizon = 20

    S = oc.Compartment(1000)
    E = oc.Compartment(100)
    I = oc.Compartment(50)
    N = oc.Compartment(1165)
    u = oc.Control(0, 0.9)
    b = oc.Parameter(0.525)
    d = oc.Parameter(0.5)
    c = oc.Parameter(0.0001)
    e = oc.Parameter(0.5)
    g = oc.Parameter(0.1)
    a = oc.Parameter(0.2)
    A = oc.Parameter(0.1)

    reference = {"objective": 13.39672794, "rtol": 1e-4, "origin": "computed for this catalogue"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {
            "S": v.b * v.N - v.d * v.S - v.c * v.S * v.I - v.u * v.S,
            "E": v.c * v.S * v.I - (v.e + v.d) * v.E,
            "I": v.e * v.E - (v.g + v.a + v.d) * v.I,
            "N": (v.b - v.d) * v.N - v.a * v.I,
        }

    def running_cost(self, v: oc.Variables) -> float:
        return v.A * v.I + v.u**2
