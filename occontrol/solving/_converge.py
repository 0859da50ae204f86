"""Refine one optimum's mesh until the tolerance is met, and verify it."""

from dataclasses import replace
from functools import partial

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._integrate import integrate
from occontrol.discretisation._mesh import split
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._run import Cause, Failed
from occontrol.methods._solver import Solver
from occontrol.optimality._arcs import Structure
from occontrol.optimality._curves import Curves
from occontrol.optimality._residuals import VIOLATION, Residuals
from occontrol.problem._notices import Notice, Topic

from ._explain import ESTIMATE_SLACK, not_converging, switches_not_settling, without_minimum
from ._fixed_grid import fixed_grid_optimum
from ._grid_limit import grid_limit
from ._minimum import accepted
from ._narrow import parts_for_narrow_features
from ._progress import give_up_if_beaten, require_progress, settled_change
from ._pulses import with_pulses_moved
from ._refine import (
    STATE_DEFECT,
    around_switches,
    parts_needed,
    remeshed,
    smoothly_graded,
    while_creeping,
)
from ._replay import HOPELESS_GROWTH, UNSTABLE_GROWTH, growth, printed_controls, replay
from ._result import Optimum
from ._sliding import can_slide, near_jumps, slide_jumps

# Rounds: the most of refinement, those after which switches are slid into place, and the most in
# which pulses are moved on an early mesh.
_ROUNDS, _FEW_ROUNDS, _TIMING_ROUNDS = 24, 2, 5
# How far a replay's states may stray, as a multiple of `tol`, and at any `tol`.
_REPLAYED_STATE, _REPLAY_FLOOR = 100, 1e-6
# Shares of `tol`: for the mesh after a failed replay, for a replay that rules out its own error,
# and the least gain for which controls are moved to another valley of H.
_TIGHTER, _CAREFUL, _WORTH_MOVING = 0.1, 1e-3, 1e-4
_COMPARING_RTOL = 1e-8  # of integrations whose objectives are compared
_ROUGH_GAIN = 3e-4  # the least share of the objective for which a pulse is moved on an early mesh
_LEAST_GROWTH = 1.5  # of a last mesh, for it to be worth solving on


def assess(solver: Solver, trajectory: Trajectory) -> Residuals:
    solver.run.check(trajectory)
    if solver.survey.angles.any():
        trajectory = _unwrapped(trajectory, solver.survey.angles)
    trajectory = _with_idle_filled(solver, trajectory)
    found = Residuals(Curves(solver.system, solver.survey, trajectory))
    if not np.isfinite([found.objective, found.error, found.state.sum()]).all():
        raise Failed("the equations are not finite between the grid points", trajectory)
    return found


def _unwrapped(trajectory: Trajectory, angles: Array) -> Trajectory:
    """Angles made continuous, starting from between -π and π."""
    u = trajectory.u.copy()
    turns = np.vstack([np.zeros(angles.sum()), u[..., angles].reshape(-1, angles.sum())])
    u[..., angles] = np.unwrap(turns, axis=0)[1:].reshape(trajectory.count, 2, -1)
    return replace(trajectory, u=u)


def _with_idle_filled(solver: Solver, trajectory: Trajectory) -> Trajectory:
    """Where a control has no effect it continues its neighbour, so that it makes no false arc."""
    idle, u = solver.system.idle(trajectory.s), trajectory.u.copy()
    for j in np.flatnonzero(idle.any(axis=0) & ~idle.all(axis=0)):
        acting, k = np.flatnonzero(~idle[:, j]), np.flatnonzero(idle[:, j])
        before = np.searchsorted(acting, k) - 1
        u[k, :, j] = np.where(before < 0, u[acting[0], 0, j], u[acting[before], 1, j])[:, None]
    return replace(trajectory, u=u) if idle.any() else trajectory


