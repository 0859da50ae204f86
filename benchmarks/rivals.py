"""The other solvers. Each takes a formulation and one setting, and does its untimed groundwork.

It returns the work to time: a function that builds and solves, raises unless the solver reports
success, and returns a function that reads the control off. The reading is not timed either.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from formulation import Formulation, Reading, as_python, spectral_readings, steps

Read = Callable[[], list[Reading]]
Work = Callable[[], Read]


class NotApplicable(Exception):
    """The method cannot state this problem."""


def opti(p: Formulation, intervals: int, flip: bool = False) -> Work:
    """RK4 multiple shooting as in CasADi's examples, with the step mapped over the grid."""

    def work() -> Read:
        x, u, t, h = ca.SX.sym("x", p.n), ca.SX.sym("u", p.m), ca.SX.sym("t"), ca.SX.sym("h")
        rate, slope, cost = 0, 0, 0
        for ahead, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            stage = x + ahead * h * rate, u, t + ahead * h
            rate = p.dynamics(*stage)
            slope, cost = slope + weight * rate, cost + weight * p.cost(*stage)
        step = ca.Function("step", [x, u, t, h], [x + h * slope / 6, h * cost / 6])

        nlp, s = ca.Opti(), np.linspace(0, 1, intervals + 1)
        X, U, end = nlp.variable(p.n, intervals + 1), nlp.variable(p.m, intervals), ca.MX(p.end)
        if p.free:
            end = nlp.variable()
            nlp.subject_to(nlp.bounded(p.earliest, end, p.latest))
            nlp.set_initial(end, p.end)
        times = p.t0 + (end - p.t0) * ca.DM(s).T
        reached, costs = step.map(intervals)(X[:, :-1], U, times[:-1], (end - p.t0) / intervals)
        nlp.minimize(ca.sum2(costs) + p.payoff(X[:, -1], end))
        for relation in (
            X[:, 0] == p.x0,
            X[:, 1:] == reached,
            *p.bound_relations(X[:, 1:], U),
            *p.path_relations(X, ca.horzcat(U, U[:, -1]), times),
            *p.final_relations(X[:, -1]),
            *p.terminal_relations(X[:, -1], end),
        ):
            nlp.subject_to(relation)
        nlp.set_initial(X, p.x_guess(s))
        nlp.set_initial(U, np.tile(p.u_guess[:, None], intervals))
        detect = p.options["detect_simple_bounds"] != flip
        nlp.solver("ipopt", {**p.options, "detect_simple_bounds": detect})
        found = nlp.solve()
        return lambda: _staircase(found.value(times), np.reshape(found.value(U), (p.m, -1)).T)

    return work


def _staircase(edges: Any, u: np.ndarray) -> list[Reading]:
    """The steps as solved, and the line through their middles, as people plot them."""
    edges = np.ravel(edges)
    middles = np.concatenate([edges[:1], (edges[:-1] + edges[1:]) / 2, edges[-1:]])
    return [steps(edges, u), (middles, np.vstack([u[0], u, u[-1]]))]


def numpy_sweep(p: Formulation, delta: float, count: int = 1000) -> Work:
    """The sweep of Lenhart and Workman (2007), with their stopping test at `delta`.

    The adjoint equations and the control law are derived beforehand, as they would be on paper.
    """
    bounded = np.isfinite([p.x_lower, p.x_upper, p.final]).any()
    if p.free or p.path_equal or p.terminal_equal or bounded:
        raise NotApplicable("constraints or a free horizon")
    x, u, t = p.dynamics.sx_in()
    y = ca.SX.sym("y", p.n)
    hamiltonian = p.cost(x, u, t) + ca.dot(y, p.dynamics(x, u, t))
    slope = ca.gradient(hamiltonian, u)
    bend = ca.densify(ca.diag(ca.jacobian(slope, u)))
    if any(bend[j].is_zero() or ca.depends_on(bend[j], u[j]) for j in range(p.m)):
        raise NotApplicable("the Hamiltonian is not quadratic in each control")

    def written(inputs: list[Any], output: Any) -> Any:
        return as_python(ca.Function("f", [*inputs, t], [ca.densify(ca.cse(output))]))

    f, adjoint = as_python(p.dynamics), written([x, u, y], -ca.gradient(hamiltonian, x))
    law, final = written([x, u, y], u - slope / bend), written([x], ca.gradient(p.payoff(x, t), x))

    def work() -> Read:
        t, h = np.linspace(p.t0, p.end, count + 1, retstep=True)
        x, y = np.zeros((2, count + 1, p.n))
        u = np.zeros((count + 1, p.m)).clip(p.u_lower, p.u_upper)
        x[0], changes = p.x0, []
        while True:
            old, u_half = np.hstack([x, y, u]), (u[:-1] + u[1:]) / 2
            for i in range(count):
                k1 = np.array(f(x[i], u[i], t[i]))
                k2 = np.array(f(x[i] + h / 2 * k1, u_half[i], t[i] + h / 2))
                k3 = np.array(f(x[i] + h / 2 * k2, u_half[i], t[i] + h / 2))
                k4 = np.array(f(x[i] + h * k3, u[i + 1], t[i + 1]))
                x[i + 1] = x[i] + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            y[-1], x_half = final(x[-1], t[-1]), (x[:-1] + x[1:]) / 2
            for i in range(count, 0, -1):
                k1 = np.array(adjoint(x[i], u[i], y[i], t[i]))
                k2 = np.array(
                    adjoint(x_half[i - 1], u_half[i - 1], y[i] - h / 2 * k1, t[i] - h / 2)
                )
                k3 = np.array(
                    adjoint(x_half[i - 1], u_half[i - 1], y[i] - h / 2 * k2, t[i] - h / 2)
                )
                k4 = np.array(adjoint(x[i - 1], u[i - 1], y[i] - h * k3, t[i - 1]))
                y[i - 1] = y[i] - h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            wanted = np.column_stack(np.broadcast_arrays(*law(x.T, u.T, y.T, t), t)[:-1])
            u = (u + wanted.clip(p.u_lower, p.u_upper)) / 2
            new = np.hstack([x, y, u])
            if not np.isfinite(new).all():
                raise RuntimeError("the sweep diverged")
            # The floor lets a control that halves its way to zero count as settled.
            changes.append((np.abs(new - old).sum(0) / np.abs(new).sum(0).clip(1e-3)).max())
            if changes[-1] <= delta:
                break
            if len(changes) > 50 and min(changes[-40:]) > 0.99 * min(changes[:-40]):
                raise RuntimeError("no progress in 40 iterations")
        return lambda: [(t, u)]

    return work


