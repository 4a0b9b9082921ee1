"""Hyper-reduction: a reduced model's nonlinear terms are integrated at a sample of the quadrature points.

The points, or sites, are drawn by their leverage scores on the basis, and weighted by one over their
inclusion probabilities. That is a quadrature rule with positive weights, so diffusion stays definite. The
rule then gets the minimum-norm correction that makes it exact for some snapshots that span the others.

It resembles energy-conserving sampling and weighting (Farhat, Avery, Chapman and Cortial, 2014) and empirical
cubature (Hernandez, Caicedo and Ferrer, 2017), but those choose their points greedily.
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

_MIN_SNAPSHOTS = 600
"""The smallest number of training snapshots. They are cheap, since most are evaluated only at the sample."""
_VALUES_PER_CONSTRAINT = 3
"""The fewest sampled integrand values for each snapshot that is made exact. It keeps the correction small."""


@dataclass(frozen=True, eq=False)
class _TrainingSet:
    """The snapshots that a reduced quadrature rule is trained on.

    Attributes:
        states: The reduced states (count, w).
        rates: Their time derivatives (count, w).
        values: The unknowns and the time of each, by name.
    """

    states: Array
    rates: Array
    values: Values

    def __getitem__(self, rows: Array) -> "_TrainingSet":
        return _TrainingSet(self.states[rows], self.rates[rows], select(self.values, rows))


@dataclass(frozen=True, eq=False)
class _ReducedQuadrature:
    """The reduced quadrature rule of one kernel. A slot is a field's value, or one of its derivatives.

    Attributes:
        places: The sampled sites.
        trials: By slot, the basis (sites, w) at the sites.
        tests: By slot, the weights (sites, w) that take an integrand's values to the reduced residual.
    """

    places: Places
    trials: dict[Slot, Array]
    tests: dict[Slot, Array]


def hyperreduced(
    pde: Discretisation, terms: Nonlinear, basis: ReducedBasis, draws: Values, count: int, tolerance: float
) -> Hyperreduced:
    """Project the nonlinear terms on a reduced basis, with a reduced quadrature rule for each. Collective.

    Args:
        pde: The full-order discretisation.
        terms: Its nonlinear terms, on the whole mesh.
        basis: The reduced basis, with the snapshots that it was made from.
        draws: The training draws of the unknowns, by name.
        count: The number of training draws.
        tolerance: The error with which the snapshots that are made exact must span the others, relative to
            the variation of the integrands about their mean.

    Returns:
        The terms as a function of the reduced state, whose cost does not depend on the mesh.
    """
    training = _training_set(pde, basis, draws, count)
    rules = [
        _reduced_quadrature(pde, kernel, places, basis.fields, training, tolerance)
        for kernel, places in zip(terms.kernels, terms.places, strict=True)
    ]

    # Each slot at each site is a dof of its own, so that the full model's kernels serve unchanged.
    size = sum(rule.places.count * len(rule.trials) for rule in rules)
    dofs_by_kernel: list[dict[Slot, Array]] = []
    entries = []
    start = 0
    for kernel, rule in zip(terms.kernels, rules, strict=True):
        numbers = start + np.arange(rule.places.count * len(rule.trials))
        dofs = dict(zip(rule.trials, numbers.reshape(len(rule.trials), -1, 1), strict=True))
        dofs_by_kernel.append(dofs)
        start += len(numbers)
        for test, integrand in kernel.integrands.items():
            entries += [dofs[test] * size + dofs[slot_of(name).in_space] for name in integrand.state]
    sparsity = np.unique(np.concatenate(entries))

    kernels = [
        Kernel(
            kernel.integrands,
            pde.terms.scalars,
            {slot: Shapes(numbers, np.ones((1, 1, 1))) for slot, numbers in dofs.items()},
            np.ones((rule.places.count, 1)),
            lambda rows, columns: np.searchsorted(sparsity, rows.astype(np.int64) * size + columns),
        )
        for kernel, rule, dofs in zip(terms.kernels, rules, dofs_by_kernel, strict=True)
    ]
    residual_cost, jacobian_cost = np.sum([kernel.operations for kernel in kernels], axis=0)
    return Hyperreduced(
        kernels,
        [rule.places for rule in rules],
        len(sparsity),
        (residual_cost, jacobian_cost),
        np.vstack([table for rule in rules for table in rule.trials.values()]),
        np.vstack([rule.tests.get(slot, 0 * table) for rule in rules for slot, table in rule.trials.items()]),
        *np.divmod(sparsity, size),
    )


def _training_set(pde: Discretisation, basis: ReducedBasis, draws: Values, count: int) -> _TrainingSet:
    """Pair each state of the training runs with its own draw, and then with other draws, which is cheap."""
    times = basis.snapshots.times
    runs = basis.snapshots.runs
    states = np.vstack([[pde.gram(u, basis.fields) for u in run.nodal().swapaxes(0, 1)] for run in runs])
    rates = np.gradient(states, times, axis=1) if len(times) > 1 else 0 * states
    own_draws = np.repeat(np.concatenate([run.rows for run in runs]), len(times))
    state_count = len(own_draws)
    other_draws = np.arange(max(state_count, _MIN_SNAPSHOTS - state_count)) % count
    draw_rows = np.append(own_draws, other_draws)
    state_rows = np.arange(len(draw_rows)) % state_count
    return _TrainingSet(
        states=states.reshape(state_count, -1)[state_rows],
        rates=rates.reshape(state_count, -1)[state_rows],
        values=select(draws, draw_rows) | {"t": times[state_rows % len(times)]},
    )


def _reduced_quadrature(
    pde: Discretisation,
    kernel: Kernel,
    all_sites: Places | AllSites,
    fields: Array,
    training: _TrainingSet,
    tolerance: float,
) -> _ReducedQuadrature:
    """Sample one kernel's sites by their leverage scores, and correct the weights on the training set."""
    assert isinstance(all_sites, AllSites)
    comm = pde.comm
    sites = all_sites.sites
    leverages = _leverage_scores(pde, kernel, all_sites, fields)
    rows, probabilities = weighted_rows(sites, leverages, sample_size(fields.shape[1]))
    names = frozenset().union(*(integrand.names for integrand in kernel.integrands.values()))
    places = pde.coefficients.places(sites, names, rows).gathered(comm)
    trials = {slot: gathered(comm, kernel.at_some(slot, fields, rows)) for slot in kernel.shapes}
    weights = gathered(comm, sites.weights[rows]) / probabilities
    rule = np.vstack([weights[:, None] * trials[test] for test in kernel.integrands])

    symbols = places.symbols(training.values)
    for name in names:
        if name not in symbols:
            slot = slot_of(name)
            symbols[name] = trials[slot.in_space] @ (training.rates if slot.is_rate else training.states).T
    shape = places.count, len(training.states)
    values = without_overflow(
        np.vstack([np.broadcast_to(integrand(symbols), shape) for integrand in kernel.integrands.values()])
    )

    # Each value counts by what it adds to the residual, and each snapshot alike, however large its draw is.
    row_norms = np.linalg.norm(rule, axis=1, keepdims=True)
    column_norms = np.linalg.norm(row_norms * values, axis=0)
    column_norms = np.maximum(column_norms, 1e-3 * np.median(column_norms)) + 1e-300
    scaled = row_norms * values / column_norms
    allowed = tolerance * float(np.linalg.norm(scaled - scaled.mean(axis=1, keepdims=True)))
    selected = on_root(comm, partial(skeleton, scaled, allowed))[0][: len(values) // _VALUES_PER_CONSTRAINT]
    if len(selected) and places.count < all_sites.global_count:
        exact = _exact_residuals(pde, kernel, all_sites, fields, training[selected])
        errors = exact - values[:, selected].T @ rule
        # A snapshot may leave the integrand's domain at a site outside the sample.
        is_finite = np.isfinite(errors).all(axis=1)
        selected = selected[is_finite]
        errors = errors[is_finite]
        rule += row_norms * np.linalg.lstsq(scaled[:, selected].T, errors / column_norms[selected, None])[0]
    tests = dict(zip(kernel.integrands, np.split(rule, len(kernel.integrands)), strict=True))
    return _ReducedQuadrature(places, trials, tests)


def _leverage_scores(pde: Discretisation, kernel: Kernel, all_sites: AllSites, fields: Array) -> Array:
    """Estimate the leverage scores (sites,) of the reduced test functions, up to a common factor.

    The score of a site with weight w and test values b is w b^T G^+ b, where G = sum w b b^T is their Gram
    matrix. A Gaussian sketch of a few columns stands in for the root of G^+.
    """
    sites = all_sites.sites
    assembler = pde.assembler
    pattern = tuple((test, test) for test in kernel.integrands)
    matrix = assembler.matrix(assembler.entries(sites, pattern, np.ones(sites.size)))
    gram = total(pde.comm, fields.T @ (matrix @ fields))
    eigenvalues, eigenvectors = on_root(pde.comm, lambda: np.linalg.eigh(gram))
    in_range = eigenvalues > 1e-12 * eigenvalues.max()
    gaussian = np.random.default_rng(0).standard_normal((int(in_range.sum()), 2 * LANES))
    sketch = fields @ (eigenvectors[:, in_range] / np.sqrt(eigenvalues[in_range]) @ gaussian)
    leverages = np.zeros(sites.size)
    for rows in chunks(sites.size, sketch.shape[1]):
        for test in kernel.integrands:
            at_sites = kernel.at_some(test, sketch, np.arange(rows.start, rows.stop))
            leverages[rows] += np.sum(at_sites**2, axis=1)
    return np.abs(sites.weights) * leverages


def _exact_residuals(
    pde: Discretisation, kernel: Kernel, all_sites: AllSites, fields: Array, training: _TrainingSet
) -> Array:
    """Return the reduced residuals (count, w) of some snapshots, integrated with the full quadrature rule."""
    terms = Nonlinear([kernel], [all_sites], 0, kernel.operations)
    residuals = []
    for rows in chunks(len(training.states), 1, LANES):
        batch = training[np.arange(rows.start, rows.stop)]
        given = given_at(kernel, all_sites, batch.values, len(batch.states))
        states = (fields @ batch.states.T).T
        rates = (fields @ batch.rates.T).T if kernel.has_rates else None
        residuals.append(terms.residual([given], states, rates, np.zeros_like(states)) @ fields)
    return total(pde.comm, np.vstack(residuals))
