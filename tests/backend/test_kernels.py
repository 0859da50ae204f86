"""Routines kept on disk are used only if they are whole and current."""

import numpy as np
import pytest

from occontrol.backend import _kernels
from occontrol.backend._source import Source, described


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(_kernels, "_folder", lambda: tmp_path / "kept")
    return tmp_path / "kept"


def doubled():
    """What a new process would get, and whether it had to compile."""
    written = []

    def doubling():
        written.append(True)
        code = Source()
        entry = code.array(1)[0]
        entry.store(code.let(f"fmul double {entry.load()}, 2.0"))
        return code.module()

    values = np.array([21.0])
    _kernels.kernel(doubling)()(*described(values))
    return values[0], bool(written)


def test_a_routine_is_compiled_once(folder):
    assert [doubled(), doubled()] == [(42, True), (42, False)]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[100:]])
def test_a_damaged_file_is_replaced(folder, damage):
    doubled()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [doubled(), doubled()] == [(42, True), (42, False)]


@pytest.mark.parametrize(
    ("name", "other"), [("_SOURCES", b"edited"), ("target_name", lambda: "elsewhere")]
)
def test_another_version_or_processor_compiles_its_own(folder, monkeypatch, name, other):
    doubled()
    monkeypatch.setattr(_kernels, name, other)
    assert doubled() == (42, True)


def test_a_folder_that_cannot_be_written_only_costs_time(folder):
    folder.write_text("a file is in the way")
    assert [doubled(), doubled()] == [(42, True)] * 2
