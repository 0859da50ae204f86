"""The limit on the work of a search for other optima."""

from collections.abc import Iterator
from contextlib import contextmanager

from ._run import Run

# A search may do this multiple of the work done before it. With the floor below, the direct
# method's budget was reached on none of 200 random lockdown problems (benchmarks/family.py).
_MULTIPLE = 4.0
# It may always do this many iterations on the first mesh, and the second number for each control
# in addition. An optimum such as "do nothing" costs almost no work, and is the one to doubt most.
_LEAST_ITERATIONS = 400
_ITERATIONS_PER_CONTROL = 50


class Budget:
    """Work is counted as in `Run.count_iteration`: the intervals of every iteration."""

    def __init__(self, run: Run, work_before: float, intervals: int, controls: int) -> None:
        self._run = run
        least = intervals * (_LEAST_ITERATIONS + _ITERATIONS_PER_CONTROL * controls)
        self._remaining = max(least, _MULTIPLE * work_before)
        self.is_exhausted = False  # whether a start was left unfinished

    @contextmanager
    def charged(self) -> Iterator[None]:
        """Charge the block's work to the search. Its optimisers fail when nothing remains."""
        run = self._run
        before = run.work
        try:
            with run.within_budget(before + self._remaining):
                yield
        finally:
            self._remaining -= run.work - before
            self.is_exhausted = self._remaining < 0
