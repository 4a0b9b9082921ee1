"""Simulator runs of a linear equation as one block, which shares its factorisations and its solves.

Runs at nearby draws lie close to a few fields. All of them are solved on those fields, and what that leaves
of the full equations' residuals is solved for new fields, until the runs no longer change.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.terms import Term, is_symmetric
from dbfe_fem.low_rank import leading_eigenvectors
from dbfe_fem.parallel import on_root, total
from dbfe_fem.simulator.batch import Batch
from dbfe_fem.simulator.batches import Dense
from dbfe_fem.simulator.costs import NUMBER
from dbfe_fem.simulator.ensemble import EXACT, Assembled, Ensemble, Precision
from dbfe_fem.simulator.linear_march import LinearMarch
from dbfe_fem.simulator.meter import Meter
from dbfe_fem.simulator.pricing import march_price, residual_cost
from dbfe_fem.simulator.recorder import Recorder
from dbfe_fem.simulator.subspace import Subspace
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.unknowns import Values

_LENGTH_RATIO = 30.0
"""Stages whose lengths are within this factor share a factorisation."""
_SPAN_OF_A_SHIFT = 3000.0
"""One factorisation serves time scales within this factor."""
_MOST_SKETCHES, _STAGES_A_SKETCH = 12, 2000
_ADMITTED = 0.003
"""The share of a pass's solutions that its new fields may leave out."""
_PROGRESS = 4.0
"""A pass's error is judged by its distance from one whose residual was this many times as large."""
_SPREAD_SHARE = 0.003
"""The most that an error may be of how much the runs differ."""
_ROUND_OFF = 1e-10
_READINGS_OF_A_STAGE = 30
"""Sketching and comparing a stage's state costs as much as reading it so many times."""
_FEWEST_PASSES = 8
_FIELDS_A_DRAW, _USUAL_FIELDS, _USUAL_PASSES = 12, 100, 12
"""What draws far apart need, and the most that a guess allows for."""


