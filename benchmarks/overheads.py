"""What it costs to start, and the memory of a solve."""

import resource
import subprocess
import sys
from statistics import median
from typing import Any

from tables import AS_INSTALLED, met, table
from trials import alone

from occontrol.benchmarking._process import ONE_THREAD

_BASE = "import casadi, numpy"
# Names load on first use, so the bare import flatters us. The last line is what a solve needs.
_STARTS = {
    _BASE: (["-c", _BASE], None),
    "import occontrol": (["-c", "import occontrol"], 1.5),
    "occontrol --help": (["-m", "occontrol", "--help"], 1.0),
    "from occontrol import Problem, solve": (["-c", "from occontrol import Problem, solve"], 1.5),
}
_MOST_MEMORY = 500


def measure(repeats: int = 25) -> dict[str, Any]:
    """CPU seconds of each way to start, taken in turn, and the peak MB of two solves."""
    times: dict[str, list[float]] = {name: [] for name in _STARTS}
    for _ in range(repeats):
        for name, (arguments, _) in _STARTS.items():
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            command, environment = [sys.executable, *arguments], {**AS_INSTALLED, **ONE_THREAD}
            subprocess.run(command, env=environment, check=True, capture_output=True)
            times[name].append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    replies = {case: alone(case, "direct", 60) for case in ("asmamaw", "omede")}
    return {
        "seconds": {name: median(values) for name, values in times.items()},
        "memory": {case: reply.value and reply.value.memory for case, reply in replies.items()},
    }


def markdown(found: dict[str, Any]) -> str:
    rows = []
    for name, seconds in found["seconds"].items():
        share, most = seconds / found["seconds"][_BASE], _STARTS[name][1]
        verdict = [most, met(share <= most)] if most else ["", ""]
        rows.append([f"`{name}`", f"{seconds:.3f}", f"{share:.2f}", *verdict])
    memory = [
        [f"`{case}`", f"{mb:.0f}" if mb else "failed", _MOST_MEMORY, met(mb and mb < _MOST_MEMORY)]
        for case, mb in found["memory"].items()
    ]
    return "\n\n".join(
        [
            table(["start", "CPU seconds", "ratio", "at most", "met"], rows),
            table(["`solve`", "peak MB of the process", "at most", "met"], memory),
        ]
    )
