"""The minimum condition along an iterate with memory: switching functions, arcs and junctions.

The Hamiltonian is H = L + λ·f + μ·g. A control acts now and again after each of its lags, so its
switching function adds the advanced terms ∂H/∂u(t - lag) at t + lag.
"""

from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.discretisation.memory._equations import Iterate
from occontrol.discretisation.memory._grid import STAGES
from occontrol.discretisation.memory._sizes import Sizes
from occontrol.problem._solution import Arc

_BOUNDS = ("lower", "upper")
# A control this close to a bound, relative to its size, is on it if H presses it there.
_ON_BOUND = 1e-3
# A constraint is active if its slack is below this share of its size.
_ACTIVE = 1e-5
# A linear control that is off its bounds for no more intervals than this is switching.
_SWITCHING_INTERVALS = 2
# An arc shorter than this share of the horizon is not told from a switch.
_FLEETING = 5e-4
# H is tried at this many values of a control, of which those this far away count as other valleys.
_LEVELS, _ELSEWHERE = 9, 0.2
_BESIDE = 0.1  # how far from an edge a junction is shown, as a share of the longer interval


class Junction(NamedTuple):
    """Where a control changes its kind of arc. A switch is known only to within `width`."""

    control: int
    s: float
    width: float | None = None


class Conditions:
    """`iterate` has each control exactly on the bound that a barrier kept it just off."""

    def __init__(self, iterate: Iterate, sizes: Sizes) -> None:
        self.equations, self.system = iterate.equations, iterate.equations.system
        equations, system, self.sizes = self.equations, self.system, sizes
        self.grid, self.rate_scale = equations.grid, sizes.objective / system.span
        multipliers = iterate.densities * equations.measure
        slopes = equations.slopes(iterate.z).T @ multipliers
        # ∂H/∂y at each point, and the whole effect of each state and control there.
        self.partials = (
            slopes[: -system.end.width].reshape(self.grid.size, -1) / equations.weights[:, None]
        )
        self.switching = self._advanced(self.partials)[:, system.n :]
        # These two are for each free value, so for a held control they are means over its period.
        lasting, own = system.span * equations.shares, equations.controls
        self.slope = (equations.arguments.T @ slopes)[own] / lasting
        self.curvature = equations.curvature(iterate.z, multipliers).diagonal()[own] / lasting
        self.iterate = self._snapped(iterate)
        excess = iterate.outputs[equations.path]
        self.active = system.path_equality | (excess > -_ACTIVE * sizes.path)
        self.linear, self.held = system.linear, system.held
        self.junctions: list[Junction] = []
        self.arcs = {j: _merged(self._arcs(j)) for j in np.flatnonzero(system.chosen).tolist()}

    def _advanced(self, by_argument: Array) -> Array:
        """From a column for each entry of y to the sum for each of (x, u), each at its own time."""
        weights = self.equations.weights[:, None]
        totals = self.equations.gather.T @ (weights * by_argument).ravel()
        return totals.reshape(self.grid.size, -1) / weights

    def _snapped(self, iterate: Iterate) -> Iterate:
        z, owners, own = iterate.z.copy(), self.equations.owners, self.equations.controls
        size = self.sizes.u[owners]
        bound = np.where(self.slope > 0, self.system.lower[owners], self.system.upper[owners])
        distance = np.abs(z[own] - bound)
        pressed = distance * np.maximum(self.curvature, _ON_BOUND * self.rate_scale / size**2)
        z[own] = np.where(
            (distance < _ON_BOUND * size) & (pressed < 2 * np.abs(self.slope)), bound, z[own]
        )
        return replace(iterate, z=z)

    def newton_moves(self) -> Array:
        """How far each free value is from minimising H, to second order."""
        owners, u = self.equations.owners, self.iterate.z[self.equations.controls]
        size = self.sizes.u[owners]
        move = np.nan_to_num(-self.slope / np.maximum(self.curvature, 0)).clip(-size, size)
        return np.clip(u + move, self.system.lower[owners], self.system.upper[owners]) - u

    def better_controls(self) -> tuple[Array, float]:
        """The controls with H's lower valleys taken, and what that would gain to first order."""
        system, iterate = self.system, self.iterate
        u, gain, densities = iterate.u.copy(), 0.0, iterate.at_points(iterate.densities)
        in_limits = system.sources[system.point.pattern[system.n + 1 :].any(axis=0)] - system.n
        own = iterate.at_points(iterate.outputs)
        # A state that follows its rate at once makes the principle local.
        for j in np.flatnonzero(
            system.chosen & ~(self.linear | self.held) & (not system.kernel.instant)
        ):
            if j in in_limits or not np.isfinite(system.upper[j] - system.lower[j]):
                continue
            best = np.zeros(self.grid.size)
            for level in np.linspace(system.lower[j], system.upper[j], _LEVELS):
                changes = np.zeros_like(iterate.y)
                for column in np.flatnonzero(system.sources == system.n + j):
                    y = iterate.y.copy()
                    y[:, column] = level
                    changes[:, column] = (
                        densities * (system.outputs(y, self.equations.s) - own)
                    ).sum(axis=1)
                change = self._advanced(changes)[:, system.n + j]
                better = (change < best) & (self.equations.places[:, j] >= 0)
                better &= np.abs(level - iterate.u[:, j]) > _ELSEWHERE * self.sizes.u[j]
                u[better, j], best[better] = level, change[better]
            gain -= self.equations.weights @ best
        return u, gain

    def _kinds(self, j: int) -> Array:
        """At each point."""
        system, u = self.system, self.iterate.u[:, j]
        pattern = system.point.pattern[system.n + 1 :]
        of_controls = pattern[:, system.sources >= system.n].any(axis=1)
        binding = pattern[:, system.sources == system.n + j].any(axis=1) | ~of_controls
        free = "singular" if self.linear[j] else "interior"
        limited = self.active[:, binding].any(axis=1) | (self.equations.places[:, j] < 0)
        near = _ON_BOUND * self.sizes.u[j] * (1 if self.linear[j] else _ON_BOUND)
        sides = [u <= system.lower[j] + near, u >= system.upper[j] - near, limited]
        return np.select(sides, [*_BOUNDS, "constrained"], free)

    def _arcs(self, j: int) -> list[Arc]:
        kinds = self._kinds(j)
        if self.linear[j]:
            return self._linear_arcs(j, self.grid.by_interval(kinds))
        # A constraint that is touched at a single point makes no arc.
        runs = _runs(kinds)
        for kind, first, last in runs:
            if last - first == 1 and kind == "constrained":
                kinds[first] = "interior"
        runs = _runs(kinds)
        times = [self._junction(j, a[0], b[0], b[1]) for a, b in pairwise(runs)]
        return [
            Arc(run[0], *ends) for run, ends in zip(runs, pairwise([0.0, *times, 1.0]), strict=True)
        ]

    def _junction(self, j: int, before: str, after: str, point: int) -> float:
        """Between this point and the last, where the unbounded minimiser of H crosses the bound."""
        pair, places = slice(point - 1, point + 1), self.equations.places[:, j]
        boundary = float(self.grid.weights[:point].sum())
        side = {before, after} - {"interior"}
        if self.held[j] or (places[pair] < 0).any() or len(side) > 1:
            return boundary
        if side == {"constrained"}:  # the slack, from the two nearest free points, reaches zero
            free = np.clip(
                [point - 1, point - 2] if after in side else [point, point + 1], 0, len(places) - 1
            )
            rows = self.active[point - (before in side)] & ~self.active[free[0]]
            slack = (self.iterate.outputs[self.equations.path[free]] / self.sizes.path)[
                :, rows
            ].sum(axis=1)
            near, far = self.grid.s[free]
            s = np.nan_to_num(near + (far - near) * slack[0] / (slack[0] - slack[1]), nan=boundary)
            self.junctions.append(Junction(j, float(np.clip(s, *self.grid.s[pair]))))
            return self.junctions[-1].s
        which = places[pair] - self.equations.controls.start
        bound = (self.system.lower if side == {"lower"} else self.system.upper)[j]
        beyond = self.iterate.u[pair, j] - self.slope[which] / self.curvature[which] - bound
        share = float(np.clip(np.nan_to_num(beyond[0] / (beyond[0] - beyond[1]), nan=0.5), 0, 1))
        self.junctions.append(Junction(j, float(self.grid.s[pair] @ [1 - share, share])))
        return self.junctions[-1].s

    def _linear_arcs(self, j: int, by_point: Array) -> list[Arc]:
        """A switch inside an interval is put where it keeps the control's integral."""
        edges, h, arcs = self.grid.edges, self.grid.h, list[Arc]()
        whole = np.isin(by_point[:, 0], _BOUNDS) & (by_point == by_point[:, :1]).all(axis=1)
        runs = _runs(np.where(whole, by_point[:, 0], ""))
        levels = {"lower": self.system.lower[j], "upper": self.system.upper[j]}
        means, labels = self.grid.means(self.iterate.u[:, j]), ["", *(run[0] for run in runs), ""]
        for (kind, first, last), before, after in zip(runs, labels, labels[2:], strict=False):
            start, end = float(edges[first]), float(edges[last])
            limited = (by_point[first:last] == "constrained").sum() > 1
            if kind:
                if before:  # the points beside the edge bracket the switch
                    self.junctions.append(
                        Junction(j, start, float(h[first - 1 : first + 1].max() / STAGES))
                    )
                arcs.append(Arc(kind, start, end))
            elif last - first > _SWITCHING_INTERVALS or limited or not (before or after):
                held = self.active[STAGES * first : STAGES * last].any(axis=1)
                held = np.isin("constrained", by_point[first:last]) & held.reshape(-1, STAGES).any(
                    axis=1
                )
                for own, a, b in _runs(_without_flickers(held)):
                    arcs.append(
                        Arc(
                            "constrained" if own else "singular",
                            *edges[[first + a, first + b]].tolist(),
                        )
                    )
                self.junctions += [
                    Junction(j, s, _beside(self.grid.edges, s)) for s in (start, end) if 0 < s < 1
                ]
            else:
                other = {"lower": "upper", "upper": "lower"}
                before, after = before or other[after], after or other[before]
                mean = np.average(means[first:last], weights=h[first:last])
                share = (mean - levels[after]) / (levels[before] - levels[after])
                s = start + (end - start) * float(
                    np.clip(share, 0, 1) if np.isfinite(share) else 0.5
                )
                self.junctions.append(Junction(j, s, end - start))
                arcs += [Arc(before, start, s), Arc(after, s, end)]
        return arcs


def _merged(arcs: list[Arc]) -> list[Arc]:
    lasting = (arc for arc in arcs if arc.end - arc.start > _FLEETING)
    firsts = [next(group) for _, group in groupby(lasting, lambda arc: arc.kind)] or arcs[:1]
    times = [0.0, *(arc.start for arc in firsts[1:]), 1.0]
    return [Arc(arc.kind, *ends) for arc, ends in zip(firsts, pairwise(times), strict=True)]


def _beside(edges: Array, s: float) -> float:
    """A singular or constrained arc begins somewhere in the intervals beside an edge."""
    k = int(np.searchsorted(edges, s))
    return float(np.diff(edges[k - 1 : k + 2]).max() * _BESIDE)


def _without_flickers(active: Array) -> Array:
    """True for a single interval between two on which a constraint is active."""
    padded = np.pad(active, 1, constant_values=True)
    return active | (padded[:-2] & padded[2:] & active.any())


def _runs(values: Array) -> list[tuple[Any, int, int]]:
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return [(values[a].item(), a, b) for a, b in pairwise(edges)]
