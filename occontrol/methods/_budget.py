"""The limit on the work of the search for other optima."""

from collections.abc import Iterator
from contextlib import contextmanager

from ._run import Run

# The search may do this multiple of all other work. On random lockdown problems, no search that
# found a better optimum has needed more than 3.4.
_MULTIPLE = 4.0
# It may always do this many iterations on the first mesh, and the second number for each control
# in addition. An optimum such as "do nothing" costs almost no work, and is the one to doubt most.
_LEAST_ITERATIONS = 400
_ITERATIONS_PER_CONTROL = 50


class Budget:
    """Work is counted as in `Run.count_iteration`: the intervals of every iteration."""

    def __init__(self, run: Run, intervals: int, controls: int) -> None:
        self._run = run
        self._least = intervals * (_LEAST_ITERATIONS + _ITERATIONS_PER_CONTROL * controls)
        self._work_before = run.work  # that of other attempts, or of other orders of events
        self._spent = 0.0
        self.cut_short = False  # whether a start was left unfinished

    def _remaining(self) -> float:
        other_work = self._run.work - self._work_before - self._spent
        return max(self._least, _MULTIPLE * other_work) - self._spent

    @contextmanager
    def charged(self) -> Iterator[None]:
        """Charge the block's work to the search. Its optimisers fail when nothing remains."""
        run = self._run
        before = run.work
        limit = before + self._remaining()
        try:
            with run.within_budget(limit):
                yield
        finally:
            self._spent += run.work - before
            self.cut_short |= run.work > limit
