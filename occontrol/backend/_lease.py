"""When to prepare a quicker way: once the slow one has cost about as much as preparing would.

This is the rule for renting or buying of Karlin, Manasse, Rudolph and Sleator, "Competitive snoopy
caching", Algorithmica 3 (1988). Work is counted and not timed, so that a run repeats.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

from ._llvm import Unsupported

T = TypeVar("T")


class Lease(Generic[T]):
    """What `build` makes when work worth its `price` has been asked for."""

    def __init__(self, build: Callable[[], T], price: int) -> None:
        self._build: Callable[[], T] | None = build
        self._owed = price
        self.bought: T | None = None

    def after(self, work: int) -> T | None:
        """What to do this much work with, or None if it is to be done the slow way."""
        # Threads that race here may miscount or build twice, which changes no result.
        if work and (build := self._build):
            self._owed -= work
            if self._owed <= 0:
                with suppress(Unsupported):
                    self.bought = build()
                self._build = None
        return self.bought
