"""Simulate many trials at once, roughly, to find the few that are worth a careful replay.

The rule is the implicit trapezoidal one, or its product form for a fractional order, on the nodes
of a Neighbourhood. All trials share their steps, so their differences are smooth and far more
accurate than their values. No verdict rests on these numbers.
"""

from bisect import bisect_right
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from occontrol.backend._calls import Array
from occontrol.problem._declarations import Compartment, Free
from occontrol.problem._plain import NeedsSymbols, Point, Relation
from occontrol.problem._variables import Functional

from ._batch import Batch, BatchModel, evaluate, floats_of
from ._chosen import SAME_TIME
from ._kernels import read_kernel, trapezoid_weights
from ._moves import Neighbourhood, Trials
from ._playback import Playback
from ._rows import INSIDE, VANISHED

MAX_NEWTON_STEPS = 4  # In one step of time.
SETTLED = 3e-2  # Newton's method stops at a step of this share of each state.
SMALL_STATE = 1e-2  # A state counts as at least this share of its peak in the result.
MARGIN = 1.5  # A constraint that a trial missed is tightened by this multiple of the error.
SAME_VALUE = 1e-6  # A trial's values alone and in a batch may differ by this share.
PROBE = 1e-7  # Of the finite differences in Newton's method, relative.


class Outcome(NamedTuple):
    """What each trial came to. The last axis of each array runs over the trials."""

    objective: Array  # to be minimised; NaN if the trial could not be simulated
    excess: Array  # (constraint rows, trials); at most 0 where a row holds, -inf where it is idle
    owners: Array  # the name of each row's constraint. An equality has a row for each side
    x: Array  # (nodes, states, trials)

    def select(self, trials: Any) -> "Outcome":
        return Outcome(
            self.objective[trials], self.excess[:, trials], self.owners, self.x[:, :, trials]
        )


