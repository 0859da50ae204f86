"""From a traced problem to its optimum, and what an interrupted solve hands back."""

from typing import TYPE_CHECKING, Any, overload

from occontrol.methods._run import Run
from occontrol.problem._errors import Interrupted, SolveError
from occontrol.problem._solution import Solution
from occontrol.tracing._features import Feature, require_supported
from occontrol.tracing._memory import MemorySystem
from occontrol.tracing._system import System

from ._attempts import find_optimum
from ._grid_limit import check_grid
from ._guess import guess_from
from ._levels import rounded, with_levels
from ._orders import best_order
from ._result import Optimum, bare_solution

if TYPE_CHECKING:
    from .memory._optimum import MemoryOptimum


@overload
def best_optimum(
    system: System, method: str, run: Run, guess: Any = None, only: bool = False
) -> Optimum: ...
@overload
def best_optimum(
    system: MemorySystem, method: str, run: Run, guess: Any = None, only: bool = False
) -> "MemoryOptimum": ...
def best_optimum(
    system: System | MemorySystem, method: str, run: Run, guess: Any = None, only: bool = False
) -> "Optimum | MemoryOptimum":
    """From the method's own starts and a user's guess, or from `only` that guess."""
    check_grid(system, method, run.intervals)
    if isinstance(system, MemorySystem):
        from .memory._optimum import optimum_with_memory

        return optimum_with_memory(system, method, run, guess, only)
    if with_levels(system.problem):
        return _with_levels(system, method, run, guess, only)
    return best_order(system, lambda one: _from(one, method, run, guess, only))


def _from(system: System, method: str, run: Run, guess: Any, only: bool) -> Optimum:
    return find_optimum(system, method, run, guess_from(system, guess)._replace(only=only))


def _with_levels(system: System, method: str, run: Run, guess: Any, only: bool) -> Optimum:
    supported = set(Feature) - {Feature.FREE_EVENT}
    require_supported(system.trace, "A control with levels=", *supported)
    system = System(system.problem)  # a tie would merge the levels of two controls
    return rounded(
        system,
        _from(system, method, run, guess, only),
        guess,
        run,
        lambda planned, start: best_order(
            planned, lambda one: _from(one, method, run, start, True)
        ),
    )


def watched_optimum(
    system: System | MemorySystem, method: str, run: Run, guess: Any = None, only: bool = False
) -> "Optimum | MemoryOptimum":
    """`best_optimum`, with the last iterate kept on Ctrl-C and at the time limit."""
    try:
        with run.watching():
            return best_optimum(system, method, run, guess, only)
    except KeyboardInterrupt:
        partial = _last_iterate(system, run, method)
        raise Interrupted(f"The {method} method was interrupted.", partial) from None
    except TimeoutError:
        raise SolveError(
            f"The {method} method reached its time limit of {run.time_limit:g} s on "
            f"{system.title}. The last iterate is in .partial.",
            _last_iterate(system, run, method),
        ) from None


def _last_iterate(system: System | MemorySystem, run: Run, method: str) -> Solution | None:
    if isinstance(system, MemorySystem):
        return run.partial
    # It may belong to any order of the free times, or to any schedule of levels.
    if run.latest is None or system.order_count > 1 or with_levels(system.problem):
        return None
    return bare_solution(system, run.latest, method)
