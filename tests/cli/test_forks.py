"""Work that the program does side by side. Each test has a process of its own, free of threads."""

import json
import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks are only made on Linux")

TWO_CORES = "import os; os.sched_getaffinity = lambda _: {0, 1}\n"
PROGRAM = TWO_CORES + "from occontrol.cli._main import console; console()"
JOBS = """
import os, threading
from occontrol.files._reads import files_read
from occontrol.parallel._forks import allow_forks, fork_cores, in_order
from occontrol.parallel._workers import Workers

allow_forks()
here, lines = os.getpid(), []
jobs = [
    lambda report: report("half way") or os.getpid() != here,
    lambda report: "again" if os.getpid() == here else os._exit(1),
    lambda report: open("data").read(),
    lambda report: threading.Lock(),  # cannot be sent
]
with files_read() as paths:
    found = list(in_order(jobs, lines.append))
assert found[:3] == [True, "again", "text"] and not found[3].locked(), found
assert lines == ["half way"] and os.path.abspath("data") in paths

with Workers(lambda x: os._exit(1) if x == 2 else -x, 2, None) as pool:
    found = dict(pool.run({k: k for k in range(1, 5)}))
assert "died" in found.pop(2).reason and found == {1: -1, 3: -3, 4: -4}

threading.Thread(target=threading.Event().wait, daemon=True).start()
assert fork_cores() == 0
"""
MODEL = """
import os, time
import occontrol as oc
from occontrol.cli import _check
from occontrol.verdict import _both

class P(oc.Problem):
    horizon = 1
    x = oc.State(1)
    u = oc.Control(-1, 1)
    w = oc.Control(-1, 1)
    strategies = {"a": ["u"], "b": ["u", "w"], "c": ["w"]}

    def dynamics(self, v):
        return {"x": v.u + 2 * v.w}

    def running_cost(self, v):
        return v.x**2 + v.u**2 + v.w**2

def stuck(problem, **settings):
    if "strategy a" in oc.problem._problem.title(problem):
        return oc.cross_check(problem, **settings)
    try:
        os.write(2, b"stuck %d\\n" % os.getpid())
        time.sleep(600)
    except KeyboardInterrupt:
        raise oc.Interrupted("Stopped in a fork.") from None

def slow_sweep(problem, method, **settings):
    if method == "sweep":
        stuck(P(), **settings)
    return oc.solve(problem, method, **settings)

def slow_replay(problem, solution):
    stuck(P())

if os.environ.get("STUCK") == "strategies":
    _check.cross_check = stuck
if os.environ.get("STUCK") == "methods":
    _both.solve, _both.replay = slow_sweep, slow_replay
"""


def start(folder, code, *arguments, **variables):
    (folder / "m.py").write_text(MODEL)
    return subprocess.Popen(
        [sys.executable, "-c", code, *arguments],
        cwd=folder,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1", **variables},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def test_results_come_in_order_whatever_happens_to_a_fork(tmp_path):
    (tmp_path / "data").write_text("text")
    process = start(tmp_path, TWO_CORES + JOBS)
    assert (process.communicate(timeout=120)[1], process.returncode) == ("", 0)


@pytest.mark.parametrize(("command", "strategies"), [("solve", "ab"), ("check", "b")])
def test_forks_give_the_results_of_one_process(tmp_path, command, strategies):
    words = [command, "m.py", "--json", *(f"--strategy={name}" for name in strategies)]
    forked, alone = (
        start(tmp_path, PROGRAM, *words, *more).communicate(timeout=120)[0]
        for more in ([], ["--verbose"])
    )
    assert forked == alone and len(json.loads(forked)["results"]) == len(strategies)


def test_ctrl_c_keeps_one_methods_result_while_the_other_is_at_work(tmp_path):
    process = start(tmp_path, PROGRAM, "check", "m.py", "--json", "--strategy=b", STUCK="methods")
    stuck = (int(line.split()[1]) for line in process.stderr if line.startswith("stuck"))
    forks = {next(stuck), next(stuck)}
    process.send_signal(signal.SIGINT)
    [result] = json.loads(process.communicate(timeout=120)[0])["results"]
    assert len(forks - {process.pid}) == 2 and process.returncode == 130
    assert result["verdict"] == "interrupted" and result["partial"]["method"] == "direct"
    assert not any(os.path.exists(f"/proc/{pid}") for pid in forks)


def test_ctrl_c_keeps_what_forks_have_finished_and_ends_them(tmp_path):
    process = start(tmp_path, PROGRAM, "check", "m.py", "--json", STUCK="strategies")
    stuck = (int(line.split()[1]) for line in process.stderr if line.startswith("stuck"))
    forks = [next(stuck), next(stuck)]
    process.send_signal(signal.SIGINT)
    results = json.loads(process.communicate(timeout=120)[0])["results"]
    assert [result["verdict"] for result in results] == ["agree", "interrupted", "interrupted"]
    assert process.returncode == 130 and results[2]["error"]["message"] == "Stopped in a fork."
    assert not any(os.path.exists(f"/proc/{pid}") for pid in forks)
