"""The mean and standard deviation of u, from expansions."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.dbfe.expansion import Expansion, time_index
from dbfe_fem.simulator.runs import Simulator


@dataclass(frozen=True, eq=False)
class Moments:
    """`mean` and `std` at the nodes, (size, times). Those at the probes run by time and then by point."""

    times: Array
    mean: Array
    std: Array
    probe_mean: Array
    probe_std: Array


def at_probes(simulator: Simulator, fields: Array, times: Array) -> Array:
    """Fields (size, times) at the probes, by time and then by point."""
    columns = [time_index(times, time) for time in simulator.pde.problem.probe_times]
    return simulator.pde.probes.read(fields[:, columns]).T.ravel()


def probe_coefficients(simulator: Simulator, expansion: Expansion) -> Array:
    """The chaos coefficients at the probes, (probes, terms)."""
    pde = simulator.pde
    parts = [expansion.frame(time).at(pde.probes) for time in pde.problem.probe_times]
    return np.vstack([np.empty((0, expansion.terms)), *parts])


def expansion_moments(simulator: Simulator, expansion: Expansion) -> Moments:
    probes = probe_coefficients(simulator, expansion)
    mean = np.column_stack([frame.mean for frame in expansion.frames])
    std = np.sqrt(np.column_stack([frame.variance for frame in expansion.frames]))
    return Moments(expansion.times, mean, std, probes[:, 0], np.linalg.norm(probes[:, 1:], axis=1))


def _combined_moments(fields: Array, y: Array) -> tuple[Array, Array]:
    """The mean and variance (size,) of `fields` (size, w) combined by each draw of y (draws, w)."""
    root = np.linalg.qr(y - y.mean(axis=0), mode="r")
    return fields @ y.mean(axis=0), np.sum((fields @ root.T) ** 2, axis=1) / len(y)


def field_moments(parts: Iterable[tuple[Expansion, Array]]) -> tuple[Array, Array]:
    """Mean and std (size, times) over draws, given as expansions with their bases there (draws, terms)."""
    counts: list[int] = []
    means: list[list[Array]] = []
    variances: list[list[Array]] = []
    for expansion, terms in parts:
        counts.append(len(terms))
        means.append([])
        variances.append([])
        for frame in expansion.frames:
            shift, variance = _combined_moments(frame.modes, terms @ frame.coefficients.T)
            means[-1].append(frame.mean + shift)
            variances[-1].append(variance)
    mean: Array = np.average(means, axis=0, weights=counts)
    return mean.T, np.sqrt(np.average(variances + (means - mean) ** 2, axis=0, weights=counts)).T
