"""An ensemble's runs with their discrete adjoints: one gradient for each of many draws."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from dbfe_fem.arrays import Array, finite
from dbfe_fem.fem.coefficients import Places
from dbfe_fem.fem.field_maps import pulled
from dbfe_fem.simulator.affine_sum import AffineSum
from dbfe_fem.simulator.batch import Batch
from dbfe_fem.simulator.ensemble import Assembled
from dbfe_fem.simulator.nonlinear import Nonlinear
from dbfe_fem.simulator.recorder import Recorder
from dbfe_fem.simulator.scheme import Scheme
from dbfe_fem.simulator.tape import Stage, Tape
from dbfe_fem.simulator.time_grid import Instant, TimeGrid
from dbfe_fem.stochastic.unknowns import Unknowns
from dbfe_fem.symbolic.calculus import derivative
from dbfe_fem.symbolic.state import slot_of

_derivative = cache(derivative)


class Traced:
    """`readings` (draws, readings) are NaN where a run fails. It takes no step in halves."""

    def __init__(self, batch: Batch, unknowns: Unknowns, grid: TimeGrid, recorder: Recorder) -> None:
        self._batch, self._unknowns, self._first, self._recorder = batch, unknowns, grid.stages[0], recorder
        self._tape = Tape(Scheme(batch.solve, is_linear=True), batch.initial(grid), grid)
        self.readings = recorder.of(np.array([batch.system.sensors @ u.T for u in self._tape.states])).T
        self._steady: dict[tuple[Assembled, str], Array] = {}

    def vjp(self, weights: Array) -> Array:
        """The gradient (draws, unknowns) of each draw's sum of the readings with its `weights`."""
        system, recorder = self._batch.system, self._recorder
        self._gradient = np.zeros((len(self._unknowns), len(weights)))
        self._on_places: dict[tuple[int, str], tuple[Places, Array]] = {}
        self._on_sums: dict[AffineSum, Array] = {}
        on_record = recorder.transposed @ weights.T
        on_start = self._tape.backward(
            lambda i: (system.sensor_loads @ recorder.taken(on_record, i)).T, self._back
        )
        self._add(system.initial, self._first, on_start)
        for (_, name), (places, loads) in self._on_places.items():
            by_mode = pulled(places.modes[name], loads) if name in places.modes else loads.sum(axis=0)
            self._gradient[self._unknowns.columns[name]] += by_mode
        for affine, weights in self._on_sums.items():
            for name, slopes in affine.vjp(self._batch.draws, weights):
                self._gradient[self._unknowns.columns[name]] += slopes
        return self._gradient.T

    def _back(self, stage: Stage, load: Array) -> Array:
        batch, system, instant = self._batch, self._batch.system, stage.instant
        mass, matrix, solve = batch.transposed(stage.u, stage.rate, instant)
        adjoint = -solve(load.copy(order="K"))
        self._add(system.loads, instant, adjoint)
        self._add(system.stiffness, instant, adjoint, stage.u)
        if not instant.is_steady:
            self._add(system.mass, instant, adjoint, stage.rate)
        if any(part.term.coefficient.names & batch.draws.keys() for part in system.boundary):
            self._add(system.boundary, instant, load + matrix(adjoint))
        if system.nonlinear:
            self._add_nonlinear(system.nonlinear, stage, adjoint)
        return 0 * load if instant.is_steady else -mass(adjoint) / instant.length

    def _add_nonlinear(self, nonlinear: Nonlinear, stage: Stage, adjoint: Array) -> None:
        """The gradient of the adjoint times the nonlinear terms."""
        batch = self._batch
        u, rate = (nonlinear.lifted(states)[:, : batch.count] for states in (stage.u, stage.rate))
        tests = nonlinear.tested(adjoint)[:, : batch.count]
        for kernel, places in zip(nonlinear.kernels, nonlinear.places, strict=True):
            assert isinstance(places, Places)
            symbols = places.symbols(batch.now(stage.instant))
            sites = np.arange(places.count)
            for test, integrand in kernel.integrands.items():
                for name in integrand.state:
                    slot = slot_of(name)
                    symbols[name] = kernel.at_some(slot, rate if slot.is_rate else u, sites)
                loads = kernel.weights.reshape(-1, 1) * kernel.at_some(test, tests, sites)
                for name in integrand.names & batch.draws.keys():
                    self._load(places, name, finite(_derivative(integrand, name)(symbols)) * loads)

    def _add(
        self, parts: Sequence[Assembled], instant: Instant, left: Array, right: Array | None = None
    ) -> None:
        """The gradient of `left` times some vectors, or times some matrices times `right`."""
        batch = self._batch
        affine, rest = batch.system.separated(parts)
        if affine:
            weights = left if right is None else batch.system.algebra.outer(left, right)
            self._on_sums[affine] = weights + self._on_sums[affine] if affine in self._on_sums else weights
        for part in rest:
            term, now = part.term, batch.now(instant)
            if not (clock := instant.clock(term.clock)):
                continue
            if names := term.scalar.names & batch.draws.keys():
                shape = batch.shape(part, now)
                vectors = shape if right is None else batch.system.algebra.multiplier(shape)(right)
                for name in names:
                    slope = clock * _derivative(term.scalar, name)(now)
                    self._gradient[self._unknowns.columns[name]] += slope * np.sum(left * vectors, axis=1)
            if names := term.shape.names & batch.draws.keys():
                assert part.pull and isinstance(part.places, Places)
                loads = clock * term.scalar(now) * part.pull(left, right)
                for name in names:
                    if (part, name) not in self._steady or "t" in term.shape.names:
                        slopes = part.places.evaluate(_derivative(term.shape, name), now, batch.count)
                        self._steady[part, name] = finite(slopes)
                    self._load(part.places, name, self._steady[part, name] * loads)

    def _load(self, places: Places, name: str, loads: Array) -> None:
        if (key := (id(places), name)) in self._on_places:
            loads += self._on_places[key][1]
        self._on_places[key] = places, loads
