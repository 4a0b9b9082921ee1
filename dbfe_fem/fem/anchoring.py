"""Refuses a steady problem whose level nothing fixes."""

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.forms import blocks_of
from dbfe_fem.parallel import total
from dbfe_fem.symbolic.state import slot_of

_ROUND_OFF = 1e-11
_TYPICAL_SCORE = 0.3
"""Beside the median, at which a coefficient may be zero by chance."""


def check_anchored(pde: Discretisation) -> None:
    """Every connected piece needs a fixed value, or a loss that grows with its level. Collective."""
    space, assembler, terms = pde.space, pde.assembler, pde.terms
    now = pde.all_unknowns.from_scores(np.full((1, len(pde.all_unknowns)), _TYPICAL_SCORE)) | {
        "t": np.zeros(1)
    }
    losses, links, is_held = (
        np.zeros(len(assembler.columns)),
        np.zeros(len(assembler.columns)),
        pde.fixed.astype(float),
    )
    for term in terms.stiffness:
        values = pde.coefficients.evaluate(term.coefficient, term.sites, now)
        for pairs in blocks_of(term.pattern).values():
            links += np.abs(assembler.entries(term.sites, pairs, values))
            if levels := tuple((test, trial) for test, trial in pairs if test.axis is trial.axis is None):
                losses += assembler.entries(term.sites, levels, values)
    for other in terms.nonlinear:
        for name in (name for name in other.slopes if not slot_of(name).is_rate):
            entries = np.abs(assembler.entries(other.sites, other.pattern(name), np.ones(other.sites.size)))
            links += entries
            # What a nonlinear loss does is not known until it is solved.
            if other.test.axis is None and slot_of(name) == other.test:
                is_held += np.bincount(assembler.rows, entries, space.size)
    linked = assembler.matrix(links)
    pieces = _pieces(pde, sparse.csr_array((linked > 0).multiply(linked.T > 0)))
    names = np.unique(np.concatenate(pde.comm.allgather(np.unique(pieces))))
    pieces = np.searchsorted(names, pieces)
    losses *= pieces[assembler.rows] == pieces[assembler.columns]

    def anywhere(is_so: Array) -> Array:
        return total(pde.comm, np.bincount(pieces, is_so, len(names))) > 0

    def leaks(index: Array) -> Array:
        net, gross = (
            space.summed(np.bincount(index, a, space.size).astype(float)) for a in (losses, np.abs(losses))
        )
        return anywhere(np.abs(net) > _ROUND_OFF * gross)

    is_loose = ~(anywhere(is_held) | (leaks(assembler.rows) & leaks(assembler.columns)))
    if is_loose.any():
        raise InputError(_message(pde, pieces == is_loose.argmax()))


def _pieces(pde: Discretisation, graph: sparse.csr_array) -> Array:
    """For each entry of the state, the least number in its connected piece."""
    space, (count, local) = pde.space, connected_components(graph, directed=False)
    labels = space.numbers.astype(float)
    while True:
        least = np.full(count, np.inf)
        np.minimum.at(least, local, labels)
        lowered = space.least(least[local])
        if not total(pde.comm, np.any(lowered != labels), MPI.MAX):
            return labels
        labels = lowered


def _message(pde: Discretisation, is_loose: Array) -> str:
    space, where = pde.space, "the solution"
    for field, nodes in space.parts.items():
        own = is_loose[space.dofs[field]]
        if found := [x for x in pde.comm.allgather(nodes.coordinates[own][:1]) if len(x)]:
            place = ", ".join(f"{coordinate:.6g}" for coordinate in found[0][0])
            where = (
                f"{field} in the part of the mesh at ({place})" if total(pde.comm, (~own).any()) else field
            )
            break
    problem = (
        "The problem is steady, since it has no [time]" if pde.problem.is_steady else "The start is steady"
    )
    return (
        f"{problem}, but nothing anchors {where}: with only fluxes and insulated boundaries, a steady state "
        "does not exist, or is not unique. Give a boundary a value or a transfer, or add a loss to the "
        "source."
    )
