"""Look at a problem before solving it: sizes, starts, a first mesh and the kind of each control.

All of it comes from simulating constant controls and sampling the equations, so users need give
no scale, guess or mesh, and neither solver family learns anything from the other.
"""

from typing import NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._doubling import integrate_resolved
from occontrol.discretisation._forcing import forcing_steps
from occontrol.discretisation._integrate import integrate
from occontrol.discretisation._mesh import FEWEST_INTERVALS, steps_needed
from occontrol.methods._run import Run
from occontrol.methods._starts import control_levels
from occontrol.optimality._growth import measure_dormant_growth
from occontrol.optimality._modes import derivatives_along, mode_matrices
from occontrol.optimality._survey import PROBE_TIMES, RATE_TIMES, Survey
from occontrol.tracing._diagnose import blow_up, check_start
from occontrol.tracing._system import MARGIN, System

from ._kinds import angles, control_kinds, layout, nonnegative

# Sizes need only a few digits. CVODES's tolerance is for each step, and so is the tighter.
_ACCURACY, _STEP_ACCURACY = 1e-3, 1e-4
# Shares of the controls' range to try if its ends and middle all blow up, until two do not.
_SPARE_LEVELS = (0.1, 0.9, 0.01, 0.99, 1e-4)
# A state that stays at zero needs a start that seeds it, if a seed would grow by this many
# e-foldings. The seed is this share of the controls' range.
_MULTIPLIES = 5.0
_TINY_DOSE = 1e-4
# A state this many times the largest stated value says nothing about the size of the optimum.
_OUT_OF_PROPORTION = 1e3
# Below this share of its least value in the simulations, an objective counts as zero.
_NEGLIGIBLE = 1e-6
# An irregular share, for a point at which no term vanishes by accident.
_GENERIC = 0.618
# From a symmetric start every iterate stays symmetric, even on a saddle. So the middle one is
# perturbed by this share of the range, on this many pieces.
_PERTURBATION, _PERTURBED_PIECES = 0.05, 8
# Beyond this many steps for stability alone, an implicit scheme is the cheaper one.
_STIFF_INTERVALS = 1000
# A mode this many times faster than the mesh may form a boundary layer. Away from one, intervals
# widen by this share of their distance.
_LAYER, _WIDENING = 10, 0.4


class _Trial(NamedTuple):
    """A constant control, with its states at the probe's times."""

    u: Array
    x: Array
    objective: float


def take_survey(system: System, run: Run) -> Survey:
    sizes, low, middle, high = control_levels(system)
    levels = np.array([middle, low, high])
    _check_start(system, np.vstack([levels, low + _GENERIC * (high - low)]))
    probe = system.timeline.admissible(PROBE_TIMES)
    constants, trials, trouble = _constant_trials(system, probe, levels, run)
    dosed = [] if trouble else _try_tiny_doses(system, probe, trials, high, run)
    constants += [dose.u for _, dose in dosed]
    trials += [dose for _, dose in dosed]
    for _, j in () if trouble else system.peaks:
        reached = [trial.u[j] for trial in trials]
        low[j], high[j], sizes[j] = min(reached), max(reached), np.abs(reached).max() or 1.0
    states = np.concatenate([trial.x for trial in trials])
    state_sizes, runaway = _state_sizes(system, trials)
    objectives = np.abs([trial.objective for trial in trials])
    least = _least_positive(np.append(objectives, _cost_at_start(system, levels))) or 1.0
    linear, quadratic = control_kinds(system, states, state_sizes, low, high)
    sloped, imposed = layout(system, linear)
    # No mesh can follow the fastest growth from zero, and one that tries is wasted on the doses.
    hopeless = [
        dormant
        for dormant, _ in dosed
        if measure_dormant_growth(system, probe, dormant.x, dormant.u) > _STIFF_INTERVALS
    ]
    followed = [trial for trial in trials if not any(trial is other for other in hopeless)]
    rates = _rates(system, probe, followed, state_sizes, linear & ~system.held)
    generic = states.mean(axis=0) + _GENERIC / 10 * state_sizes, low + _GENERIC * (high - low)
    return Survey(
        starts=[_perturbed(u, high - low) if (u == middle).all() else u[None] for u in constants],
        levels=(low, high),
        feasible_constants=[
            (trial.u, trial.objective)
            for trial in trials
            if not trouble and _meets_constraints(system, probe, trial)
        ],
        state_sizes=state_sizes,
        state_ranges=np.minimum(np.ptp(states, axis=0), state_sizes),
        control_sizes=sizes,
        objective_spread=float(np.ptp(objectives)),
        typical_objective=_least_positive(objectives) or least,
        largest_objective=float(max(objectives.max(), least)),
        objective_floor=_NEGLIGIBLE * least,
        linear=linear,
        quadratic=quadratic,
        angles=angles(system, states, middle, quadratic),
        sloped=sloped,
        imposed=imposed,
        nonnegative=nonnegative(system, state_sizes, low, high),
        rates=rates,
        stiff=_steps(rates[0]) > _STIFF_INTERVALS,
        samples=(
            states,
            np.repeat([trial.u for trial in trials], len(probe), axis=0),
            np.tile(probe, len(trials)),
        ),
        forcing=forcing_steps(system, *generic),
        runaway=runaway,
        trouble=trouble,
    )


