"""Karhunen-Loeve modes of a stationary Gaussian field on any mesh.

The mesh enters only as a quadrature, whose weights are spread over a regular grid. The eigenproblem is
solved there, so its cost does not grow with the mesh. Inside, distances are in correlation lengths.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from dbfe_fem import limits
from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import InputError, Notice, suggestion
from dbfe_fem.parallel import on_root, total
from dbfe_fem.stochastic.eigenpairs import Eigenpairs, eigenpairs, lowest_waves
from dbfe_fem.stochastic.field_grid import Grid
from dbfe_fem.stochastic.kernels import KERNELS, RandomField
from dbfe_fem.stochastic.waves import Waves

# The phase by which the fastest mode should advance over one grid cell, in 1, 2 and 3 dimensions.
PHASE = (0.03, 0.2, 0.3)
# The widest spacing wanted, in correlation lengths.
SPACING = 0.4
# Bounds on the grid's nodes, and on nodes times modes.
GRID_NODES = 300_000
TABLE_ENTRIES = 12_000_000
# Modes solved for beyond the cut, to see whether it splits a cluster.
SPARE = 3
# The most modes that are all solved for. Of a field with more, the leading ones are, and the rest are waves.
MOST_SOLVED, LEADING = 1000, 400


@dataclass(frozen=True, eq=False)
class Modes:
    """The kept modes of a field. `share` is their part of the variance std^2 * measure.

    `table` (*grid shape, modes) holds them at length * (origin + spacing * index). Beyond the grid they
    are the kernel's sum over `loads` (sources, modes) at length * `sources` (sources, gdim). Any `waves`
    follow those that were `solved` for.
    """

    eigenvalues: Array
    share: float
    notices: tuple[Notice, ...]
    kernel: str
    length: Array
    origin: Array
    spacing: float
    table: Array
    sources: Array
    loads: Array
    waves: Waves | None = None

    @property
    def solved(self) -> int:
        return self.table.shape[-1]

    @property
    def grid(self) -> Grid:
        return Grid(self.origin, self.spacing, self.table.shape[:-1])

    def variance(self, points: Array) -> Array:
        """Of the prior, (n,)."""
        leading = np.einsum("...m,...m->...", self.table, self.table).ravel()
        fine = np.sum(self.waves.amplitudes**2) if self.waves else 0.0
        return np.maximum(self.grid.interpolation(points / self.length, width=2) @ leading, 0) + fine

    def __call__(self, points: Array) -> Array:
        """sqrt(lambda_j) phi_j at `points` (n, gdim), shaped (n, modes)."""
        grid, table = self.grid, self.table.reshape(-1, self.solved)
        scaled = np.asarray(points)[:, : len(self.length)] / self.length
        values = np.empty((len(scaled), table.shape[1]))
        for rows in chunks(len(scaled), 4 ** len(self.length)):
            values[rows] = grid.interpolation(scaled[rows], width=4) @ table
        beyond = np.flatnonzero(~grid.covers(scaled))
        for rows in chunks(len(beyond), len(self.sources)):
            distances = np.linalg.norm(scaled[beyond[rows], None] - self.sources, axis=-1)
            values[beyond[rows]] = KERNELS[self.kernel].correlation(distances) @ self.loads
        return np.hstack([values, self.waves(scaled)]) if self.waves else values


def karhunen_loeve(
    name: str,
    field: RandomField,
    points: Array,
    weights: Array,
    comm: MPI.Comm,
    *,
    tdim: int | None = None,
    swept: float = 1.0,
) -> Modes:
    """The modes on the mesh whose quadrature on this rank is `points` (n, gdim) and `weights` (n,).

    Give `tdim` for a surface or a curve in space, and in `swept` the most by which a symmetry has multiplied
    the weights. Collective: every rank gets the same modes.
    """
    key, gdim = f"fields.{name}", points.shape[1]
    available, measure, lumpiness = total(comm, [len(weights), weights.sum(), weights @ weights])
    _check(key, field, gdim, int(available))
    kernel, length = KERNELS[field.kernel], np.broadcast_to(field.length, gdim).astype(float)
    low = total(comm, [axis.min(initial=np.inf) for axis in points.T], MPI.MIN) / length
    high = total(comm, [axis.max(initial=-np.inf) for axis in points.T], MPI.MAX) / length
    dim = tdim or gdim
    fewest = partial(
        kernel.fewest_modes, measure=measure / swept / max(np.sort(length)[-dim:].prod(), 1e-200), dim=dim
    )
    needed = field.modes or _within_limit(key, field, fewest(field.variance))
    count, refinement = field.modes or int(min(8 + 1.5 * needed, 64)), 1.0
    while True:
        count = LEADING if (has_waves := needed > MOST_SOLVED) else count
        grid, finest = _grid(key, field, low, high, count, refinement)
        lumped, sharpened = total(comm, grid.deposit(points, length, weights))
        pairs = on_root(
            comm,
            partial(eigenpairs, grid, kernel, lumped, sharpened, count + SPARE, np.random.default_rng(0)),
        )
        shares = np.cumsum(pairs.eigenvalues) / measure
        kept = (
            min(count, len(shares))
            if has_waves
            else field.modes or _enough(pairs, shares, field.variance, count)
        )
        if kept is None:
            lacking = fewest(field.variance) - fewest(shares[-1])
            needed = _within_limit(key, field, max(len(shares) + lacking, count + 1))
            count = int(min(max(1.2 * needed, 1.5 * count), MOST_SOLVED))
            continue
        phase = _phase(grid, lumped, pairs.table[:kept])
        if finest or phase < 1.5 * _wanted_phase(gdim, count) or refinement > 1:
            break
        # The domain is thin, or winds through its box, so its modes are faster than the box's.
        refinement = phase / _wanted_phase(gdim, count)
    if kept > len(shares):
        raise InputError(f"{key}.modes = {kept}: only {len(shares)} can be resolved here. Use fewer modes.")
    notices = _notices(key, field, pairs, kept, max(phase, grid.spacing), lumpiness / measure)
    modes = Modes(
        eigenvalues=field.std**2 * pairs.eigenvalues[:kept],
        share=min(1.0, float(shares[kept - 1])),
        notices=notices,
        kernel=field.kernel,
        length=length,
        origin=grid.origin,
        spacing=grid.spacing,
        table=np.ascontiguousarray(field.std * pairs.table[:kept].T).reshape(*grid.shape, kept),
        sources=grid.coordinates(pairs.nodes),
        loads=np.ascontiguousarray(field.std * pairs.loads[:kept].T),
    )
    return _with_waves(key, field, modes, phase / grid.spacing, low, high, measure) if has_waves else modes


def _with_waves(
    key: str, field: RandomField, leading: Modes, frequency: float, low: Array, high: Array, measure: float
) -> Modes:
    """They start where the spectrum has as much variance left as the `leading` modes have, if that is near
    the `frequency` of the last of these. In a smooth field, round-off hides what is left.
    """
    kernel, count = KERNELS[field.kernel], (field.modes or limits.MODES) - leading.solved
    slowest = float(np.clip(kernel.frequency(leading.share, len(low)), 0.7 * frequency, 1.5 * frequency))
    waves = Waves.beyond(slowest, count, kernel, low, high)
    shares = leading.share + np.cumsum(waves.amplitudes**2)
    if not field.modes:
        count = 2 * (1 + int(np.searchsorted(shares, field.variance)) // 2)
        _within_limit(key, field, leading.solved + count)
    waves = waves.first(count, field.std)
    return replace(
        leading,
        eigenvalues=np.append(leading.eigenvalues, measure * waves.amplitudes**2),
        share=min(1.0, float(shares[count - 1])),
        notices=tuple(notice for notice in leading.notices if notice.code != "split_pair"),
        waves=waves,
    )


def _check(key: str, field: RandomField, gdim: int, points: int) -> None:
    if field.kernel not in KERNELS:
        raise InputError(f"{key}.kernel = '{field.kernel}' is unknown. {suggestion(field.kernel, KERNELS)}")
    if len(field.length) not in (1, gdim) or not all(0 < length < math.inf for length in field.length):
        raise InputError(f"{key}.length = {list(field.length)}: give one positive number, or {gdim}.")
    if not 0 < field.std < 1e150:
        raise InputError(f"{key}.std = {field.std}: give a positive number.")
    if field.modes is None:
        if not 0 < field.variance < 1:
            raise InputError(
                f"{key}.variance = {field.variance}: give a share between 0 and 1, such as 0.95."
            )
    elif not 1 <= field.modes <= limits.MODES:
        raise InputError(
            f"{key}.modes = {field.modes}: give a number from 1 to the limit of {limits.MODES:,}."
        )
    elif field.modes > points:
        raise InputError(
            f"{key}.modes = {field.modes}: this mesh can hold only {points}. Use fewer modes or a finer mesh."
        )


def _within_limit(key: str, field: RandomField, needed: float) -> float:
    if not needed <= limits.MODES:
        raise InputError(
            f"{key}: keeping variance = {field.variance} with length = {list(field.length)} takes at least "
            f"{np.ceil(needed):,.6g} modes, past the limit of {limits.MODES:,}. Set modes, "
            "lower the variance, or use a longer length or a smoother kernel."
        )
    return needed


def _grid(
    key: str, field: RandomField, low: Array, high: Array, count: int, finer: float
) -> tuple[Grid, bool]:
    """A grid that resolves the kernel and `count` modes, and whether the size bounds held it back."""
    extent = np.maximum(high - low, 1e-30)
    frequency = lowest_waves(extent, max(count, 6) + SPARE)[1][-1]
    wanted = spacing = min(SPACING, _wanted_phase(len(low), count) / frequency) / finer
    while np.prod(extent / spacing + 6) > min(GRID_NODES, TABLE_ENTRIES / count):
        spacing *= 1.05
    if spacing > 1:
        raise InputError(
            f"{key}.length = {list(field.length)} is too short to resolve: the mesh is {extent.max():.3g} "
            "lengths across. Check its units, or use a longer length."
        )
    return Grid.around(low, high, spacing), spacing > wanted


def _wanted_phase(dim: int, count: int) -> float:
    """The last of very many modes weigh little, so they may be resolved less finely."""
    return min(PHASE[dim - 1] * max(1, count / 25) ** 0.4, 0.45)


def _enough(pairs: Eigenpairs, shares: Array, variance: float, count: int) -> int | None:
    """The fewest modes, in whole clusters, that keep `variance`. None if more must be solved for."""
    exhausted = len(shares) < count + SPARE or pairs.eigenvalues[-1] == 0
    ends = pairs.cluster_ends if exhausted else pairs.cluster_ends[:-1]
    reaching = ends[shares[ends - 1] >= variance]
    if len(reaching):
        return int(min(reaching[0], MOST_SOLVED))
    return int(np.count_nonzero(pairs.eigenvalues)) if exhausted else None


def _phase(grid: Grid, weights: Array, table: Array) -> float:
    """The rms change over one grid cell of the last modes, relative to their size."""
    modes = table[table.any(axis=1)][-SPARE:]
    slopes = np.gradient(modes.reshape(-1, *grid.shape), axis=tuple(range(1, len(grid.shape) + 1)))
    squares = np.square(slopes).reshape(-1, *modes.shape).sum(axis=0)
    return float(np.sqrt(np.max(squares @ weights / (modes**2 @ weights))))


def _notices(
    key: str, field: RandomField, pairs: Eigenpairs, kept: int, coarseness: float, typical_weight: float
) -> tuple[Notice, ...]:
    notices = []
    if kept not in pairs.cluster_ends:
        ends = pairs.cluster_ends
        choices = " or ".join(str(end) for end in [*ends[ends < kept][-1:], ends[ends > kept][0]])
        message = (
            f"{key}: modes = {kept} splits a group of equal eigenvalues, so the prior favours one "
            f"direction for no reason. Use modes = {choices}."
        )
        notices.append(Notice("split_pair", message))
    if (useful := np.count_nonzero(pairs.eigenvalues)) < kept:
        message = f"{key}: modes past the first {useful} are below round-off, and are zero. Use fewer modes."
        notices.append(Notice("empty_modes", message))
    # The first eigenvalue is about the measure of one correlated patch.
    if pairs.eigenvalues[0] < 3 * typical_weight:
        message = f"{key}: length = {list(field.length)} is shorter than the mesh resolves. Refine the mesh."
        notices.append(Notice("unresolved_field", message))
    elif coarseness > 0.7:
        message = f"{key}: the last modes are only roughly resolved. Use fewer modes or a longer length."
        notices.append(Notice("unresolved_field", message))
    return tuple(notices)