def yapss(p: Formulation, segments: int, points: str = "lgl") -> Work:
    """Its defaults: Lobatto points, ten a segment, and exact second derivatives.

    It has no mesh refinement. Scales go through its own `scale` settings, as in its examples.
    """
    import yapss
    import yapss.math

    dynamics, cost, path, payoff, terminal = (
        as_python(f, yapss.math) for f in (p.dynamics, p.cost, p.path, p.payoff, p.terminal)
    )

    def continuous(arg: Any) -> None:
        phase = arg.phase[0]
        point = phase.state, phase.control, phase.time
        for target, function in ((phase.dynamics, dynamics), (phase.path, path)):
            for i, value in enumerate(function(*point)):
                target[i] = value
        if p.has_cost:
            phase.integrand[0] = cost(*point)[0]

    def objective(arg: Any) -> None:
        phase = arg.phase[0]
        arg.objective = payoff(phase.final_state, phase.final_time)[0] + sum(phase.integral)

    def discrete(arg: Any) -> None:
        arg.discrete[:] = terminal(arg.phase[0].final_state, arg.phase[0].final_time)

    def work() -> Read:
        sizes = {"nq": [int(p.has_cost)], "nh": [len(p.path_equal)], "nd": len(p.terminal_equal)}
        ocp = yapss.Problem(name="benchmark", nx=[p.n], nu=[p.m], **sizes)
        ocp.functions.continuous, ocp.functions.objective = continuous, objective
        if p.terminal_equal:
            ocp.functions.discrete = discrete
        bounds, fixed = ocp.bounds.phase[0], np.isfinite(p.final)
        for bound, lower, upper in (
            (bounds.initial_time, p.t0, p.t0),
            (bounds.final_time, float(p.earliest), float(p.latest)),
            (bounds.initial_state, p.x0, p.x0),
            (bounds.state, p.x_lower, p.x_upper),
            (bounds.final_state, *(np.where(fixed, p.final, b) for b in (p.x_lower, p.x_upper))),
            (bounds.control, p.u_lower, p.u_upper),
            (bounds.path, np.where(p.path_equal, 0, -np.inf), np.zeros(sizes["nh"])),
            (ocp.bounds.discrete, np.where(p.terminal_equal, 0, -np.inf), np.zeros(sizes["nd"])),
        ):
            bound.lower, bound.upper = lower, upper
        guess = ocp.guess.phase[0]
        guess.time, guess.state = (p.t0, p.end), p.x_guess([0, 1])
        guess.control = np.tile(p.u_guess[:, None], 2)
        if p.hints:
            scale = ocp.scale.phase[0]
            scale.state = scale.dynamics = p.hints.states
            scale.control, scale.time = p.hints.controls, float(p.end - p.t0)
            scale.integral = [p.hints.objective] * p.has_cost
            ocp.scale.objective = p.hints.objective
        ocp.mesh.phase[0].collocation_points = (10,) * segments
        ocp.mesh.phase[0].fraction = (1 / segments,) * segments
        ocp.spectral_method, ocp.ipopt_options.print_level = points, 0
        found = ocp.solve()
        if found.nlp_info.ipopt_status not in (0, 1):
            raise RuntimeError(found.nlp_info.ipopt_status_message)
        phase = found.phase[0]
        edges = np.linspace(p.t0, phase.final_time, segments + 1)
        return lambda: spectral_readings(edges, phase.time_c, phase.control.T, closed=True)

    return work


