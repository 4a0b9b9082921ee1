"""Hyper-reduction: the nonlinear terms of a reduced model, from their values at a sample of the sites.

Sites are drawn by their leverage on the fields, so the sample is a quadrature rule with positive weights, and
diffusion stays definite. The rule is then changed as little as will make it exact for some snapshots that
span the others.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.fem.coefficients import AllSites, Places, weighted_rows
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.kernels.library import LANES
from dbfe_fem.kernels.nonlinear import Kernel, Shapes
from dbfe_fem.low_rank import skeleton
from dbfe_fem.parallel import gathered, on_root, total
from dbfe_fem.reduced.basis import ReducedBasis
from dbfe_fem.reduced.regression import sample_size, without_overflow
from dbfe_fem.simulator.nonlinear import Hyperreduced, Nonlinear, given_at
from dbfe_fem.stochastic.unknowns import Values, select
from dbfe_fem.symbolic.state import Slot, slot_of

_LEAST_SNAPSHOTS = 600
_VALUES_A_SNAPSHOT = 3
"""The sample holds at least so many values for each snapshot that it is made exact for."""


@dataclass(frozen=True, eq=False)
class _Snapshots:
    """Reduced `states` and `rates` (count, w), and the `values` of the unknowns and the time at each."""

    states: Array
    rates: Array
    values: Values

    def __getitem__(self, rows: Array) -> "_Snapshots":
        return _Snapshots(self.states[rows], self.rates[rows], select(self.values, rows))


@dataclass(frozen=True, eq=False)
class _Sample:
    """Some `places`. By slot, `trials` (sites, w) hold the fields there, and `tests` (sites, w) the rule."""

    places: Places
    trials: dict[Slot, Array]
    tests: dict[Slot, Array]


def hyperreduced(
    pde: Discretisation, terms: Nonlinear, basis: ReducedBasis, draws: Values, count: int, tolerance: float
) -> Hyperreduced:
    """The simulator's nonlinear `terms` on a basis, learnt at `count` training draws. Collective."""
    snapshots = _snapshots(pde, basis, draws, count)
    samples = [
        _sampled(pde, kernel, places, basis.fields, snapshots, tolerance)
        for kernel, places in zip(terms.kernels, terms.places, strict=True)
    ]
    size = sum(sample.places.count * len(sample.trials) for sample in samples)
    dofs, keys, start = list[dict[Slot, Array]](), [], 0
    for kernel, sample in zip(terms.kernels, samples, strict=True):
        numbers = start + np.arange(sample.places.count * len(sample.trials))
        dofs.append(dict(zip(sample.trials, numbers.reshape(len(sample.trials), -1, 1), strict=True)))
        start += len(numbers)
        for test, integrand in kernel.integrands.items():
            keys += [dofs[-1][test] * size + dofs[-1][slot_of(name).in_space] for name in integrand.state]
    pattern = np.unique(np.concatenate(keys))
    kernels = [
        Kernel(
            kernel.integrands,
            pde.terms.scalars,
            {slot: Shapes(numbers, np.ones((1, 1, 1))) for slot, numbers in own.items()},
            np.ones((sample.places.count, 1)),
            lambda rows, columns: np.searchsorted(pattern, rows.astype(np.int64) * size + columns),
        )
        for kernel, sample, own in zip(terms.kernels, samples, dofs, strict=True)
    ]
    residual, jacobian = np.sum([kernel.operations for kernel in kernels], axis=0)
    return Hyperreduced(
        kernels,
        [sample.places for sample in samples],
        len(pattern),
        (residual, jacobian),
        np.vstack([table for sample in samples for table in sample.trials.values()]),
        np.vstack([one.tests.get(slot, 0 * table) for one in samples for slot, table in one.trials.items()]),
        *np.divmod(pattern, size),
    )


def _snapshots(pde: Discretisation, basis: ReducedBasis, draws: Values, count: int) -> _Snapshots:
    """Each state of the training runs with its own draw, and then with others, which are cheap to vary."""
    times, runs = basis.snapshots.times, basis.snapshots.runs
    states = np.vstack([[pde.gram(u, basis.fields) for u in run.nodal().swapaxes(0, 1)] for run in runs])
    rates = np.gradient(states, times, axis=1) if len(times) > 1 else 0 * states
    own = np.repeat(np.concatenate([run.rows for run in runs]), len(times))
    rows = np.append(own, np.arange(max(len(own), _LEAST_SNAPSHOTS - len(own))) % count)
    which = np.arange(len(rows)) % len(own)
    values = select(draws, rows) | {"t": times[which % len(times)]}
    return _Snapshots(states.reshape(len(own), -1)[which], rates.reshape(len(own), -1)[which], values)


