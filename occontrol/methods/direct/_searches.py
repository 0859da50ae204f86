"""The three things asked of IPOPT: to search from a guess, to solve exactly, and to judge."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation._trajectory import Trajectory
from occontrol.methods._run import Run
from occontrol.optimality._curves import Curves, least_curvature

from ._basins import Basins
from ._constant_cost import Projection, has_constant_cost
from ._equalities import Equalities
from ._ipopt import ACCEPTING, EXACT, ROUGH, ROUND_OBSTACLES, Program, Smooth
from ._logarithms import Logarithmic, suppressed_states
from ._parts import Functions
from ._transcription import TINY_STEP, Arguments, Outcome, Transcription
from ._windows import in_windows, windows_of

# The work in CasADi's derivatives of all steps from which the chain rule is the quicker.
_LONG = 500_000
# Iterates with a larger residual than this can still part from their neighbours.
_SETTLING = 0.5
# A search has stagnated if it is this infeasible, and so many iterations have not halved that.
_INFEASIBLE, _STAGNANT = 1e-2, 60
# The final barrier, as a share of what the least important control is worth, and its range.
_BARRIER, _BARRIER_DIGITS = 1e-7, (-20, -11)
# Setting IPOPT up costs about ten iterations, so this many programs are kept if they are small.
_KEPT_PROGRAMS, _SMALL = 8, 1e6

Watch = Callable[[Array], bool]


def solved(nlp: Transcription, run: Run) -> Trajectory:
    """The NLP's optimum, as IPOPT declares, or Failed."""
    return nlp.result(_from_start(nlp, run, _never), run)


def search(nlp: Transcription, run: Run, most_iterations: float, basins: Basins) -> None:
    """Add the optimum that IPOPT reaches to `basins`, unless it enters one on the way."""
    iterates: list[tuple[Array, Array]] = []
    known = False

    def ends_at(z: Array) -> bool:
        nonlocal known
        z = z * nlp.scale
        iterates.append((z[nlp.ix], z[nlp.iu]))
        known = basins.contain(*iterates[-1])
        return known or len(iterates) > most_iterations

    outcome = _from_start(nlp, run, ends_at)
    if not known:
        optimum = nlp.result(outcome, run)
        unsettled = np.flatnonzero(np.array(outcome.residuals) > _SETTLING).max(initial=0)
        basins.add(optimum, iterates[unsettled + 1 :])


def judged(functions: Functions, outcome: Outcome, run: Run, tol: float = EXACT["tol"]) -> Outcome:
    """The same point, with the status that IPOPT's own test of optimality gives it."""
    point = functions.nlp.arguments._replace(
        z=outcome.z,
        bound_multipliers=outcome.bound_multipliers,
        row_multipliers=outcome.row_multipliers,
    )
    verdict = _by_ipopt(functions, {**ACCEPTING, "tol": tol}, point, run, _never)
    return outcome._replace(status=verdict.status)


def _never(z: Array) -> bool:
    return False


def _from_start(nlp: Transcription, run: Run, ends_at: Watch) -> Outcome:
    options: dict[str, Any] = ROUGH
    arguments = nlp.arguments
    if nlp.exact:
        curves = Curves(nlp.system, nlp.survey, nlp.guess)
        # A control can matter to the objective in its tenth digit only and still be well defined.
        # The barrier must then fall much further than the other residuals can.
        digits = np.floor(np.log10(_BARRIER * least_curvature(curves, nlp.sizes)))
        options = {**EXACT, "compl_inf_tol": float(10 ** np.clip(digits, *_BARRIER_DIGITS))}
        options |= ROUND_OBSTACLES if nlp.obstacles.size else {}
        arguments = arguments._replace(bound_multipliers=nlp.first_bound_multipliers(curves))
    directions = nlp.local.size - nlp.ix[1:].size
    long = not nlp.scheme.implicit and (
        nlp.scheme.step(nlp.system).n_instructions() * directions > _LONG
    )
    functions = Functions(nlp, long)

    def solve_window(weights: Array, limited: Arguments) -> Outcome:
        return _by_ipopt(Functions(nlp, long, weights), options, limited, run, _never)

    if has_constant_cost(functions):
        projection = Projection(functions)
        return projection.restore_cost(_by_ipopt(projection, options, arguments, run, ends_at))
    if windows := windows_of(nlp):
        outcome = in_windows(functions, windows, arguments, solve_window)
    elif (states := suppressed_states(functions)).any():
        logs = Logarithmic(functions, states)
        given = options, logs.arguments(arguments), run
        outcome = logs.outcome(_by_ipopt(logs, *given, lambda w: ends_at(logs.unknowns(w))))
    else:
        outcome = _by_ipopt(functions, options, arguments, run, ends_at)
    # Neither solving the pieces nor ceasing to move is a declaration that the whole is optimal.
    if outcome.status == TINY_STEP or (windows and outcome.solved and nlp.exact):
        return judged(functions, outcome, run, EXACT["acceptable_tol"])
    return outcome


def _by_ipopt(
    functions: Smooth, options: dict[str, Any], arguments: Arguments, run: Run, ends_at: Watch
) -> Outcome:
    nlp, violations = functions.nlp, []

    def stops(z: Array) -> bool:
        run.count_iteration(nlp.guess.count)
        rows = functions.values(z)[1]
        violations.append(np.maximum(rows - arguments.row_upper, arguments.row_lower - rows).max())
        return run.should_stop() or ends_at(z) or _stagnant(violations)

    run.check(nlp.guess)
    equalities = Equalities(nlp)
    arguments = equalities.impose_once(arguments)
    recent: OrderedDict[Any, Program] = nlp.system.cached("programs", OrderedDict)
    options = {**options, "print_level": 5 if run.verbose else 0}
    key = (functions.form, nlp.local.shape, nlp.local.tobytes(), *options.items())
    program = recent.pop(key, None) or Program(functions, options)
    outcome = program.solve(functions, arguments, stops)
    if nlp.local.size * nlp.local.shape[1] < _SMALL:
        recent[key] = program
    while len(recent) > _KEPT_PROGRAMS:
        recent.popitem(last=False)
    return equalities.spread_multipliers(outcome)


def _stagnant(violations: list[float]) -> bool:
    earlier, recent = violations[-2 * _STAGNANT : -_STAGNANT], violations[-_STAGNANT:]
    return bool(earlier) and min(recent) > max(_INFEASIBLE, min(earlier) / 2)
