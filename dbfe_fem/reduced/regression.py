"""Projects a coefficient on a few fields from its values at a few sites, whatever the size of the mesh.

Some snapshots of the coefficient span all the others. They are assembled exactly, once. For any other draw,
regression on a sample of the sites says how to combine them.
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

_TRIAL_SITES = 3000
_FIRST_SNAPSHOTS = 128
_SNAPSHOTS_A_MODE = 3
"""With fewer, the modes may span the snapshots and yet miss the next draw."""
_GROWTH = 9
"""Too few snapshots show only some of the modes, so the next try has this many for each."""
_LOOKS = 12
_LEAST_SITES, _SITES_A_MODE = 100, 6

type Snapshots = Callable[[slice | Array, Array], Array]
"""The values (rows, which) at some of this rank's sites, of some of the snapshots."""


@dataclass(frozen=True, eq=False)
class Regression:
    """The sample is this rank's `rows`. All else is for every rank's sample, one after the other.

    A site was picked with its entry of `chances`. `modes` (sample, K) are assembled in `exact` (K, n),
    and `fit` (K, sample) takes values at the sample to their combination of the modes.
    """

    rows: Array
    chances: Array
    modes: Array
    exact: Array
    fit: Array


def sample_size(modes: int) -> int:
    """The sites that tell so many modes apart."""
    return _LEAST_SITES + _SITES_A_MODE * modes


def without_overflow(values: Array) -> Array:
    """A draw in the far tail may overflow, and is then not learnt from."""
    is_sound = values.min(initial=0.0) > -1e150 and values.max(initial=0.0) < 1e150
    return values if is_sound else np.where(np.abs(values) < 1e150, values, 0.0)


def regress(
    sites: Sites,
    snapshots: Snapshots,
    count: int,
    assemble: Callable[[Array], Array],
    *,
    tolerance: float,
    most: int,
) -> Regression:
    """At most `most` modes, for `count` snapshots. Collective.

    `assemble` takes values (sites, k) to (k, n). Sites are picked where the modes are large.
    """
    comm = sites.space.comm
    picks = _spanning(sites, snapshots, count, tolerance, most)
    exact, energy = [], np.zeros(sites.size)
    for some in chunks(len(picks), comm.allreduce(sites.size) // comm.size, 1 << 21):
        values = snapshots(slice(None), picks[some])
        exact.append(assemble(values))
        sizes = np.abs(values)
        energy += sizes @ (1 / (comm.allreduce(np.ones(len(sizes)) @ sizes) + 1e-300))
    rows, chances = weighted_rows(sites, energy / len(picks), sample_size(len(picks)))
    modes = gathered(comm, snapshots(rows, picks))
    weighted = modes / np.sqrt(chances)[:, None]
    lengths = np.linalg.norm(weighted, axis=0) + 1e-300
    # The normal equations would square a condition number that is one over the tolerance.
    orthonormal, triangle = np.linalg.qr(weighted / lengths)
    inverse = np.linalg.pinv(triangle, rcond=1e-12) / lengths[:, None]
    return Regression(
        rows, chances, modes @ inverse, inverse.T @ np.vstack(exact), orthonormal.T / np.sqrt(chances)
    )


def _spanning(sites: Sites, snapshots: Snapshots, count: int, tolerance: float, most: int) -> Array:
    """Which snapshots span the rest, to `tolerance` of how much they differ."""
    comm, spread = sites.space.comm, np.zeros(sites.size)
    for part in chunks(sites.size, _LOOKS):
        spread[part] = np.ptp(snapshots(part, evenly(count, _LOOKS)), axis=1)
    rows, chances = weighted_rows(sites, spread, _TRIAL_SITES)
    tried = _FIRST_SNAPSHOTS
    while True:
        which = evenly(count, tried)
        values = gathered(comm, snapshots(rows, which)) / np.sqrt(chances)[:, None]
        # Under a wide prior, the smallest draws matter as much as the largest.
        lengths = np.linalg.norm(values, axis=0)
        values /= np.maximum(lengths, 1e-6 * np.median(lengths)) + 1e-300
        allowed = tolerance * float(np.linalg.norm(values - values.mean(axis=1, keepdims=True)))
        picks = on_root(comm, partial(skeleton, values, allowed))[0]
        if _SNAPSHOTS_A_MODE * min(len(picks), most) <= tried or tried >= count:
            return which[picks[:most]] if len(picks) else which[:1]
        tried = max(2 * tried, int(_GROWTH * len(picks)))
