"""The distributed mesh as an ensemble: DOLFINx assembles this rank's cells, and PETSc solves."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.fem.coefficients import AllSites
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.linear_solver import LinearSolver
from dbfe_fem.fem.quadrature import Sites
from dbfe_fem.fem.terms import Term
from dbfe_fem.kernels.nonlinear import Kernel, slots_of
from dbfe_fem.parallel import total
from dbfe_fem.simulator.batches import Large
from dbfe_fem.simulator.costs import SITE
from dbfe_fem.simulator.ensemble import Assembled, Ensemble
from dbfe_fem.simulator.nonlinear import Nonlinear

_SITES_AN_ASSEMBLY = 3
"""DOLFINx's assembly costs as much as evaluating a coefficient so many times."""


def on_shared_mesh(pde: Discretisation, solver: LinearSolver) -> Ensemble:
    """Its `sensors` and `probes` give this rank's part of what they read. Collective."""
    terms, assembler = pde.terms, pde.assembler

    def matrices(group: Iterable[Term]) -> list[Assembled]:
        return [_linear(pde, term, partial(assembler.entries, term.sites, term.pattern)) for term in group]

    def vectors(group: Iterable[Term]) -> list[Assembled]:
        return [_linear(pde, term, partial(assembler.vector, term.sites, term.test)) for term in group]

    varied = (
        term.sites.size for term in terms.linear if not term.shape.names.isdisjoint(pde.unknowns.columns)
    )
    return Ensemble(
        algebra_of(pde, solver),
        matrices(terms.mass),
        matrices(terms.stiffness),
        vectors(terms.loads),
        vectors(terms.boundary),
        vectors(terms.initial),
        nonlinear_terms(pde),
        pde.sensors.sites.rows,
        pde.probes.rows,
        None,
        terms.is_symmetric,
        SITE * _SITES_AN_ASSEMBLY * pde.comm.allreduce(sum(varied)),
        pde.seeks_stability,
        pde.meters.tolist(),
    )


def algebra_of(pde: Discretisation, solver: LinearSolver) -> Large:
    return Large(pde.fixed, pde.assembler.rows, pde.assembler.columns, pde.comm, solver)


def _places(pde: Discretisation, sites: Sites) -> AllSites:
    return AllSites(pde.coefficients, sites, pde.comm.allreduce(sites.size))


def _linear(pde: Discretisation, term: Term, assemble: Callable[[Array], Array]) -> Assembled:
    places = _places(pde, term.sites)
    part = Assembled(term, places, lambda values: np.array([assemble(column) for column in values.T]))
    return part.made_certain(pde.all_unknowns.columns.keys())


def nonlinear_terms(pde: Discretisation) -> Nonlinear | None:
    """Collective."""
    kernels = []
    for sites, integrands in pde.terms.integrands.items():
        shapes = {slot: sites.shapes(slot) for slot in slots_of(integrands)}
        weights = sites.weights.reshape(-1, sites.reference.shape[1])
        kernels.append(Kernel(integrands, pde.terms.scalars, shapes, weights, pde.assembler.locate))
    if not kernels:
        return None
    places = [_places(pde, sites) for sites in pde.terms.integrands]
    residual, jacobian = total(pde.comm, np.sum([kernel.operations for kernel in kernels], axis=0))
    return Nonlinear(kernels, places, len(pde.assembler.columns), (residual, jacobian))
