"""Convex problems composed of features at random, for tests of relations between their optima.

The dynamics and jumps are affine, and the costs and constraints convex, so every local optimum is
global. Leaving every control off meets every constraint, so each problem has one.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import occontrol as oc

HORIZON = 4
GROUPS = ("a", "b", "c")
# By group: the initial state, its rate of decay, and the level that the cost draws it to.
INITIAL = pd.Series({"a": 0.2, "b": 0.5, "c": 0.0})
DECAY = pd.Series({"a": 0.3, "b": 0.6, "c": 0.1})
GOAL = pd.Series({"a": 2.0, "b": 1.0, "c": 1.5})
# What moves into each row's group from each column's.
MIXING = pd.DataFrame([[0, 0.1, 0], [0.05, 0, 0], [0.1, 0.2, 0]], index=GROUPS, columns=GROUPS)
LOOSE = 50.0  # far beyond any state, control, total or rate that an optimum has


@dataclass(frozen=True)
class Limits:
    """The options of one control, in the first units."""

    upper: float = 1.0
    hold: float | None = None
    rate: float | None = None
    during: tuple[float, float] | None = None


@dataclass(frozen=True)
class Units:
    """What one of each of the first units is called in these, and the first time."""

    state: float = 1.0
    control: float = 1.0
    cost: float = 1.0
    time: float = 1.0
    start: float = 0.0


@dataclass(frozen=True)
class Recipe:
    """A problem in x, which has groups, the control u for each group, and one more control z."""

    discrete: bool = False
    groups: tuple[str, ...] = ("a",)
    u: Limits = Limits()
    z: Limits = Limits()
    supply: str = "constant"  # how the supply, which scales the limits on controls, varies
    event: tuple[float, ...] = ()  # the times at which x is halved
    dose: bool = False  # whether an impulse control adds to x then
    free: frozenset[str] = frozenset()
    peak: str | None = None  # whose highest value is a cost
    limits: tuple[tuple[str, float], ...] = ()  # each constraint, with its level
    idle_event: float | None = None
    maximize: bool = False
    units: Units = Units()


# The level at which each constraint usually binds.
PATH_LEVELS = {"shared": 0.6, "state": 0.7, "mixed": 1.2, "bound": 0.8}
TERMINAL_LEVELS = {"budget": 1.0, "final": 0.6, "waypoint": 0.6, "highest": 0.7}
LEVELS = PATH_LEVELS | TERMINAL_LEVELS


def build(recipe: Recipe) -> oc.Problem:
    """The problem of a recipe. Its methods convert to the first units, and back."""
    units, limits, groups = recipe.units, dict(recipe.limits), list(recipe.groups)
    sign = -1 if recipe.maximize else 1

    def clock(times):
        return units.start + units.time * np.asarray(times, dtype=float)

    def control(options, **more):
        return oc.Control(
            0,
            options.upper * units.control,
            hold=options.hold and options.hold * units.time,
            rate=options.rate and options.rate * units.control / units.time,
            during=options.during and tuple(clock(options.during)),
            **more,
        )

    def variables(v):
        return v.x / units.state, v.u / units.control, v.z / units.control

    def supply(v):
        if recipe.supply == "event":
            return 0.5 + 0.5 * v.pulse
        if recipe.supply == "where":
            return np.where(v.t < clock(2), 1.5, 0.5)
        return 1.0 if recipe.supply == "constant" else v.data

    def change(v):
        x, u, z = variables(v)
        inflow = v.inflow / units.state if "parameter" in recipe.free else 0
        return units.state * (supply(v) * u + 0.5 * z + inflow + v.mixing @ x - v.decay * x)

    def running_cost(self, v):
        x, u, z = variables(v)
        return sign * units.cost / units.time * (np.sum((x - v.goal) ** 2 + u**2) + 2 * z**2)

    def terminal_cost(self, v):
        x, u, _ = variables(v)
        cost = -0.5 * np.sum(x)
        if recipe.dose:
            cost += oc.at("pulse", (v.dose / units.control) ** 2)
        if "parameter" in recipe.free:
            cost += 20 * (v.inflow / units.state) ** 2
        if "initial" in recipe.free:
            cost += 20 * np.sum(oc.initial(x) ** 2)
        if recipe.peak:
            curves = {"x": np.sum(x), "-x": -3 - np.sum(x), "u": np.sum(u), "-u": -3 - np.sum(u)}
            cost += oc.peak(curves[recipe.peak])
        return sign * units.cost * cost

    def path_constraints(self, v):
        x, u, z = variables(v)
        sides = {
            "shared": ((u + z) * units.control, supply(v) * units.control),
            "state": (v.x, units.state),
            "mixed": (x + u, 1),
        }
        return {
            name: left <= limits[name] * unit
            for name, (left, unit) in sides.items()
            if name in limits
        }

    def terminal_constraints(self, v):
        sides = {
            "budget": lambda: (oc.integral(np.sum(v.u) + v.z), units.control * units.time),
            "final": lambda: (v.x, units.state),
            "waypoint": lambda: (oc.at(float(clock(2)), v.x), units.state),
            "highest": lambda: (oc.peak(v.x), units.state),
        }
        found = {name: side() for name, side in sides.items() if name in limits}
        return {name: left <= limits[name] * unit for name, (left, unit) in found.items()}

    def jumps(self, v):
        dose = v.dose / units.control * units.state if recipe.dose else 0
        return {"pulse": {"x": v.x / 2 + dose}}

    # The tables keep their own order, whatever that of the groups.
    chosen = sorted(groups)
    members = {
        "start_time": units.start,
        "horizon": float(clock(HORIZON)),
        "maximize": recipe.maximize,
        "x": oc.State(
            oc.Free(0, 0.5 * units.state)
            if "initial" in recipe.free
            else INITIAL[chosen] * units.state,
            upper=limits["bound"] * units.state if "bound" in limits else None,
            groups=groups,
        ),
        "u": control(recipe.u, groups=groups),
        "z": control(recipe.z),
        "decay": oc.Parameter(DECAY[chosen], groups=groups),
        "goal": oc.Parameter(GOAL[chosen], groups=groups),
        "mixing": oc.Parameter(MIXING.loc[chosen, chosen], groups=(groups, groups)),
        "running_cost": running_cost,
        "terminal_cost": terminal_cost,
        "path_constraints": path_constraints,
        "terminal_constraints": terminal_constraints,
    }
    if recipe.discrete:
        members["next_state"] = lambda self, v: {"x": v.x + change(v)}
    else:
        members["dynamics"] = lambda self, v: {"x": change(v) / units.time}
    if recipe.supply in ("step", "linear"):
        values = [0.4, 1.5, 0.6, 1.0]
        members["data"] = oc.Input(clock([0, 1, 3, 4]), values, interpolation=recipe.supply)
    if recipe.idle_event is not None:
        members["nothing"] = oc.Event(float(clock(recipe.idle_event)))
    if recipe.event:
        members |= {"pulse": oc.Event(clock(recipe.event)), "jumps": jumps}
    if recipe.dose:
        members["dose"] = oc.Control(0, units.control, at="pulse")
    if "parameter" in recipe.free:
        members["inflow"] = oc.Parameter(oc.Free(0, units.state))
    return type("Composed", (oc.Problem,), members)()


def optimum(recipe: Recipe, method: str) -> float:
    """The least cost in the first units, which a simulation of the solution must confirm."""
    problem = build(recipe)
    solution = oc.solve(problem, method)
    simulated = oc.simulate(problem, solution).objective
    assert abs(simulated - solution.objective) <= 1e-4 * solution.objective_scale
    return (-1 if recipe.maximize else 1) * solution.objective / recipe.units.cost


def _perhaps(*values):
    return st.none() | st.sampled_from(values)


@st.composite
def _limits(draw, discrete):
    hold = draw(_perhaps(1, 2) if discrete else _perhaps(0.5, 1, 2))
    rate = draw(_perhaps(0.1, 0.5))
    # The three together are refused.
    during = None if hold and rate else draw(_perhaps((1, 3), (0, 2), (2, 4), (1, 9)))
    return Limits(hold=hold, rate=rate, during=during)


@st.composite
def recipes(draw):
    discrete = draw(st.booleans())
    event = () if discrete else draw(st.sampled_from([(), (1,), (2,), (0, 3), (1.5, 4)]))
    supplies = ["constant", "step", "linear", "where", *(["event"] if event else [])]
    names = draw(st.lists(st.sampled_from(list(LEVELS)), unique=True, max_size=3))
    return Recipe(
        discrete=discrete,
        groups=GROUPS[: draw(st.integers(1, 3))],
        u=draw(_limits(discrete)),
        z=draw(_limits(discrete)),
        supply=draw(st.sampled_from(supplies)),
        event=event,
        dose=bool(event) and draw(st.booleans()),
        free=draw(st.frozensets(st.sampled_from(["parameter", "initial"]))),
        peak=draw(_perhaps("x", "-x", "u", "-u")),
        limits=tuple((name, LEVELS[name]) for name in names),
        maximize=draw(st.booleans()),
    )


def with_idle_limits(recipe: Recipe) -> list[Recipe]:
    """The recipe with each further limit, or event, that cannot change its optimum."""
    unused = [name for name in LEVELS if name not in dict(recipe.limits)]
    found = [replace(recipe, limits=(*recipe.limits, (name, LOOSE))) for name in unused]
    if not recipe.discrete:
        found += [replace(recipe, idle_event=time) for time in (0, 1, 2, HORIZON)]
    idle = {}
    for name in ("u", "z"):
        own = getattr(recipe, name)
        # A control that is not held may jump, which no rate limit allows.
        stepwise = recipe.discrete or own.hold
        if stepwise and not own.rate and not (own.hold and own.during):
            idle[name] = replace(own, rate=LOOSE)
        elif not own.during and not (own.hold and own.rate):
            idle[name] = replace(own, during=(0, HORIZON))
    found += [replace(recipe, **{name: limits}) for name, limits in idle.items()]
    return [replace(recipe, **idle), *found] if idle else found


def with_tighter_limits(recipe: Recipe) -> list[Recipe]:
    """The recipe with each change that leaves it fewer controls to choose from."""
    found = []
    for name in ("u", "z"):
        own = getattr(recipe, name)
        tighter = [replace(own, upper=0.3)]
        if not (own.hold and own.during):
            tighter.append(replace(own, rate=own.rate / 2 if own.rate else 0.2))
        if not own.rate:  # a longer period would allow a larger step
            tighter.append(replace(own, hold=2 * own.hold if own.hold else 1))
        if not (own.rate or own.during):
            tighter.append(replace(own, during=(1, 3)))
        found += [replace(recipe, **{name: limits}) for limits in tighter]
    for name, level in LEVELS.items():
        limits = dict(recipe.limits)
        limits[name] = 0.9 * level if name in limits else level
        found.append(replace(recipe, limits=tuple(limits.items())))
    return found


@st.composite
def restated(draw, recipe):
    """The same problem in other units, and with its groups in another order."""
    scales = st.sampled_from([1e-4, 1.0, 1e6])
    time = 1.0 if recipe.discrete else draw(st.sampled_from([0.1, 1.0, 365.0]))
    start = draw(st.sampled_from([0.0, -3.0, 2020.0]))
    units = Units(draw(scales), draw(scales), draw(scales), time, start)
    return replace(recipe, units=units, groups=tuple(draw(st.permutations(recipe.groups))))