def _check_start(system: System, controls: Array) -> None:
    """The diagnosis builds a function of its own, so it is asked only if something is amiss."""
    point = system.x0, controls, 0.0
    values = [*system.evaluate(system.rhs, *point), *system.evaluate(system.path, *point)]
    values.append(derivatives_along(system, *point, np.ones(system.n), np.ones(system.m)))
    if not all(np.isfinite(array).all() for array in values):
        check_start(system, controls)


def _constant_trials(
    system: System, probe: Array, levels: Array, run: Run
) -> tuple[list[Array], list[_Trial], str]:
    """The constant starts and those that can be simulated, or stand-ins and why none can."""
    middle, low, high = levels
    guessed = np.where(np.isnan(system.guesses), middle, system.guesses)
    distinct = {row.tobytes(): row for row in (guessed, *levels)}.values()
    trials = [_simulated(system, probe, u, run) for u in distinct]
    constants = [trial.u for trial in trials]
    if usable := [trial for trial in trials if np.isfinite(trial.objective)]:
        return constants, usable, ""
    for share in _SPARE_LEVELS:
        trial = _simulated(system, probe, low + share * (high - low), run)
        if np.isfinite(trial.objective) and len(usable) < 2:
            usable.append(trial)
            constants.insert(0, trial.u)
    if usable:
        return constants, usable, ""
    u, x, _ = trials[0]
    trouble = "terminal_cost is not finite"
    if not np.isfinite(x).all():
        trouble = blow_up(system, probe, x, _throughout(u, probe))
    still = np.tile(system.x0, (len(probe), 1))
    return constants, [_Trial(u, still, 0.0) for u in constants], trouble


def _try_tiny_doses(
    system: System, probe: Array, trials: list[_Trial], high: Array, run: Run
) -> list[tuple[_Trial, _Trial]]:
    """Pair each trial in which a state would multiply from zero with one that seeds that state.

    The objective all but jumps between the two, so neither is a guide to the other.
    """
    pairs = []
    for trial in trials:
        if measure_dormant_growth(system, probe, trial.x, trial.u) < _MULTIPLIES:
            continue
        level = trial.u.copy()
        level[system.controls] += _TINY_DOSE * (high - trial.u)[system.controls]
        dose = _simulated(system, probe, level, run)
        awakened = dose.x.any(axis=0) & ~trial.x.any(axis=0)
        if awakened.any() and np.isfinite(dose.objective):
            pairs.append((trial, dose))
    return pairs


def _meets_constraints(system: System, probe: Array, trial: _Trial) -> bool:
    """Whether a trial meets the constraints at the probe's times."""
    _, excess = system.at_end(trial.x[-1], trial.u)
    if np.where(system.end_equality, excess != 0, excess > 0).any():
        return False
    if not system.ng:
        return True
    (g,) = system.evaluate(system.path, trial.x, trial.u, probe)
    g[:, [row for row, _ in system.peaks]] = 0  # a peak follows its simulation
    return not np.where(system.path_equality, g != 0, g > 0).any()


