"""Quick simulations of many controls that are close to one another.

They take fixed steps, so their errors are nearly the same for all, and cancel in differences.
"""

from collections.abc import Mapping
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np

from occontrol.backend._calls import Array, chain
from occontrol.discretisation._given import Given
from occontrol.discretisation._schemes import RADAU, RK4, Scheme
from occontrol.discretisation.memory._simulate import forward, schedule_of, simulated_with_memory
from occontrol.problem._problem import Problem, changed
from occontrol.tracing._memory import MemorySystem
from occontrol.tracing._system import System
from occontrol.tracing._table import ends, off_the_jumps
from occontrol.tracing._trace import Trace

Controls = Mapping[str, Array]  # with their times under "t"

_SAME_STEP = 1e-13  # Rows closer than this share of the horizon are one node.
_RK4_ERROR = 1e-6  # RK4 is used if its objective is this close to that of Radau's scheme.


class Trial(NamedTuple):
    """The objective, in the minimising sense, and the excess of each declared constraint."""

    objective: float
    path: Array  # (times, path constraints), at the same shares of the horizon in every trial
    terminal: Array  # (terminal constraints,)


class Simulator(Protocol):
    def __call__(self, controls: Controls) -> Trial: ...


def simulator_near(trace: Trace, base: Controls, probe: Controls) -> Simulator:
    """A simulator for controls near `base`. A trial that fails has values that are not finite.

    `probe` is a typical trial. It chooses the scheme, since a base at rest hides any stiffness.
    """
    if trace.delays or trace.derivative:
        return _WithMemory(trace.problem, base)
    return _Ordinary(trace, base, probe)


class _Ordinary:
    """One step from each row of the controls to the next."""

    def __init__(self, trace: Trace, base: Controls, probe: Controls) -> None:
        self.trace = trace
        self.system_until = cache(partial(_system_until, trace))
        self.sampled = _shares(base["t"])
        implicit = self._simulate(probe, RADAU).objective
        explicit = self._simulate(probe, RK4).objective
        self.scheme = RK4 if abs(explicit - implicit) <= _RK4_ERROR * abs(implicit) else RADAU

    def __call__(self, controls: Controls) -> Trial:
        return self._simulate(controls, self.scheme)

    def _simulate(self, controls: Controls, scheme: Scheme) -> Trial:
        t = controls["t"]
        system = self.system_until(float(t[-1]))
        s = np.union1d(system.form.scaled(t), system.breakpoints)
        s = system.timeline.admissible(s[np.diff(s, prepend=-1.0) > _SAME_STEP])
        times = system.time(s, np.zeros(system.m))
        u = np.zeros((len(s), system.m))
        for j, (name, control) in enumerate(self.trace.controls.items()):
            u[:, j] = np.interp(times, t, controls[name]) if name in controls else control.off
        pairs = ends(u)
        maps = system.timeline.is_map(s)
        pairs[maps, 1] = pairs[maps, 0]
        steps = pairs[:, 0], pairs[:, 1], s[:-1], np.diff(s)
        x, costs = chain(scheme.step(system), system.x0, *steps, system.p, results=2)
        (path,) = system.evaluate(system.path, x, u, off_the_jumps(s))
        for row, j in system.peaks:
            u[:, j] = path[:, row].max()
        payoff, terminal = system.at_end(x[-1], u[-1])
        sampled = np.empty((len(self.sampled), len(self.trace.path)))
        for k, constraint in enumerate(self.trace.path):
            excess = path[:, system.path_names.index(constraint.name)]
            sampled[:, k] = np.interp(self.sampled, _shares(times), excess)
        declared = [system.end_names.index(c.name) for c in self.trace.terminal]
        return Trial(float(costs.sum() + payoff), sampled, terminal[declared])


def _system_until(trace: Trace, horizon: float) -> System:
    return System(changed(trace.problem, horizon=horizon), free=tuple(trace.controls))


def _shares(times: Array) -> Array:
    return (times - times[0]) / (times[-1] - times[0])


class _WithMemory:
    """Collocation on the mesh that the base needs, with Newton's method started at its states."""

    def __init__(self, problem: Problem, base: Controls) -> None:
        self.system = MemorySystem(problem, given=True)
        self.base = simulated_with_memory(self.system, Given(problem, base, "profile")).coarse

    def __call__(self, controls: Controls) -> Trial:
        system, equations = self.system, self.base.equations
        schedule = schedule_of(system, Given(system.problem, controls, "profile"), system.off)
        found = forward(equations, schedule, near=self.base)
        outputs = found.outputs
        return Trial(found.objective, outputs[equations.path], outputs[equations.terminal])
