"""The posterior on a grid in a few normal scores, refined wherever a cell could hold a good fit."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy import ndarray as Array
from scipy.special import logsumexp, ndtr

_REACH, _FIRST_CELLS = 7.0, (1024, 96)
_NEGLIGIBLE = 16.0
"""In log mass."""
_MOST_CELLS, _DRAWS = 400_000, 20_000


def value(prior: Mapping[str, Any], scores: Array) -> Array:
    match prior:
        case {"prior": "normal", "mean": mean, "std": std}:
            return mean + std * scores
        case {"prior": "lognormal", "median": median, "sigma": sigma}:
            return median * np.exp(sigma * scores)
        case {"prior": "uniform", "low": low, "high": high}:
            return low + (high - low) * ndtr(scores)
    return prior["low"] * (prior["high"] / prior["low"]) ** ndtr(scores)


def compared(name: str, prior: Mapping[str, Any], values: Array) -> tuple[str, Array]:
    """Return a parameter's label and values, as logarithms if its tail may be too heavy for a stable std."""
    if prior["prior"] in ("lognormal", "loguniform"):
        return f"log {name}", np.log(values)
    return name, values


def probe_name(index: int, field: str | None = None) -> str:
    """Return the label of the solution, or of a random field, at an entry of the summary's probes."""
    return f"{field or 'u'} at probe {index + 1}"


class Noise:
    """Equally likely levels `stds`: one if the noise is known, or a fine grid of its loguniform prior."""

    def __init__(self, stds: Array, readings: int) -> None:
        self.stds, self.readings = stds, readings
        self._misfits = np.geomspace(1e-3 * stds[0], 1e4 * stds[-1], 20_000)
        self._table = logsumexp(self.each(self._misfits), axis=1)

    def each(self, misfits: Array) -> Array:
        return -((misfits[:, None] / self.stds) ** 2) / 2 - self.readings * np.log(self.stds)

    def log_likelihood(self, misfits: Array) -> Array:
        if len(self.stds) == 1:
            return self.each(misfits)[:, 0]
        return np.interp(np.log(misfits + 1e-300), np.log(self._misfits), self._table)

    def typical(self, misfits: Array) -> Array:
        return np.clip(misfits / np.sqrt(self.readings), self.stds[0], self.stds[-1])


def posterior(
    residuals: Callable[[Array], Array],
    noise: Noise,
    *,
    first_cells: tuple[int, ...] = _FIRST_CELLS,
    smooth_size: float = 0.08,
    log_factor: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array, Array, Array]:
    """Cells' centres and sizes (count, axes), their weights, and their misfits.

    The grid starts with `first_cells` along each axis. A cell is halved while it could matter, and either its
    residuals change across it by about the noise, or it is about as wide as `smooth_size`. `log_factor` is
    added to the log density, and must vary no faster than the squared residuals do.
    """
    axes = [_REACH * ((2 * np.arange(count) + 1) / count - 1) for count in first_cells]
    centres = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    sizes = np.tile(2 * _REACH / np.array(first_cells), (len(centres), 1))
    done: list[tuple[Array, ...]] = []
    while len(centres):
        misfits, changes = np.empty(len(centres)), np.empty(centres.shape)
        batches = np.array_split(np.arange(len(centres)), 1 + len(centres) // 20_000)
        for rows in batches:
            middle = residuals(centres[rows])
            misfits[rows] = np.linalg.norm(middle, axis=1)
            for axis, half in enumerate(np.eye(len(axes)) / 2):
                ends = (residuals(centres[rows] + side * half * sizes[rows]) for side in (-1, 1))
                changes[rows, axis] = sum(np.linalg.norm(end - middle, axis=1) for end in ends)
        priors = np.log(sizes).sum(axis=1) - np.sum(centres**2, axis=1) / 2
        if log_factor:
            priors += np.concatenate([log_factor(centres[rows]) for rows in batches])
        masses, hopes = (
            priors + noise.log_likelihood(np.maximum(misfits + shift, 0))
            for shift in (0, -changes.sum(axis=1))
        )
        least = logsumexp(
            np.concatenate(
                [priors + noise.log_likelihood(misfits + changes.sum(axis=1)), *(part[2] for part in done)]
            )
        )
        matters = hopes > least - _NEGLIGIBLE
        roughness = np.maximum(
            changes / noise.typical(np.maximum(misfits - changes.sum(axis=1), 0))[:, None],
            sizes / smooth_size,
        )
        # At a jump, cells shrink until they no longer matter.
        splits = matters & (roughness.max(axis=1) > 0.7) & (hopes > least - _NEGLIGIBLE + 3)
        if splits.sum() > _MOST_CELLS:
            raise RuntimeError("the reference does not resolve this posterior")
        done.append(tuple(a[matters & ~splits] for a in (centres, sizes, masses, misfits)))
        offsets = np.eye(len(axes))[roughness[splits].argmax(axis=1)] * sizes[splits] / 4
        centres, sizes = (
            np.vstack([centres[splits] - offsets, centres[splits] + offsets]),
            np.tile(sizes[splits] - 2 * offsets, (2, 1)),
        )
    centres, sizes, masses, misfits = map(np.concatenate, zip(*done, strict=True))
    return centres, sizes, np.exp(masses - logsumexp(masses)), misfits


def summarise(
    residuals: Callable[[Array], Array], priors: Mapping[str, Any], noise: Noise, rng: np.random.Generator
) -> dict[str, Array]:
    """For each parameter, and the noise level as `sigma`: its mean, its std, and then draws of it.

    The moments are the grid's own, since draws would miss a peak that is very light and very far.
    """
    centres, sizes, weights, misfits = posterior(residuals, noise)
    cells = np.searchsorted(np.cumsum(weights), (np.arange(_DRAWS) + 0.5) / _DRAWS)
    scores, summaries = centres[cells] + sizes[cells] * rng.uniform(-0.5, 0.5, (_DRAWS, 2)), {}
    for axis, (name, prior) in enumerate(priors.items()):
        values = value(prior, centres[:, axis] + np.outer([-1, 1], sizes[:, axis]) / 12**0.5)
        mean = weights @ values.mean(axis=0)
        std = np.sqrt(weights @ np.mean((values - mean) ** 2, axis=0))
        summaries[name] = np.append([mean, std], value(prior, scores[:, axis]))
    levels = noise.each(misfits[cells])
    stds = noise.stds[np.argmax(levels + rng.gumbel(size=levels.shape), axis=1)]
    return summaries | {"sigma": np.append([stds.mean(), stds.std()], stds)}
