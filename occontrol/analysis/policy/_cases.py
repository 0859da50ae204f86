"""The cases of a study: a grid, a seeded sample or a list, and what became of each."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from occontrol.analysis._baseline import for_each_entry
from occontrol.analysis._results import assignments
from occontrol.analysis._sampling import checked_spread, latin_hypercube, spread_around
from occontrol.backend._calls import Array
from occontrol.files._files import FilePath
from occontrol.parallel._checkpoint import Checkpoint, Finished, Recogniser
from occontrol.parallel._workers import Failure
from occontrol.problem._declarations import Control, Event, Parameter, State
from occontrol.problem._errors import InputError, ModelError, SolveError, suggest
from occontrol.problem._groups import entry_names
from occontrol.problem._options import checked_count, checked_range
from occontrol.problem._problem import Problem, declared, free_values, initial_values, title
from occontrol.problem._values import finite
from occontrol.tracing._memory import system_for

from ._recognition import is_optimum_of

MAX_CASES = 10_000

Over = Mapping[str, Iterable[float]] | Sequence[Mapping[str, float]] | None
Progress = Callable[[str], None] | None


class Cases(NamedTuple):
    """One row of `values` for each case. In a grid the last name changes fastest."""

    names: list[str]
    values: Array
    shape: tuple[int, ...]

    def point(self, index: int) -> dict[str, float]:
        return dict(zip(self.names, self.values[index].tolist(), strict=True))

    def ranks(self) -> Array:
        """Return `values` with each replaced by its rank among its column's distinct values."""
        return np.column_stack([np.unique(c, return_inverse=True)[1] for c in self.values.T])

    def columns(self) -> dict[str, Array]:
        return dict(zip(self.names, self.values.T.copy(), strict=True))


def chosen_cases(
    problem: Problem, over: Over, samples: int | None, seed: int, spread: float | None
) -> Cases:
    """A list of cases as given; a sample of ranges if `samples` is set; else a grid."""
    if checked_spread(spread) and (over is not None or samples is None):
        raise InputError("spread is for a sample of every parameter. Give it with samples alone.")
    if not isinstance(over, Mapping | None):
        if samples is not None:
            raise InputError("The cases are listed, so there is nothing to sample.")
        return _listed(problem, over)
    if samples is None:
        return _grid(problem, over or {})
    count = checked_count(samples, "samples", 1, MAX_CASES)
    if over is None:
        free = free_values(problem)
        parameters = {n: item for n, item in declared(problem, Parameter).items() if n not in free}
        spans = spread_around({name: item.value for name, item in parameters.items()}, spread)
        spans.update({name: item.range for name, item in parameters.items() if item.range})
    else:
        given = for_each_entry(problem, over)
        spans = {_known(problem, name): checked_range(span, name) for name, span in given.items()}
    if not spans:
        raise InputError(
            f"No parameter of {title(problem)} has a range to sample. Give some, or use "
            "spread=0.2 for ±20% of every parameter."
        )
    return Cases(list(spans), latin_hypercube(spans, count, seed), (count,))


def _grid(problem: Problem, over: Mapping[str, Any]) -> Cases:
    if not over:
        raise InputError('Say what to vary, as in {"beta": [0.2, 0.3, 0.4]}, or give samples=.')
    axes = [_numbers(values, _known(problem, name)) for name, values in over.items()]
    shape = tuple(map(len, axes))
    checked_count(prod(shape), "The number of cases", 1, MAX_CASES)
    return Cases(list(over), np.array(list(product(*axes))), shape)


def _listed(problem: Problem, over: Any) -> Cases:
    if not isinstance(over, Sequence) or not all(isinstance(c, Mapping) and c for c in over):
        raise InputError(
            'Give the values to try as {"beta": [0.2, 0.3]}, or as a list of cases such as '
            f'[{{"beta": 0.2}}, {{"beta": 0.3}}], not {over!r:.60}.'
        )
    checked_count(len(over), "The number of cases", 1, MAX_CASES)
    names = [_known(problem, name) for name in over[0]]
    for number, case in enumerate(over, 1):
        if set(case) != set(names):
            raise InputError(f"Case {number} must set {', '.join(names)}, as the first does.")
    columns = [_numbers([case[name] for case in over], name) for name in names]
    return Cases(names, np.array(columns).T, (len(over),))


