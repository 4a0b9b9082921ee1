"""What a calibration found on the mesh of one experiment."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from dolfinx import fem

from dbfe_fem.arrays import Array, chunks, evenly
from dbfe_fem.dbfe.expansion import Expansion
from dbfe_fem.fem.field_maps import FEW_MODES, FieldMap, Implicit
from dbfe_fem.jobs.result import Uncertain
from dbfe_fem.report.maps import SIGNED, SPREAD, VALUE, Layer, Maps
from dbfe_fem.report.page import Picture, Table
from dbfe_fem.report.solution import moments_pictures, probe_table
from dbfe_fem.storage.expansion_file import write_expansions
from dbfe_fem.storage.fields_file import Field, eigenfields, write_fields
from dbfe_fem.storage.provenance import provenance
from dbfe_fem.surrogate.expansions import LocalExpansion

_DRAWS_FOR_MAPS = 1000
"""Where a field has no table, and so each draw is dear."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment(Uncertain):
    """`draws` are by name, (chains, length), or (chains, length, modes) for a field's coefficients.

    `expansions` stood in for the simulator, the one that served most draws first. `number` counts from 0.
    """

    command: ClassVar[str] = "calibrate"
    number: int
    draws: dict[str, Array]
    expansions: tuple[Expansion, ...]
    at_readings: tuple[LocalExpansion, ...]

    def field_moments(self, name: str, modes: FieldMap) -> tuple[Array, Array]:
        """A random field's posterior mean and std at the places that its `modes` lead to."""
        draws = self.draws[name].reshape(-1, modes.shape[1])
        mean, squares = draws.mean(axis=0), np.zeros(modes.shape[0])
        draws = draws[evenly(len(draws), _DRAWS_FOR_MAPS)] if isinstance(modes, Implicit) else draws
        spread = (draws - mean) / np.sqrt(len(draws))
        spread = np.linalg.qr(spread, mode="r") if modes.shape[1] <= FEW_MODES else spread
        for rows in chunks(len(spread), modes.shape[0], 1 << 22):
            squares += np.sum((modes @ spread[rows].T) ** 2, axis=1)
        return modes @ mean, np.sqrt(squares)

    @cached_property
    def _maps(self) -> dict[str, tuple[Array, Array]]:
        return {name: self.field_moments(name, modes) for name, modes in self.pde.coefficients.modes.items()}

    def field(self, name: str) -> tuple[fem.Function, fem.Function]:
        """A random field's posterior mean and std."""
        (mean, std), nodes = self._maps[name], self.pde.space.nodes
        return nodes.function(mean, f"{name}_mean"), nodes.function(std, f"{name}_std")

    def probes(self) -> list[dict[str, Any]]:
        """As the summary lists them."""
        pde, probes = self.pde, Uncertain._findings(self)["probes"]
        fields = {
            name: self.field_moments(name, pde.probe_list.nodal(modes))
            for name, modes in pde.coefficients.modes.items()
        }
        for i, probe in enumerate(probes):
            place = i % pde.probes.count
            probe["fields"] = {
                name: {"mean": float(mean[place]), "std": float(std[place])}
                for name, (mean, std) in fields.items()
                if probe["point"]
            }
        return list(probes)

    def write(self, draft: Path, verdict: dict[str, str], doubt: str) -> None:
        """Its fields and its expansions. The files of the second experiment end in _2, and so on."""
        origin, suffix = (
            provenance(self.pde.problem, self.command, self.seed) | verdict,
            f"_{self.number + 1}" * bool(self.number),
        )
        write_fields(self.pde.space, self.moments.times, self._fields(), origin, draft, suffix)
        if self.expansions:
            pairs = list(zip(self.expansions, self.at_readings, strict=True))
            write_expansions(self.pde, pairs, origin | {"doubt": doubt}, draft, suffix)

    def _fields(self) -> Iterator[Field]:
        yield from super()._fields()
        yield from eigenfields(self.expansions[0], self.moments.times) if self.expansions else ()
        for name, (mean, std) in self._maps.items():
            yield f"{name}_mean", None, mean
            yield f"{name}_std", None, std

    def pictures(self, maps: Maps) -> list[Picture | Table]:
        fields = []
        for name, (mean, std) in self._maps.items():
            draws, modes = (
                self.draws[name].reshape(-1, self.draws[name].shape[2]),
                self.pde.coefficients.modes[name],
            )
            prior = np.sqrt(self.pde.fields[name].variance(self.pde.space.coordinates))
            layers = [
                Layer(f"mean of {name}", mean, SIGNED),
                Layer(f"std of {name}", std, SPREAD),
                Layer("fall of the std, in % of the prior's", 100 * (1 - std / (prior + 1e-300)), VALUE),
            ]
            caption = (
                f"The field {name} as the readings reveal it, how uncertain it remains, and where they tell "
                "most."
            )
            fields.append(maps.picture(caption, layers))
            caption = (
                f"Draws from the posterior of {name}. Each fits the readings; the mean is smoother than any."
            )
            fields.append(maps.draws(caption, name, modes @ draws[evenly(len(draws), maps.draw_count)].T))
        return [*fields, *moments_pictures(self.moments, maps), probe_table(self.probes())]
