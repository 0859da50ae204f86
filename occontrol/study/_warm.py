"""Solve a problem from all starts or from a neighbour's optimum, keeping what warms the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._solve import _surveyed_and_solved
from ..direct._solver import Direct
from ..indirect._solver import Sweep
from ..model._schemes import RADAU, RK4
from ..model._solution import Solution
from ..model._system import System
from ..pontryagin._adapt import assess, converge
from ..pontryagin._corners import state_jump
from ..pontryagin._curves import Curves
from ..pontryagin._feasibility import check_initial_state, without_limit
from ..pontryagin._mesh import NARROWEST
from ..pontryagin._run import Failed, Run, Stopped
from ..pontryagin._survey import Survey, survey
from ..pontryagin._trajectory import Trajectory

# Policies that differ by less than this share of their range, on average, count as one branch.
_NEAR = 0.1


class Optimum(NamedTuple):
    """A verified solution, with the solver's own form of it if that is known."""

    solution: Solution
    path: Trajectory | None


class Seed(NamedTuple):
    """A neighbour's optimum, and the method that reached it."""

    method: str
    path: Trajectory


@dataclass
class Recorded(Run):
    """A run that remembers its iterates, since a Solution leaves out the mesh and multipliers."""

    paths: dict[int, Trajectory] = field(default_factory=dict)

    def check(self, latest: Trajectory | None = None) -> None:
        if latest is not None:
            self.paths[latest.count] = latest
        super().check(latest)

    def optimum(self, solution: Solution) -> Optimum:
        return Optimum(solution, self.paths.get(solution.intervals))

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Raise TimeoutError at the time limit, and KeyboardInterrupt on Ctrl-C."""
        try:
            with self.catching_interrupts(), np.errstate(all="ignore"):
                yield
        except Stopped:
            if not self.interrupted:
                raise TimeoutError(f"the limit of {self.time_limit:g} s was reached") from None
        finally:
            if self.interrupted:
                raise KeyboardInterrupt


def solve_cold(system: System, method: str, run: Recorded) -> Optimum:
    """What `solve` finds."""
    check_initial_state(system)
    return run.optimum(_surveyed_and_solved(system, method, run))


def solve_warm(system: System, seed: Seed, run: Recorded) -> Optimum | None:
    """The optimum near a seed, refined and verified as any other; None if that fails."""
    check_initial_state(system)
    alike = seed.path.u.shape[-1] == system.m and seed.path.path_prices.shape[-1] == system.ng
    # Corners have to be approached through rounded equations, which only a cold solve does.
    if not alike or system.has_corners:
        return None
    outline, sweep = survey(system, run), seed.method == "sweep"
    implicit = outline.stiff if sweep else seed.method == "collocation"
    outline, scheme = replace(outline, stiff=implicit), RADAU if implicit else RK4
    solver = (Sweep if sweep else Direct)(system, outline, scheme, run)
    try:
        guess = _fitted(system, outline, seed.path)
        solution = converge(solver, assess(solver, solver.improve(guess)))
    except (Failed, np.linalg.LinAlgError):
        return None
    if state_jump(system, solution) is not None or without_limit(system, outline, solution):
        return None
    return run.optimum(replace(solution, optima=[solution.objective]))


def same_branch(a: Trajectory | None, b: Trajectory | None) -> bool:
    """Whether two policies are close enough to be one optimum that has moved a little."""
    if a is None or b is None or a.u.shape[-1] != b.u.shape[-1]:
        return False
    s = np.union1d(a.s, b.s)
    first, second = (p.u[np.searchsorted(p.s, s[:-1], "right") - 1].mean(axis=1) for p in (a, b))
    size = np.abs([first, second]).max(axis=(0, 1))
    # A control that stays at zero to rounding has no size of its own.
    size = np.maximum(size, 1e-4 * size.max(initial=0))
    return bool((np.diff(s) @ np.abs(first - second) <= _NEAR * size).all())


def _fitted(system: System, outline: Survey, path: Trajectory) -> Trajectory:
    """A neighbour's trajectory, with this problem's initial state and a node at each jump."""
    path = replace(path, x=np.vstack([system.x0, path.x[1:]]), history=[])
    missing = np.setdiff1d(system.breakpoints, path.s)
    if not missing.size:
        return path
    clear = np.abs(path.s[:, None] - missing).min(axis=1) > NARROWEST
    s = np.union1d(path.s[clear], [0.0, *system.breakpoints, 1.0])
    return Curves(system, outline, path).on(s)
