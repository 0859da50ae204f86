"""Source: MadNLP/COPSBenchmark.jl@867802f ext/COPSBenchmarkJuMP/catmix.jl, value from
test/runtests.jl.
"""

import occontrol as oc


class CatalystMixing(oc.Problem):
    """Mix two catalysts along a reactor: upper bound, singular arc, lower bound."""

    horizon = 1

    x1 = oc.State(1)
    x2 = oc.State(0)
    u = oc.Control(0, 1)

    reference = {"objective": -0.0480556, "rtol": 1e-4, "origin": "published"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x1": v.u * (10 * v.x2 - v.x1), "x2": v.u * (v.x1 - 10 * v.x2) - (1 - v.u) * v.x2}

    def terminal_cost(self, v: oc.Variables) -> float:
        return -1 + v.x1 + v.x2