def _simulated(system: System, probe: Array, level: Array, run: Run) -> _Trial:
    run.check()
    u, given = level.copy(), (system, probe, _throughout(level, probe))
    x, cost = integrate_resolved(*given, _ACCURACY) or integrate(*given, rtol=_STEP_ACCURACY)
    for row, j in system.peaks:  # a peak starts as that of its own simulation
        u[j] += np.nan_to_num(system.path_excess(x, u, probe)[:, row].max())
    return _Trial(u, x, cost[-1] + system.at_end(x[-1], u)[0])


def _throughout(u: Array, probe: Array) -> Array:
    return np.broadcast_to(u, (len(probe) - 1, 2, len(u)))


def _perturbed(u: Array, span: Array) -> Array:
    noise = np.random.default_rng(1).uniform(-1, 1, (_PERTURBED_PIECES, len(u)))
    return u + _PERTURBATION * span * noise


def _state_sizes(system: System, trials: list[_Trial]) -> tuple[Array, bool]:
    """Each state's size, and whether every simulation ran far beyond all proportion."""
    peaks = np.array([np.abs(trial.x).max(axis=0) for trial in trials])
    largest, limit = peaks.max(axis=0), _OUT_OF_PROPORTION * system.stated_sizes.max()
    sizes = np.where(largest > 0, np.minimum(largest, limit), system.stated_sizes)
    # A simulation may leave a state's bounds far behind, but no solution does.
    for k, state in enumerate(system.trace.states.values()):
        if state.lower is not None and state.upper is not None:
            sizes[k] = min(sizes[k], system.stated_sizes[k])
    return sizes, bool(peaks.max(axis=1).min() > _OUT_OF_PROPORTION * limit)


def _cost_at_start(system: System, levels: Array) -> float:
    """The objective's size if the states stayed where they start."""
    # A cost that tracks a moving target is all but zero at the start, so a later time counts too.
    _, running = system.evaluate(system.rhs, system.x0, levels, [[MARGIN], [_GENERIC]])
    return np.nanmax(np.abs(running)) + np.nan_to_num(abs(system.at_end(system.x0, levels[0])[0]))


def _least_positive(values: Array) -> float:
    positive = values[(values > 0) & np.isfinite(values)]
    return float(positive.min()) if positive.size else 0.0


def _rates(
    system: System, probe: Array, trials: list[_Trial], sizes: Array, switching: Array
) -> Array:
    """Steps per unit time that keep a scheme stable and follow growth and oscillation."""
    if system.timeline.maps.all():
        return np.full((2, len(RATE_TIMES)), float(FEWEST_INTERVALS))
    if switching.any():  # as when a lockdown is lifted, and the outbreak comes late
        trials = [a._replace(u=np.where(switching, b.u, a.u)) for a in trials for b in trials]
    return np.max([_rates_along(system, probe, trial, sizes) for trial in trials], axis=0)


def _rates_along(system: System, probe: Array, trial: _Trial, sizes: Array) -> Array:
    target = np.where(np.isnan(system.targets), trial.x[-1], system.targets)
    at = np.append(probe + MARGIN, 1).clip(max=1 - MARGIN)
    matrices = mode_matrices(system, np.vstack([trial.x, target]), trial.u, at, sizes)
    matrices[system.timeline.in_map(at)] = 0
    explicit, implicit = steps_needed(matrices)
    need = np.array([np.interp(RATE_TIMES, probe, rate[:-1]) for rate in (explicit, implicit)])
    # A boundary layer may form at either end.
    for rate, distance in ((2 * explicit[0], RATE_TIMES), (2 * explicit[-1], 1 - RATE_TIMES)):
        if rate > _LAYER * max(FEWEST_INTERVALS, np.median(need[1])):
            need = np.maximum(need, 1 / (1 / rate + _WIDENING * distance))
        need[1] = np.maximum(need[1], 1 / (1 / explicit.max() + _WIDENING * distance))
    return np.maximum(need, FEWEST_INTERVALS)


def _steps(rate: Array) -> float:
    return float(np.diff(RATE_TIMES) @ (rate[1:] + rate[:-1]) / 2)
