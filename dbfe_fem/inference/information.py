"""Bayesian D-optimal placement of sensors (Chaloner and Verdinelli, 1995).

In normal scores the prior's precision is I. Let J be the Jacobian of some sensors' whitened readings at one
prior draw. In the Laplace approximation they raise the precision to I + J^T J, and the criterion is

    expected information gain = mean over prior draws of log det(I + J^T J) / 2,

which is exact for a linear model. Throughout, `jacobians` are shaped (draws, candidates, rows, d), with the
rows of one candidate sensor along the third axis, and `chosen` lists indices of candidates.
"""

from collections.abc import Callable, Sequence

import numpy as np

from dbfe_fem.arrays import Array

_DIFFERENCE_STEP = 1e-4
"""The step of the central differences, in prior standard deviations. It balances truncation and round-off."""
_MIN_IMPROVEMENT = 1e-9
"""The gain, in nats, that an exchange must add. Without it, round-off could swap equal sensors for ever."""


def differentiate(response: Callable[[Array], Array], scores: Array) -> Array:
    """Compute the Jacobian of a response by central differences.

    Args:
        response: A function from normal scores (draws, d) to values (draws, ...).
        scores: The points (draws, d) at which to differentiate it.

    Returns:
        The derivatives (draws, ..., d).
    """
    steps = _DIFFERENCE_STEP * np.eye(scores.shape[1])
    columns = [(response(scores + step) - response(scores - step)) / (2 * _DIFFERENCE_STEP) for step in steps]
    return np.stack(columns, axis=-1)


def whiten(jacobians: Array, std: Array, times: Array, correlation_time: float | None) -> Array:
    """Whiten each candidate's Jacobian by its noise, and compress it by QR to at most d rows.

    Args:
        jacobians: The derivatives (draws, candidates, times, d) of the readings.
        std: The noise's std, which broadcasts to (draws, candidates, times).
        times: The increasing times (times,) of the readings.
        correlation_time: That of Ornstein-Uhlenbeck noise, or None for independent noise.

    Returns:
        Matrices J (draws, candidates, min(times, d), d), whose J^T J is a candidate's Fisher information.
    """
    white = jacobians / std[..., None]
    if correlation_time is not None:
        decay = np.diff(times)[:, None] / correlation_time
        innovation_std = np.sqrt(-np.expm1(-2 * decay))
        white[:, :, 1:] = (white[:, :, 1:] - np.exp(-decay) * white[:, :, :-1]) / innovation_std
    return np.linalg.qr(white, mode="r") if white.shape[2] > white.shape[3] else white


def _precision_factor(jacobians: Array, chosen: Sequence[int]) -> Array:
    """Return the upper triangular R (draws, d, d) with R^T R = I + J^T J, for the chosen sensors.

    It comes from the QR of [J; I], because forming J^T J would round the prior away under small noise.
    """
    draws, _, rows, d = jacobians.shape
    stacked = jacobians[:, list(chosen)].reshape(draws, len(chosen) * rows, d)
    identity = np.broadcast_to(np.eye(d), (draws, d, d))
    return np.linalg.qr(np.concatenate([stacked, identity], axis=1), mode="r")


def gains(jacobians: Array, chosen: Sequence[int]) -> Array:
    """Return the information gain (draws,) of the `chosen` sensors at each prior draw, in nats."""
    return np.log(np.abs(np.diagonal(_precision_factor(jacobians, chosen), axis1=1, axis2=2))).sum(axis=1)


def widths(jacobians: Array, chosen: Sequence[int]) -> Array:
    """Return each normal score's expected posterior std (d,) given the `chosen` sensors. The prior's is 1."""
    return np.linalg.norm(np.linalg.inv(_precision_factor(jacobians, chosen)), axis=2).mean(axis=0)


def _best_addition(jacobians: Array, chosen: Sequence[int]) -> int:
    """Return the candidate that adds most to the expected gain of those chosen.

    By the matrix determinant lemma, one with the Jacobian J adds log det(I + B B^T) / 2, where B = J R^-1.
    """
    draws, _, rows, d = jacobians.shape
    inverse = np.linalg.inv(_precision_factor(jacobians, chosen))
    b = (jacobians.reshape(draws, -1, d) @ inverse).reshape(jacobians.shape)
    added = np.linalg.slogdet(np.eye(rows) + b @ b.mT)[1].mean(axis=0)
    added[list(chosen)] = -np.inf
    return int(added.argmax())


def _greedy(jacobians: Array, count: int) -> list[int]:
    chosen: list[int] = []
    while len(chosen) < count:
        chosen.append(_best_addition(jacobians, chosen))
    return chosen


def choose(jacobians: Array, count: int) -> list[int]:
    """Choose sensors greedily, and improve the choice by an exchange algorithm like Fedorov's (1972).

    Args:
        jacobians: The whitened Jacobians (draws, candidates, rows, d).
        count: The number of sensors.

    Returns:
        The indices of `count` different candidates that no single exchange improves, the most useful first.
    """
    chosen = _greedy(jacobians, count)
    best_gain = gains(jacobians, chosen).mean()
    position = 0
    settled = 0
    while settled < count:
        others = chosen[:position] + chosen[position + 1 :]
        trial = [*others[:position], _best_addition(jacobians, others), *others[position:]]
        gain = gains(jacobians, trial).mean()
        if gain > best_gain + _MIN_IMPROVEMENT:
            chosen = trial
            best_gain = gain
            settled = 1
        else:
            settled += 1
        position = (position + 1) % count
    return [chosen[i] for i in _greedy(jacobians[:, chosen], count)]
