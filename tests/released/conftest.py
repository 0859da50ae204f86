"""What the tests of every release share."""

import shutil

import pytest

from occontrol.analysis.policy import _scan


@pytest.fixture
def saved(request, tmp_path):
    """A copy of the release's folder, which the test's module names as RELEASED."""
    return shutil.copytree(request.module.RELEASED, tmp_path / "saved")


@pytest.fixture
def no_solving(monkeypatch):
    monkeypatch.setattr(_scan._Job, "__call__", lambda *_: pytest.fail("A case was solved again."))
