"""Put Ctrl-C off until the import that it falls in has ended.

A library that is half imported cannot be imported again, and the report of an interrupted command
still needs it. Some libraries also catch the interruption, or turn it into an ImportError.
"""

import builtins
import importlib
import signal
import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any


@cache
def defer_interrupts_during_imports() -> None:
    """For the rest of this process, and in its forks."""
    builtins.__import__ = _uninterrupted(builtins.__import__)
    importlib.import_module = _uninterrupted(importlib.import_module)


class _Deferral:
    """A handler that notes Ctrl-C. A second one is not put off, in case an import never ends."""

    def __init__(self, handler: Callable[..., Any]) -> None:
        self.handler = handler
        self.pending = False

    def __call__(self, number: int, frame: Any) -> None:
        if self.pending:
            self.handler(number, frame)
        self.pending = True


def _uninterrupted(load: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(load)
    def load_whole(*args: Any, **options: Any) -> Any:
        handler = signal.getsignal(signal.SIGINT)
        in_main = threading.current_thread() is threading.main_thread()
        if not in_main or not callable(handler) or isinstance(handler, _Deferral):
            return load(*args, **options)
        deferral = _Deferral(handler)
        signal.signal(signal.SIGINT, deferral)
        try:
            return load(*args, **options)
        finally:
            if signal.getsignal(signal.SIGINT) is deferral:  # or else the module has set its own
                signal.signal(signal.SIGINT, handler)
            if deferral.pending:
                handler(signal.SIGINT, None)

    return load_whole
