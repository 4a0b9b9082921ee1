"""Sobol indices, read off chaos coefficients or estimated from draws."""

from collections.abc import Callable

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.unknowns import Unknowns


def sobol_indices(
    unknowns: Unknowns, basis: ChaosBasis, coefficients: Array
) -> dict[str, tuple[Array, Array]]:
    """Each unknown's first-order and total index (outputs,), from `coefficients` (outputs, terms).

    A field's modes count as one unknown. Both indices are 0 for an output that does not vary.
    """
    degrees = basis.indices.sum(axis=1)
    energies = coefficients**2 * (degrees > 0)
    variance = energies.sum(axis=1, keepdims=True)
    shares = np.divide(energies, variance, out=np.zeros_like(energies), where=variance > 0)
    own = {name: basis.indices[:, columns].sum(axis=1) for name, columns in unknowns.columns.items()}
    return {name: (shares @ (degree == degrees), shares @ (degree > 0)) for name, degree in own.items()}


def sampled_indices(
    unknowns: Unknowns, respond: Callable[[Array], Array], first: Array, second: Array
) -> dict[str, tuple[Array, Array]]:
    """The same indices from two samples of normal scores (count, d), by Saltelli's and Jansen's estimators.

    `respond` takes scores to outputs (count, outputs). A draw that has none is left out.
    """
    mixed = [
        np.where(np.isin(np.arange(len(unknowns)), unknowns.variables([name])), second, first)
        for name in unknowns.columns
    ]
    outputs = np.array([respond(scores) for scores in (first, second, *mixed)])
    outputs = outputs[:, np.isfinite(outputs).all(axis=(0, 2))]
    a, b, *others = outputs - outputs[:2].mean(axis=(0, 1))
    variance = np.mean(a**2 + b**2, axis=0) / 2
    scale = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
    indices = {}
    for name, other in zip(unknowns.columns, others, strict=True):
        whole = np.minimum(np.mean((other - a) ** 2, axis=0) / 2 * scale, 1)
        indices[name] = np.clip(np.mean(b * (other - a), axis=0) * scale, 0, whole), whole
    return indices
