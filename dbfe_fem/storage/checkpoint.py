"""The state of a calibration after a round, kept so that an interrupted run can go on."""

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import log
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.inference.latent.anchors import Anchors
from dbfe_fem.inference.latent.split import Split
from dbfe_fem.inference.search.survey import Survey
from dbfe_fem.inference.state import ExpansionProgress, Round, State
from dbfe_fem.parallel import on_root
from dbfe_fem.sampling.importance import ImportanceSample
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.sampling.peaks import Peaks
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.plans import Plan
from dbfe_fem.stochastic.priors import Germ
from dbfe_fem.stochastic.unknowns import InputLaw, Unknowns
from dbfe_fem.storage.fingerprint import fingerprint

FORMAT = 3
_KINDS = {
    kind.__name__: kind
    for kind in (
        State,
        ExpansionProgress,
        Round,
        Survey,
        ImportanceSample,
        Peaks,
        Mixture,
        Anchors,
        Split,
        Plan,
        InputLaw,
        ChaosBasis,
        Germ,
    )
}


class Checkpoint:
    """One file, which only a run of the same problem with the same `seed`, or none, will use. Collective."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        pde: Discretisation,
        seed: int | None,
        others: Sequence[Discretisation] = (),
    ) -> None:
        self.path, self._pde, self._pdes = Path(path), pde, [pde, *others]
        self._identity = [
            FORMAT,
            version("dbfe-fem"),
            *(fingerprint(one.problem) for one in self._pdes),
            str(seed),
        ]

    def load(self, rng: np.random.Generator) -> tuple[State, int] | None:
        """The stored state and the seed that it ran with. `rng` is put back as it was then."""
        found = on_root(self._pde.comm, self._read)
        if found is None:
            return None
        state, seed, rng.bit_generator.state = found
        log.info(
            "Resuming after %s, from %s",
            f"round {len(state.rounds)}" if state.rounds else "the search",
            self.path,
        )
        return state, seed

    def save(self, state: State, rng: np.random.Generator, seed: int) -> None:
        """For the rank that leads the calibration to call, alone."""
        arrays: dict[str, Any] = {}
        header = {
            "identity": self._identity,
            "seed": seed,
            "generator": rng.bit_generator.state,
            "state": _packed(state, arrays),
        }
        text = json.dumps(header, default=lambda number: number.item())
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with _draft(self.path).open("wb") as file:
                np.savez(file, header=text, modes=self._mode_samples, **arrays)
                file.flush()
                os.fsync(file.fileno())
            _draft(self.path).replace(self.path)
        except OSError as error:
            log.warning("Warning: this round cannot be kept in %s (%s).", self.path, error.strerror)
            with suppress(OSError):
                _draft(self.path).unlink()

    @cached_property
    def _mode_samples(self) -> Array:
        """Draws of a field's coefficients mean something else if its modes have turned or changed sign."""
        tables = [modes.table.ravel() for pde in self._pdes for modes in pde.fields.values()]
        return np.concatenate([[0.0], *(table[:: 997 if len(table) > 1e5 else 1] for table in tables)])

    def _read(self) -> tuple[State, int, dict[str, Any]] | None:
        # A damaged archive can fail in any way, and starting afresh is always right.
        with suppress(Exception), self.path.open("rb") as raw, np.load(raw, allow_pickle=False) as file:
            header, samples = json.loads(str(file["header"])), self._mode_samples
            if header["identity"] != self._identity:
                return None
            if np.abs(file["modes"] - samples).max() > 1e-6 * np.abs(samples).max():
                return None
            return _unpacked(header["state"], file, self._pde.unknowns), header["seed"], header["generator"]
        return None


def _packed(value: Any, arrays: dict[str, Any]) -> Any:
    """A tree that JSON can hold. Its arrays go into `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, Unknowns):
        return {"unknowns": True}
    if dataclasses.is_dataclass(value):
        parts = [_packed(getattr(value, field.name), arrays) for field in dataclasses.fields(value)]
        return {"kind": type(value).__name__, "parts": parts}
    return [_packed(part, arrays) for part in value] if isinstance(value, tuple) else value


def _unpacked(tree: Any, arrays: Mapping[str, Array], unknowns: Unknowns) -> Any:
    match tree:
        case {"array": name}:
            return arrays[name]
        case {"unknowns": True}:
            return unknowns
        case {"kind": kind, "parts": parts}:
            return _KINDS[kind](*_unpacked(parts, arrays, unknowns))
        case list():
            return tuple(_unpacked(part, arrays, unknowns) for part in tree)
    return tree


def discard(path: Path) -> None:
    for file in (path, _draft(path)):
        file.unlink(missing_ok=True)


def _draft(path: Path) -> Path:
    return path.with_name(path.name + ".partial")
