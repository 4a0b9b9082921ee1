"""An affine approximation of a PDE coefficient, so that its reduced operator is assembled without the mesh.

Offline, a few snapshots c_k of the coefficient are chosen that span all the others, and the reduced operator
A[c_k] of each is assembled exactly. Online, for any other coefficient c,

    A[c] ~ sum_k theta_k A[c_k],

where theta is the weighted least-squares fit of c at a random sample of the sites (quadrature points). This
resembles the empirical interpolation method (Barrault, Maday, Nguyen and Patera, 2004), with an oversampled
fit in place of interpolation, as in gappy POD (Everson and Sirovich, 1995).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dbfe_fem.arrays import Array, chunks, evenly
from dbfe_fem.fem.coefficients import weighted_rows
from dbfe_fem.fem.quadrature import Sites
from dbfe_fem.low_rank import skeleton
from dbfe_fem.parallel import gathered, on_root

_SELECTION_SITES = 3000
"""The number of sites at which snapshots are compared, so that selecting them costs the same on any mesh."""
_INITIAL_SNAPSHOTS = 128
"""The number of snapshots that the selection tries first. It takes more only if the rank calls for them."""
_MIN_SNAPSHOTS_PER_MODE = 3
"""The snapshots that must be tried for each mode. With fewer, the modes may span them and miss a new draw."""
_RETRY_SNAPSHOTS_PER_MODE = 9
"""The snapshots for each mode found that the next try takes. Too few snapshots understate the rank."""
_PILOT_SNAPSHOTS = 12
"""The number of snapshots that are evaluated at every site, to find where the coefficient varies."""
_MIN_SITES = 100
"""The number of sites that a sample has beyond those for its modes, so that a small one is reliable too."""
_SITES_PER_MODE = 6
"""The oversampling: the number of sites for each mode, which keeps the least-squares fit well conditioned."""

type Snapshots = Callable[[slice | Array, Array], Array]
"""A function from some of this rank's sites and some snapshots' indices to the values (sites, snapshots)."""


@dataclass(frozen=True, eq=False)
class Regression:
    """An affine approximation of a coefficient by K modes, and the sample of sites that it is fitted at.

    The axis `sample` runs over the sites of all ranks, one rank after the other.

    Attributes:
        rows: The indices of this rank's sites in the sample.
        chances: The inclusion probability (sample,) of each site.
        modes: The modes (sample, K) at the sites. They are orthonormal with the weights 1 / `chances`.
        exact: The exactly assembled reduced operator (K, n) of each mode, flattened.
        fit: The matrix (K, sample) that takes a coefficient's values to its least-squares weights theta.
    """

    rows: Array
    chances: Array
    modes: Array
    exact: Array
    fit: Array


def sample_size(modes: int) -> int:
    """Return the number of sites to sample for a stable least-squares fit of this many modes."""
    return _MIN_SITES + _SITES_PER_MODE * modes


def without_overflow(values: Array) -> Array:
    """Return `values` with zeros for NaN, and for those whose squares could overflow.

    A draw in the far tail of the prior may give such values, which would spoil the whole training set.
    """
    is_safe = values.min(initial=0.0) > -1e150 and values.max(initial=0.0) < 1e150
    return values if is_safe else np.where(np.abs(values) < 1e150, values, 0.0)


def regress(
    sites: Sites,
    snapshots: Snapshots,
    count: int,
    assemble: Callable[[Array], Array],
    *,
    tolerance: float,
    most: int,
) -> Regression:
    """Build the affine approximation of one coefficient: the offline stage. Collective.

    Args:
        sites: The quadrature points of the coefficient's term. They are sampled where the modes are large.
        snapshots: Evaluates the coefficient at the training draws.
        count: The number of training draws.
        assemble: Takes k coefficients (sites, k) to their reduced operators (k, n), summed over the ranks.
        tolerance: The error allowed in the snapshots, relative to their variation about their mean.
        most: The largest number of modes.

    Returns:
        The modes, their reduced operators, and the sample of sites with its least-squares fit.
    """
    comm = sites.space.comm
    selected = _select_snapshots(sites, snapshots, count, tolerance, most)
    operators = []
    importance = np.zeros(sites.size)
    for some in chunks(len(selected), comm.allreduce(sites.size) // comm.size, 1 << 21):
        values = snapshots(slice(None), selected[some])
        operators.append(assemble(values))
        magnitudes = np.abs(values)
        importance += magnitudes @ (1 / (comm.allreduce(np.ones(len(magnitudes)) @ magnitudes) + 1e-300))
    rows, probabilities = weighted_rows(sites, importance / len(selected), sample_size(len(selected)))
    sampled = gathered(comm, snapshots(rows, selected))
    weighted = sampled / np.sqrt(probabilities)[:, None]
    norms = np.linalg.norm(weighted, axis=0) + 1e-300
    # The normal equations would square a condition number that is one over the tolerance.
    q, r = np.linalg.qr(weighted / norms)
    to_modes = np.linalg.pinv(r, rcond=1e-12) / norms[:, None]
    return Regression(
        rows=rows,
        chances=probabilities,
        modes=sampled @ to_modes,
        exact=to_modes.T @ np.vstack(operators),
        fit=q.T / np.sqrt(probabilities),
    )


def _select_snapshots(sites: Sites, snapshots: Snapshots, count: int, tolerance: float, most: int) -> Array:
    """Return the indices of snapshots that span the rest, by column subset selection at a sample of sites."""
    comm = sites.space.comm
    ranges = np.zeros(sites.size)
    for part in chunks(sites.size, _PILOT_SNAPSHOTS):
        ranges[part] = np.ptp(snapshots(part, evenly(count, _PILOT_SNAPSHOTS)), axis=1)
    rows, probabilities = weighted_rows(sites, ranges, _SELECTION_SITES)
    tried = _INITIAL_SNAPSHOTS
    while True:
        candidates = evenly(count, tried)
        values = gathered(comm, snapshots(rows, candidates)) / np.sqrt(probabilities)[:, None]
        # Under a wide prior, the smallest draws matter as much as the largest.
        norms = np.linalg.norm(values, axis=0)
        values /= np.maximum(norms, 1e-6 * np.median(norms)) + 1e-300
        allowed = tolerance * float(np.linalg.norm(values - values.mean(axis=1, keepdims=True)))
        pivots = on_root(comm, partial(skeleton, values, allowed))[0]
        if _MIN_SNAPSHOTS_PER_MODE * min(len(pivots), most) <= tried or tried >= count:
            return candidates[pivots[:most]] if len(pivots) else candidates[:1]
        tried = max(2 * tried, int(_RETRY_SNAPSHOTS_PER_MODE * len(pivots)))