class Screen:
    """Simulates the trials of a Neighbourhood. `playback` is that of the result."""

    def __init__(self, space: Neighbourhood, playback: Playback) -> None:
        self.space = space
        self.playback = playback
        self.model = BatchModel(space.model.problem, space.solution)
        self.kernel = read_kernel(self.model)
        self.has_delays = bool(np.size(getattr(playback, "lags", ())))
        phase = space.phase[space.nodes]
        # Each mark by the node just before it, and the events that each node is after.
        self.marks = dict(zip(np.flatnonzero(np.diff(phase)).tolist(), space.marks, strict=True))
        self.counts = {
            name: np.cumsum([0.0, *(mark.event == name for mark in space.marks)])[phase]
            for name in self.model.events
        }
        compartments = [isinstance(state, Compartment) for state in self.model.states.values()]
        self.positive = np.array(compartments) & (space.x >= 0).all(axis=0)
        self._equalities: set[str] = set()
        self._path_rows = 0  # the first rows of an Outcome's constraints
        self._anchor: Mapping[str, float] | None = None
        self._offsets: Array | float = 0.0  # added to each constraint row

    def check_batches(self) -> None:
        """Raise NeedsSymbols if a method mixes the trials up, as CasADi's sums and stacks do."""
        if self.has_delays:
            return
        space = self.space
        rows = np.linspace(0, len(space.t) - 1, 5).astype(int)[1:-1]

        def values(columns: Array) -> Array:
            point = self.point(0, space.t[columns], space.x[columns].T, space.u[columns].T)
            return evaluate(lambda: self.model.rates(point) + self._integrands(point), len(columns))

        singly = np.hstack([values(rows[k : k + 1]) for k in range(len(rows))])
        rounding = SAME_VALUE * np.abs(singly).max(axis=1, keepdims=True)
        if (np.abs(values(rows) - singly) > rounding).any():
            raise NeedsSymbols("a method does not run on many trials at once")

    def anchor(self, slack: Mapping[str, float]) -> None:
        """Take the screen's own error out of the constraints, given the result's true `slack`.

        The first trial of the next batch must be the result itself.
        """
        self._anchor = slack

    def tighten(self, z: Array, misses: dict[str, float]) -> Outcome:
        """Shift the constraints that trial z has missed in truth, and return its outcome then."""
        outcome = self.simulate(z[:, None])
        shifts = np.zeros(len(outcome.owners))
        for name, miss in misses.items():
            rows = np.flatnonzero(outcome.owners == name)
            if name not in self._equalities:
                shifts[rows] = MARGIN * (miss - outcome.excess[rows, 0].max())
            elif len(rows) == 2:  # a terminal one
                shifts[rows] = np.array([miss, -miss]) - outcome.excess[rows, 0]
        self._offsets = self._offsets + shifts
        return outcome._replace(excess=outcome.excess + shifts[:, None])

    def simulate(self, z: Array, far: bool = False, peak_shifts: Array | None = None) -> Outcome:
        """Simulate the trials z, of shape (moves, trials).

        Newton's method uses the first trial's Jacobian for all, unless they are `far` apart.
        Where `peak_shifts` (peaks, trials) is not NaN, a peak is the first trial's, changed by that
        share, and rows of constraints hold its argument below it.
        """
        trials = self.space.trials(z, self.space.nodes)
        x, resolved = _March(self, trials, far).run()
        outcome = self._measure(trials, x, peak_shifts)
        if self._anchor is not None:
            self._offsets = self._errors_at_the_result(self._anchor, outcome)
            self._anchor = None
        outcome = outcome._replace(excess=outcome.excess + np.reshape(self._offsets, (-1, 1)))
        lowest = x[:, self.positive].min(axis=0) / self.playback.sizes[self.positive, None]
        resolved &= (lowest > -SMALL_STATE).all(axis=0)
        return outcome._replace(objective=np.where(resolved, outcome.objective, np.nan))

    def _errors_at_the_result(self, slack: Mapping[str, float], outcome: Outcome) -> Array:
        """Return what puts the first trial's constraint rows where the result has them."""
        space = self.space
        rough = outcome.excess[:, 0]
        true = rough.copy()
        along = np.arange(len(rough)) < self._path_rows
        if along.any():
            trial = space.trials(np.zeros((space.size, 1)), space.nodes)
            # In a phase without length the result shows no states.
            lasts = np.diff(space.ends)[space.phase[space.nodes]] > VANISHED * space.span
            x = np.where(lasts[:, None], space.x[space.nodes], outcome.x[:, :, 0])
            true[along] = self._measure(trial, x[:, :, None], None).excess[along, 0]
        true[~along] = [-slack.get(name, np.nan) for name in outcome.owners[~along]]
        true[np.isin(outcome.owners, list(self._equalities)) & np.isfinite(true)] = 0
        return np.nan_to_num(np.minimum(true, 0) - rough, posinf=0, neginf=0)

    def choose(self, trials: Trials, columns: Any) -> None:
        """Give the model the free values of these trials."""
        model = self.model
        for name, values in trials.values.items():
            if name in model.states:
                model.declared_start[list(model.states).index(name)] = Batch(values[columns])
            else:
                model.parameters[name] = Batch(values[columns])
        if isinstance(model.problem.horizon, Free):
            model.horizon = Batch(trials.t[-1, columns])

    def inner_times(self, t: Array) -> Array:
        """Move each time a little into its wider interval, which is its own side of a jump."""
        if self.model.discrete:
            return t
        after = np.diff(t, axis=0, append=t[-1:])
        before = np.diff(t, axis=0, prepend=t[:1])
        return t + INSIDE * np.where(after >= before, after, -before)

    def point(self, node: int, t: Array, x: Array, u: Array) -> Point:
        counts = {name: float(counts[node]) for name, counts in self.counts.items()}
        return self.model.batch_point(
            float(t[0]) if t[0] == t.min() == t.max() else t, x, u, counts
        )

    def point_at_mark(self, node: int, trials: Trials, x: Array, columns: Any) -> Point:
        """Return the point just before a mark, with the values that its impulses have then."""
        mark = self.marks[node]
        u = trials.u[node][:, columns].copy()
        for j, (name, control) in enumerate(self.model.controls.items()):
            if control.at is not None and control.at == mark.event:
                u[j] = trials.impulses[name][mark.occurrence, columns]
        return self.point(node, trials.t[node, columns], x, u)

    def recall_from(self, t: Array, x: Array, u: Array, known: list[int]) -> None:
        """Answer `delayed` by linear interpolation in the first `known[0]` nodes."""
        model = self.model
        times = t.tolist()

        def past(time: float) -> Point:
            if time < model.start_time:
                return model.before_start(time)
            k = max(min(bisect_right(times, time), known[0] - 1), 1)
            share = (time - times[k - 1]) / (times[k] - times[k - 1] or 1.0)
            states = x[k - 1] + share * (x[k] - x[k - 1])
            return model.batch_point(time, states, u[k - 1] + share * (u[k] - u[k - 1]), {})

        model.past = past

    def start(self, count: int) -> Array:
        model = self.model
        return evaluate(lambda: [floats_of(x) for x in model.initial_states()], count)

    def _measure(self, trials: Trials, x: Array, peak_shifts: Array | None) -> Outcome:
        """Return the objectives and constraints along the states x."""
        model = self.model
        playback = self.playback
        count = x.shape[2]
        if self.has_delays:
            self.recall_from(trials.t[:, 0], x, trials.u, [len(x)])
        lengths = np.diff(trials.t, axis=0)
        sums = self._along(trials, x, trials.u, self._integrands)
        means = sums[:-1] if model.discrete else (sums[:-1] + sums[1:]) / 2
        totals = np.where(lengths[:, None] > 0, lengths[:, None] * means, 0).sum(axis=0)

        # Where a control does not act it is NaN, which takes its constraints out.
        lasting = lengths > SAME_TIME * self.space.span
        acts = np.pad(lasting, ((0, 1), (0, 0)))
        if not model.discrete:
            acts[1:] |= lasting
        u = np.where(acts[:, None], trials.u, np.nan)
        path_names: list[str] = []
        path = self._along(
            trials, x, u, lambda p: self._rows(model.path_constraints(p), path_names)
        )
        peaked = self._along(trials, x, u, lambda p: self._arguments(p, playback.peaks))

        self.choose(trials, slice(None))
        functionals = self._samples(trials, x)
        functionals[playback.integrals] = totals[1:]
        peaks = np.fmax.reduce(peaked)
        if peak_shifts is not None:
            shifted = peaks[:, :1] + peak_shifts * np.fmax.reduce(np.abs(peaked[:, :, :1]))
            peaks = np.where(np.isnan(peak_shifts), peaks, shifted)
        functionals[playback.peaks] = peaks
        path = np.concatenate([path, peaked - peaks], axis=1)
        path_names += [f"peak {k + 1}" for k in range(len(peaks))]
        end = self.point(len(x) - 1, trials.t[-1], x[-1], trials.u[-1])
        end_names: list[str] = []

        def terminal() -> list[Any]:
            cost, relations = model.terminal(end, list(functionals))
            return [cost, *self._rows(relations, end_names)]

        final = evaluate(terminal, count)
        path = np.where(np.isnan(path), -np.inf, path).reshape(-1, count)
        excess = np.vstack([path, np.where(np.isnan(final[1:]), np.inf, final[1:])])
        owners = np.array(path_names * len(x) + end_names, dtype=str)
        self._path_rows = len(path)
        return Outcome(model.sign * (totals[0] + final[0]), excess, owners, x)

    def _arguments(self, point: Point, which: list[int]) -> list[Any]:
        found = self.model.functionals(point) if which else []
        return [found[k][2] for k in which]

    def _along(self, trials: Trials, x: Array, u: Array, function: Any) -> Array:
        """Return what `function` lists at every node, with shape (nodes, values, trials)."""
        model = self.model
        nodes, _, count = x.shape
        t = self.inner_times(trials.t)
        if self.has_delays:  # `delayed` needs one time for the whole batch
            points = [self.point(k, t[k], x[k], u[k]) for k in range(nodes)]
            return np.array([evaluate(partial(function, point), count) for point in points])
        self.choose(trials, np.tile(np.arange(count), nodes))
        counts = {name: Batch(np.repeat(passed, count)) for name, passed in self.counts.items()}
        states, controls = (y.swapaxes(0, 1).reshape(-1, nodes * count) for y in (x, u))
        point = model.batch_point(t.ravel(), states, controls, counts)
        values = evaluate(lambda: function(point), nodes * count)
        return values.reshape(-1, nodes, count).swapaxes(0, 1)

    def _integrands(self, point: Point) -> list[Any]:
        return [self.model.running_cost(point), *self._arguments(point, self.playback.integrals)]

    def _samples(self, trials: Trials, x: Array) -> Array:
        """Return the value of each `initial` and `at`, and zero for the other functionals."""
        count = x.shape[2]
        values = np.zeros((len(self.playback.asked), count))
        for k, (kind, when) in enumerate(self.playback.asked):
            if kind is Functional.INITIAL or when == self.model.start_time:
                points = [self.point(0, trials.t[0], self.start(count), trials.u[0])]
            else:
                nodes = [n for n, mark in self.marks.items() if when == (mark.event or mark.time)]
                points = [self.point_at_mark(n, trials, x[n], slice(None)) for n in nodes]
            for point in points:
                values[k] += evaluate(partial(self._arguments, point, [k]), count)[0]
        return values

    def _rows(self, relations: list[Relation], names: list[str]) -> list[Any]:
        """Return left - right of each relation, also reversed for an equality, and set `names`."""
        rows = []
        names.clear()
        for relation in relations:
            gap = floats_of(relation.left) - floats_of(relation.right)
            rows.append(gap)
            names.append(relation.name)
            if relation.equality:
                rows.append(-gap)
                names.append(relation.name)
                self._equalities.add(relation.name)
        return rows


