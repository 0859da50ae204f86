"""The sections of an audited profile, and of the weights estimated from one."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from occontrol.files._series import Series
from occontrol.problem._solution import Solution

from ._blocks import Attachment, Block, Plot, Section, Table, percent
from ._canvas import Canvas
from ._curves import Curves
from ._labels import Naming
from ._panels import chosen, line, single, time_panels
from ._sections import arcs_table, replay_blocks
from ._style import colour

if TYPE_CHECKING:
    from occontrol.papers._audit import Audit
    from occontrol.papers._profile import Stretch
    from occontrol.papers._weights import Weights

_MOST_MARKERS = 120


def audit_section(audit: "Audit") -> Section:
    allowed = ", ".join(f"{name} ± {value:.3g}" for name, value in audit.allowed.items())
    row = [audit.objective, audit.optimum.objective, 100 * audit.gap]
    formats = {"profile": ".9g", "optimum": ".9g", "gap %": ".3g"}
    violations = [
        (v.name, v.amount, v.at, "yes" if v.tolerated else "no") for v in audit.violations
    ]
    tables = [
        Table("violations", "Violations", ["of", "by", "at t", "within tolerance"], violations),
        _stretches("breaches", "It breaks the minimum principle", "minimiser", audit.breaches),
        _stretches("departures", "It departs from the optimum", "optimum", audit.departures),
    ]
    blocks: list[Block] = [
        Table("objectives", "Objective", list(formats), [row], formats),
        f"Tolerance {percent(audit.tolerance)}: {allowed}, twice that for stray points, and "
        f"{percent(audit.tolerance / 2)} of the horizon in time.",
        *(table for table in tables if table.rows),
        *replay_blocks(audit.replays),
        Plot(
            "overlay",
            "The profile over the optimum, with the tolerance as a band. Where the profile breaks "
            "the minimum principle, the Hamiltonian along it prefers another value.",
            partial(_draw_audit, audit=audit),
            by_variable=True,
        ),
        Attachment("optimum.csv", audit.optimum.save),
    ]
    if audit.simulation is not None:
        both = {"optimum": audit.optimum, "profile": audit.simulation}
        draw = Curves(both, audit.optimum, ["states"])
        caption = "The states under the optimum and under the profile."
        blocks.append(Plot("states", caption, draw, by_variable=True))
        blocks.append(Attachment("simulation.csv", audit.simulation.save))
    summary = audit.reason
    if audit.beaten is not None:
        summary = f"The optimum shown BEATS the solver's {audit.beaten:.9g}. {summary}"
    return Section(
        f"Audit of a profile for {audit.problem}",
        blocks,
        verdict=audit.verdict,
        tone="good" if audit.verdict == "optimal" else "bad",
        summary=summary,
        warnings=audit.warnings,
    )


def _stretches(name: str, caption: str, other: str, found: Sequence["Stretch"]) -> Table:
    header = ["control", "from", "to", "worst at", "profile", other]
    return Table(name, caption, header, found, dict.fromkeys(header, ".4g"))


def _overlay(canvas: Canvas, solution: Solution, points: Mapping[str, Series]) -> dict[str, Any]:
    """A panel for each control of a profile, with the solution beneath its points."""
    names = [name for family in chosen(canvas, list(points)) or [] for name in family.members]
    found = [*map(single, names or points)]
    panels = time_panels(canvas, found, Naming.of(solution))
    axes = {family.name: on for family, on in zip(found, panels, strict=True)}
    for name, on in axes.items():
        times, values = points[name]
        line(on, solution, solution[name], color=colour(0), label="optimum")
        few = {"marker": "o", "markersize": 2.8, "linestyle": ""}
        style = few if len(times) <= _MOST_MARKERS else {"linestyle": (0, (2.5, 2))}
        on.plot(times, values, color=colour(1), label="profile", zorder=3, **style)
    return axes


def _draw_audit(canvas: Canvas, audit: "Audit") -> None:
    best, played = audit.optimum, audit.simulation
    axes = _overlay(canvas, best, audit.points)
    for name, on in axes.items():
        if name in audit.allowed:
            low, high = best[name] - audit.allowed[name], best[name] + audit.allowed[name]
            on.fill_between(best.t, low, high, color=colour(0), alpha=0.2, lw=0, label="tolerance")
        if played is not None:
            # Points alone would hide how they were joined.
            on.plot(played.t, played[name], color=colour(1), linewidth=0.5)
        for breach in (b for b in audit.breaches if b.control == name and played is not None):
            label = "minimum principle broken"
            on.axvspan(breach.start, breach.end, color=colour(1), alpha=0.1, lw=0, label=label)
            assert played is not None
            inside = (played.t >= breach.start) & (played.t <= breach.end)
            wanted = np.where(inside, audit.minimisers[name], np.nan)
            on.plot(played.t, wanted, ":", color=colour(2), label="value that $H$ prefers")


def weights_section(weights: "Weights") -> Section:
    solution = weights.solution
    errors = {name: 100 * error for name, error in weights.errors.items()}
    rows = [(name, value, errors.get(name)) for name, value in weights.items()]
    header = ["weight", "estimate", "standard error %"]
    blocks: list[Block] = [Table("weights", "Weights", header, rows, {header[2]: ".2g"})]
    for reason in dict.fromkeys(weights.unidentified.values()):
        names = ", ".join(name for name, why in weights.unidentified.items() if why == reason)
        blocks.append(f"Not identified: {names}. {reason}")

    def draw(canvas: Canvas) -> None:
        if weights.points:
            _overlay(canvas, solution, weights.points)
        else:
            Curves({"optimum": solution}, solution, ["controls"], checking=True)(canvas)

    blocks += [
        arcs_table({"optimal": solution}),
        Plot("controls", "The optimal controls under the estimated weights.", draw, True),
        Attachment("optimum.csv", solution.save),
    ]
    unit = "of the controls' sizes" if weights.points else "of the horizon"
    return Section(
        f"Weights for {solution.problem}",
        blocks,
        verdict="found" if weights.fits else "none found",
        tone="good" if weights.fits else "bad",
        summary=f"Solving with these values misses the data by {100 * weights.misfit:.2g}% {unit}.",
        warnings=weights.warnings,
    )