def _sampled(
    pde: Discretisation,
    kernel: Kernel,
    whole: Places | AllSites,
    fields: Array,
    snapshots: _Snapshots,
    tolerance: float,
) -> _Sample:
    assert isinstance(whole, AllSites)
    comm, sites = pde.comm, whole.sites
    rows, chances = weighted_rows(sites, _leverages(pde, kernel, whole, fields), sample_size(fields.shape[1]))
    names = frozenset().union(*(integrand.names for integrand in kernel.integrands.values()))
    places = pde.coefficients.places(sites, names, rows).gathered(comm)
    trials = {slot: gathered(comm, kernel.at_some(slot, fields, rows)) for slot in kernel.shapes}
    weights = gathered(comm, sites.weights[rows]) / chances
    rule = np.vstack([weights[:, None] * trials[test] for test in kernel.integrands])

    symbols = places.symbols(snapshots.values)
    for name in filter(lambda name: name not in symbols, names):
        symbols[name] = (
            trials[slot_of(name).in_space]
            @ (snapshots.rates if slot_of(name).is_rate else snapshots.states).T
        )
    shape = places.count, len(snapshots.states)
    values = without_overflow(
        np.vstack([np.broadcast_to(one(symbols), shape) for one in kernel.integrands.values()])
    )
    # Each value counts by what it adds to the residual, and each snapshot alike, however large its draw is.
    influences = np.linalg.norm(rule, axis=1, keepdims=True)
    lengths = np.linalg.norm(influences * values, axis=0)
    lengths = np.maximum(lengths, 1e-3 * np.median(lengths)) + 1e-300
    scaled = influences * values / lengths
    allowed = tolerance * float(np.linalg.norm(scaled - scaled.mean(axis=1, keepdims=True)))
    picks = on_root(comm, partial(skeleton, scaled, allowed))[0][: len(values) // _VALUES_A_SNAPSHOT]
    if len(picks) and places.count < whole.global_count:
        lacking = _exact(pde, kernel, whole, fields, snapshots[picks]) - values[:, picks].T @ rule
        # A snapshot that leaves the equation's range at some site has nothing to teach.
        sound = np.isfinite(lacking).all(axis=1)
        picks, lacking = picks[sound], lacking[sound]
        rule += influences * np.linalg.lstsq(scaled[:, picks].T, lacking / lengths[picks, None])[0]
    return _Sample(
        places, trials, dict(zip(kernel.integrands, np.split(rule, len(kernel.integrands)), strict=True))
    )


def _leverages(pde: Discretisation, kernel: Kernel, whole: AllSites, fields: Array) -> Array:
    """The share that each site can have in the squares of the tests, for any combination of the fields."""
    sites, assembler = whole.sites, pde.assembler
    pattern = tuple((test, test) for test in kernel.integrands)
    gram = total(
        pde.comm,
        fields.T @ (assembler.matrix(assembler.entries(sites, pattern, np.ones(sites.size))) @ fields),
    )
    energies, axes = on_root(pde.comm, lambda: np.linalg.eigh(gram))
    seen = energies > 1e-12 * energies.max()
    mixing = np.random.default_rng(0).standard_normal((int(seen.sum()), 2 * LANES))
    sketch = fields @ (axes[:, seen] / np.sqrt(energies[seen]) @ mixing)
    leverages = np.zeros(sites.size)
    for rows in chunks(sites.size, sketch.shape[1]):
        for test in kernel.integrands:
            leverages[rows] += np.sum(
                kernel.at_some(test, sketch, np.arange(rows.start, rows.stop)) ** 2, axis=1
            )
    return np.abs(sites.weights) * leverages


def _exact(
    pde: Discretisation, kernel: Kernel, whole: AllSites, fields: Array, snapshots: _Snapshots
) -> Array:
    """The reduced residuals (count, w), from all the sites."""
    terms, residuals = Nonlinear([kernel], [whole], 0, kernel.operations), []
    for rows in chunks(len(snapshots.states), 1, LANES):
        some = snapshots[np.arange(rows.start, rows.stop)]
        given = given_at(kernel, whole, some.values, len(some.states))
        states = (fields @ some.states.T).T
        rates = (fields @ some.rates.T).T if kernel.has_rates else None
        residuals.append(terms.residual([given], states, rates, np.zeros_like(states)) @ fields)
    return total(pde.comm, np.vstack(residuals))
