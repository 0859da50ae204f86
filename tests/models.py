"""Small problems for tests, most with an optimum that is known in closed form."""

import numpy as np

import occontrol as oc


def problem(
    horizon, declared, dynamics, running=None, terminal=None, path=None, final=None, **settings
):
    """A problem from plain functions of `v`."""
    methods = {
        "dynamics": dynamics,
        "running_cost": running,
        "terminal_cost": terminal,
        "path_constraints": path,
        "terminal_constraints": final,
    }
    members = {name: staticmethod(method) for name, method in methods.items() if method}
    return type("Model", (oc.Problem,), {"horizon": horizon, **declared, **members, **settings})()


class Regulator(oc.Problem):
    """J = tanh(T), x = cosh(T - t) / cosh(T), λ = -2u."""

    horizon = 1
    x = oc.State(1)
    u = oc.Control()

    def dynamics(self, v):
        return {"x": v.u}

    def running_cost(self, v):
        return v.x**2 + v.u**2


class Vaccination(oc.Problem):
    horizon = 100
    S = oc.Compartment(999_000)
    I = oc.Compartment(1_000)
    R = oc.Compartment(0)
    u = oc.Control(0, 0.05)
    beta = oc.Parameter(0.3)
    gamma = oc.Parameter(0.1)
    w = oc.Parameter(5e6)

    def dynamics(self, v):
        infection = v.beta * v.S * v.I / (v.S + v.I + v.R)
        return {
            "S": -infection - v.u * v.S,
            "I": infection - v.gamma * v.I,
            "R": v.gamma * v.I + v.u * v.S,
        }

    def running_cost(self, v):
        return v.I + v.w * v.u**2


def integral_of(solution, values):
    return float(np.diff(solution.t) @ (values[1:] + values[:-1]) / 2)


def kinds(solution, control):
    return [arc.kind for arc in solution.arcs[control]]
