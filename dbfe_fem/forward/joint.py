"""The forward models of a study's experiments, side by side. Every method is collective."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array
from dbfe_fem.forward.coordinates import Coordinates
from dbfe_fem.forward.derivatives import Derivatives, Tracer, Traces
from dbfe_fem.forward.experiment import Forward, StandIn
from dbfe_fem.parallel import Replicated
from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.plans import Plan
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.surrogate.expansions import LocalExpansion, Responses
from dbfe_fem.surrogate.forward import Costs, Solved, Tolerance
from dbfe_fem.surrogate.readout import Readout, padded


@dataclass(frozen=True)
class _Share:
    """Judges one experiment's errors, which are the `rows` of `size`, as if `count` experiments
    erred alike.
    """

    excess: Callable[[Array], float]
    rows: slice
    size: int
    count: int

    def __call__(self, errors: Array) -> float:
        return self.excess(np.pad(errors, (self.rows.start, self.size - self.rows.stop))) * self.count**0.5


class JointTrace(Replicated):
    """The traces of all experiments, with u at all their `readings`."""

    def __init__(self, parts: Sequence[Traces]) -> None:
        self._parts = parts
        self._columns = _spans(part.readings.shape[1] for part in parts)
        self.readings = np.hstack([part.readings for part in parts])

    def vjp(self, weights: Array) -> Array:
        parts = zip(self._parts, self._columns, strict=True)
        return np.sum([part.vjp(weights[:, own]) for part, own in parts], axis=0)


class JointStandIn(Replicated):
    """A stand-in for each experiment."""

    def __init__(self, parts: Sequence[StandIn]) -> None:
        self.parts = parts
        self._grids: list[TimeGrid] = []
        self._coordinates: list[Coordinates] = []
        self._readout: Readout | None = None
        self._tracers: dict[tuple[TimeGrid, ...], list[Tracer]] = {}

    def kind(self) -> str:
        return ", ".join(dict.fromkeys(part.kind() for part in self.parts))

    def cost(self) -> float:
        return sum(part.cost() for part in self.parts)

    def gradient_costs(self, count: int) -> tuple[float, float]:
        of_a_batch, of_a_draw = np.sum([tracer.costs(count) for tracer in self._present_tracers()], axis=0)
        return of_a_batch, of_a_draw

    def __call__(self, scores: Array, halved: bool = False) -> Responses:
        return _joined([part(scores, halved) for part in self.parts])

    def readout(self) -> Readout | None:
        if (grids := [part.forward.grid for part in self.parts]) != self._grids:
            self._grids = grids
            readings = sum(len(part.forward.pde.sensors.times) for part in self.parts)
            if sum(map(Coordinates.count, self.parts)) < readings:
                self._coordinates = [Coordinates(part) for part in self.parts]
                self._readout = Readout.joined([part.readout for part in self._coordinates])
        return self._readout

    def coefficients(self, scores: Array) -> Array:
        readout = self.readout()
        assert readout
        return np.hstack([padded(part(scores), readout.shape[1]) for part in self._coordinates])

    def trace(self, scores: Array) -> JointTrace:
        return JointTrace([tracer(scores) for tracer in self._present_tracers()])

    def _present_tracers(self) -> list[Tracer]:
        grids = tuple(part.forward.grid for part in self.parts)
        if grids not in self._tracers:
            self._tracers = {grids: [Tracer(part) for part in self.parts]}
        return self._tracers[grids]


class JointForward:
    """`probes_at` remembers each simulator run's probes.

    `local` holds each part's own expansions, by slot.
    """

    def __init__(self, parts: Sequence[Forward]) -> None:
        self.parts, self._derivatives = parts, [Derivatives(part) for part in parts]
        self.probes_at: dict[bytes, Array] = {}
        self.local: dict[int, list[LocalExpansion]] = {}
        self.readings = _spans(len(part.pde.sensors.times) for part in parts)
        self.probes = _spans(part.pde.probes.count * len(part.pde.problem.probe_times) for part in parts)

    @property
    def runs(self) -> int:
        return sum(part.simulator.runs for part in self.parts)

    def costs(self) -> Costs:
        return Costs(*map(sum, zip(*(astuple(part.costs()) for part in self.parts), strict=True)))

    def jumping(self) -> frozenset[str]:
        names = (part.pde.terms.in_jumps & part.pde.unknowns.columns.keys() for part in self.parts)
        return frozenset().union(*names)

    def fit_steps(
        self, laws: Sequence[InputLaw], tolerance: Tolerance, guide: JointStandIn | None = None
    ) -> None:
        guides = guide.parts if guide else [None] * len(self.parts)
        for part, rows, own in zip(self.parts, self.readings, guides, strict=True):
            excess, varying = (
                judge and _Share(judge, rows, self.readings[-1].stop, len(self.parts))
                for judge in (tolerance.excess, tolerance.varying)
            )
            part.fit_steps(laws, replace(tolerance, excess=excess, varying=varying), own)

    def unreduced(self) -> JointStandIn:
        return JointStandIn([StandIn(part) for part in self.parts])

    def fit_stand_in(
        self, scores: Array, runs: int, level: int, evaluations: int, *, is_near: bool, former: JointStandIn
    ) -> JointStandIn:
        return JointStandIn(
            [
                part.fit_stand_in(scores, runs, level, evaluations, is_near=is_near, former=own)
                for part, own in zip(self.parts, former.parts, strict=True)
            ]
        )

    def simulate(self, scores: Array, guide: JointStandIn | None = None) -> Responses:
        guides = guide.parts if guide else [None] * len(self.parts)
        responses = _joined(
            [part.simulate(scores, own) for part, own in zip(self.parts, guides, strict=True)]
        )
        self.probes_at |= zip(map(np.ndarray.tobytes, scores), responses.probes, strict=True)
        return responses

    def linearise(self, point: Array) -> Array:
        return np.concatenate([part.linearise(point) for part in self._derivatives])

    def jvp(self, directions: Array) -> Array:
        return np.hstack([part.jvp(directions) for part in self._derivatives])

    def vjp(self, weights: Array) -> Array:
        return np.sum(
            [part.vjp(weights[:, own]) for part, own in zip(self._derivatives, self.readings, strict=True)],
            axis=0,
        )

    def expand(self, slot: int, plan: Plan, budget: float, stand_in: JointStandIn) -> Solved:
        """It succeeds in all experiments, or in none."""
        former, solved, cost = [dict(part.expansions) for part in self.parts], [], 0.0
        for part, its in zip(self.parts, stand_in.parts, strict=True):
            solved.append(part.expand(slot, plan, budget - cost, its))
            cost += solved[-1].cost
            if not solved[-1].expansion:
                for other, expansions in zip(self.parts, former, strict=True):
                    other.expansions = expansions
                return replace(solved[-1], cost=cost)
        self.local[slot] = own = [one.expansion for one in solved if one.expansion]
        if len(solved) == 1:
            return solved[0]
        probes = np.vstack([e.probes for e in own])
        record = np.vstack([e.record for e in own])
        interpolation = sparse.csr_array(sparse.block_diag([e.interpolation for e in own]))
        return Solved(
            cost,
            LocalExpansion(plan.law, plan.basis, probes, interpolation, record),
            rank=max(one.rank for one in solved),
            spread=max(one.spread for one in solved),
            unconverged=sum(one.unconverged for one in solved),
        )


def _spans(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _joined(parts: Sequence[Responses]) -> Responses:
    return Responses(np.hstack([part.readings for part in parts]), np.hstack([part.probes for part in parts]))
