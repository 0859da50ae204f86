"""A model stated as the arrows of its diagram."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._entries import as_objects
from ._errors import ModelError, suggest
from ._groups import Grouped


@dataclass(frozen=True, eq=False)
class Flow:
    """An arrow of a compartment diagram, for `Problem.flows` to return.

    Parameters
    ----------
    source, target : str or None
        The names of states, of arrays of states or of single entries. None is the outside world.
    rate
        How many move per unit of time, in all: `v.gamma * v.I`, not `v.gamma`.
    infection : bool
        Whether those who move are new infections, for R0 and for counting cases.
    """

    source: str | None
    target: str | None
    rate: Any
    infection: bool = False


def single_flows(given: Any, states: Collection[str], groups: Mapping[str, Grouped]) -> list[Flow]:
    """What `flows` returned, checked, and with one flow for each entry of an array."""
    given = list(given) if isinstance(given, Iterable) else [None]
    if not all(isinstance(flow, Flow) for flow in given):
        raise ModelError('flows must return a list such as [oc.Flow("S", "I", rate), ...].')
    return [single for flow in given for single in _entries(flow, states, groups)]


def _entries(flow: Flow, states: Collection[str], groups: Mapping[str, Grouped]) -> list[Flow]:
    ends = flow.source, flow.target
    for end in ends:
        named = isinstance(end, str)
        if end is not None and not (named and _first(end, groups) in states):
            hint = suggest(end, states) if named else 'Give its name in quotes, as in "S".'
            raise ModelError(f"A flow has the end {end!r:.40}, which is not a state. {hint}")
    what = f"The flow from {flow.source or 'outside'} to {flow.target or 'outside'}"
    if flow.source == flow.target or (flow.infection and flow.target is None):
        raise ModelError(f"{what} leads nowhere. Give it another target.")
    arrays = [groups[end] for end in ends if end and end in groups]
    if len({array.shape for array in arrays}) > 1:
        raise ModelError(f"{what} joins the shapes {arrays[0].shape} and {arrays[1].shape}.")
    if not arrays:
        if (rate := as_objects(flow.rate)).size != 1:
            raise ModelError(
                f"{what} has a rate of shape {rate.shape}, but its ends have shape ()."
            )
        return [replace(flow, rate=rate.item())]
    # The rates are in the order of the source, and each arrives in the target's same group.
    rates = arrays[0].receive(flow.rate, f"The rate of {what[0].lower()}{what[1:]}")
    sources, targets = (
        groups[end].in_order_of(arrays[0]) if end and end in groups else [end] * len(rates)
        for end in ends
    )
    return [Flow(*each, flow.infection) for each in zip(sources, targets, rates, strict=True)]


def _first(name: str, groups: Mapping[str, Grouped]) -> str:
    return groups[name].entries[0] if name in groups else name


def net_rates(flows: list[Flow], others: Mapping[str, Any]) -> dict[str, Any]:
    """Inflow less outflow of each state that a flow touches, with any other terms."""
    rates: dict[str, Any] = {}
    for state, term in [*((flow.target, flow.rate) for flow in flows), *others.items()]:
        if state is not None:
            rates[state] = rates[state] + term if state in rates else term
    for flow in flows:
        if (state := flow.source) is not None:
            rates[state] = rates[state] - flow.rate if state in rates else -flow.rate
    return rates


def infections(flows: list[Flow]) -> dict[str, Any]:
    return net_rates([replace(flow, source=None) for flow in flows if flow.infection], {})


def infected_classes(
    flows: list[Flow], initial: Mapping[str, float], rates: Callable[[set[str]], Mapping[str, Any]]
) -> list[str]:
    """The fewest states, those newly infected among them, that stay empty once they are all empty.

    That is how van den Driessche and Watmough (2002) define them. `rates(empty)` gives the rates
    with those states at zero and the others positive.
    """
    infected = {str(flow.target) for flow in flows if flow.infection}
    sources = {flow.source for flow in flows if flow.infection}
    # Infection stops without susceptibles too, so they are the first to be ruled out.
    order = sorted(initial, key=lambda state: (state not in sources, -initial[state]))

    def stay_empty(empty: set[str]) -> bool:
        found = rates(empty)
        return not any(np.abs(found[state]) > 0 for state in infected)

    while not stay_empty(infected):
        needed = set(initial)
        for state in order:
            if state not in infected and stay_empty(needed - {state}):
                needed.remove(state)
        if len(needed) == len(initial):  # infection is imported, so no state is free of it
            break
        infected = needed
    return [state for state in initial if state in infected]
