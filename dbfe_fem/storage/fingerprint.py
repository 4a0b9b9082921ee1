"""A digest of a problem, the same on any number of ranks, that changes with anything the posterior uses."""

import dataclasses
import hashlib
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.geometry.domain import Domain
from dbfe_fem.geometry.entity_measure import entity_nodes
from dbfe_fem.problem import Problem, Support

# Labels for messages, which hold the path that the case was reached by.
_LABELS = frozenset({"name", "notices", "source"})


def fingerprint(problem: Problem) -> str:
    """Collective. Functions in `problem.data`, unlike maps, count by their names alone."""
    domain = problem.domain
    nodes = np.zeros(len(domain.mesh.geometry.x), dtype=np.uint64)
    for axis in domain.mesh.geometry.x.T:
        nodes = _scrambled(nodes + (axis + 0.0).view(np.uint64))

    @cache
    def entities(support: Support) -> int:
        dimension = domain.tdim - (support.kind == "facets")
        owned = support.entities[support.entities < domain.mesh.topology.index_map(dimension).size_local]
        local = 0
        if len(owned):
            cells = support.kind == "cells"
            rows = (
                domain.mesh.geometry.dofmaps[0][owned]
                if cells
                else entity_nodes(domain.mesh, dimension, owned)
            )
            local = int(_scrambled(nodes[rows].sum(axis=1)).sum())
        return int(domain.comm.allreduce(local) % 2**64)

    def plain(value: Any) -> Any:
        if isinstance(value, Domain):
            return entities(Support("cells", value.all_cells())), value.symmetry
        if isinstance(value, Support) and value.kind in ("cells", "facets"):
            return entities(value)
        if dataclasses.is_dataclass(value):
            return [plain(getattr(value, f.name)) for f in dataclasses.fields(value) if f.name not in _LABELS]
        if isinstance(value, np.ndarray):
            return hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, Mapping):
            return [(key, plain(entry)) for key, entry in value.items()]
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        return None if callable(value) else value

    return domain.comm.bcast(hashlib.sha256(repr(plain(problem)).encode()).hexdigest())


def _scrambled(bits: Array) -> Array:
    """The last steps of splitmix64, so that a sum of these tells sets apart in any order."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
