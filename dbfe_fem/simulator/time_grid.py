"""Time steps, and interpolation between them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dbfe_fem import limits
from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError

_SAME = 1e-11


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
    starts = np.flatnonzero(np.diff(times[order], prepend=-end) > _SAME * end)
    return times[np.minimum.reduceat(order, starts)]


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Increasing `times` from 0 to the end. `switches` are those of them at which a coefficient jumps."""

    times: Array
    switches: Array

    @classmethod
    def regular(cls, end: float, step: float, switches: Array, outputs: Iterable[float]) -> TimeGrid:
        """Steps no longer than `step` that land on switches and outputs."""
        check_step(end, step)
        spans = pairwise(merged(end, switches, outputs))
        pieces = [np.linspace(a, b, max(1, int(np.ceil((b - a) / step - 1e-6))) + 1)[1:] for a, b in spans]
        return cls(np.concatenate([[0.0], *pieces]), switches)

    def steps(self) -> Iterable[tuple[float, float]]:
        return pairwise(self.times.tolist())

    def index(self, time: float) -> int:
        return int(np.abs(self.times - time).argmin())

    def halved(self) -> TimeGrid:
        return TimeGrid(
            np.sort(np.concatenate([self.times, self.times[:-1] + np.diff(self.times) / 2])), self.switches
        )

    def joined(self, times: Array, switches: Array) -> TimeGrid:
        return TimeGrid(
            merged(self.times[-1], switches, self.times, times), np.union1d(self.switches, switches)
        )

    def interpolation(self, times: Array) -> tuple[Array, Array]:
        """Steps and weights, (times, 4), of cubic interpolation that never reaches across a switch."""
        nodes, end = self.times, self.times[-1]
        edges = np.unique([0, len(nodes) - 1, *map(self.index, self.switches)])
        interval = np.clip(np.searchsorted(nodes, times) - 1, 0, len(nodes) - 2)
        piece = np.searchsorted(edges, interval, side="right")
        first, last = edges[piece - 1], edges[piece]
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
