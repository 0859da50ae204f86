"""Source: MadNLP/COPSBenchmark.jl@867802f ext/COPSBenchmarkJuMP/rocket.jl, value from
test/runtests.jl.
"""

import numpy as np

import occontrol as oc


class GoddardCops(oc.Problem):
    """Send a rocket as high as possible: full thrust, a singular arc, then a coast."""

    horizon = oc.Free(0.01, 1)

    h = oc.State(1, lower=1)
    v = oc.State(0, lower=0)
    m = oc.State(1, final=0.6, lower=0.6, upper=1)
    F = oc.Control(0, 3.5)
    Dc = oc.Parameter(310)
    hc = oc.Parameter(500)
    c = oc.Parameter(0.5)

    reference = {"objective": -1.01283, "rtol": 2e-5, "origin": "published"}

    def dynamics(self, v: oc.Variables) -> dict:
        return {
            "h": v.v,
            "v": (v.F - v.Dc * v.v**2 * np.exp(-v.hc * (v.h - 1))) / v.m - 1 / v.h**2,
            "m": -v.F / v.c,
        }

    def terminal_cost(self, v: oc.Variables) -> float:
        return -v.h