def converge(solver: Solver, found: Residuals, to_beat: float = np.inf) -> Optimum:
    """Refine a rough optimum until its residuals, and an adaptive replay, meet the tolerance."""
    run, tightened, in_place = solver.run, 1.0, False
    earlier: list[Residuals] = []
    give_up_if_beaten(found, to_beat, run)
    if run.intervals is not None:
        advice = "Raise intervals, or leave it out so that the grid is chosen for you"
        optimum = solver.confirm(solver.improve(found.trajectory.because("a rough optimum")))
        return fixed_grid_optimum(assess(solver, optimum), solver.name, run.tol, advice)
    for _ in range(_ROUNDS):
        require_progress(earlier, found, run.tol)
        structure, settled = Structure(found), settled_change(earlier, found, run.tol)
        parts = _parts(solver, earlier, found, structure, run.tol * tightened, settled)
        if found.trajectory.exact and parts.max() == 1 and not in_place:
            solve = partial(_improved, solver)
            if moved := with_pulses_moved(found, structure, run.tol, solve, run):
                found, earlier = moved, []
                continue
            in_place = True
        if found.trajectory.exact and parts.max() == 1:
            found, structure, parts = _sharpened(solver, found, structure)
        if found.trajectory.exact and parts.max() == 1:
            found, structure = _confirmed(solver, found, structure)
            if verified := _verified(solver, found, structure, settled, last_chance=tightened < 1):
                return verified
            tightened *= _TIGHTER
            parts = parts_needed(found, structure, solver.scheme, run.tol * tightened, settled)
            parts = parts if parts.max() > 1 else parts + ~found.curves.maps
        earlier.append(found)
        try:
            found = _on_mesh(solver, found, _next_mesh(solver, found, parts), len(earlier))
        except Failed as failure:
            raise without_minimum(found) if found.valleys.descent else failure from None
        give_up_if_beaten(found, to_beat, run)
    raise _out_of_rounds(solver, found)


def _out_of_rounds(solver: Solver, found: Residuals) -> Failed:
    """Return the failure that names what the last mesh still lacks."""
    tol = solver.run.tol
    structure = Structure(found)
    if found.error <= tol and not structure.chattering:
        parts = around_switches(found, structure)
        for switch in structure.switches:
            if parts[switch.first - 1 : switch.stop + 1].max(initial=1) > 1:
                return switches_not_settling(found, switch.control)
    return not_converging(found, tol)


def _parts(
    solver: Solver,
    earlier: list[Residuals],
    found: Residuals,
    structure: Structure,
    tol: float,
    settled: float | None,
) -> Array:
    parts = parts_needed(found, structure, solver.scheme, tol, settled, found.trajectory.exact)
    recent = [other for other in earlier[-2:] if other.trajectory.exact]
    if recent and parts.max() == 1:
        parts = while_creeping(recent[0], found, solver.run.tol)
    return np.where(found.curves.maps, 1, parts)


def _sharpened(
    solver: Solver, found: Residuals, structure: Structure
) -> tuple[Residuals, Structure, Array]:
    """With exact switching times, and the parts that switches or narrow features still need."""
    parts = np.ones(1, dtype=int)
    if structure.switches and not structure.chattering:
        found.trajectory = found.trajectory.because("switching times to be placed")
        if sharp := solver.sharpen(found, structure):
            found = assess(solver, sharp)
            structure = Structure(found)
        else:
            parts = np.where(found.curves.maps, 1, around_switches(found, structure))
    if parts.max() == 1:
        parts = np.where(found.curves.maps, 1, parts_for_narrow_features(found, solver.run.tol))
    return found, structure, parts


def _confirmed(
    solver: Solver, found: Residuals, structure: Structure
) -> tuple[Residuals, Structure]:
    """The residuals are taken again only if the method's last test moved the result."""
    optimum = solver.confirm(found.trajectory)
    if optimum.u is not found.trajectory.u:
        found = assess(solver, optimum)
        return found, Structure(found)
    found.trajectory = optimum
    return found, structure


def refined(solver: Solver, found: Residuals) -> Residuals:
    """The exact optimum after one round of refinement, or on the same grid if that is fixed."""
    if solver.run.intervals is not None:
        return _on_mesh(solver, found, found.trajectory.s)
    parts = parts_needed(found, Structure(found), solver.scheme, solver.run.tol, None)
    return _on_mesh(solver, found, _split(solver, found, parts))


def timed(solver: Solver, found: Residuals) -> Residuals:
    """With its pulses near their best times, unless the grid is fixed."""
    for _ in range(_TIMING_ROUNDS if solver.run.intervals is None else 0):
        solve = partial(_improved, solver)
        if not (
            moved := with_pulses_moved(found, Structure(found), _ROUGH_GAIN, solve, solver.run)
        ):
            break
        found = refined(solver, moved)
    return found


def _next_mesh(solver: Solver, found: Residuals, parts: Array) -> Array:
    smooth = not (solver.survey.linear.any() or solver.system.ng or found.valleys.gain.any())
    if smooth and not found.trajectory.exact:
        s = remeshed(found, solver.run.tol)
        if len(s) <= _limit(solver):
            return s
    return smoothly_graded(found, _split(solver, found, parts))


