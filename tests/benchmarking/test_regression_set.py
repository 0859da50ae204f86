"""The command that compares the regression set with a commit."""

import os
import subprocess
import sys

import pytest
from checkouts import ROOT
from known.index import Case, gather_cases
from regression import Comparison, Outcome, tabulate_changes

CASE = Case(build=None, reference=2.0, rtol=1e-4)
RIGHT = Outcome("agree", 2.0, seconds=1.0)


def test_every_case_builds():
    cases = gather_cases()
    assert {"papers/yusuf-3", "basins/Phage", "trajectories/Obstacle"} <= cases.keys()
    assert all(case.build().horizon is not None for case in cases.values())


@pytest.mark.parametrize(
    ("now", "changes"),
    [
        (RIGHT._replace(seconds=1.2), []),
        (RIGHT._replace(seconds=3.0), ["work"]),
        (RIGHT._replace(objective=2.1), ["**lost**", "objective"]),
        (RIGHT._replace(verdict="disagree"), ["**lost**", "verdict"]),
        (Outcome("SolveError", seconds=1.0), ["**lost**", "verdict"]),
    ],
)
def test_what_counts_as_a_change(now, changes):
    comparison = Comparison("a/case", "check", CASE, RIGHT, now)
    assert comparison.list_changes() == changes
    assert ("a/case" in tabulate_changes([comparison], "HEAD")) == bool(changes)


@pytest.mark.skipif(not hasattr(os, "fork") or not (ROOT / ".git").exists(), reason="needs both")
def test_the_command_runs_against_a_commit():
    command = [sys.executable, ROOT / "benchmarks" / "regression.py", "extremals/Regulator"]
    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "| extremals | check | 1 | 1 | 1 |" in finished.stdout
