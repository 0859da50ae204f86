"""Keep CasADi's own account of a failure off the terminal; we give a better one.

It writes to `sys.stderr`, which all threads share, so only the calling thread's text is dropped.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_muted: list[int] = []


class _Filtered:
    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() in _muted else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """CasADi turns Ctrl-C into a failure like any other, which its caller would try to mend."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = []

    def note(number: int, frame: Any) -> None:
        pressed.append(number)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt from None


@contextmanager
def silenced() -> Iterator[None]:
    """Around an evaluation that may fail. Ctrl-C during it is still KeyboardInterrupt."""
    with _lock:
        if not _muted:
            sys.stdout, sys.stderr = _Filtered(sys.stdout), _Filtered(sys.stderr)
        _muted.append(threading.get_ident())
    try:
        with _keeping_interrupts():
            yield
    finally:
        with _lock:
            _muted.remove(threading.get_ident())
            for name in () if _muted else ("stdout", "stderr"):
                if isinstance(stream := getattr(sys, name), _Filtered):
                    setattr(sys, name, stream.stream)
