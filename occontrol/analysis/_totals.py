"""What a policy adds up to over the horizon: burden, cases and the cost of intervening.

Each is given as a rate. A term of it with an impulse control counts once at each of its times.
"""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._doubling import integrate_resolved
from occontrol.discretisation._given import Given
from occontrol.discretisation._simulate import Simulated, simulate, simulated, with_nothing_free
from occontrol.optimality._hamiltonian import jacobian_of
from occontrol.problem._errors import ModelError, SolveError
from occontrol.problem._problem import Problem, optional
from occontrol.problem._solution import Solution
from occontrol.problem._variables import Functional, Variables, at, integral
from occontrol.tracing._system import System
from occontrol.tracing._table import ends, off_the_jumps
from occontrol.tracing._trace import Asked, Constraint, Trace

from ._baseline import column, symbols_in
from ._sampled import integrated, sampled

# Rates by the name of their total, as expressions in the symbols of a trace.
Rates = Callable[[Trace], dict[str, Any]]
Policy = Solution | Mapping[str, Any]

_QUICK_RTOL = 1e-8


def declared_rates(trace: Trace) -> dict[str, Any]:
    """Those of burden, cases and cost that the problem defines."""
    rates = {}
    if optional(trace.problem, "burden") is not None:
        rates["burden"] = trace.scalar("burden")
    if optional(trace.problem, "new_infections") is not None:
        rates["cases"] = sum(trace.by_state("new_infections").values(), ca.SX(0))
    if optional(trace.problem, "intervention_cost") is not None:
        rates["cost"] = trace.scalar("intervention_cost")
    return rates


def cases_note(trace: Trace) -> list[str]:
    """A warning if "cases" adds up several kinds of infection, which may be of several species."""
    names = list(trace.by_state("new_infections"))
    listed = " + ".join(names if len(names) <= 6 else [*names[:3], "...", names[-1]])
    note = f"Cases are the new infections in {listed}, with any vectors or animals among them."
    return [note] * (len(names) > 1)


def impulses_in(trace: Trace, expression: Any) -> list[str]:
    used = symbols_in(expression)
    return [name for name, control in trace.controls.items() if control.at and name in used]


def unpaid_impulses(trace: Trace) -> list[str]:
    """A sentence if the objective pays for an impulse control that `intervention_cost` lacks."""
    if optional(trace.problem, "intervention_cost") is None:
        return []
    felt = symbols_in(trace.terminal_cost)
    paid = column(a.expression for a in trace.asked(Functional.AT) if a.symbol.name() in felt)
    counted = impulses_in(trace, trace.scalar("intervention_cost"))
    return [
        f"The cost leaves out the impulse control {name}, which terminal_cost pays for. Add its "
        "term to intervention_cost, where it counts once at each time of its event."
        for name in impulses_in(trace, paid)
        if name not in counted
    ]


def totals_along(trace: Trace, rates: Rates, solution: Solution) -> dict[str, float]:
    """The total of each rate along an optimal solution."""
    named = rates(trace)
    if impulses_in(trace, column(named.values())):
        return play(trace.problem, solution, rates).totals
    found = integrated(trace, column(named.values()), solution)
    return dict(zip(named, found.tolist(), strict=True))


class Worst(NamedTuple):
    """A constraint at its worst. Its size is what it moves by if each variable moves by its own."""

    excess: float  # its left side less its right
    at: float
    size: float
    equality: bool

    @property
    def miss(self) -> float:
        return abs(self.excess) if self.equality else self.excess


class Played(NamedTuple):
    """A given policy's simulation, its totals, and by how much it misses each constraint."""

    solution: Solution
    totals: dict[str, float]
    violations: dict[str, float]  # 0 for a constraint that holds
    worst: dict[str, Worst]

    def priced(self, trace: Trace, multipliers: Mapping[str, float]) -> float:
        """The objective, with the terminal constraints at these multipliers."""
        priced = sum(multipliers.get(c.name, 0) * self.worst[c.name].excess for c in trace.terminal)
        return self.solution.objective + (-priced if self.solution.maximize else priced)


def play(problem: Problem, policy: Policy, rates: Rates, slack: float = 1e-4) -> Played:
    """Simulate a policy as `simulate` takes it. A Solution brings its free values with it.

    A constraint holds if it is missed by no more than `slack` of its size.
    """
    given = Given(problem, policy, "policy")
    problem = with_nothing_free(problem, policy if isinstance(policy, Solution) else None, given)
    trace = Trace(problem, memory=True)
    named = rates(trace)
    if trace.delays or trace.derivative:
        solution = simulate(problem, policy)
        totals = integrated(trace, column(named.values()), solution).tolist()
        worst = dict(_worst_along(trace, solution))
    else:
        system, shares = _with_totals(trace, named)
        run = _quickly(system, given) or simulated(system, given)
        solution, hidden = run.solution(system), run.x[-1, len(trace.states) :]
        final = {s.symbol.name(): x for s, x in zip(system.form.hidden, hidden, strict=True)}
        parts = [final[asked.symbol.name()] for asked in system.trace.functionals[: len(shares)]]
        totals = np.bincount(shares, parts, len(named)).tolist() if named else []
        worst = dict(_worst_in(system, run))
    if not np.isfinite([solution.objective, *(w.excess for w in worst.values())]).all():
        raise SolveError("Under this policy the objective or a constraint is not finite.")
    violations = {name: w.miss if w.miss > slack * w.size else 0.0 for name, w in worst.items()}
    return Played(solution, dict(zip(named, totals, strict=True)), violations, worst)


