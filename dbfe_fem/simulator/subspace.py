"""The few fields that span the solution, and the operators projected on them."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.parallel import on_root, total

BATCH_ENTRIES = 1 << 21


class Operator(Protocol):
    @property
    def matrices(self) -> list[sparse.csr_array]: ...

    @property
    def is_symmetric(self) -> bool: ...


class Data(Protocol):
    @property
    def vectors(self) -> Array: ...


class Subspace:
    """`fields` (size, w), orthonormal in the model's weighted mean square.

    The first `held` of them live on the Dirichlet nodes alone and carry the boundary values; the others
    vanish there, and serve as test functions too. `projected[operator]` is (K, w, w).
    Each meter has a field of its own, so that its equation is solved as it stands and disturbs no other.
    """

    def __init__(
        self,
        pde: Discretisation,
        operators: Sequence[Operator],
        loads: Sequence[Data],
        boundary: Sequence[Data],
        initial: Sequence[Data],
    ) -> None:
        self.pde, self.comm, fixed = pde, pde.comm, pde.fixed[:, None]
        self.fields = np.empty((pde.space.size, 0))
        self.projected = {op: np.empty((len(op.matrices), 0, 0)) for op in operators}
        self._tested = {load: np.empty((0, load.vectors.shape[1])) for load in loads}
        for data in (*boundary, *initial) if pde.has_fixed else ():
            self.include(data.vectors * fixed)
        self.held = self.width
        self.include(pde.meter_fields)
        self._kept = self.width
        for data in initial:
            self.include(data.vectors * ~fixed)
        self._given = {data: self.coordinates(data.vectors) for data in (*boundary, *initial)}

    @property
    def width(self) -> int:
        return self.fields.shape[1]

    def coordinates(self, fields: Array) -> Array:
        return self.pde.gram(self.fields, fields)

    def given(self, data: Data) -> Array:
        """The coordinates (w, K) of boundary or initial data; once restricted, only the `held` are right."""
        return self.padded(self._given[data][: self.width].T).T

    def tested(self, load: Data) -> Array:
        """fields.T @ load.vectors."""
        if len(known := self._tested[load]) < self.width:
            more = total(self.comm, self.fields[:, len(known) :].T @ load.vectors)
            self._tested[load] = np.vstack([known, more])
        return self._tested[load]

    def padded(self, y: Array) -> Array:
        """Coefficients from before an enlargement, on the present fields."""
        return np.concatenate([y, np.zeros((*y.shape[:-1], self.width - y.shape[-1]))], axis=-1)

    def include(self, fields: Array) -> None:
        lengths = np.sqrt(np.diag(self.pde.gram(fields)))
        fields = fields[:, lengths > 0] / lengths[lengths > 0]
        # A Gram matrix resolves half the digits; the second pass finds the rest.
        for _ in range(2):
            self.enlarge(fields, self.remove_span(fields)[1], 1e-11, len(lengths))

    def remove_span(self, fields: Array) -> tuple[Array, Array]:
        """Leave in `fields` only what is new.

        Returns the coordinates taken out, and the rest's Gram matrix.
        """
        coordinates = self.coordinates(fields)
        fields -= self.fields @ coordinates
        return coordinates, self.pde.gram(fields)

    def enlarge(self, novel: Array, gram: Array, allowed: float, most: int) -> Array:
        """Add the directions of `novel` that matter beyond `allowed`. Returns its coordinates on them."""
        energies, vectors = on_root(self.comm, lambda: np.linalg.eigh(gram))
        matters = (np.cumsum(np.maximum(energies, 0)) > allowed**2) & (
            energies > 1e-13 * energies.max(initial=0)
        )
        matters[: max(0, len(matters) - most)] = False
        lengths, vectors = np.sqrt(energies[matters]), vectors[:, matters]
        if not len(lengths):
            return vectors.T
        new = novel @ (vectors / lengths)
        norms, rotation = np.linalg.eigh(self.remove_span(new)[1])
        # What shrinks on a second pass was round-off from the span.
        sound = norms > 0.25
        if not sound.any():
            return vectors.T[:0]
        new = new @ (rotation[:, sound] / np.sqrt(norms[sound]))
        old, self.fields = self.width, np.hstack([self.fields, new])
        for operator, projected in self.projected.items():
            self.projected[operator] = self._bordered(operator, projected, new, old)
        return rotation[:, sound].T @ (vectors * lengths).T

    def _bordered(self, operator: Operator, projected: Array, new: Array, old: int) -> Array:
        """Only the new rows and columns cost work on the mesh."""
        columns = self._tested_products(operator.matrices, new)
        rows = (
            columns if operator.is_symmetric else self._tested_products([a.T for a in operator.matrices], new)
        )
        result = np.empty((len(projected), self.width, self.width))
        result[:, :old, :old], result[:, old:], result[:, :, old:] = projected, rows.swapaxes(1, 2), columns
        return result

    def _tested_products(self, matrices: list[sparse.csr_array], new: Array) -> Array:
        """fields.T @ matrix @ new for each matrix: (K, w, new)."""
        batches = chunks(len(matrices), self.pde.space.global_size * new.shape[1], BATCH_ENTRIES)
        wide = np.hstack([self.fields.T @ np.hstack([a @ new for a in matrices[batch]]) for batch in batches])
        return total(self.comm, wide).reshape(self.width, len(matrices), new.shape[1]).swapaxes(0, 1)

    def restrict(self, directions: Array) -> Array:
        """Keep just enough to span `directions` (w, r). Returns the matrix from old coefficients to new."""
        free = on_root(self.comm, lambda: np.linalg.qr(directions[self._kept :])[0])
        change = np.zeros((self.width, self._kept + free.shape[1]))
        change[: self._kept, : self._kept], change[self._kept :, self._kept :] = np.eye(self._kept), free
        for load, known in self._tested.items():
            self._tested[load] = change.T @ known if len(known) == self.width else known[:0]
        self.fields = self.fields @ change
        self.projected = {operator: change.T @ a @ change for operator, a in self.projected.items()}
        return change