def rockit(p: Formulation, intervals: int) -> Work:
    """Multiple shooting with RK4 and `expand`, as in its examples. It has no mesh refinement.

    Its `set_initial` visits every node for every variable, at a cost that grows with the square
    of the grid. The guess goes in one call to the `Opti` object beneath it instead.
    """
    import rockit

    class Shooting(rockit.MultipleShooting):
        def set_initial(self, *arguments: Any) -> None:
            """rockit itself calls this, for the guess of a free horizon."""

    def work() -> Read:
        ocp = rockit.Ocp(t0=p.t0, T=rockit.FreeTime(p.end - p.t0) if p.free else p.end - p.t0)
        x, u = ocp.state(p.n), ocp.control(p.m)
        ocp.set_der(x, p.dynamics(x, u, ocp.t))
        last = ocp.at_tf(x)
        ocp.add_objective(p.payoff(last, ocp.tf))
        if p.has_cost:
            ocp.add_objective(ocp.integral(p.cost(x, u, ocp.t)))
        if p.free:
            ocp.subject_to(p.earliest - p.t0 <= (ocp.T <= p.latest - p.t0))  # noqa: SIM300
        for relation in (
            ocp.at_t0(x) == p.x0,
            *p.bound_relations(x, u),
            *p.path_relations(x, u, ocp.t),
            *p.final_relations(last),
            *p.terminal_relations(last, ocp.tf),
        ):
            ocp.subject_to(relation)
        ocp.method(Shooting(N=intervals, M=1, intg="rk"))
        ocp.solver("ipopt", {**p.options, "expand": True})
        method = ocp._transcribed._method
        for nodes, guess in (
            (method.X, p.x_guess(np.linspace(0, 1, intervals + 1))),
            (method.U, np.tile(p.u_guess[:, None], intervals)),
        ):
            ca.Opti.set_initial(method.opti, ca.hcat(nodes), guess)
        if p.free:
            ca.Opti.set_initial(method.opti, method.T, p.end - p.t0)
        found = ocp.solve()

        def read() -> list[Reading]:
            t, values = found.sample(u, grid="control")
            return _staircase(t, np.reshape(values, (intervals + 1, p.m))[:-1])

        return read

    return work


def maptor(p: Formulation, setting: float) -> Work:
    """Its own adaptive refinement, from the mesh of its examples: three intervals of degree 8.

    The setting is its tolerance. Its error estimate simulates each interval backward, which can
    stall on an epidemic model, so with hints the setting is a fixed number of intervals instead.
    """
    import maptor

    def between(lower: float, upper: float) -> Any:
        pair = tuple(float(bound) if np.isfinite(bound) else None for bound in (lower, upper))
        return None if pair == (None, None) else pair

    def work() -> Read:
        problem = maptor.Problem("benchmark")
        phase = problem.set_phase(1)
        t = phase.time(initial=p.t0, final=between(p.earliest, p.latest) if p.free else p.end)
        states = [
            phase.state(
                f"x{i}",
                initial=float(p.x0[i]),
                final=float(p.final[i]) if np.isfinite(p.final[i]) else between(*bounds),
                boundary=between(*bounds),
            )
            for i, bounds in enumerate(zip(p.x_lower, p.x_upper, strict=True))
        ]
        bounds = map(between, p.u_lower, p.u_upper)
        u = ca.vertcat(*(phase.control(f"u{j}", boundary=b) for j, b in enumerate(bounds)))
        point = ca.vertcat(*(state() for state in states)), u, t()
        last = ca.vertcat(*(state.final for state in states)), t.final
        phase.dynamics(dict(zip(states, ca.vertsplit(p.dynamics(*point)), strict=True)))
        if p.path_equal:
            phase.path_constraints(*p.path_relations(*point))
        if p.terminal_equal:
            phase.event_constraints(*p.terminal_relations(*last))
        problem.minimize(
            p.payoff(*last) + (phase.add_integral(p.cost(*point)) if p.has_cost else 0)
        )
        count = int(setting) if p.hints else 3
        phase.mesh([8] * count, np.linspace(-1, 1, count + 1))
        phase.guess(
            states=[p.x_guess(np.linspace(k, k + 1, 9) / count) for k in range(count)],
            controls=[np.tile(p.u_guess[:, None], 8)] * count,
            terminal_time=float(p.end),
        )
        options = {"nlp_options": {**p.options, "expand": True}, "show_summary": False}
        if p.hints:
            found = maptor.solve_fixed_mesh(problem, **options)
        else:
            found = maptor.solve_adaptive(problem, error_tolerance=setting, **options)
        if not found.status["success"]:
            raise RuntimeError(found.status["message"])

        def read() -> list[Reading]:
            facts = found.phases[1]
            edges = p.t0 + (facts["mesh"]["mesh_nodes"] + 1) / 2 * facts["times"]["duration"]
            values = np.column_stack([found[f"u{j}"] for j in range(p.m)])
            return spectral_readings(edges, found["time_controls"], values, closed=False)

        return read

    return work
