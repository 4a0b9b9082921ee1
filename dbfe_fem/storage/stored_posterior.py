"""What a prediction needs of a calibration, and the check that it fits another case."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import InputError, Notice
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.stochastic.karhunen_loeve import Modes

_SCORES = np.arange(-2.0, 3.0)
# A finer or coarser mesh of one shape moves the modes by less than this.
_LARGEST_CHANGE_OF_MODES = 0.02
_REMEDY = "Declare the unknowns as they were calibrated, or calibrate this case."


@dataclass(frozen=True, eq=False)
class StoredPosterior:
    """`draws` are by name, (chains, length) or (chains, length, modes). u depended on those in `acting`,
    and every experiment declared them.

    `priors` holds each parameter's prior quantiles at -2, -1, 0, 1 and 2 standard deviations.
    `modes` holds some points (count, gdim) for each field, and its modes there (count, modes).
    """

    draws: dict[str, Array]
    acting: frozenset[str]
    priors: dict[str, Array]
    modes: dict[str, tuple[Array, Array]]
    verdict: str
    reason: str
    warnings: tuple[Notice, ...]
    source: str = "the calibration"

    @classmethod
    def of(
        cls,
        pdes: Sequence[Discretisation],
        draws: dict[str, Array],
        verdict: str,
        reason: str,
        warnings: tuple[Notice, ...],
    ) -> StoredPosterior:
        return cls(
            draws=draws,
            acting=frozenset(pdes[0].unknowns.columns).intersection(
                *(pde.all_unknowns.columns for pde in pdes)
            ),
            priors={
                name: prior.from_normal(_SCORES)
                for pde in pdes
                for name, prior in pde.problem.parameters.items()
            },
            modes={name: _sampled(modes) for pde in pdes for name, modes in pde.fields.items()},
            verdict=verdict,
            reason=reason,
            warnings=warnings,
        )

    @property
    def has_discrepancy(self) -> bool:
        return "discrepancy.variance" in self.draws

    def draws_for(self, pde: Discretisation) -> dict[str, Array]:
        """The draws of the model's unknowns, chain after chain: (count,) or (count, modes)."""
        problem = pde.problem
        for table, names, stored in (
            ("parameters", problem.parameters, self.priors),
            ("fields", problem.fields, self.modes),
        ):
            for name in sorted(names.keys() - stored.keys()):
                raise InputError(f"{table}.{name} is not among the {table} of {self.source}. {_REMEDY}")
            for name in sorted(self.acting & stored.keys() - names.keys()):
                raise InputError(f"{table}.{name} is missing, and {self.source} has it. {_REMEDY}")
        for name, prior in problem.parameters.items():
            quantiles = self.priors[name]
            if np.abs(prior.from_normal(_SCORES) - quantiles).max() > 1e-6 * np.ptp(quantiles):
                raise InputError(f"parameters.{name} has another prior than in {self.source}. {_REMEDY}")
        draws = {name: values.reshape(-1, *values.shape[2:]) for name, values in self.draws.items()}
        draws |= {name: self._rotated(name, modes, draws[name]) for name, modes in pde.fields.items()}
        return {name: draws[name] for name in pde.unknowns.columns}

    def _rotated(self, name: str, modes: Modes, draws: Array) -> Array:
        """Modes are found anew, maybe with other signs, or mixed where eigenvalues are equal. Undo that."""
        points, stored = self.modes[name]
        if (len(modes.length), len(modes.eigenvalues)) == (points.shape[1], stored.shape[1]):
            found, solved = modes(points), slice(modes.solved)
            left, _, right = np.linalg.svd(found[:, solved].T @ stored[:, solved])
            found[:, solved] = found[:, solved] @ left @ right
            if np.linalg.norm(found - stored) <= _LARGEST_CHANGE_OF_MODES * np.linalg.norm(stored):
                return np.hstack([draws[:, solved] @ (left @ right).T, draws[:, modes.solved :]])
        raise InputError(
            f"fields.{name} has other modes than in {self.source}: its kernel, std, length or number of "
            f"modes differs, or the mesh's shape does. {_REMEDY}"
        )


def _sampled(modes: Modes) -> tuple[Array, Array]:
    chosen = np.random.default_rng(0).permutation(len(modes.sources))[: 200 + 3 * modes.solved]
    points = modes.sources[chosen] * modes.length
    return points, modes(points)
