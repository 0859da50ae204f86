"""Source: MadNLP/COPSBenchmark.jl@867802f ext/COPSBenchmarkJuMP/chain.jl, value from
PSOPT/psopt@8471bca doc/SQP_ALL_EXAMPLES.csv.
"""

import numpy as np

import occontrol as oc


class HangingChain(oc.Problem):
    """The shape of a chain of length 4 with least potential energy. The state s is arc length."""

    horizon = 1

    x = oc.State(1, final=3)
    s = oc.State(0, final=4)
    u = oc.Control()

    reference = {"objective": 5.06848, "rtol": 1e-4, "origin": "published"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {"x": v.u, "s": np.sqrt(1 + v.u**2)}

    def running_cost(self, v: oc.Variables) -> float:
        return v.x * np.sqrt(1 + v.u**2)