def block_cost(pde: Discretisation, grid: TimeGrid, count: int, has_start: bool) -> float:
    """A guess in nominal seconds. Infinite if the equation does not suit."""
    terms, unknowns = pde.terms, pde.unknowns
    if not terms.is_time_invariant:
        return np.inf
    operators = (*terms.mass, *terms.stiffness)
    matrices = sum(min(count, 1 + len(unknowns.variables(term.shape.names))) for term in operators)
    groups = len(_shifts(grid, _groups(grid)))
    factorisations = groups * pde.prices.factorisation
    width = min(_FIELDS_A_DRAW * count, _USUAL_FIELDS)
    passes = np.clip(groups * width / _sketches(grid, count), _FEWEST_PASSES, _USUAL_PASSES) / (
        2 if has_start else 1
    )
    return factorisations + passes * _pass_cost(pde, grid, count, matrices, width // 2)


@lru_cache(4)
def _groups(grid: TimeGrid) -> list[Array]:
    """The stages, by their length."""
    lengths = grid.stage_lengths
    kinds, is_finite = np.full(len(lengths), -1.0), lengths < np.inf
    kinds[is_finite] = np.floor(
        np.log(lengths[is_finite].max(initial=0) / lengths[is_finite]) / np.log(_LENGTH_RATIO)
    )
    return [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]


def _shifts(grid: TimeGrid, groups: list[Array]) -> list[tuple[int, float]]:
    """Each group's number, with the rate of a step that its residuals are solved for.

    The solves are to find where the runs go over several steps, and not over one. So the steps lie between
    the group's shortest stage and all of its time, and a long group has several, as in a rational Krylov
    method.
    """
    shifts = []
    for number, rows in enumerate(groups):
        lengths = grid.stage_lengths[rows]
        if lengths[0] == np.inf:
            shifts.append((number, 0.0))
            continue
        count = 1 + int(np.log(lengths.sum() / lengths.min()) / np.log(_SPAN_OF_A_SHIFT))
        shifts += [
            (number, 1 / step) for step in np.geomspace(lengths.min(), lengths.sum(), 2 * count + 1)[1::2]
        ]
    return shifts


def _sketches(grid: TimeGrid, count: int) -> int:
    """More draws, or more stages, have more to show in one pass."""
    return min(_MOST_SKETCHES, 2 + count + len(grid.stage_lengths) // _STAGES_A_SKETCH)


def _pass_cost(pde: Discretisation, grid: TimeGrid, count: int, matrices: int, width: int) -> float:
    sketching = len(grid.stage_lengths) * width * _READINGS_OF_A_STAGE * NUMBER
    march = count * (march_price(pde, grid, width) + sketching)
    # A solve of few columns costs about two more, and orthogonalising as much as three more matrices.
    return march + residual_cost(
        pde, len(_shifts(grid, _groups(grid))) * (2 + _sketches(grid, count)), 3 + matrices, width
    )


@dataclass(frozen=True, eq=False)
class _Part:
    """A term whose shapes are the `matrices` or `vectors`, combined by `weights` (1 or draws, K).

    `amplitudes` (stages, draws) are its other factors.
    """

    term: Term
    weights: Array
    amplitudes: Array
    matrices: list[sparse.csr_array]
    vectors: Array

    @property
    def is_symmetric(self) -> bool:
        return is_symmetric(self.term.pattern)

    @property
    def scaled_weights(self) -> Array:
        """Of an operator, (draws, K)."""
        return self.weights * self.amplitudes[0, :, None]

    def on(self, projected: Array) -> Assembled:
        return Assembled.certain(self.term, self.weights @ projected.reshape(self.weights.shape[1], -1))


class _Sketch(NamedTuple):
    """For each draw, s random combinations of some stages: of their `states` and `rates` (draws, w, s), and
    of the amplitudes of their `loads` (draws, loads, s). A residual is linear in these.
    """

    states: Array
    rates: Array
    loads: Array


class Block:
    """Collective. It stops at the `meter`'s budget."""

    def __init__(self, pde: Discretisation, draws: Values, count: int, grid: TimeGrid, meter: Meter) -> None:
        self.pde, self.draws, self.count, self.grid, self.meter = pde, draws, count, grid, meter
        terms, self._rng = pde.terms, np.random.default_rng(0)
        self.mass, self.stiffness = (
            [self._part(t, True) for t in ts] for ts in (terms.mass, terms.stiffness)
        )
        self.loads, self.boundary, self.initial = (
            [self._part(term, False) for term in group]
            for group in (terms.loads, terms.boundary, terms.initial)
        )
        self.subspace = Subspace(pde, self.mass + self.stiffness, self.loads, self.boundary, self.initial)

    def solve(self, precision: Precision, start: Array | None) -> tuple[Array, Array]:
        """u at the readings (draws, readings); and after each step (steps + 1, draws, w), on the subspace.

        That first takes in the fields `start`.
        """
        pde, subspace, groups = self.pde, self.subspace, _groups(self.grid)
        matrices, recorder = sum(map(len, subspace.projected.values())), Recorder(pde.sensors, self.grid)
        shifts = _shifts(self.grid, groups)
        softnesses = [self._factorise(number, rate) for number, (_, rate) in enumerate(shifts)]
        if start is not None:
            subspace.include(start * ~pde.fixed[:, None])
        earlier: list[tuple[float, Array, Array]] = []
        while True:
            self.meter.spend(_pass_cost(pde, self.grid, self.count, matrices, subspace.width))
            states, sketches = self._march(groups)
            readings = recorder.of(pde.sensors.sites.read(subspace.fields) @ states.mT).T
            allowed, at_a_reading, over_readings = _allowed(states, precision)
            errors = [
                pde.block_solver(number).solve(self._residuals(sketches[group], softnesses[number] / allowed))
                for number, (group, _) in enumerate(shifts)
            ]
            norms = np.array([pde.rms(some) for some in errors])
            if not np.isfinite(residual := float(np.linalg.norm(norms))):
                raise ConvergenceError("the solution is not finite")
            # With nothing left to gain, a residual stops falling.
            is_done = residual * np.sqrt(len(self.grid.stage_lengths)) < 0.01
            if rougher := [place for place, one in enumerate(earlier) if one[0] > _PROGRESS * residual]:
                earlier = earlier[rougher[-1] :]
                change = np.linalg.norm(states - subspace.padded(earlier[0][1]), axis=2)
                moved = np.abs(readings - earlier[0][2]).T / (_PROGRESS - 1)
                rms = np.linalg.norm(moved, axis=0) / np.sqrt(max(1, len(moved)))
                is_close = np.all(moved <= at_a_reading) and np.all(rms <= over_readings)
                is_done |= is_close and np.all(change <= (_PROGRESS - 1) * allowed)
            if pde.comm.bcast(is_done):
                return readings, states
            earlier.append((residual, states, readings))
            novel = np.hstack([some / (norm + 1e-300) for some, norm in zip(errors, norms, strict=True)])
            gram = subspace.remove_span(novel)[1]
            subspace.enlarge(novel, gram, _ADMITTED * np.trace(gram) ** 0.5, len(gram))

    def _part(self, term: Term, is_operator: bool) -> _Part:
        pde, assembler, times = self.pde, self.pde.assembler, self.grid.stage_times[:, None]
        factors = term.clock.with_series(self.grid.smoothed) * term.scalar
        amplitudes = np.broadcast_to(factors({**self.draws, "t": times}), (len(times), self.count))
        shapes = np.empty((term.sites.size, 1 if term.shape.names.isdisjoint(self.draws) else self.count))
        for rows, values in pde.coefficients.blocks(term.shape, term.sites, self.draws, shapes.shape[1]):
            shapes[rows] = values
        if total(pde.comm, not (np.isfinite(shapes.sum()) and np.isfinite(amplitudes).all())):
            raise ConvergenceError(f"{term.key} is not finite")
        if not is_operator:
            vectors = assembler.vectors(term.sites, term.test, shapes)
            return _Part(term, np.eye(shapes.shape[1]), amplitudes, [], vectors)
        weights = self._combinations(shapes)
        entries = (assembler.entries(term.sites, term.pattern, values) for values in weights.T @ shapes.T)
        return _Part(term, weights, amplitudes, list(map(assembler.matrix, entries)), np.empty(0))

    def _combinations(self, shapes: Array) -> Array:
        """Orthonormal columns that the rows of `shapes` lie in, to round-off: few, if they are affine."""
        comm, gram = self.pde.comm, total(self.pde.comm, shapes.T @ shapes)
        kept = on_root(comm, lambda: leading_eigenvectors(gram, 1e-7 * np.trace(gram) ** 0.5))
        is_lost = any(
            np.any(
                np.vecdot(lost := some - some @ kept @ kept.T, lost) > _ROUND_OFF**2 * np.vecdot(some, some)
            )
            for some in (shapes[rows] for rows in chunks(*shapes.shape))
        )
        return np.eye(len(gram)) if total(comm, is_lost) or not kept.size else kept

    def _factorise(self, number: int, rate: float) -> Array:
        """The draws' mean operator, for a step at that rate. Returns how much softer each draw's own may be,
        and so by how much a solve may understate its error.
        """
        space = self.pde.space
        parts = (*self.mass, *self.stiffness)
        weights = np.hstack([part.scaled_weights * (rate if part in self.mass else 1) for part in parts])
        matrices = [matrix for part in parts for matrix in part.matrices]
        entries = sum(weight * a.data for weight, a in zip(weights.mean(axis=0), matrices, strict=True))
        self.pde.block_solver(number).factorise(entries)
        diagonals = space.summed(np.column_stack([a.diagonal() for a in matrices]))
        own = (np.abs(diagonals[rows] @ weights.T) + 1e-300 for rows in chunks(space.size, self.count))
        ratios = [np.max(some.mean(axis=1, keepdims=True) / some, axis=0) for some in own]
        return total(space.comm, np.max([np.ones(self.count), *ratios], axis=0), MPI.MAX)

    def _march(self, groups: list[Array]) -> tuple[Array, list[_Sketch]]:
        """On the present fields: the states after each step, and a sketch of each group of stages."""
        subspace, count, width = self.subspace, self.count, self.subspace.width
        mass, stiffness = ([p.on(subspace.projected[p]) for p in ps] for ps in (self.mass, self.stiffness))
        loads = [part.on(subspace.tested(part).T) for part in self.loads]
        boundary, initial = ([p.on(subspace.given(p).T) for p in ps] for ps in (self.boundary, self.initial))
        algebra = Dense(np.arange(width) < subspace.held)
        ensemble = Ensemble(
            algebra,
            mass,
            stiffness,
            loads,
            boundary,
            initial,
            None,
            None,
            None,
            None,
            self.pde.terms.is_symmetric,
        )
        march = LinearMarch(Batch(ensemble, self.draws, count, EXACT), self.grid)
        states, columns = np.empty((count, len(self.grid.times), width)), _sketches(self.grid, count)
        sketches = [
            _Sketch(*(np.empty((count, n, columns)) for n in (width, width, len(loads)))) for _ in groups
        ]
        for draws in chunks(count, len(self.grid.stage_lengths) * (2 * width + columns), 1 << 20):
            y, stages, rates = march.run(draws, keeps_stages=True)
            modes = march.modes[draws]
            np.matmul(y, modes.mT, out=states[draws])
            for rows, sketch in zip(groups, sketches, strict=True):
                mixing = self._rng.standard_normal((len(stages), len(rows), columns)) / np.sqrt(columns)
                sketch.states[draws] = modes @ (stages[:, rows].mT @ mixing)
                sketch.rates[draws] = modes @ (rates[:, rows].mT @ mixing)
                for number, part in enumerate(self.loads):
                    sketch.loads[draws, number] = np.vecmat(part.amplitudes[rows, draws].T, mixing)
        return states.swapaxes(0, 1), sketches

    def _residuals(self, sketch: _Sketch, scales: Array) -> Array:
        """The residuals (size, s) of a sketch, summed over the draws with these `scales`."""
        fields, scales = self.subspace.fields, scales[:, None, None]
        residuals = np.zeros((len(fields), sketch.states.shape[2]))
        for part, by_draw in zip(self.loads, (scales * sketch.loads).swapaxes(0, 1), strict=True):
            residuals += part.vectors @ (by_draw if len(part.weights) > 1 else by_draw.sum(axis=0)[None])
        for parts, by_draw in ((self.mass, sketch.rates), (self.stiffness, sketch.states)):
            for part in parts:
                mixings = np.tensordot(part.scaled_weights, scales * by_draw, (0, 0))
                for matrix, mixing in zip(part.matrices, mixings, strict=True):
                    residuals += matrix @ (fields @ mixing)
        return residuals


def _allowed(states: Array, precision: Precision) -> tuple[Array, Array, Array]:
    """Each draw's error: over the mesh, at any one reading, and in the mean square over the readings."""
    sizes, moves = (np.linalg.norm(y, axis=2).max(axis=0) for y in (states, states - states[0]))
    allowed = at_a_reading = precision.share * (moves if len(states) > 1 else sizes)
    if spread := np.linalg.norm(states.std(axis=1), axis=1).max():
        allowed = np.clip(_SPREAD_SHARE * spread, 1e-3 * allowed, allowed)
    floor = _ROUND_OFF * np.where(sizes > 0, sizes, sizes.max() or 1e-100)
    return np.maximum(allowed, floor), np.maximum(at_a_reading, floor), np.maximum(precision.least, floor)
