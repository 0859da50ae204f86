"""Run jobs side by side in forks of this process, which start in milliseconds.

A fork inherits the problem, the imports and the compiled code. It is only safe on Linux in a
process with no threads that we do not know, so only the `occontrol` program allows it.
"""

import ctypes
import gc
import os
import pickle
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from multiprocessing.connection import Pipe, wait
from typing import Any, NoReturn, TypeVar

from occontrol.files._reads import files_read

T = TypeVar("T")
Report = Callable[[str], None]
Job = Callable[[Report], T]

LOST: Any = object()  # in place of the result of a job that raised, died or could not be sent
_WIND_UP = 5.0  # seconds that interrupted jobs have to hand in what they reached
_PR_SET_PDEATHSIG = 1

_cores = 0  # that this process may use for forks; none until they are allowed
_forking = threading.Lock()


class Ticker(threading.Thread):
    """Calls a function now and then. It is never in that call during a fork, which is thus safe."""

    def __init__(self, function: Callable[[], None], seconds: float) -> None:
        super().__init__(daemon=True)
        self._function, self._seconds, self._over = function, seconds, threading.Event()

    def run(self) -> None:
        while not self._over.wait(self._seconds):
            with _forking:
                self._function()

    def stop(self) -> None:
        self._over.set()
        self.join()


def allow_forks() -> None:
    global _cores
    if sys.platform == "linux":
        _cores = len(os.sched_getaffinity(0))


def fork_cores() -> int:
    """How many forks may work at once: 0 if it is not safe to make any."""
    known = 1 + sum(isinstance(thread, Ticker) for thread in threading.enumerate())
    try:
        return _cores if _cores and len(os.listdir("/proc/self/task")) == known else 0
    except OSError:
        return 0


def in_order(
    jobs: Sequence[Job[T]],
    progress: Report,
    *,
    cores: int | None = None,
    meanwhile: Callable[[], None] | None = None,
) -> Iterator[T | None]:
    """Each job's result, as if they were called in turn with a function that reports progress.

    This process calls `meanwhile` while forks work. A job that fails in a fork is called again
    here, where its error can be raised. After Ctrl-C a job that was not finished gives None, unless
    it catches the interruption itself; then the interruption is raised again.
    """
    count = min(fork_cores(), cores or sys.maxsize)
    if count < 2 or len(jobs) + bool(meanwhile) < 2:
        yield from (_within(count, job, progress) for job in jobs)
        return
    results: dict[int, Any] = {}
    try:
        with closing(forked(jobs, count, progress, meanwhile)) as finished:
            for k, result in finished:
                if result is not LOST:
                    results[k] = result
        for k, job in enumerate(jobs):
            results[k] = results[k] if k in results else job(progress)
    except KeyboardInterrupt:
        yield from map(results.get, range(len(jobs)))
        raise
    yield from map(results.__getitem__, range(len(jobs)))


def _within(cores: int, job: Job[T], progress: Report) -> T:
    """A job's result, with any jobs of its own held to the same number of cores."""
    global _cores
    before, _cores = _cores, min(_cores, cores or _cores)
    try:
        return job(progress)
    finally:
        _cores = before


def forked(
    jobs: Sequence[Job[Any]],
    count: int,
    progress: Report = lambda line: None,
    meanwhile: Callable[[], None] | None = None,
) -> Generator[tuple[int, Any], None, None]:
    """Each job's place with its result or LOST, as they finish in at most `count` forks."""
    waiting, forks = deque(range(len(jobs))), list[_Fork]()
    try:
        try:
            while waiting or any(fork.busy for fork in forks):
                forks[:] = [fork for fork in forks if fork.pid]
                try:
                    while len(forks) < count and len(waiting) > sum(not f.busy for f in forks):
                        forks.append(_Fork(jobs))
                except OSError:  # the system has no room for another process
                    while waiting and not forks:
                        yield waiting.popleft(), LOST
                for fork in forks:
                    if waiting and not fork.busy:
                        fork.start(waiting.popleft())
                if meanwhile is not None:
                    meanwhile()
                    meanwhile = None
                yield from _finished(forks, progress, None)
        except KeyboardInterrupt:
            deadline = time.monotonic() + _WIND_UP
            for fork in forks:
                fork.interrupt()
            while any(fork.busy for fork in forks) and time.monotonic() < deadline:
                yield from _finished(forks, progress, deadline - time.monotonic())
            raise
    finally:
        for fork in forks:
            fork.end()


def _finished(
    forks: list["_Fork"], progress: Report, seconds: float | None
) -> Iterator[tuple[int, Any]]:
    busy = {fork.pipe: fork for fork in forks if fork.busy}
    for pipe in wait(list(busy), seconds) if busy else ():
        yield from busy[pipe].receive(progress)  # type: ignore[index]


class _Fork:
    """A process that does the jobs whose places it is sent, one at a time."""

    def __init__(self, jobs: Sequence[Job[Any]]) -> None:
        self.pipe, theirs = Pipe()
        self.busy, self._place, parent = False, 0, os.getpid()
        _flush()
        gc.freeze()  # a collection would copy every page that the processes share
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            with _forking:
                self.pid = os.fork()
            if not self.pid:
                _serve(jobs, theirs, parent)
            # In a group of its own it gets Ctrl-C once, from us, and not from the terminal too.
            os.setpgid(self.pid, self.pid)
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def start(self, place: int) -> None:
        self.busy, self._place = True, place
        with suppress(OSError):  # it has died, as `receive` will find
            self.pipe.send(place)

    def receive(self, progress: Report) -> Iterator[tuple[int, Any]]:
        """Take one message: a line of progress, or the job's result."""
        try:
            message = self.pipe.recv()
        except BaseException as error:
            self.end()  # it died, or else half a message is left in the pipe
            if not isinstance(error, EOFError | OSError):
                raise
            message = b"", ()
        if isinstance(message, str):
            progress(message)
            return
        self.busy, (content, paths) = False, message
        for path in paths:  # so that a report spares what the fork has read
            sys.audit("open", path, "r", os.O_RDONLY)
        try:
            result = pickle.loads(content)
        except Exception:
            result = LOST
        yield self._place, result

    def interrupt(self) -> None:
        if self.busy:
            os.kill(self.pid, signal.SIGINT)

    def end(self) -> None:
        pid, self.pid, self.busy = self.pid, 0, False
        if pid:
            with suppress(ProcessLookupError, ChildProcessError):
                os.killpg(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
            self.pipe.close()


def _serve(jobs: Sequence[Job[Any]], pipe: Any, parent: int) -> NoReturn:
    global _cores
    try:
        import cloudpickle

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if len(jobs) > 1:  # few of its neighbours have jobs of their own to share out
            _cores = max(_cores // 2, 1)
        while os.getppid() == parent:
            job, content = jobs[pipe.recv()], b""
            # Ctrl-C is for the job, and must not cut short the sending of what it reached.
            with files_read() as paths, suppress(BaseException):
                try:
                    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
                    result = job(lambda line: pipe.send(str(line)))
                finally:
                    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
                content = cloudpickle.dumps(result)
            _flush()
            pipe.send((content, paths))
    finally:
        os._exit(0)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