def _limit(solver: Solver) -> int:
    return min(solver.most_intervals, grid_limit(solver.system, solver.name))


def _split(solver: Solver, found: Residuals, parts: Array) -> Array:
    run, limit = solver.run, _limit(solver)
    if parts.sum() > limit:
        parts = 1 + ((parts - 1) * (limit - len(parts)) // max(parts.sum() - len(parts), 1))
        if _LEAST_GROWTH * found.trajectory.count > limit or parts.max() == 1:
            raise not_converging(found, run.tol, Cause.UNRESOLVED)
    return split(found.trajectory.s, parts)


def _on_mesh(solver: Solver, found: Residuals, s: Array, rounds: int = 0) -> Residuals:
    run, system = solver.run, solver.system
    run.say(f"{solver.name}: {len(s) - 1} intervals, error so far {found.error:.1e}")
    curves = found.curves
    if found.valleys.gain.sum() > _WORTH_MOVING * run.tol * found.sizes.objective:
        curves = Curves(system, solver.survey, _in_lower_valleys(found))
    reason = f"estimated error {found.error:.1e}" if found.trajectory.exact else "a rough optimum"
    guess = curves.on(system.timeline.admissible(s)).because(reason)
    if found.trajectory.exact and run.intervals is None and can_slide(found):
        # Most switches of linear controls are in place after a few rounds, at less cost.
        movable = ~system.held if rounds > _FEW_ROUNDS else solver.survey.sloped
        jumps = near_jumps(system, guess, found.sizes.u, movable)
        guess = slide_jumps(system, guess, jumps, found.sizes.objective, run)
    return _improved(solver, guess)


def _improved(solver: Solver, guess: Trajectory) -> Residuals:
    return assess(solver, solver.improve(guess))


def _in_lower_valleys(found: Residuals) -> Trajectory:
    """Move controls to a lower valley of H, in as many intervals as lowers the objective."""
    system, trajectory = found.system, found.trajectory

    def tried(u: Array) -> tuple[float, Array]:
        x, cost = integrate(system, trajectory.s, u, rtol=_COMPARING_RTOL)
        payoff, excess = system.at_end(x[-1], u[-1, 1])
        return cost[-1] + payoff + trajectory.end_multipliers @ excess, x

    present, _ = tried(trajectory.u)
    chosen = np.argsort(-found.valleys.gain / trajectory.h)[: np.count_nonzero(found.valleys.gain)]
    while chosen.size:
        u = trajectory.u.copy()
        u[chosen] = found.valleys.better[chosen]
        objective, x = tried(u)
        if objective < present:
            return replace(trajectory, x=x, u=u)
        chosen = chosen[: len(chosen) // 2]
    return trajectory


def _verified(
    solver: Solver, found: Residuals, structure: Structure, settled: float | None, last_chance: bool
) -> Optimum | None:
    """The optimum, if integrating its printed control from the start reproduces it."""
    tol = solver.run.tol
    error = found.error if settled is None else min(found.error, found.integration.sum() + settled)
    if error > ESTIMATE_SLACK * tol or found.summary()["constraints"] > VIOLATION * tol:
        raise not_converging(found, tol)
    strayed = max(_REPLAYED_STATE * tol, _REPLAY_FLOOR)
    # The later tries rule out the replay's own error, and then the smoothing, as the cause.
    for smooth, care in ((True, tol), (True, _CAREFUL * tol), (False, _CAREFUL * tol)):
        solver.run.check()
        shown = printed_controls(found, smooth)
        again = replay(found, shown, care)
        if again.objective_miss <= tol and again.state_miss <= strayed:
            return accepted(found, structure, shown, solver.name, dense=True).amended(
                tol=tol,
                objective=solver.system.sign * again.objective,
                error_estimate=max(error, again.objective_miss),
            )
    if found.state.sum() > ESTIMATE_SLACK * STATE_DEFECT * tol:
        # Even the narrowest intervals miss the equations, as they do across a pole.
        raise not_converging(found, tol)
    exponent = growth(found)
    hopeless = exponent > HOPELESS_GROWTH and again.state_miss > 1
    if not (last_chance or hopeless) or exponent < UNSTABLE_GROWTH:
        return None
    warning = Notice(
        f"The system is unstable along this solution: errors can grow by e^{exponent:.0f}, so "
        "replaying the control without feedback drifts away from the states shown. Each interval "
        "was verified separately.",
        Topic.UNSTABLE,
    )
    optimum = accepted(found, structure, shown, solver.name, dense=True)
    return optimum.amended(warning, tol=tol, error_estimate=error)
