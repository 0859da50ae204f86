"""Ctrl-C during an import is reported as an interruption, and leaves the library usable."""

import json
import subprocess
import sys

import pytest

# The signal is sent as the named module starts to load, so no test depends on timing.
PROGRAM = """
import atexit, os, runpy, signal, sys

os.sched_getaffinity = lambda pid: {0, 1}  # so that Matplotlib loads while forks solve
signal.signal(signal.SIGINT, signal.default_int_handler)
module, parent = sys.argv.pop(1), os.getpid()


class Interrupter:
    sent = False

    def find_spec(self, name, *rest):
        if name == module and os.getpid() == parent and not self.sent:
            self.sent = True
            atexit.register(__import__, name)  # it prints a traceback if the library is spoilt
            signal.raise_signal(signal.SIGINT)


sys.meta_path.insert(0, Interrupter())
runpy.run_module("occontrol", run_name="__main__")
"""
# In a fork it waits for Ctrl-C, since a command whose work is all done has nothing to interrupt.
MODEL = """
import os, time
import occontrol as oc

PARENT = os.getpid()


class Waiting(oc.Problem):
    horizon = 1
    x = oc.State(1)
    u = oc.Control()

    def dynamics(self, v):
        if os.getpid() != PARENT:
            time.sleep(120)
        return {"x": v.u}

    def running_cost(self, v):
        return v.x**2 + v.u**2
"""
SWALLOWING = """
import signal

try:
    signal.raise_signal(signal.SIGINT)
except BaseException:
    pass
"""


def check(folder, module, model=MODEL):
    (folder / "model.py").write_text(model)
    arguments = [module, "check", "model.py", "--out", "out", "--json"]
    command = [sys.executable, "-c", PROGRAM, *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def assert_interrupted(done):
    assert done.returncode == 130
    assert "Traceback" not in done.stderr and "Unexpected" not in done.stderr
    assert json.loads(done.stdout)["exit_code"] == 130


@pytest.mark.parametrize("module", ["occontrol.cli._advice", "numpy.linalg", "matplotlib.cm"])
def test_ctrl_c_while_a_module_loads(module, tmp_path):
    assert_interrupted(check(tmp_path, module))


def test_a_library_cannot_swallow_ctrl_c(tmp_path):
    (tmp_path / "greedy.py").write_text(SWALLOWING)
    assert_interrupted(check(tmp_path, "none", "import greedy\n"))
