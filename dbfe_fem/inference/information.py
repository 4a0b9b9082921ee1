"""Chooses sensors by expected information gain, in its Laplace approximation.

In normal scores the prior's precision is I. Near one prior draw, sensors whose readings have Jacobian J, in
units of the noise, raise it to I + J'J, and gain log det(I + J'J) / 2. The mean of this over prior draws is
exact for a linear response. `jacobians` are (draws, candidates, readings of one sensor, d) throughout.
"""

from collections.abc import Callable, Sequence

import numpy as np

from dbfe_fem.arrays import Array

_STEP = 1e-4
_LEAST_IMPROVEMENT = 1e-9


def differentiate(response: Callable[[Array], Array], scores: Array) -> Array:
    """Central differences (draws, ..., d) of a response (draws, ...) at `scores` (draws, d)."""
    steps = _STEP * np.eye(scores.shape[1])
    return np.stack([(response(scores + s) - response(scores - s)) / (2 * _STEP) for s in steps], axis=-1)


def whiten(jacobians: Array, std: Array, times: Array, correlation_time: float | None) -> Array:
    """In units of noise whose `std` broadcasts to (draws, candidates, times), and in at most d rows."""
    white = jacobians / std[..., None]
    if correlation_time is not None:
        decay = np.diff(times)[:, None] / correlation_time
        white[:, :, 1:] = (white[:, :, 1:] - np.exp(-decay) * white[:, :, :-1]) / np.sqrt(
            -np.expm1(-2 * decay)
        )
    return np.linalg.qr(white, mode="r") if white.shape[2] > white.shape[3] else white


def _root(jacobians: Array, chosen: Sequence[int]) -> Array:
    """Triangular R (draws, d, d) with R'R = I + J'J. Forming J'J would lose the prior under small noise."""
    draws, _, rows, d = jacobians.shape
    stacked = jacobians[:, list(chosen)].reshape(draws, len(chosen) * rows, d)
    return np.linalg.qr(
        np.concatenate([stacked, np.broadcast_to(np.eye(d), (draws, d, d))], axis=1), mode="r"
    )


def gains(jacobians: Array, chosen: Sequence[int]) -> Array:
    """The information (draws,), in nats, that the `chosen` candidates give at each prior draw."""
    return np.log(np.abs(np.diagonal(_root(jacobians, chosen), axis1=1, axis2=2))).sum(axis=1)


def widths(jacobians: Array, chosen: Sequence[int]) -> Array:
    """The expected posterior std (d,) of each normal score. The prior's is 1."""
    return np.linalg.norm(np.linalg.inv(_root(jacobians, chosen)), axis=2).mean(axis=0)


def _best_addition(jacobians: Array, chosen: Sequence[int]) -> int:
    draws, _, rows, d = jacobians.shape
    news = (jacobians.reshape(draws, -1, d) @ np.linalg.inv(_root(jacobians, chosen))).reshape(
        jacobians.shape
    )
    added = np.linalg.slogdet(np.eye(rows) + news @ news.mT)[1].mean(axis=0)
    added[list(chosen)] = -np.inf
    return int(added.argmax())


def _greedy(jacobians: Array, count: int) -> list[int]:
    chosen: list[int] = []
    while len(chosen) < count:
        chosen.append(_best_addition(jacobians, chosen))
    return chosen


def choose(jacobians: Array, count: int) -> list[int]:
    """`count` different candidates that no single exchange improves, the most useful first."""
    chosen = _greedy(jacobians, count)
    best, place, unchanged = gains(jacobians, chosen).mean(), 0, 0
    while unchanged < count:
        others = chosen[:place] + chosen[place + 1 :]
        trial = [*others[:place], _best_addition(jacobians, others), *others[place:]]
        unchanged += 1
        if (gain := gains(jacobians, trial).mean()) > best + _LEAST_IMPROVEMENT:
            chosen, best, unchanged = trial, gain, 1
        place = (place + 1) % count
    return [chosen[i] for i in _greedy(jacobians[:, chosen], count)]
