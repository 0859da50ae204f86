"""Read and write whole files. A write either finishes or leaves what was there before."""

import csv
import io
import os
import shutil
import uuid
from collections.abc import Iterable
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from occontrol.problem._errors import InputError

FilePath = str | os.PathLike[str]

# A spreadsheet runs a cell that starts with one of these.
FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def as_path(path: Any) -> Path:
    """A user's file name as a Path, with ~ expanded."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"Expected the name of a file, not {path!r:.60}.")
    return Path(os.path.expanduser(text))


def read_bytes(path: FilePath, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    try:
        with as_path(path).open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 1e6:g} MB.")
    return content


def write_bytes(path: FilePath, content: bytes) -> None:
    """Write a file atomically, into a folder that exists."""
    # Through a symbolic link, so that the link survives.
    target = Path(os.path.realpath(as_path(path)))
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {target.parent}.")
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device, not a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: the file is read-only.")
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):  # a new file, or a file system without permissions
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: FilePath, text: str) -> None:
    """Write UTF-8 text atomically."""
    write_bytes(path, text.encode("utf-8", errors="backslashreplace"))


def write_csv(path: FilePath, header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    """Write a table atomically. Numbers keep every digit, text stays text, and None is empty."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    text = buffer.getvalue()
    # Excel needs the byte-order mark to read Greek; plain files are better off without it.
    write_text(path, text if text.isascii() else "\ufeff" + text)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    # The abstract classes are slow to ask, and most cells are floats.
    if isinstance(value, float) or (isinstance(value, Real) and not isinstance(value, Integral)):
        return repr(float(value))
    if isinstance(value, Integral):
        return str(value)
    text = str(value)
    risky = text.lstrip().startswith(FORMULA_STARTS) or text.startswith(("\t", "\r", "\n"))
    return "'" + text if risky else text
