"""Time steps, and interpolation between them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import batched, pairwise
from typing import NamedTuple

import numpy as np

from dbfe_fem import limits
from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.simulator.tableau import EULER, SECOND, Tableau
from dbfe_fem.symbolic.expression import Expression, Series

_SAME = 1e-11
_RELAXATION_GROWTH, _STEPS_A_TRY, _TRIES = 4.0, 3, 22
"""Of the steps towards a steady state. Together they span the time scales of any problem."""


def check_step(end: float, step: float) -> None:
    if end / step > limits.STEPS:
        raise InputError(
            f"time.step = {step:g} makes {end / step:.3g} steps, and the limit is {limits.STEPS:,}. "
            "Lengthen it, or leave it out."
        )


def merged(end: float, *groups: Iterable[float]) -> Array:
    """0, `end` and the times of all groups, in order.

    Of times that differ by round-off, the first given stays.
    """
    times = np.concatenate([[0.0, end], *(np.asarray(list(group), dtype=float) for group in groups)])
    order = np.argsort(times, kind="stable")
    starts = np.flatnonzero(np.diff(times[order], prepend=-np.inf) > _SAME * end)
    return times[np.minimum.reduceat(order, starts)]


def bisected(times: Array, chosen: Array | slice) -> Array:
    return np.sort(np.concatenate([times, (times[:-1] + np.diff(times) / 2)[chosen]]))


class Clocks:
    """Functions of time alone, each evaluated once for all the stages of a grid."""

    def __init__(self, times: Array, smoothed: Mapping[Series, Series]) -> None:
        self.times, self._smoothed = times, smoothed
        # By identity, since hashing an expression would cost more than a small stage.
        self._tables: dict[int, tuple[Expression, list[float]]] = {}

    def __getitem__(self, clock: Expression) -> list[float]:
        if id(clock) not in self._tables:
            values = clock.with_series(self._smoothed)({"t": self.times})
            self._tables[id(clock)] = clock, np.broadcast_to(values, self.times.shape).tolist()
        return self._tables[id(clock)][1]


class Instant(NamedTuple):
    """Where a stage ends, after a backward Euler step of that `length`. `number` counts a grid's stages."""

    time: float
    length: float
    number: int
    clocks: Clocks

    @property
    def is_steady(self) -> bool:
        return self.length == np.inf

    @property
    def when(self) -> str:
        """For messages."""
        return f"at t = {self.time:.6g}" if self.time else "on the way to the steady state"

    def clock(self, expression: Expression) -> float:
        return self.clocks[expression][self.number]


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Increasing `times` from 0 to the end. `switches` are those of them at which a coefficient jumps.

    Its stages see `smoothed` series in place of the logged ones. The `defect` (readings,) is what that
    takes from u at the readings, and is added back.

    With a `settling`, its first stage is a step of that length to t = 0. An infinite one finds the steady
    state, and is all of a steady problem. A very short one sets the fields that have no capacity.
    """

    times: Array
    switches: Array
    tableau: Tableau = SECOND
    smoothed: Mapping[Series, Series] = field(default_factory=dict)
    defect: Array | None = None
    settling: float = 0.0
    relaxation: float = 1.0
    """The first step towards a steady state, where Newton's method cannot find it alone."""
    tolerance: float = np.inf
    """The local error that its steps were placed for, if they were."""
    is_frozen: bool = False
    """Whether its stages all see the equation as it stands at t = 0."""

    @classmethod
    def regular(cls, end: float, step: float, switches: Array, outputs: Iterable[float]) -> TimeGrid:
        """Steps no longer than `step` that land on switches and outputs."""
        check_step(end, step)
        spans = pairwise(merged(end, switches, outputs))
        pieces = [np.linspace(a, b, max(1, int(np.ceil((b - a) / step - 1e-6))) + 1)[1:] for a, b in spans]
        return cls(np.concatenate([[0.0], *pieces]), switches)

    @property
    def first(self) -> int:
        """The number of the first step's first stage."""
        return int(self.settling > 0)

    @cached_property
    def stage_times(self) -> Array:
        """(stages,). A step's last stage stands just before its end, and so on this side of a switch."""
        steps, stops = np.diff(self.times), self.times[1:]
        times = self.times[:-1, None] + np.outer(steps, self.tableau.nodes)
        times[:, -1] = stops - np.maximum(1e-10 * steps, 4 * np.spacing(stops))
        return np.append(np.zeros(self.first), times * (not self.is_frozen))

    @cached_property
    def stage_lengths(self) -> Array:
        """(stages,). Steps that differ by round-off get one length, and so share a factorisation."""
        lengths, which = np.unique(self.tableau.gamma * np.diff(self.times), return_inverse=True)
        is_new = np.diff(lengths, prepend=0.0) > 1e-9 * lengths
        by_step = lengths[is_new][np.cumsum(is_new) - 1][which]
        return np.append(np.full(self.first, self.settling), np.repeat(by_step, len(self.tableau.nodes)))

    @cached_property
    def distinct_lengths(self) -> tuple[Array, Array]:
        """The distinct `stage_lengths` in increasing order, and which of them each stage has."""
        return np.unique(self.stage_lengths, return_inverse=True)

    @cached_property
    def stages(self) -> list[Instant]:
        clocks = Clocks(self.stage_times, self.smoothed)
        stages = enumerate(zip(self.stage_times.tolist(), self.stage_lengths.tolist(), strict=True))
        return [Instant(*stage, number, clocks) for number, stage in stages]

    @cached_property
    def first_stage(self) -> Instant:
        """The first of the `stages`, without the cost of all the others."""
        return Instant(
            self.stage_times[0], self.stage_lengths[0], 0, Clocks(self.stage_times[:1], self.smoothed)
        )

    @cached_property
    def instants(self) -> list[tuple[Instant, ...]]:
        """The stages of each step."""
        return list(batched(self.stages[self.first :], len(self.tableau.nodes)))

    def relaxations(self) -> Iterator[TimeGrid]:
        """Continuation in pseudo-time: ever longer steps, a few at a time, of the equation at t = 0."""
        for start in range(_TRIES if self.settling == np.inf else 0):
            times = self.relaxation * _RELAXATION_GROWTH ** (
                start * _STEPS_A_TRY + np.arange(_STEPS_A_TRY + 1)
            )
            yield TimeGrid(times, np.empty(0), EULER, self.smoothed, is_frozen=True)

    def index(self, time: float) -> int:
        return int(np.abs(self.times - time).argmin())

    def at(self, times: Array) -> TimeGrid:
        return replace(self, times=times)

    def halved(self) -> TimeGrid:
        return self._halved

    @cached_property
    def _halved(self) -> TimeGrid:
        """It is made once, so that runs on it can be recognised."""
        return self.at(bisected(self.times, slice(None)))

    def thinned(self, outputs: Iterable[float]) -> TimeGrid:
        """Every other step, of the scheme with two stages. It still lands on the switches and the outputs."""
        times = merged(self.times[-1], self.switches, outputs, self.times[::2])
        return replace(self, times=times, tableau=SECOND)

    def halves(self, step: int) -> TimeGrid:
        """That one step alone, in two."""
        return self.at(self.times[step : step + 2]).halved()

    def joined(self, times: Array, switches: Array) -> TimeGrid:
        joined = merged(self.times[-1], switches, self.times, times)
        return replace(self, times=joined, switches=np.union1d(self.switches, switches))

    def interpolation(self, times: Array, may_jump: Array | bool = False) -> tuple[Array, Array]:
        """Steps and weights, (times, 4), of cubic interpolation that never reaches across a switch.

        What `may_jump` at the start or at a switch is known only from the step after that.
        """
        nodes, end = self.times, self.times[-1]
        if len(nodes) == 1:
            return np.zeros((len(times), 4), dtype=int), np.tile(np.eye(1, 4), (len(times), 1))
        edges = np.unique([0, len(nodes) - 1, *map(self.index, self.switches)])
        interval = np.clip(np.searchsorted(nodes, times) - 1, 0, len(nodes) - 2)
        piece = np.searchsorted(edges, interval, side="right")
        first, last = (
            edges[piece - 1] + (may_jump & ~((times == 0) & (self.settling == np.inf))),
            edges[piece],
        )
        steps = np.maximum(first, np.minimum(interval - 1, last - 3))[:, None] + np.arange(4)
        usable = steps <= last[:, None]
        steps = np.minimum(steps, last[:, None])
        # Two nodes almost on top of each other would amplify any error between them.
        crowded = np.diff(nodes[steps], axis=1) < 0.05 * np.diff(nodes)[interval, None]
        usable[:, 1:] &= ~(crowded & (steps[:, 1:] > interval[:, None] + 1))
        usable[:, :-1] &= ~(crowded & (steps[:, :-1] < interval[:, None]))
        weights = usable.astype(float)
        for i in range(4):
            for j in set(range(4)) - {i}:
                both = usable[:, i] & usable[:, j]
                gap = np.where(both, nodes[steps[:, i]] - nodes[steps[:, j]], 1.0)
                weights[:, i] *= np.where(both, (times - nodes[steps[:, j]]) / gap, 1.0)
        on_node = usable & (np.abs(nodes[steps] - times[:, None]) <= _SAME * end)
        return steps, np.where(on_node.any(axis=1, keepdims=True), on_node, weights)
