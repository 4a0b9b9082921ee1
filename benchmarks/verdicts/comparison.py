"""How far a posterior is from its reference, and when that makes it wrong."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy import ndarray as Array

LARGEST_SHIFT = 0.3
LARGEST_STD_ERROR = 0.25
LARGEST_MISPLACED = 0.05
LIGHT_MASS = 0.001
"""A sampler may give a peak that holds less than this share of the mass a few draws, or none."""


def compare(ours: Mapping[str, Array], theirs: Mapping[str, Array]) -> dict[str, Any]:
    """Return the largest errors over the reference's quantities, and which quantity has each.

    Each quantity is its mean, its std, and then draws of it. Our probes have no draws.
    """
    shifts = {name: abs(ours[name][0] - own[0]) / own[1] for name, own in theirs.items()}
    stds = {name: std_error(ours[name], own) for name, own in theirs.items()}
    masses = {name: misplaced(ours[name][2:], own[2:]) for name, own in theirs.items() if len(ours[name]) > 2}
    errors = {"shift": shifts, "std_error": stds, "misplaced": masses}
    largest = {kind: float(np.max(list(by_name.values()), initial=0)) for kind, by_name in errors.items()}
    limits = {"shift": LARGEST_SHIFT, "std_error": LARGEST_STD_ERROR, "misplaced": LARGEST_MISPLACED}
    is_right = all(largest[kind] <= limit for kind, limit in limits.items())
    worst = {kind: max(by_name, key=by_name.get, default=None) for kind, by_name in errors.items()}
    return {"is_wrong": not is_right, **largest, "worst": worst}


def std_error(ours: Array, theirs: Array) -> float:
    """Return the share by which our std is off, without blame for a very light and very far peak.

    Such a peak can decide a std, and yet it is chance whether a sampler draws from it. So each std is taken
    as a range, from that without the farthest `LIGHT_MASS` to that of the whole, and the error is the gap
    between the two ranges. A Gaussian's range is 0.6% wide.
    """
    too_wide = _std_of_the_bulk(ours) / theirs[1] - 1
    too_narrow = 1 - ours[1] / _std_of_the_bulk(theirs)
    return float(np.max([too_wide, too_narrow, 0]))


def _std_of_the_bulk(summary: Array) -> float:
    std = summary[1]
    draws = summary[2:]
    if not len(draws):
        return std
    nearest_first = draws[np.argsort(np.abs(draws - np.median(draws)))]
    return min(std, nearest_first[: int(len(draws) * (1 - LIGHT_MASS))].std())


def misplaced(ours: Array, theirs: Array) -> float:
    """The most mass that lies on the wrong side of a cut.

    Cuts are at the reference's first and last decile, and in every wide gap between its draws.
    """
    ordered = np.sort(theirs)
    marks = ordered[:: len(ordered) // 200]
    gaps = np.diff(marks)
    wide = gaps > 20 * np.median(gaps)
    cuts = np.append(np.quantile(ordered, [0.1, 0.9]), (marks[:-1] + gaps / 2)[wide])
    return float(
        np.abs(
            np.searchsorted(np.sort(ours), cuts) / len(ours) - np.searchsorted(ordered, cuts) / len(ordered)
        ).max()
    )