def _known(problem: Problem, name: Any) -> str:
    """An array takes one value in every group, and an event stands for its only time."""
    events = declared(problem, Event)
    known = [*declared(problem, Parameter), *declared(problem, State), "horizon"]
    known += [event for event, item in events.items() if len(item.times) == 1]
    for entry in entry_names(problem._groups, [name]):
        if entry not in known:
            hints = dict.fromkeys(declared(problem, Control), "It is a control.")
            hints |= dict.fromkeys(events, "It is an event with several times.")
            hint = hints.get(str(entry)) or suggest(name, known)
            raise InputError(f"There is no parameter or initial value {name!r} to vary. {hint}")
        if entry in initial_values(problem):
            raise InputError(
                f"The initial value of {entry} comes from initial_state. Vary the parameters that "
                "it is made from."
            )
    return name


def _numbers(values: Any, name: str) -> list[float]:
    try:
        return [finite(value, f"Each value of {name}") for value in values]
    except TypeError:
        raise InputError(f"The values of {name} must be a list, not {values!r:.60}.") from None
    except ModelError as error:
        raise InputError(str(error)) from None


def checked_progress(progress: Any) -> None:
    """Refuse it now, and not after the first case."""
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be a function such as print, not {progress!r:.60}.")


class Ledger:
    """The outcomes so far, kept in a checkpoint folder as they arrive and read back from it.

    `recognise` tells a stored case of this study from any other; by default, as an optimum.
    """

    def __init__(
        self,
        problem: Problem,
        cases: Cases,
        options: dict[str, Any],
        folder: FilePath | None,
        progress: Progress,
        recognise: Recogniser | None = None,
    ) -> None:
        checked_progress(progress)
        self.cases, self.progress, self.count = cases, progress, len(cases.values)
        self.finished: dict[int, Finished] = {}
        self.errors: dict[int, str] = {}
        system_for(problem)  # reports mistakes in the class once, and not for each case
        recognise = recognise or partial(is_optimum_of, problem)
        self.store = None if folder is None else Checkpoint(folder, problem, options, recognise)
        for index in range(self.count):
            saved = self.store and self.store.load(cases.point(index))
            if saved and saved.error is not None:
                self.errors[index] = saved.error
            elif saved:
                self.finished[index] = saved
        if progress and (resumed := self.count - len(self.pending())):
            progress(f"{resumed} of {self.count} cases read from {folder}")

    def pending(self) -> list[int]:
        return [i for i in range(self.count) if i not in self.finished and i not in self.errors]

    def enter(self, index: int, outcome: Finished | Failure) -> None:
        point = self.cases.point(index)
        if isinstance(outcome, Failure):
            self.errors[index] = outcome.reason
            if self.store and outcome.lasting:
                self.store.save(point, Finished({"error": outcome.reason}))
        else:
            self.finished[index] = outcome
            if self.store:
                self.store.save(point, outcome)
        if self.progress:
            done = len(self.finished) + len(self.errors)
            state = "failed" if isinstance(outcome, Failure) else "done"
            self.progress(f"{done} of {self.count}: {assignments(point.items())} {state}")

    def column(self, read: Callable[[Finished], Any]) -> Array:
        """One number from each case; NaN for a case that is not finished."""
        values = np.full(self.count, np.nan)
        for index, case in self.finished.items():
            values[index] = read(case)
        return values

    def table(self, entry: str) -> dict[str, Array]:
        """A column for each name in one entry of the records."""
        records = {index: case.record[entry] for index, case in sorted(self.finished.items())}
        return {
            name: np.array([records.get(i, {}).get(name, np.nan) for i in range(self.count)], float)
            for name in dict.fromkeys(name for record in records.values() for name in record)
        }

    def require_some(self) -> None:
        if not self.finished:
            raise SolveError(f"Every case failed. The first is {self._told(0, self.errors[0])}")

    def warnings(self, of: Callable[[Finished], Iterable[str]]) -> list[str]:
        """The failures, and the cases' own warnings with those that differ in numbers as one."""
        kinds: dict[str, dict[int, str]] = {}
        for index, case in sorted(self.finished.items()):
            for warning in of(case):
                kind = re.sub(r"(?<!\w)-?\d[\d.]*(e[-+]?\d+)?(, )?", "", warning)
                kinds.setdefault(kind, {})[index] = warning
        groups = [("failed", self.errors)] if self.errors else []
        groups += [("gave this warning", group) for group in kinds.values()]
        lines = [
            f"{len(group)} of {self.count} cases {what}. The first is "
            + self._told(min(group), group[min(group)])
            for what, group in groups
        ]
        if self.store and self.store.unreadable:
            lines.append(f"{self.store.unreadable} saved cases were damaged, and were done again.")
        return lines

    def _told(self, index: int, message: str) -> str:
        return f"{assignments(self.cases.point(index).items())}: {message}"

    def interruption(self) -> str:
        kept = f"They are in {self.store.folder}; run again to resume." if self.store else ""
        return f"Interrupted with {len(self.finished)} of {self.count} cases done. {kept}".strip()