def _with_totals(trace: Trace, rates: Mapping[str, Any]) -> tuple[System, list[int]]:
    """A system whose first functionals make up the totals, with the total that each adds to."""
    problem = trace.problem
    parts = [(k, *part) for k, rate in enumerate(rates.values()) for part in by_event(trace, rate)]
    own = optional(problem, "terminal_cost")

    def terminal_cost(v: Variables) -> Any:
        theirs = column(v[name] for name in trace.symbols)
        for _, event, part in parts:
            value = ca.substitute(part, trace.vector(trace.symbols), theirs)
            integral(value) if event is None else at(event, value)
        return 0 if own is None else own(v)

    variant = copy(problem)
    vars(variant).update(terminal_cost=terminal_cost)
    return System(variant, free=tuple(trace.controls)), [k for k, *_ in parts]


def by_event(trace: Trace, rate: Any) -> Iterator[tuple[str | None, Any]]:
    """The rate with the impulses off, then what each event's impulses add to it."""

    def with_off(names: list[str]) -> Any:
        offs = column(ca.SX(trace.controls[name].off) for name in names)
        return ca.substitute(rate, trace.vector(names), offs)

    impulses = impulses_in(trace, rate)
    yield None, with_off(impulses)
    for event in dict.fromkeys(trace.controls[name].at for name in impulses):
        own = [name for name in impulses if trace.controls[name].at == event]
        others = [name for name in trace.controls if name not in own]
        if mixed := symbols_in(ca.jacobian(rate, trace.vector(own))) & set(others):
            raise ModelError(
                f"A term of the burden or the cost has both {min(mixed)} and the impulse control "
                f"{own[0]}, which never act together. Write a term for each."
            )
        yield event, with_off(others) - with_off(list(trace.controls))


def _quickly(system: System, given: Given) -> Simulated | None:
    """Fixed steps between the given times, where those are enough: a study runs many cases."""
    knots = given.knots(system.t0, system.span)
    # Long fixed steps could pass over a brief dose.
    if knots is None or system.rewritten or system.varies_in_time:
        return None
    s = np.unique(np.clip(np.concatenate([knots, system.breakpoints, [0, 1]]), 0, 1))
    s = s[np.diff(s, prepend=-1.0) > 1e-13]
    laws = [given.law(n, c.off, system.t0, system.span) for n, c in system.trace.controls.items()]
    u = np.column_stack([np.empty((len(s), 0)), *(law(s) for law in laws)])
    if (found := integrate_resolved(system, s, ends(u), _QUICK_RTOL)) is None:
        return None
    x, cost = found
    return Simulated(s, x, u, float(system.sign * (cost[-1] + system.at_end(x[-1], u[-1])[0])))


def _worst(c: Constraint, t: Array, excess: Array, size: float) -> tuple[str, Worst]:
    """`excess` is given at the last of the times `t`."""
    row = np.argmax(np.abs(excess) if c.equality else excess) - len(excess)
    return c.name, Worst(float(excess[row]), float(t[row]), size, c.equality)


def _worst_in(system: System, run: Simulated) -> Iterator[tuple[str, Worst]]:
    s, x, u, _ = run
    g = system.path_excess(x, u, off_the_jumps(s))
    along = np.abs(jacobian_of(system, "path", x, u, s)).mean(axis=0)
    reach = np.vstack([along, np.abs(jacobian_of(system, "end", x[-1], u[-1], 1.0)[1:])])
    sizes = np.nan_to_num(reach, posinf=0) @ np.abs(np.hstack([x, u])).max(axis=0)
    curves = [*g.T, *system.at_end(x[-1], u[-1])[1][:, None]]
    stated = {c.name for c in (*system.trace.path, *system.trace.terminal)}
    rows = (*system.form.path, *system.form.terminal)
    for row, excess, size in zip(rows, curves, sizes.tolist(), strict=True):
        if row.name in stated:
            yield _worst(row, system.time(s, u), excess, size)


def _worst_along(trace: Trace, solution: Solution) -> Iterator[tuple[str, Worst]]:
    """The same from a solution's curves, for equations with memory."""
    symbols = column(asked.symbol for asked in trace.functionals)
    values = ca.SX(ca.DM([_value_of(trace, asked, solution) for asked in trace.functionals]))
    variables = ca.vertcat(trace.x, trace.u, column(delay.symbol for delay in trace.delays))
    sizes = np.abs(sampled(trace, variables, solution)).max(axis=0)
    moves = ca.vertcat(ca.SX(ca.DM(sizes)), ca.fabs(values))
    for constraints, rows in ((trace.path, slice(None)), (trace.terminal, [-1])):
        for c in constraints:
            size = ca.dot(ca.fabs(ca.gradient(c.excess, ca.vertcat(variables, symbols))), moves)
            both = ca.substitute(ca.vertcat(c.excess, size), symbols, values)
            excess, reach = sampled(trace, both, solution)[rows].T
            yield _worst(c, solution.t, excess, float(np.nan_to_num(reach, posinf=0).mean()))


def _value_of(trace: Trace, asked: Asked, solution: Solution) -> float:
    if asked.kind is Functional.INTEGRAL:
        return float(integrated(trace, asked.expression, solution)[0])
    if asked.kind is Functional.PEAK:
        return float(sampled(trace, asked.expression, solution).max())
    time = solution.t[0] if asked.when is None else asked.when
    return float(sampled(trace, asked.expression, solution, np.array([time]))[0, 0])
