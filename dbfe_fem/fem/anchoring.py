"""Refuses a steady problem whose level nothing fixes."""

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.parallel import total
from dbfe_fem.symbolic.state import SPREAD, slot_of

_SINGULAR = 1e-13
"""Of a sum of squares, against the whole. Round-off leaves a thousand times less."""
_TYPICAL_SCORE = 0.3
"""Beside the median, at which a coefficient may be zero by chance."""


def check_anchored(pde: Discretisation) -> None:
    """No connected piece may be free to shift or turn as a whole, unless it has a capacity. Collective."""
    space, assembler, problem = pde.space, pde.assembler, pde.problem
    if not (problem.starts_steady or problem.instant_fields):
        return
    losses, others, links, is_held = _matrices(pde)
    linked = assembler.matrix(links) > 0
    pieces = _pieces(pde, sparse.csr_array(linked.multiply(linked.T)))
    names = np.unique(np.concatenate(pde.comm.allgather(np.unique(pieces))))
    pieces = np.searchsorted(names, pieces)
    within = pieces[assembler.rows] == pieces[assembler.columns]
    # A lump that nodes are tied to moves with their field.
    modes = space.rigid_modes()
    lumps = np.array(list(space.lumps.values()), int)
    is_untied = total(pde.comm, modes[lumps].any(axis=1)) == 0
    modes = np.column_stack([modes, np.arange(space.size)[:, None] == lumps[is_untied]])

    def grams(rows: Array) -> Array:
        """Over each piece's entries, (pieces, modes, modes)."""
        own, by_piece = (
            rows[: space.owned],
            sparse.csr_array(
                (np.ones(space.owned), (pieces[: space.owned], np.arange(space.owned))),
                (len(names), space.owned),
            ),
        )
        return total(pde.comm, np.stack([by_piece @ (own * column[:, None]) for column in own.T], axis=1))

    def answers(matrix: sparse.csr_array) -> Array:
        """What each mode leaves in the free equations, against all that goes into them."""
        gross = space.summed(abs(matrix) @ np.ones(space.size))
        return space.summed(matrix @ modes) * (~pde.fixed / (gross + 1e-300))[:, None]

    # The equations may fail to fix a level, or may conserve what the sources add. Those are their two sides.
    matrices, sizes, held = (
        [assembler.matrix(a * within) for a in (losses, others)],
        grams(modes),
        grams(modes * is_held[:, None]),
    )
    for side in (matrices, [matrix.T for matrix in matrices]):
        for piece, (size, gram) in enumerate(
            zip(sizes, held + sum(grams(answers(a)) for a in side), strict=True)
        ):
            extents, axes = np.linalg.eigh(size)
            real = axes[:, extents > 1e-12 * extents.max()]
            stiffnesses, mixings = np.linalg.eigh(real.T @ gram @ real)
            if stiffnesses[0] <= _SINGULAR * max(1.0, stiffnesses[-1]):
                raise InputError(_message(pde, (pieces == piece) * np.abs(modes @ real @ mixings[:, 0])))


def _matrices(pde: Discretisation) -> tuple[Array, Array, Array, Array]:
    """The entries of the terms in values alone, of the others, and of all in size; and a mask of what is
    held.
    """
    space, assembler, terms = pde.space, pde.assembler, pde.terms
    now = pde.all_unknowns.from_scores(np.full((1, len(pde.all_unknowns)), _TYPICAL_SCORE)) | {
        "t": np.zeros(1)
    }
    (losses, others, links), is_held = np.zeros((3, len(assembler.columns))), pde.fixed.astype(float)
    for term in terms.stiffness:
        values = pde.coefficients.evaluate(term.coefficient, term.sites, now)
        levels = tuple(
            pair for pair in term.pattern if pair[0].axis in (None, SPREAD) and pair[1].axis is None
        )
        for entries, pairs in (
            (losses, levels),
            (others, tuple(pair for pair in term.pattern if pair not in levels)),
        ):
            entries += (own := assembler.entries(term.sites, pairs, values))
            links += np.abs(own)
    for other in terms.nonlinear:
        for name in (name for name in other.slopes if not slot_of(name).is_rate):
            entries = np.abs(assembler.entries(other.sites, other.pattern(name), np.ones(other.sites.size)))
            links += entries
            # A nonlinear loss, or a coupling through a flux, may hold a level: only a solve can tell.
            is_own = slot_of(name).field == other.test.field
            if slot_of(name).axis is None and is_own == (other.test.axis in (None, SPREAD)):
                is_held += np.bincount(assembler.columns, entries, space.size)
    for name in (
        () if pde.problem.starts_steady else (space.parts.keys() | space.lumps.keys()) - space.instant
    ):
        is_held[space.dofs.get(name, space.lumps.get(name))] = 1
    return losses, others, links, space.summed(is_held) > 0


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


def _message(pde: Discretisation, motion: Array) -> str:
    space, problem = pde.space, pde.problem
    field = max(space.parts, key=lambda name: space.largest(motion[space.dofs[name]]))
    is_loose, where = motion[space.dofs[field]] > 0, field
    if total(pde.comm, np.sum(~is_loose)) > 0.1 * space.nodes.global_size:
        found = [x[0] for x in pde.comm.allgather(space.parts[field].coordinates[is_loose][:1]) if len(x)]
        where += "".join(
            f" in the part of the mesh at ({', '.join(f'{x:.6g}' for x in at)})" for at in found[:1]
        )
    why = (
        "The problem is steady, since it has no [time]"
        if problem.is_steady
        else "The start is steady"
        if problem.starts_steady
        else f"{field} has no capacity"
    )
    remedy = (
        "Fix it against every shift and turn."
        if "[" in field
        else "Give a boundary a value or a transfer, or add a loss to the source."
    )
    return (
        f"{why}, but nothing anchors {where}: with only fluxes and insulated boundaries, a steady state does "
        f"not exist, or is not unique. {remedy}"
    )
