"""Local sensitivity: the relative change in a result per relative change in each parameter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model._errors import InputError, SolveError, suggest
from ..model._problem import Problem, as_problem, title
from ._baseline import constants, parameter_names
from ._layout import ByParameter, page, table
from ._next_generation import NextGeneration


@dataclass(frozen=True, eq=False, repr=False)
class Elasticities(ByParameter):
    """A mapping from each parameter p to (p / value) × d value / dp."""

    _numbers: dict[str, float]
    problem: str
    of: str
    value: float
    parameters: dict[str, float]
    derivatives: dict[str, float]
    warnings: list[str]

    def __str__(self) -> str:
        rows = [(n, self.parameters[n], self[n]) for n in self._largest_first() if self[n]]
        lines = [f"Elasticities of {self.of} = {self.value:.6g} in {self.problem}"]
        lines += table([("parameter", "value", "elasticity"), *rows])
        if zero := [name for name in self if not self[name]]:
            lines.append(f"Zero for {', '.join(zero)}.")
        return page(lines, self.warnings)


class Slopes(NamedTuple):
    """A result with its derivative in each parameter."""

    label: str
    value: float
    derivatives: dict[str, float]
    warnings: list[str]


def _slopes_of_r0(problem: Problem) -> Slopes:
    generation = NextGeneration(problem)
    model = generation.model
    if generation.r0 == 0:
        return Slopes("R0", 0.0, {}, [])
    gradient = dict(zip(model.constants, generation.gradient(model.values), strict=True))
    derivatives = {name: float(gradient[name]) for name in parameter_names(problem)}
    return Slopes("R0", generation.r0, derivatives, generation.disease_free.warnings)


_RESULTS: dict[str, Callable[[Problem], Slopes]] = {"r0": _slopes_of_r0}


def elasticities(problem: Problem, of: str = "r0") -> Elasticities:
    """The normalised forward sensitivity index of R0 in each parameter, from exact derivatives.

    Controls with a baseline count as parameters. The disease-free state moves with them all.
    """
    problem = as_problem(problem)
    if not isinstance(of, str) or of.lower() not in _RESULTS:
        raise InputError(f"There are no elasticities of {of!r}. {suggest(of, _RESULTS)}")
    label, value, derivatives, warnings = _RESULTS[of.lower()](problem)
    if value == 0:
        raise SolveError(f"{label} is 0, so relative changes in it are not defined.")
    values = constants(problem)
    numbers = {}
    for name, slope in derivatives.items():
        if not np.isfinite(slope):
            raise SolveError(f"{label} has no finite derivative in {name} at {values[name]:g}.")
        index = slope * values[name] / value
        # A parameter that cancels out must not be given the sign of a rounding error.
        numbers[name] = index if abs(index) > 1e-14 else 0.0
    used = {name: values[name] for name in numbers}
    return Elasticities(numbers, title(problem), label, value, used, derivatives, warnings)
