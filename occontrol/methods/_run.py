"""The settings of one solve, and the watch that stops it on Ctrl-C or at the time limit."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from occontrol.discretisation._trajectory import Trajectory
from occontrol.problem._solution import Iteration, Solution

# The work of one simulation with its adjoint, as a share of an iteration that uses Hessians.
GRADIENT_WORK = 0.1


class Cause(Enum):
    """Why an attempt failed, as far as the next attempt or the final message depends on it."""

    STALLED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    ENDLESS = auto()  # a free horizon grows without limit
    CHATTERING = auto()  # or pulses that grow ever higher, where H has no minimum
    UNRESOLVED = auto()  # by any affordable mesh
    BUDGET = auto()  # the search for other optima has done all the work that it may


class Failed(Exception):
    """One attempt came to nothing. `last` is its last iterate, and `advice` is for the user."""

    def __init__(
        self, reason: str, last: Trajectory | None, cause: Cause = Cause.STALLED, advice: str = ""
    ) -> None:
        super().__init__(f"{reason}. {advice}" if advice else reason)
        self.reason, self.last, self.cause = reason, last, cause


@contextmanager
def kept_in(failures: list[Failed]) -> Iterator[None]:
    """Go on after the block if it fails, and keep the failure."""
    try:
        yield
    except Failed as failure:
        failures.append(failure)


class Stopped(Exception):
    """Ctrl-C was pressed or the time is up."""


@dataclass
class Run:
    """What the user asked for, and how far the work has come."""

    tol: float = 1e-5
    intervals: int | None = None
    starts: int = 0
    seed: int = 0
    time_limit: float | None = None
    verbose: bool = False
    progress: Callable[[str], None] | None = None
    local: bool = False  # whether to stay at the optimum that a guess leads to, even if beaten
    began: float = field(default_factory=time.monotonic)
    interrupted: bool = False
    latest: Trajectory | None = None
    partial: Solution | None = None  # in its place, where a problem with memory was stopped
    work: float = 0.0  # the intervals of every iteration so far, of every optimiser
    most_work: float = math.inf

    def elapsed(self) -> float:
        return time.monotonic() - self.began

    def should_stop(self) -> bool:
        return self.interrupted or self._out_of_time() or self.work > self.most_work

    def _out_of_time(self) -> bool:
        return self.time_limit is not None and self.elapsed() > self.time_limit

    def check(self, latest: Trajectory | None = None) -> None:
        """Keep the latest iterate, and stop here if asked to."""
        self.latest = latest or self.latest
        if self.work > self.most_work and not (self.interrupted or self._out_of_time()):
            raise Failed("the search reached its budget of work", None, Cause.BUDGET)
        if self.should_stop():
            raise Stopped

    def count_iteration(self, intervals: int, weight: float = 1.0) -> None:
        """Add one iteration to the work. It is counted and not timed, so that a run repeats."""
        self.work += weight * intervals

    @contextmanager
    def within_budget(self, most_work: float) -> Iterator[None]:
        """Make every optimiser in the block fail once the work has passed `most_work`."""
        self.most_work = most_work
        try:
            yield
        finally:
            self.most_work = math.inf

    def say(self, message: str) -> None:
        if self.progress is not None:
            self.progress(message)
        if self.verbose:
            print(message)

    def report(self, step: Iteration) -> None:
        if self.verbose:
            print(f"  objective {step.objective:.10g}  residual {step.residual:.2e}")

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

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn Ctrl-C into a flag, which CasADi cannot swallow. A second Ctrl-C is not deferred."""
        in_main = threading.current_thread() is threading.main_thread()
        if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def note(number: int, frame: Any) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
