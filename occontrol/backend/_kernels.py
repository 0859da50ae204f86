"""Routines that serve every problem, compiled once for each installation and processor.

They are kept beside this package's bytecode, and like it are made again if they are stale or
damaged, or if that folder cannot be written. Nothing about a user's problem is stored.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import cache_from_source
from pathlib import Path

import casadi

from ._llvm import MachineCode, Unsupported, linked, object_code, target_name

_DIGEST = hashlib.sha256().digest_size
# Read on import, so that an upgrade under a running program cannot vouch for that program's code.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def kernel(write: Callable[[], str]) -> Callable[[], MachineCode | None]:
    """Turn the writer of a module into a function that gives its code, or None without LLVM."""
    name = f"{write.__module__.rpartition('.')[2]}{write.__name__}".strip("_")

    @cache
    def code() -> MachineCode | None:
        try:
            return linked(name, _stored(name, write))
        except Unsupported:
            return None

    return code


def _stored(name: str, write: Callable[[], str]) -> bytes:
    # The numbers of CasADi's operations are compiled in.
    platform = hashlib.sha256(f"{target_name()} {casadi.__version__}".encode()).hexdigest()[:16]
    path = _folder() / f"{name}.{platform}.o"
    with suppress(OSError):
        content = path.read_bytes()
        if content[:_DIGEST] == _digest(content[_DIGEST:]):
            return content[_DIGEST:]
    code = object_code(name, write())
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(_digest(code) + code)
        draft.replace(path)
    return code


def _folder() -> Path:
    return Path(cache_from_source(__file__)).parent


def _digest(code: bytes) -> bytes:
    return hashlib.sha256(_SOURCES + code).digest()
