"""Simulator runs at many draws, in the cheapest way: as an ensemble, as a block, or one by one."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import ConvergenceError
from dbfe_fem.fem.admissibility import Admissible
from dbfe_fem.fem.field_maps import FEW_MODES
from dbfe_fem.parallel import shared_out
from dbfe_fem.progress import counted
from dbfe_fem.simulator import costs
from dbfe_fem.simulator.block import Block, block_cost
from dbfe_fem.simulator.ensemble import Ensemble, Precision
from dbfe_fem.simulator.ensemble_runs import run_ensemble
from dbfe_fem.simulator.meter import Meter, OverrunError
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.step_control import TIME_SHARE
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.simulator.whole_mesh import WholeMesh
from dbfe_fem.stochastic.unknowns import Values, select

LARGEST_ENSEMBLE = 20_000
"""Nodes, for each of up to `_SPLITTING_RANKS`. Every rank holds such a mesh whole."""
_SPLITTING_RANKS = 4
_LARGEST_BLOCK, _MOST_DRAWS, _DRAWS_A_RANK = 128, 512, 4
"""At a time: in a block; on each rank of an ensemble; and on each rank, where PETSc solves them."""
_MOST_NUMBERS = 1 << 24
"""In the states, or the coefficients, of the draws that go together."""
_WORTH_A_BLOCK = 0.7
"""The most that one may be expected to cost, as a share of its runs one by one."""
_MOST_FAILED = 0.1
"""The share of the draws that may be left out of any moments, with a warning."""
STEPS_SHARE = 0.1
"""What a block or an ensemble may leave unsolved, as a share of the error allowed to the time steps."""


def check_failures(share: float, of: str) -> None:
    if share > _MOST_FAILED:
        raise ConvergenceError(f"the simulator fails for about {share:.0%} of {of}")


@dataclass(frozen=True, eq=False)
class Trajectories:
    """The runs at the draws `rows`: u at the `readings` (rows, readings), and its `states` (times, rows, w)
    as combinations of the `fields` (size, w).
    """

    rows: Array
    readings: Array
    fields: Any
    states: Array

    def nodal(self) -> Array:
        """u (size, rows, times)."""
        times, rows, width = self.states.shape
        return (self.fields @ self.states.T.reshape(width, rows * times)).reshape(
            self.fields.shape[0], rows, times
        )


@dataclass(frozen=True, eq=False)
class _Request:
    """Runs at some of the `draws`, kept at `times`; by the `ensemble`, if there is one."""

    draws: Values
    grid: TimeGrid
    times: Sequence[float] | Array
    ensemble: Ensemble | None
    precision: Precision


class Runner:
    """Every method is collective. A `reduced` ensemble, where one is given, runs in the simulator's place."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.pde = simulator, simulator.pde
        self.precision = Precision(STEPS_SHARE * TIME_SHARE * self.pde.problem.solver.tolerance)
        self.admissible, self._failed_block = Admissible(self.pde), 0
        self._start: Array | None = None

    @cached_property
    def _mesh(self) -> WholeMesh | None:
        largest = LARGEST_ENSEMBLE * min(self.pde.comm.size, _SPLITTING_RANKS)
        return WholeMesh(self.pde) if self.pde.space.global_size <= largest else None

    @cached_property
    def whole(self) -> Ensemble | None:
        """The simulator as an ensemble, if the mesh is small enough."""
        return self._mesh.ensemble() if self._mesh else None

    @cached_property
    def _split(self) -> Ensemble | None:
        """The whole mesh with PETSc's solves, for ranks to split the draws."""
        if self.pde.comm.size == 1 or self._mesh is None or self.whole is None:
            return None
        return replace(self.whole, algebra=self._mesh.sparse_algebra())

    def price(self, grid: TimeGrid, reduced: Ensemble | None = None) -> float:
        """Of one draw among many, in nominal seconds. Blocks may do better, and are not counted on."""
        pde, lone = self.pde, costs.simulator_cost(self.pde, grid)
        alone = costs.OWN_SWITCHES if self.simulator.uncertain_conditions else 0.0
        if reduced:
            solves = costs.ensemble_cost(pde, grid, reduced.algebra, reduced.moving_sites)
            return alone + solves + costs.FLOP * reduced.assembly
        if pde.space.global_size > LARGEST_ENSEMBLE or self._mesh is None:
            return lone
        return min(lone, alone + costs.ensemble_cost(pde, grid, self._mesh.algebra, costs.moving_sites(pde)))

    def ensemble(self, grid: TimeGrid) -> Ensemble | None:
        """The simulator as an ensemble, where that is the cheaper way to run it."""
        return self.whole if self.price(grid) < costs.simulator_cost(self.pde, grid) else None

    def suits_block(self, grid: TimeGrid, count: int) -> bool:
        # Runs with many modes have few fields in common.
        is_rich = sum(self.pde.unknowns.modes.values()) > FEW_MODES
        if self.simulator.uncertain_conditions or count <= self._failed_block or is_rich:
            return False
        each = self.price(grid) if count > 1 else costs.simulator_cost(self.pde, grid)
        return block_cost(self.pde, grid, count, self._start is not None) < _WORTH_A_BLOCK * count * each

    @contextmanager
    def starting_from(self, fields: Array | None) -> Iterator[None]:
        """For runs that some `fields` (size, w) nearly span."""
        self._start = fields
        try:
            yield
        finally:
            self._start = None

    def respond(self, draws: Values, count: int, grid: TimeGrid, reduced: Ensemble | None = None) -> Array:
        """u (count, readings + probes), the probes by time and then by point.

        A row is NaN where its run fails, and infinite where there is no equation.
        """
        pde, times = self.pde, self.pde.problem.probe_times
        u = np.full((count, len(pde.sensors.times) + pde.probes.count * len(times)), np.inf)
        with self._requested(draws, count, grid, times, reduced, self.precision) as (request, rows):
            if request.ensemble:
                u[rows] = self._together(request, request.ensemble, rows)
                return u
            u[rows] = np.nan
            for some in self._run(request, rows):
                at_probes = some.states @ pde.probes.read(some.fields).T
                u[some.rows] = np.hstack([some.readings, *at_probes])
        return u

    def trajectories(
        self,
        draws: Values,
        count: int,
        grid: TimeGrid,
        times: Sequence[float] | Array,
        reduced: Ensemble | None = None,
        precision: Precision | None = None,
    ) -> Iterator[Trajectories]:
        """Those that do not fail, a few at a time. `times` must be on the grid."""
        with self._requested(draws, count, grid, times, reduced, precision or self.precision) as requested:
            yield from self._run(*requested)

    def fields(
        self, draws: Values, labels: Array, grid: TimeGrid, reduced: Ensemble | None = None
    ) -> dict[int, Array]:
        """u (size, output times), by label, at those of the draws that have a solution."""
        runs = self.trajectories(draws, len(labels), grid, self.simulator.output_times, reduced)
        return {
            int(labels[row]): u
            for some in runs
            for row, u in zip(some.rows, some.nodal().swapaxes(0, 1), strict=True)
        }

    @contextmanager
    def _requested(
        self,
        draws: Values,
        count: int,
        grid: TimeGrid,
        times: Sequence[float] | Array,
        reduced: Ensemble | None,
        precision: Precision,
    ) -> Iterator[tuple[_Request, Array]]:
        """With the rows of the draws that have an equation. Each counts as one run, however it is made."""
        ensemble, before = reduced or (self.ensemble(grid) if count > 1 else None), self.simulator.runs
        rows = np.flatnonzero(self.admissible(draws, count, everywhere=not ensemble))
        yield _Request(draws, grid, times, ensemble, precision), rows
        self.simulator.runs = before + (0 if reduced else len(rows))

    def _run(self, request: _Request, rows: Array) -> Iterator[Trajectories]:
        pde = self.pde
        if ensemble := request.ensemble:
            numbers = len(ensemble.algebra.fixed) * len(request.times) + len(pde.sensors.times)
            size = min(_MOST_NUMBERS // (4 * numbers), _MOST_DRAWS * pde.comm.size)
        else:
            varied = (t.sites.size for t in pde.terms.linear if not t.shape.names.isdisjoint(request.draws))
            size = min(_LARGEST_BLOCK, 2 * _MOST_NUMBERS // (1 + pde.comm.allreduce(sum(varied))))
        with counted("runs", len(rows)) as advance:
            for part in np.array_split(rows, -(-len(rows) // max(1, size))) if len(rows) else ():
                for some, done in self._ways(request, part):
                    advance(done)
                    if some and len(some.rows):
                        yield some

    def _ways(self, request: _Request, rows: Array) -> Iterator[tuple[Trajectories | None, int]]:
        """With each, the count of draws that it disposes of."""
        if request.ensemble:
            yield self._states(request, request.ensemble, rows), len(rows)
        elif block := self._block(request, rows):
            yield block, len(rows)
        elif len(rows) > 1 and self._split:
            for some in chunks(len(rows), 1, _DRAWS_A_RANK * self.pde.comm.size):
                yield self._states(request, self._split, rows[some]), len(rows[some])
        else:
            for row in rows.tolist():
                yield self._alone(request, row), 1

    def _alone(self, request: _Request, row: int) -> Trajectories | None:
        with suppress(ConvergenceError):
            run = self.simulator.run(select(request.draws, row), request.grid, request.times)
            return Trajectories(
                np.array([row]), run.readings[None], run.fields, np.eye(len(request.times))[:, None]
            )
        return None

    def _block(self, request: _Request, rows: Array) -> Trajectories | None:
        """None if it does not pay. Once one has cost what its runs would, none so small is tried again."""
        if not self.suits_block(grid := request.grid, len(rows)):
            return None
        meter = Meter(len(rows) * costs.simulator_cost(self.pde, grid))
        try:
            with np.errstate(all="ignore"):
                block = Block(self.pde, select(request.draws, rows), len(rows), grid, meter)
                readings, states = block.solve(request.precision, self._start)
        except (OverrunError, ConvergenceError, np.linalg.LinAlgError):
            self._failed_block = len(rows)
            return None
        return Trajectories(
            rows, readings, block.subspace.fields, states[list(map(grid.index, request.times))]
        )

    def _states(self, request: _Request, ensemble: Ensemble, rows: Array) -> Trajectories:
        size = len(ensemble.algebra.fixed)
        u = self._together(request, replace(ensemble, probes=sparse.eye_array(size, format="csr")), rows)
        sound = np.isfinite(u).all(axis=1)
        readings, states = np.hsplit(u[sound], [len(self.pde.sensors.times)])
        states = states.reshape(len(states), len(request.times), size).swapaxes(0, 1)
        return Trajectories(rows[sound], readings, ensemble.fields, states)

    def _together(self, request: _Request, ensemble: Ensemble, rows: Array) -> Array:
        def run(own: Array) -> Array:
            draws = select(request.draws, own)
            return run_ensemble(
                ensemble, self.simulator, draws, len(own), request.grid, request.times, self.precision
            )

        return shared_out(self.pde.comm, rows, run)
