"""Programs written against release 7e20b40 keep working, and what they saved still opens.

The folder 7e20b40 was made by that release, and every expected number here is read from it. Never
edit or regenerate it.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import occontrol as oc
from occontrol.analysis.policy import _robustness
from occontrol.cli._main import main

RELEASED = Path(__file__).parent / "7e20b40"
JSON_KEYS = json.loads((RELEASED / "interface.json").read_text())["json"]
SOURCE = (RELEASED / "models.py").read_text()
MODELS = ["Campaign", "Incubation"]
TOL = 1e-3  # at which the release solved them


def model(name="Campaign", old="", new=""):
    assert old in SOURCE
    namespace = {}
    exec(SOURCE.replace(old, new), namespace)
    return namespace[name]()


def solution_file(name):
    return RELEASED / f"{name.lower()}.json"


def scan(problem, folder, beta=(0.45, 0.55), **options):
    options = {"tol": TOL, "workers": 1, **options}
    return oc.scan(problem, {"beta": beta}, checkpoint=folder / "scan", **options)


def robustness(problem, folder, **options):
    policy = oc.load_solution(solution_file("Campaign"))
    options = {"samples": 3, "workers": 1, "checkpoint": folder / "robustness", **options}
    return oc.robustness(problem, policy, {"beta": (0.45, 0.55)}, **options)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*.json")}


def holds(new, old):
    """Whether `new` has all that `old` has. Its tables may have further keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], item) for key, item in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_solution_opens_whole(name, tmp_path):
    solution = oc.load_solution(solution_file(name))
    solution.save(tmp_path / "again.json")
    old = json.loads(solution_file(name).read_text())
    del old["version"]
    assert holds(json.loads((tmp_path / "again.json").read_text()), old)
    assert oc.simulate(model(name), solution).objective == pytest.approx(old["objective"], rel=TOL)
    assert name in str(solution)


@pytest.mark.parametrize("name", MODELS)
def test_check_reaches_the_released_optimum_and_keeps_its_json_keys(name, capsys):
    code = main(["check", f"{RELEASED / 'models.py'}:{name}", "--tol", str(TOL), "--json"])
    (result,) = json.loads(capsys.readouterr().out)["results"]
    assert (code, result["verdict"]) == (0, "agree")
    assert set(JSON_KEYS["check"]) <= set(result)
    released = oc.load_solution(solution_file(name))
    for role in ("direct", "indirect"):
        assert set(JSON_KEYS["solution"]) <= set(result[role])
        assert result[role]["objective"] == pytest.approx(released.objective, rel=2 * TOL)


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_solution_is_a_guess(name):
    released = oc.load_solution(solution_file(name))
    solved = oc.solve(model(name), tol=TOL, guess=released)
    assert solved.objective == pytest.approx(released.objective, rel=2 * TOL)


def test_a_saved_solution_is_a_profile_to_audit():
    released = oc.load_solution(solution_file("Incubation"))
    assert oc.audit(model("Incubation"), released).verdict == "optimal"


def test_the_scan_resumes_without_solving(saved, no_solving):
    before = contents(saved)
    found = scan(model(), saved)
    stored = [json.loads(file.read_text()) for file in (saved / "scan").glob("solution-*")]
    assert found.objectives.tolist() == sorted(item["objective"] for item in stored)
    assert contents(saved) == before


def test_the_robustness_study_resumes_without_simulating_a_case(saved, monkeypatch):
    simulate = _robustness._Job.__call__

    def only_nominal(job, point):
        assert not point, "A case was simulated again."
        return simulate(job, point)

    monkeypatch.setattr(_robustness._Job, "__call__", only_nominal)
    before = contents(saved)
    found = robustness(model(), saved)
    stored = [json.loads(file.read_text()) for file in (saved / "robustness").glob("case-*")]
    assert sorted(found.objectives) == sorted(item["record"]["objective"] for item in stored)
    assert contents(saved) == before


def test_the_released_scan_takes_another_case(saved):
    for expected in ("2 of 3 cases read", "3 of 3 cases read"):
        lines = []
        found = scan(model(), saved, [0.45, 0.5, 0.55], progress=lines.append)
        assert lines[0].startswith(expected)
        assert (np.diff(found.objectives) > 0).all()
    released = oc.load_solution(solution_file("Campaign"))  # it has beta = 0.5
    assert found.objectives[1] == pytest.approx(released.objective, rel=2 * TOL)


@pytest.mark.parametrize("study", [scan, robustness])
@pytest.mark.parametrize(
    ("old", "new", "what"),
    [
        ("None, 0.2 * v.I", "None, 0.2001 * v.I", "equations"),
        ("(1 - v.coverage)", "(1 - 0.9 * v.coverage)", "equations"),
        ("5 * v.beds", "5.01 * v.beds", "equations"),
        ("[0.6, 0.39]", "[0.39, 0.6]", "values"),
        ("[5, 15]", "[5, 16]", "values"),
        ("Free(0, 1)", "Free(0, 2)", "values"),
    ],
)
def test_a_changed_problem_is_refused(study, old, new, what, saved, no_solving):
    before = contents(saved)
    with pytest.raises(oc.InputError, match=f"differs in: {what}"):
        study(model("Campaign", old, new), saved)
    assert contents(saved) == before