class _March:
    """Integrates a batch. Further columns, each with one state nudged, give the Jacobians."""

    def __init__(self, screen: Screen, trials: Trials, far: bool) -> None:
        self.screen = screen
        self.model = screen.model
        self.trials = trials
        self.count = trials.t.shape[1]
        self.sizes = screen.playback.sizes[:, None]
        n = len(self.sizes)
        self.probed = 0 if self.model.discrete else self.count if far else 1
        # The trial that each column belongs to.
        self.columns = np.append(np.arange(self.count), np.tile(np.arange(self.probed), n))
        self.t = screen.inner_times(trials.t)[:, self.columns]
        self.x = np.zeros((len(trials.t), n, self.count))
        self.rates = np.zeros_like(self.x)
        self.resolved = np.ones(self.count, dtype=bool)
        self.known = [0]
        screen.choose(trials, self.columns)
        if screen.has_delays:
            self.past = self.x[:, :, self.columns]
            screen.recall_from(trials.t[:, 0], self.past, trials.u[:, :, self.columns], self.known)

    def run(self) -> tuple[Array, Array]:
        """Return the states (nodes, states, trials), and whether each trial's steps converged."""
        t = self.trials.t
        x = self.x
        instant, weight, power = self.screen.kernel
        x0 = self.screen.start(len(self.columns))[:, : self.count]
        lengths = np.diff(t, axis=0, prepend=t[:1])
        # How far the last step's change is carried on, as a first guess of the next.
        trends = np.nan_to_num(lengths[1:] / lengths[:-1], posinf=0).clip(0, 2)
        x[0] = self._solve(0, x0, instant + lengths[0], x0)
        for k in range(1, len(t)):
            mark = self.screen.marks.get(k - 1)
            h = lengths[k]
            guess = x[k - 1] + trends[k - 1] * (x[k - 1] - x[k - 2])
            if mark is not None and mark.event is not None:
                x[k] = self._jump(k - 1, mark.event)
                self._solve(k, x[k].copy(), h, x[k].copy())
            elif self.model.discrete:
                x[k] = x[k - 1] + h * self._rates(k - 1, x[k - 1]) if h[0] else x[k - 1]
            elif power < 1:
                weights = weight * trapezoid_weights(t[: k + 1, 0], power)
                known = x0 + np.tensordot(weights[:-1], self.rates[:k], 1)
                x[k] = self._solve(k, known, np.full_like(h, instant + weights[-1]), guess)
            else:
                known = x[k - 1] + (weight * h / 2 - instant) * self.rates[k - 1]
                x[k] = self._solve(k, known, instant + weight * h / 2, guess)
        return x, self.resolved & np.isfinite(x).all(axis=(0, 1))

    def _jump(self, node: int, event: str) -> Array:
        before = self.x[node][:, self.columns]
        point = self.screen.point_at_mark(node, self.trials, before, self.columns)
        return evaluate(lambda: self.model.after(event, point), len(self.columns))[:, : self.count]

    def _rates(self, node: int, x: Array) -> Array:
        """Return the rates of every column."""
        if self.screen.has_delays:
            self.past[node] = x[:, self.columns]
            self.known[0] = node + 1
        point = self.screen.point(node, self.t[node], x, self.trials.u[node][:, self.columns])
        return evaluate(lambda: self.model.rates(point), len(self.columns))

    def _solve(self, node: int, known: Array, own: Array, x: Array) -> Array:
        """Solve x = known + own f(x) by Newton's method from x, and keep f(x) in `rates`."""
        if self.model.discrete:
            return known
        n = len(x)
        probed = self.probed
        identity = np.eye(n)
        for _ in range(MAX_NEWTON_STEPS):
            scale = np.abs(x) + SMALL_STATE * self.sizes
            nudges = PROBE * scale[:, :probed]
            wide = x[:, self.columns]
            wide[:, self.count :] += (identity[:, :, None] * nudges).reshape(n, -1)
            found = self._rates(node, wide)
            rates = found[:, : self.count]
            changes = found[:, self.count :].reshape(n, n, probed) - rates[:, None, :probed]
            jacobians = (changes / nudges).transpose(2, 0, 1)  # (probed, rates, states)
            jacobians[~np.isfinite(jacobians)] = 0
            matrices = identity - own[:probed, None, None] * jacobians
            miss = known + own * rates - x
            step = _times(_inverse(matrices), miss)
            rates = rates + _times(jacobians, step)
            x = x + step
            settled = ~(np.abs(step) > SETTLED * scale).any(axis=0)
            if settled[self.resolved].all():
                break
        self.resolved &= settled
        self.rates[node] = rates
        if self.screen.has_delays:
            self.past[node] = x[:, self.columns]
        # Equal to x if the trials share their step, and consistent with `rates` if they do not.
        return known + own * rates


def _inverse(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices)


def _times(matrices: Array, columns: Array) -> Array:
    """Multiply each column by its own matrix, or all of them by the only one."""
    if len(matrices) == 1:
        return matrices[0] @ columns
    return np.einsum("kij,jk->ik", matrices, columns)
