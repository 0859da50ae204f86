"""Programs written against release c4c1d3c keep working, and what they saved still opens.

The folders c4c1d3c and c4c1d3c-report were made by that release. Never edit or regenerate them.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import occontrol as oc

RELEASED = Path(__file__).parent / "c4c1d3c"
SOURCE = (RELEASED / "outbreak.py").read_text()


def outbreak(old="", new=""):
    assert old in SOURCE
    namespace = {}
    exec(SOURCE.replace(old, new), namespace)
    return namespace["Outbreak"]()


def scan(problem, folder, beta=(0.25, 0.35), **options):
    options = {"tol": 1e-3, "workers": 1, **options}
    return oc.scan(problem, {"beta": beta}, checkpoint=folder / "scan", **options)


def robustness(problem, folder, policy=None, **options):
    policy = policy or oc.load_solution(RELEASED / "solution.json")
    options = {"samples": 3, "workers": 1, "checkpoint": folder / "robustness", **options}
    return oc.robustness(problem, policy, {"beta": (0.25, 0.35)}, **options)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*.json")}


def test_the_saved_solution_opens_whole(tmp_path):
    def holds(new, old):
        if isinstance(old, dict):
            return all(holds(new[key], item) for key, item in old.items())
        return new == old

    solution = oc.load_solution(RELEASED / "solution.json")
    solution.save(tmp_path / "again.json")
    old = json.loads((RELEASED / "solution.json").read_text())
    del old["version"]
    assert holds(json.loads((tmp_path / "again.json").read_text()), old)
    assert oc.simulate(outbreak(), solution).objective == pytest.approx(old["objective"], 1e-3)
    assert "doses" in str(solution)


def test_the_scan_resumes_without_solving(saved, no_solving):
    before = contents(saved)
    found = scan(outbreak(), saved)
    stored = [json.loads(file.read_text()) for file in (saved / "scan").glob("solution-*")]
    assert found.objectives.tolist() == sorted(item["objective"] for item in stored)
    assert contents(saved) == before


def test_the_robustness_study_resumes(saved):
    before, lines = contents(saved), []
    found = robustness(outbreak(), saved, progress=lines.append)
    assert lines == [f"3 of 3 cases read from {saved / 'robustness'}"]
    stored = [json.loads(file.read_text()) for file in (saved / "robustness").glob("case-*")]
    assert sorted(found.objectives) == sorted(item["record"]["objective"] for item in stored)
    assert contents(saved) == before


def test_descriptions_and_rearranged_equations_are_the_same_problem(saved, no_solving):
    scan(outbreak("(0.3)", "(0.3, unit='1/day', source='a survey')"), saved)
    found = scan(outbreak("v.beta * v.S * v.I / 1000", "1e-3 * v.I * v.S * v.beta"), saved)
    assert not found.errors


def test_a_released_folder_takes_more_cases(saved):
    for expected in ("2 of 3 cases read", "3 of 3 cases read"):
        lines = []
        found = scan(outbreak(), saved, [0.25, 0.3, 0.35], progress=lines.append)
        assert lines[0].startswith(expected)
        assert (np.diff(found.objectives) > 0).all()
    with pytest.raises(oc.InputError, match=r"differs in: equations \(running_cost\)"):
        scan(outbreak("2e4", "2.000001e4"), saved)


COST = "    def running_cost"
CHANGES = [
    ("0.1 * v.I", "0.1001 * v.I", "equations"),
    ("2e4", "2.002e4", "equations"),
    ("<= 400", "<= 380", "equations"),
    ("(v.u * v.S)", "(v.u * (v.S + v.I))", "equations"),
    ('"doses"', '"supply"', "equations"),
    (COST, "    def terminal_cost(self, v): return v.S\n" + COST, "equations"),
    (COST, "    def burden(self, v): return v.I\n" + COST, "equations"),
    (COST, "    def path_constraints(self, v): return {'cap': v.I <= 50}\n" + COST, "equations"),
    ("(0, 0.05)", "(0, 0.06)", "values"),
    ("(0, 0.05)", "(0, 0.05, hold=10)", "values"),
    ("(10)", "(11)", "values"),
    ("(10)", "(10, upper=500)", "values"),
    ("horizon = 60", "horizon = 59", "values"),
]


@pytest.mark.parametrize("study", [scan, robustness])
@pytest.mark.parametrize(("old", "new", "what"), CHANGES)
def test_a_changed_problem_is_refused(study, old, new, what, saved, no_solving):
    before = contents(saved)
    with pytest.raises(oc.InputError, match=f"differs in: {what}"):
        study(outbreak(old, new), saved)
    assert contents(saved) == before


@pytest.mark.parametrize("supply", [399, 401, 450])
def test_a_scan_notices_a_slightly_moved_limit(supply, saved, no_solving):
    with pytest.raises(oc.InputError, match="differs in: equations"):
        scan(outbreak("400", str(supply)), saved)


def test_a_limit_that_no_simulated_case_reaches_leaves_the_results_right(saved):
    looser = outbreak("400", "450")
    resumed, fresh = robustness(looser, saved), robustness(looser, saved, checkpoint=None)
    assert resumed.objectives == pytest.approx(fresh.objectives, rel=1e-6)
    assert resumed.violations["doses"].tolist() == fresh.violations["doses"].tolist()


def test_changed_options_are_refused(saved, no_solving):
    for name, value in {"tol": 1e-4, "method": "sweep", "starts": 2, "warm": False}.items():
        with pytest.raises(oc.InputError, match=f"differs in: {name}"):
            scan(outbreak(), saved, **{name: value})
    with pytest.raises(oc.InputError, match="differs in: equations"):
        scan(outbreak("horizon = 60", "horizon = 60; maximize = True"), saved)
    with pytest.raises(oc.InputError, match="differs in: tol"):
        robustness(outbreak(), saved, tol=1e-2)
    with pytest.raises(oc.InputError, match="policy"):
        robustness(outbreak(), saved, {"u": 0.01}, tol=1e-3)
