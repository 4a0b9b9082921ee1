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
from dbfe_fem.parallel import shared_out, total
from dbfe_fem.progress import counted
from dbfe_fem.simulator import costs
from dbfe_fem.simulator.block import Block, block_cost
from dbfe_fem.simulator.ensemble import Ensemble, Precision
from dbfe_fem.simulator.ensemble_runs import is_compiled, run_ensemble
from dbfe_fem.simulator.guided import Guesses
from dbfe_fem.simulator.meter import Meter, OverrunError, Work
from dbfe_fem.simulator.pricing import foreseen_seconds, seconds
from dbfe_fem.simulator.runs import Simulator
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.simulator.whole_mesh import WholeMesh
from dbfe_fem.stochastic.unknowns import Values, select

LARGEST_ENSEMBLE = 20_000
"""Nodes, for each of up to `_SPLITTING_RANKS`. Every rank holds such a mesh whole."""
_SPLITTING_RANKS = 4
_LARGEST_BATCHED = {1: LARGEST_ENSEMBLE, 2: 3000, 3: 1000}
"""Nodes, by the mesh's dimension. Beyond these, the factors of a batch leave the cache, and PETSc is faster.
"""
_USUAL_BATCH = 64
"""So many draws share Python's part of a run, in the batches that a search makes."""
_PATIENCE, _GRACE_SECONDS = 2.0, 0.5
"""A lone run is given up once it has cost so many times what runs do, and so many nominal seconds."""
_LARGEST_GUIDED = 16
"""Draws in a nonlinear block. More would share the Jacobian's cost no better, and leave the cache."""
_LARGEST_BLOCK, _MOST_DRAWS, _DRAWS_A_RANK = 128, 512, 4
"""At a time: in a block; on each rank of an ensemble; and on each rank, where PETSc solves them."""
_MOST_NUMBERS = 1 << 24
"""In the states, or the coefficients, of the draws that go together."""
_NUMBERS_A_STEP = 150
"""About what a block keeps of each draw at each step."""
_WORTH_A_BLOCK = 0.7
"""The most that one may be expected to cost, as a share of its runs one by one."""
_MOST_FAILED = 0.1
"""The share of the draws that may be left out of any moments, with a warning."""
TIME_SHARE = 0.02
"""The time steps' tolerance, as a share of solver.tolerance."""
STEPS_SHARE = 0.1
"""What a run may leave unsolved, as a share of the error allowed to the time steps."""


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

    @classmethod
    def of_nodes(cls, rows: Array, readings: Array, u: Array) -> "Trajectories":
        """From u (size, rows, times)."""
        count = u.shape[1] * u.shape[2]
        states = np.eye(count).reshape(*u.shape[1:], count).swapaxes(0, 1)
        return cls(rows, readings, u.reshape(len(u), count), states)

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
        self.admissible = Admissible(self.pde)
        # Draws that are too far apart for one block may each make a good one, so the two count apart.
        self._failed_block = {"one": 0, "many": 0}
        self._start: Array | None = None
        self._guide: Ensemble | None = None

    @cached_property
    def _mesh(self) -> WholeMesh | None:
        largest = LARGEST_ENSEMBLE * min(self.pde.comm.size, _SPLITTING_RANKS)
        return WholeMesh(self.pde) if self.pde.space.global_size <= largest else None

    @cached_property
    def whole(self) -> Ensemble | None:
        """The simulator as an ensemble, if the mesh is small enough."""
        return self._mesh.ensemble(self._mesh.batched) if self._mesh else None

    @cached_property
    def _split(self) -> Ensemble | None:
        """The whole mesh with PETSc's solves, for ranks to split the draws."""
        if self.pde.comm.size == 1 or self._mesh is None or self.pde.block_solver().may_iterate:
            return None
        return self._mesh.ensemble(self._mesh.one_by_one())

    def _foreseen(self, ensemble: Ensemble, grid: TimeGrid, count: int) -> float:
        return foreseen_seconds(
            self.pde, ensemble, grid, count, is_compiled=is_compiled(ensemble, self.simulator, grid)
        )

    def _cost(self, ensemble: Ensemble, grid: TimeGrid, count: int) -> float:
        """Of a batch, by what this ensemble's earlier runs have cost."""
        alone = costs.OWN_SWITCHES if self.simulator.uncertain_conditions else 0.0
        return count * alone + ensemble.experience.ratio * self._foreseen(ensemble, grid, count)

    def price(self, grid: TimeGrid, reduced: Ensemble | None = None) -> float:
        """Of one draw among many, in nominal seconds. A shared block may do better, but is not counted on."""
        ensemble = reduced or self.ensemble(grid)
        cost = self._cost(ensemble, grid, _USUAL_BATCH) if ensemble else self._one_by_one(grid, _USUAL_BATCH)
        return cost / _USUAL_BATCH

    def lone_price(self, grid: TimeGrid) -> float:
        """Of one draw on its own, if it does not fail. Over many steps, even that is cheaper as a block."""
        lone = self.simulator.cost(grid)
        if ensemble := self.ensemble(grid, 1):
            lone = self._cost(ensemble, grid, 1)
        return min(lone, block_cost(self.pde, grid, 1, False)) if self.suits_block(grid, 1) else lone

    def ensemble(self, grid: TimeGrid, count: int = _USUAL_BATCH) -> Ensemble | None:
        """The simulator as an ensemble, where that is cheaper for so many draws than one by one."""
        space = self.pde.space
        if space.global_size > _LARGEST_BATCHED[space.domain.tdim] or not (whole := self.whole):
            return None
        # Python's loop saves a lone draw nothing, and the simulator takes more care of it.
        if count == 1 and not is_compiled(whole, self.simulator, grid):
            return None
        return whole if self._cost(whole, grid, count) < self._one_by_one(grid, count) else None

    def _one_by_one(self, grid: TimeGrid, count: int) -> float:
        """What so many draws cost if they share nothing. Several may each be a block of its own."""
        each = self.lone_price(grid) if count > 1 else self.simulator.cost(grid)
        return count * each * self.simulator.waste

    @property
    def has_many_modes(self) -> bool:
        """Whether the random fields have so many modes that runs have few fields in common."""
        return sum(self.pde.unknowns.modes.values()) > FEW_MODES

    def suits_block(self, grid: TimeGrid, count: int) -> bool:
        has_failed = count <= self._failed_block["many" if count > 1 else "one"]
        if self.simulator.uncertain_conditions or has_failed or self.has_many_modes:
            return False
        ensemble = self.ensemble(grid, count)
        otherwise = self._cost(ensemble, grid, count) if ensemble else self._one_by_one(grid, count)
        return block_cost(self.pde, grid, count, self._start is not None) < _WORTH_A_BLOCK * otherwise

    @contextmanager
    def guided_by(self, reduced: Ensemble | None, *, spans: bool = False) -> Iterator[None]:
        """A nonlinear run starts its stages from the reduced model's. A linear block starts from its fields,
        if it nearly `spans` the runs.
        """
        self._guide = (
            reduced if self.pde.terms.nonlinear and not self.simulator.uncertain_conditions else None
        )
        self._start = reduced.fields if reduced and spans else None
        try:
            yield
        finally:
            self._guide = self._start = None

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
        ensemble, before = reduced, self.simulator.runs
        if not reduced and not self.suits_block(grid, min(count, _LARGEST_BLOCK)):
            ensemble = self.ensemble(grid, count)
            if not ensemble and (whole := vars(self).get("whole")):
                # A way that is passed over is never timed again, so one slow run must not count for ever.
                foreseen = self._foreseen(whole, grid, count)
                whole.experience.learn(foreseen, foreseen * self.simulator.system.experience.ratio)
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
            numbers = pde.comm.allreduce(sum(varied)) + _NUMBERS_A_STEP * len(request.grid.times)
            size = min(_LARGEST_GUIDED if self._guide else _LARGEST_BLOCK, 2 * _MOST_NUMBERS // numbers)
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
        elif self._guide:
            yield from self._guided(request, self._guide, rows)
        elif len(rows) > 1 and not self.suits_block(request.grid, 1) and self._split:
            for some in chunks(len(rows), 1, _DRAWS_A_RANK * self.pde.comm.size):
                yield self._states(request, self._split, rows[some]), len(rows[some])
        else:
            for row in rows.tolist():
                yield self._block(request, np.array([row])) or self._alone(request, row), 1

    def _alone(self, request: _Request, row: int, guesses: Guesses | None = None) -> Trajectories | None:
        draw, grid = select(request.draws, row), request.grid
        is_tried = self.simulator.has_succeeded
        budget = _PATIENCE * self.simulator.cost(grid) + _GRACE_SECONDS if is_tried else np.inf
        with suppress(ConvergenceError, OverrunError):
            run = self.simulator.run(
                draw, grid, request.times, request.precision, guide=guesses, budget=budget
            )
            return Trajectories.of_nodes(np.array([row]), run.readings[None], run.fields[:, None])
        return None

    def _guided(
        self, request: _Request, reduced: Ensemble, rows: Array
    ) -> Iterator[tuple[Trajectories | None, int]]:
        """As a block, if the draws are close. Those that it loses, and all others, go one by one."""
        draws, grid, precision = select(request.draws, rows), request.grid, request.precision
        guesses = Guesses.of(reduced, draws, len(rows), grid, precision)
        is_whole, are_close = self.pde.comm.bcast((guesses.is_whole, guesses.are_close))
        is_left, together = np.ones(len(rows), dtype=bool), np.flatnonzero(is_whole)
        if are_close and len(together) > 1:
            with suppress(ConvergenceError):
                readings, fields, sound = self.simulator.block(
                    select(draws, together),
                    len(together),
                    grid,
                    request.times,
                    precision,
                    guesses.only(together),
                )
                is_left[together[sound]] = False
                yield (
                    Trajectories.of_nodes(rows[~is_left], readings[sound], fields[:, sound]),
                    int(sound.sum()),
                )
        for place in np.flatnonzero(is_left):
            yield (
                self._alone(
                    request, int(rows[place]), guesses.only(place[None]) if is_whole[place] else None
                ),
                1,
            )

    def _block(self, request: _Request, rows: Array) -> Trajectories | None:
        """None if it does not pay. Once one has cost what its runs would, none so small is tried again."""
        if not self.suits_block(grid := request.grid, len(rows)):
            return None
        alone = self.simulator.cost(grid)
        meter = Meter(len(rows) * min(alone, _PATIENCE * self.lone_price(grid)) if len(rows) > 1 else alone)
        try:
            with np.errstate(all="ignore"):
                block = Block(self.pde, select(request.draws, rows), len(rows), grid, meter)
                readings, states = block.solve(request.precision, self._start)
        except (OverrunError, ConvergenceError, np.linalg.LinAlgError):
            self._failed_block["many" if len(rows) > 1 else "one"] = len(rows)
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
        grid, comm, work = request.grid, self.pde.comm, Work()

        def run(own: Array) -> Array:
            draws = select(request.draws, own)
            return run_ensemble(
                ensemble, self.simulator, draws, len(own), grid, request.times, request.precision, work
            )

        u = shared_out(comm, rows, run)
        if len(rows) and not is_compiled(ensemble, self.simulator, grid):
            calls, solves, factorisations = total(
                comm, [work.calls / comm.size, work.solves, work.factorisations]
            )
            spent = seconds(ensemble, Work(calls, solves, factorisations)) + len(rows) * ensemble.assembly
            ensemble.experience.learn(self._foreseen(ensemble, grid, len(rows)), spent)
        return u
