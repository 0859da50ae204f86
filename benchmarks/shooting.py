"""The best optimum of a small problem by brute force, with none of occontrol's solvers.

It takes one phase of ordinary equations with bounded scalar controls and no constraints. Controls
are piecewise constant, RK4 gives the objective, and L-BFGS-B descends from many pulses. The best
result is solved again on two finer grids and extrapolated, since its error is of second order.
"""

from collections.abc import Callable
from itertools import product
from types import SimpleNamespace

import casadi as ca
import numpy as np
from scipy.optimize import minimize

import occontrol as oc

INTERVALS = 200
STEPS_PER_INTERVAL = 2
HEIGHTS = (0.03, 0.1, 0.25, 0.5, 1.0)  # shares of each control's range
LENGTHS = (0.02, 0.06, 0.15, 0.4, 1.0)  # shares of the horizon
FIRST_STEP = 0.02  # a longer first step of L-BFGS-B would often leave the start's basin
DISTINCT = 3e-3  # the relative difference between the objectives of two optima

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def members(problem: oc.Problem, kind: type) -> dict:
    return {name: item for name, item in vars(type(problem)).items() if isinstance(item, kind)}


def discretise(problem: oc.Problem, intervals: int) -> Objective:
    """Return the minimised objective and its gradient, in shares of each control's range."""
    states = members(problem, oc.State)
    controls = members(problem, oc.Control)
    x = ca.SX.sym("x", len(states) + 1)  # the last entry is the cost so far
    share = ca.SX.sym("share", len(controls))
    t = ca.SX.sym("t")
    values = {name: x[k] for k, name in enumerate(states)}
    for k, (name, control) in enumerate(controls.items()):
        values[name] = control.lower + share[k] * (control.upper - control.lower)
    v = SimpleNamespace(t=t, **values)
    rates = problem.dynamics(v)
    cost = problem.running_cost(v) * (-1 if problem.maximize else 1)
    f = ca.Function("f", [x, share, t], [ca.vertcat(*(rates[name] for name in states), cost)])

    h = problem.horizon / intervals / STEPS_PER_INTERVAL
    reached = x
    for step in range(STEPS_PER_INTERVAL):
        now = t + step * h
        k1 = f(reached, share, now)
        k2 = f(reached + h / 2 * k1, share, now + h / 2)
        k3 = f(reached + h / 2 * k2, share, now + h / 2)
        k4 = f(reached + h * k3, share, now + h)
        reached = reached + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    advance = ca.Function("advance", [x, share, t], [reached]).fold(intervals)

    shares = ca.SX.sym("shares", len(controls), intervals)
    first = [state.initial for state in states.values()] + [0]
    times = np.linspace(0, problem.horizon, intervals + 1)[None, :-1]
    total = advance(first, shares, times)[-1]
    both = ca.Function("both", [ca.vec(shares)], [total, ca.gradient(total, ca.vec(shares))])

    def evaluate(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(flat)
        return float(value), gradient.full().ravel()

    return evaluate


def descend(objective: Objective, start: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
    """Return the local minimum below `start`, (intervals, controls), and its control."""
    scale = abs(objective(start.ravel())[0]) or 1.0
    unit = FIRST_STEP * np.sqrt(len(start))

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(unit * z)
        return value / scale, gradient * unit / scale

    options = {"maxiter": steps, "ftol": 1e-10, "gtol": 1e-9}
    bounds = [(0, 1 / unit)] * start.size
    found = minimize(scaled, start.ravel() / unit, jac=True, bounds=bounds, options=options)
    return found.fun * scale, unit * found.x.reshape(start.shape)


def find_optima(problem: oc.Problem) -> list[float]:
    """Return the distinct local optima, with the best first. Only that one is extrapolated."""
    width = len(members(problem, oc.Control))
    objective = discretise(problem, INTERVALS)
    middles = (np.arange(INTERVALS) + 0.5) / INTERVALS
    pulses = [height * (middles < length) for height, length in product(HEIGHTS, LENGTHS)]
    starts = [np.tile(pulse[:, None], width) for pulse in [0 * middles, *pulses]]
    found = sorted((descend(objective, start, 80) for start in starts), key=lambda one: one[0])

    control = found[0][1]
    refined = []
    for factor in (2, 4):
        finer = discretise(problem, factor * INTERVALS)
        value, control = descend(finer, np.repeat(control, 2, axis=0), 500)
        refined.append(value)
    optima = [refined[1] + (refined[1] - refined[0]) / 3]
    previous = found[0][0]
    for value, _ in found:
        if value - previous > DISTINCT * abs(value):
            optima.append(value)
        previous = value
    return [-value if problem.maximize else value for value in optima]
