"""The regression set: every problem with a known optimum, by name."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import occontrol as oc
from occontrol.files._catalogue import catalogue

from . import basins, combinations, costly, extremals, features, thresholds, trajectories

_PAPER_OPTIMA = Path(__file__).parents[2] / "tests" / "data" / "paper_optima.json"
# Written by `python benchmarks/thresholds.py --seed 0 --save FILE`.
_THRESHOLD_OPTIMA = Path(__file__).with_name("thresholds.json")
_THRESHOLD_SEED = 0
_BEST_KNOWN_RTOL = 1e-3  # for a reference that is only the best result of a search
_RTOL = 1e-4
_UNSETTLED_RTOL = 1e-2  # akanni F has many optima close together


class Case(NamedTuple):
    """A problem, its optimal objective, and the relative accuracy to which that is known."""

    build: Callable[[], oc.Problem]
    reference: float
    rtol: float


def _from_papers() -> Iterator[tuple[str, Case]]:
    for row in json.loads(_PAPER_OPTIMA.read_text()):
        build = partial(oc.load, row["problem"], row["strategy"])
        rtol = row["rtol"] or _UNSETTLED_RTOL
        yield f"papers/{row['problem']}-{row['strategy']}", Case(build, row["objective"], rtol)


def _from_bounded_paper() -> Iterator[tuple[str, Case]]:
    for strategy, objective in (("A", 3.56851623e10), ("F", 8.6712276e9)):
        build = partial(oc.load, "akanni_bounded", strategy)
        yield f"papers/akanni_bounded-{strategy}", Case(build, objective, _RTOL)


def _from_catalogue() -> Iterator[tuple[str, Case]]:
    for name in catalogue():
        reference = getattr(oc.load(name), "reference", None)
        if reference:
            case = Case(partial(oc.load, name), reference["objective"], reference["rtol"])
            yield f"catalogue/{name}", case


def _from_module(module: ModuleType, rtol: float) -> Iterator[tuple[str, Case]]:
    group = module.__name__.rpartition(".")[2]
    for name, item in vars(module).items():
        if isinstance(item, type) and "reference" in vars(item):
            yield f"{group}/{name}", Case(item, item.reference, rtol)


def _from_thresholds() -> Iterator[tuple[str, Case]]:
    for number, reference in json.loads(_THRESHOLD_OPTIMA.read_text()).items():
        family = thresholds.FAMILIES[int(number) % len(thresholds.FAMILIES)]
        build = partial(thresholds.draw, _THRESHOLD_SEED, int(number))
        yield f"thresholds/{family.__name__}-{number}", Case(build, reference, _BEST_KNOWN_RTOL)


def gather_cases() -> dict[str, Case]:
    """Return every case, under the name `group/problem`."""
    cases = dict(_from_papers())
    cases.update(_from_bounded_paper())
    cases.update(_from_catalogue())
    for module in (features, combinations, extremals, trajectories, costly):
        cases.update(_from_module(module, _RTOL))
    cases.update(_from_module(basins, _BEST_KNOWN_RTOL))
    cases.update(_from_thresholds())
    return cases
