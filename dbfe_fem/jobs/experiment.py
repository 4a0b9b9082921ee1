"""What a calibration found on the mesh of one experiment."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from dolfinx import fem

from dbfe_fem.arrays import Array
from dbfe_fem.jobs.result import Uncertain
from dbfe_fem.propagation.expansion import Expansion
from dbfe_fem.report.maps import SIGNED, SPREAD, Layer, Maps
from dbfe_fem.report.page import Picture, Table
from dbfe_fem.report.solution import moments_pictures, probe_table
from dbfe_fem.storage.expansion_file import write_expansions
from dbfe_fem.storage.fields_file import Field, eigenfields, write_fields
from dbfe_fem.storage.provenance import provenance
from dbfe_fem.surrogate.expansions import LocalExpansion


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

    def field_moments(self, name: str, modes: Array) -> tuple[Array, Array]:
        """A random field's posterior mean and std at the places where its `modes` (places, modes)
        are given.
        """
        draws = self.draws[name].reshape(-1, modes.shape[1])
        centred = draws - draws.mean(axis=0)
        return modes @ draws.mean(axis=0), np.sqrt(
            np.vecdot(modes @ (centred.T @ centred / len(draws)), modes)
        )

    def field(self, name: str) -> tuple[fem.Function, fem.Function]:
        """A random field's posterior mean and std."""
        (mean, std), nodes = self.field_moments(name, self.pde.coefficients.modes[name]), self.pde.space.nodes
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
        for name, modes in self.pde.coefficients.modes.items():
            mean, std = self.field_moments(name, modes)
            yield f"{name}_mean", None, mean
            yield f"{name}_std", None, std

    def pictures(self, maps: Maps) -> list[Picture | Table]:
        fields = []
        for name, modes in self.pde.coefficients.modes.items():
            mean, std = self.field_moments(name, modes)
            caption = f"The field {name} as the readings reveal it, and how uncertain it remains."
            fields.append(
                maps.picture(
                    caption, [Layer(f"mean of {name}", mean, SIGNED), Layer(f"std of {name}", std, SPREAD)]
                )
            )
        return [*fields, *moments_pictures(self.moments, maps), probe_table(self.probes())]
