"""No case of a scan is left worse than a neighbour's control."""

import numpy as np
import pytest
from known.basins import Suppress

import occontrol as oc
from occontrol.analysis.policy import _neighbours, _scan
from occontrol.methods._search import Search

WEIGHTS = {"w": [260, 270, 280, 290, 300, 310]}


@pytest.fixture
def no_search(monkeypatch):
    """The constant starts alone find suppression only from w = 300 on."""
    monkeypatch.setattr(Search, "pulse_targets", lambda self: [])
    monkeypatch.setattr(Search, "further_starts", lambda *_: [])


class WithAnEvent(Suppress):
    """A scan solves each case of a problem with events on its own."""

    review = oc.Event(200)


@pytest.mark.parametrize("problem", [Suppress, WithAnEvent])
def test_the_optimal_cost_never_falls_as_a_weight_rises(no_search, tmp_path, problem):
    assert oc.solve(problem(w=270)).objective > 1.01 * 15_740_945
    for _ in range(2):  # the second time from the checkpoint
        found = oc.scan(problem, WEIGHTS, workers=1, checkpoint=tmp_path)
        assert (np.diff(found.objectives) > 0).all()
        # The best known optima at w = 270 and 290, from many starts.
        assert found.objectives[[1, 3]] == pytest.approx([15_740_945, 15_934_918], rel=1e-5)
        assert any("neighbouring case" in warning for warning in found.warnings)


def test_a_case_that_stays_beaten_says_so(no_search, monkeypatch):
    def fail(*_, **__):
        raise oc.SolveError("it lost its way")

    monkeypatch.setattr(_neighbours, "watched_optimum", fail)
    found = oc.scan(Suppress, {"w": [290, 310]}, workers=1)
    assert "not the best control" in found.solutions[0].warnings[-1]
    assert not any("not the best" in warning for warning in found.solutions[1].warnings)


def test_with_default_settings():
    found = oc.scan(Suppress, WEIGHTS)
    assert (np.diff(found.objectives) > 0).all()
    assert found.objectives[3] == pytest.approx(Suppress.reference, rel=1e-5)


def test_a_scan_that_was_stopped_before_the_challenges_takes_them_up(no_search, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_scan, "solve_beaten_cases", lambda *_: None)
        stopped = oc.scan(Suppress, {"w": [290, 310]}, workers=1, checkpoint=tmp_path)
    assert stopped.objectives[0] > stopped.objectives[1]
    found = oc.scan(Suppress, {"w": [290, 310]}, workers=1, checkpoint=tmp_path)
    assert found.objectives[0] == pytest.approx(Suppress.reference, rel=1e-5)
