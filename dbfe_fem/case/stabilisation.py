"""Streamline-upwind (SUPG) terms, for the cells where advection outruns diffusion.

They test the residual, capacity du/dt + velocity . grad u - source, with tau velocity . grad v, where

    tau = h / (2 p |velocity|) max(0, 1 - 1 / Pe),     Pe = |velocity| h / (2 p diffusivity),

p is the degree, and h and the diffusivity are taken along the flow. One tau serves the whole prior and all
times, so the terms are no less linear, in u or in the unknowns, than products of the coefficients.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.case.equation import Placed, strong_terms
from dbfe_fem.case.selection import Maps
from dbfe_fem.parallel import on_each, total
from dbfe_fem.problem import Integral, Problem, Support
from dbfe_fem.symbolic.expression import COORDINATES, symbol
from dbfe_fem.symbolic.state import slot_of

_DRAWS = 48
_LOW_QUANTILE = 0.1


@dataclass(frozen=True, eq=False)
class CellValues:
    """One number a cell, as an entry of `Problem.data`."""

    values: Array

    def __call__(self, sites: Any) -> Array:
        return self.values[sites.cells]


def stabilised(problem: Problem, u: str, equations: Mapping[str, Placed], maps: Maps) -> Problem:
    """The problem with SUPG terms for the field u, or itself where no cell's Peclet number exceeds 1.
    Collective.
    """
    placed, name = equations[u], f"<tau of {u}>"
    if not placed["velocity"]:
        return problem
    draws, cells = _draws(problem), problem.domain.all_cells()
    parts = (_tau(problem, u, equations, maps, draws, cells[part]) for part in chunks(len(cells), _DRAWS))
    tau = on_each(problem.domain.comm, lambda: np.concatenate([np.empty(0), *parts]))
    integrals = []
    for velocity, flowing in placed["velocity"]:
        for term in strong_terms(u, placed):
            shared = np.intersect1d(flowing.entities, term.support.entities)
            sizes = [len(shared), len(flowing.entities), len(term.support.entities), np.sum(tau[shared] > 0)]
            common, in_flow, in_term, active = total(problem.domain.comm, sizes)
            if active:
                support = {in_flow: flowing, in_term: term.support}.get(common, Support("cells", shared))
                for axis, component in enumerate(velocity.components):
                    weighted = symbol(name) * component * term.expression
                    if not weighted.is_number(0):
                        integrals.append(Integral(term.key, support, weighted, test_axis=axis, field=u))
    if not integrals:
        return problem
    return replace(
        problem, integrals=(*problem.integrals, *integrals), data={**problem.data, name: CellValues(tau)}
    )


def _draws(problem: Problem) -> dict[str, Array]:
    """A fixed Latin hypercube of times, parameters and field values, each shaped (draws, 1)."""
    shuffle = np.random.default_rng(0).permutation
    levels = (np.arange(_DRAWS) + 0.5) / _DRAWS
    draws = {"t": problem.end * levels}
    for name, prior in problem.parameters.items():
        draws[name] = prior.from_normal(ndtri(shuffle(levels)))
    for name, field in problem.fields.items():
        draws[name] = field.std * shuffle(np.arange(_DRAWS) % 3 - 1)
    return {name: values[:, None] for name, values in draws.items()}


def _tau(
    problem: Problem,
    u: str,
    equations: Mapping[str, Placed],
    maps: Maps,
    draws: Mapping[str, Array],
    cells: Array,
) -> Array:
    geometry, gdim = problem.domain.mesh.geometry, problem.domain.gdim
    nodes = geometry.x[geometry.dofmaps[0][cells]][:, :, :gdim]  # (cells, nodes, gdim)
    middles = nodes.mean(axis=1)

    def evaluate(field: str, name: str, components: int) -> Array:
        """Shaped (draws, cells, components), and zero outside the coefficient's regions."""
        result = np.zeros((_DRAWS, len(cells), components))
        for entry, support in equations.get(field, {}).get(name, ()):
            inside = np.isin(cells, support.entities)
            values = {**draws, **dict(zip(COORDINATES, middles[inside].T, strict=False))}
            for axis, component in enumerate(sum(entry.tensor, ()) or entry.components):
                values |= {name: maps[name].at(middles[inside]) for name in component.names & maps.keys()}
                values |= {
                    own: evaluate(slot_of(own).field, "initial", 1)[:, inside, 0] for own in component.state
                }
                is_diagonal = name == "diffusivity" and not entry.tensor
                result[:, inside, axis * (gdim + 1) if is_diagonal else axis] = component(values)
        return result

    velocity = evaluate(u, "velocity", gdim)
    diffusivity = evaluate(u, "diffusivity", gdim**2)
    # Values that are not finite give tau = 0 here; the solver names their key.
    with np.errstate(all="ignore"):
        squares = np.einsum("dca,dcb->cab", velocity, velocity).reshape(len(cells), -1) / _DRAWS
        speed = np.sqrt(squares[:, :: gdim + 1].sum(axis=1))
        sweep = np.ptp(np.einsum("dca,cna->ndc", velocity, nodes - middles[:, None]), axis=0)
        length = np.sqrt(np.mean(sweep**2, axis=0)) / speed / problem.degree
        along_flow = np.quantile((diffusivity * squares).sum(axis=2), _LOW_QUANTILE, axis=0) / speed**2
        peclet = speed * length / (2 * np.maximum(along_flow, 0))
        return np.where(peclet > 1 + 1e-9, length / (2 * speed) * (1 - 1 / peclet), 0.0)
