"""Every sentence of an audit's verdict. Each is made from the measurement that it reports."""

from collections.abc import Iterable
from typing import NamedTuple

from occontrol.problem._solution import Solution

from ._breaches import Violation
from ._improvement import Improvement, Search
from ._neighbours import MIXTURES, NOISY_COPIES

DOMINATED = "Another admissible control does better."
NOT_SOLVED = "Solving from the profile failed, so no solution near it is known."
UNMATCHED_BUT_BROKEN = "It beats every solution found, yet it breaks the minimum principle."
UNVERIFIED = (
    "The optimum shown is only the best control that was simulated. Neither method, started from "
    "it, verified a solution that is as good."
)
NO_COSTATES = (
    "The costates along the profile are not finite, so the minimum principle was not tested."
)
OWN_MULTIPLIERS = "The minimum principle was tested at the multipliers that fit the profile best."


class Between(NamedTuple):
    """What mixtures of a control and the optimum cost. By default, nothing is known."""

    flat: bool = False  # whether all lie between the two objectives
    barrier: float | None = None  # the objective of one that is worse than both


def violates(names: Iterable[str]) -> str:
    return f"It violates {_listed(names)}, so its gap is no measure of its merit."


def better_by_violating(names: Iterable[str]) -> str:
    return (
        f"Its objective is better than the optimum's, but it violates {_listed(names)} a little, "
        "and solving from it found no admissible control that is as good. Lower tolerance if the "
        "data are exact."
    )


def beyond_noise(copied: Solution, loss: float) -> str:
    return (
        f"It is within the tolerance of a solution with objective {copied.objective:.6g}, yet it "
        f"loses {_percent(loss)} against that, far more than any of {NOISY_COPIES} noisy copies "
        "does."
    )


def saddle(relation: str, solution: Solution, found: Improvement) -> str:
    return (
        f"It is {relation} a solution with objective {solution.objective:.7g}, which is not a "
        f"local optimum: {_change(found)} improves that to {found.simulation.objective:.7g}."
    )


def improved(simulation: Solution, found: Improvement, extremal: bool) -> str:
    lead = "It meets the minimum principle to within the tolerance, yet" if extremal else "As read,"
    return (
        f"{lead} {_change(found)} improves its objective from {simulation.objective:.7g} to "
        f"{found.simulation.objective:.7g}."
    )


def best(search: Search) -> str:
    return f"It is within the tolerance of the best solution known. {_tried(search, 'that')}"


def unmatched(search: Search) -> str:
    return f"It beats every solution found. {_tried(search, 'it')}"


def local_optimum(relation: str, solution: Solution, search: Search) -> str:
    return (
        f"It is {relation} a solution with objective {solution.objective:.7g}. "
        f"{_tried(search, 'that')} A different control does better."
    )


def as_good(search: Search, between: Between, gap: float | None = None) -> str:
    """With no `gap`, the profile is a copy of a second solution."""
    if gap is None:
        lead = "It is within the tolerance of another solution, as good as the optimum shown."
    else:
        lead = f"Its controls are not those of the optimum shown, but {_loses(gap)}."
    return f"{lead} {_tried(search, 'that' if gap is None else 'it')}{_between(between)}"


def separate(search: Search, between: Between) -> str:
    return (
        "It meets the minimum principle to within the tolerance, but the optimum shown does "
        f"better. {_tried(search, 'it')}{_between(between)}"
    )


def slight_loss(gap: float, broken: bool, between: Between) -> str:
    lead = "It breaks the minimum principle" if broken else "The optimum shown does better"
    return f"{lead}, though {_loses(gap)}.{_between(between)}"


def beaten(objective: float, optimum: Solution) -> str:
    return (
        f"The audit found the objective {optimum.objective:.9g}, which beats the solver's "
        f"{objective:.9g}. There may be better still; try starts=20."
    )


def gap_of_copy(loss: float, missed: list[str]) -> str:
    text = (
        f"Taken exactly as read, the profile does {_percent(abs(loss))} "
        f"{'worse' if loss > 0 else 'better'} than the solution that it matches"
    )
    if loss < 0 and missed:
        text += f", but violates {_listed(missed)}. Solving from it found nothing as good"
    return f"{text}. If the data are exact, lower tolerance."


def large_loss_of_copy(loss: float) -> str:
    return f" Taken exactly as read, though, the profile loses {_percent(loss)}."


def excused(violation: Violation) -> str:
    return (
        f"Taken exactly as read, the profile violates {violation.name} by "
        f"{violation.amount:.4g}, but a control within the tolerance of it does not."
    )


def lacks_pulse(time: float) -> str:
    return f"The profile lacks the optimum's pulse near t = {time:.4g}."


def other_horizon(end: float, optimum: Solution) -> str:
    return f"The profile ends at t = {end:.6g}, and the optimum at {optimum.t[-1]:.6g}."


def principle_untested(features: Iterable[str]) -> str:
    return (
        f"With {' and '.join(features)}, the minimum principle is not tested along the profile. "
        "The verdict rests on simulations, and on comparing it with the solutions found."
    )


def _tried(search: Search, what: str) -> str:
    if not search.directions:
        return f"No small change to {what} could be tried."
    directions = f"{search.directions} direction{'s' if search.directions > 1 else ''}"
    return f"A search of small changes in {directions} found none that improves on {what}."


def _change(found: Improvement) -> str:
    sizes = []
    if found.height:
        sizes.append(f"{_percent(found.height)} of a control's axis")
    if found.shift:
        sizes.append(f"{_percent(found.shift)} of the horizon in time")
    return f"a small change, of at most {' and '.join(sizes)},"


def _between(between: Between) -> str:
    if between.barrier is not None:
        return f" A mixture of the two does worse than either, at {between.barrier:.7g}."
    if between.flat:
        return f" The objective is flat between the two, at the {len(MIXTURES)} mixtures simulated."
    return ""


def _loses(gap: float) -> str:
    return f"it loses only {_percent(gap)}" if gap > 0 else "it does as well"


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _listed(names: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(names))
