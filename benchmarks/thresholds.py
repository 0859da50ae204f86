"""How often `solve` alone finds the best optimum of random problems with a threshold.

    python benchmarks/thresholds.py [--seed 0] [--count 48] [--method direct] [--save FILE]

Problems are drawn from known/thresholds.py, as many from each family, and kept if brute force
(shooting.py) finds at least two local optima. `--save` writes those references as JSON.
"""

import argparse
import json
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import shooting
from known.thresholds import FAMILIES, draw
from tables import provenance

import occontrol as oc

SAME_OPTIMUM = 1e-3  # brute force is no more accurate than this on bang-bang controls


def select_problems(seed: int, wanted: int) -> Iterator[tuple[int, float]]:
    """Yield the number and the best objective of each problem that has several optima."""
    kept: Counter[int] = Counter()
    for number in count():
        family = number % len(FAMILIES)
        if kept.total() == wanted:
            return
        if kept[family] >= wanted / len(FAMILIES):
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # CasADi's, about np.exp of a symbol
            optima = shooting.find_optima(draw(seed, number))
        if len(optima) > 1:
            kept[family] += 1
            yield number, optima[0]


def finds_best(problem: oc.Problem, method: str, reference: float, number: int) -> bool:
    """Solve one problem, and print how it went."""
    name = f"{type(problem).__name__} {number}"
    began = time.process_time()
    try:
        objective = oc.solve(problem, method).objective
    except oc.SolveError as error:
        print(f"{name:18} failed: {error}", flush=True)
        return False
    seconds = time.process_time() - began
    excess = (objective - reference) / abs(reference) * (-1 if problem.maximize else 1)
    print(f"{name:18} {objective:13.7g} {excess:+9.2%} {seconds:5.1f} s", flush=True)
    return excess <= SAME_OPTIMUM


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=48)
    parser.add_argument("--method", default="direct")
    parser.add_argument("--save", type=Path)
    options = parser.parse_args()
    references = dict(select_problems(options.seed, options.count))
    if options.save:
        rounded = {number: float(f"{value:.6g}") for number, value in references.items()}
        options.save.write_text(json.dumps(rounded, indent=1) + "\n")
    found = sum(
        finds_best(draw(options.seed, number), options.method, reference, number)
        for number, reference in references.items()
    )
    print(f"{provenance()}\nAt the best known optimum: {found} of {len(references)}")


if __name__ == "__main__":
    main()
