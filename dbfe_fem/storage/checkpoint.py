"""The state of a calibration after a round, kept so that an interrupted run can go on."""

import dataclasses
import json
import os
from contextlib import suppress
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from dbfe_fem.arrays import Array
from dbfe_fem.errors import log
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.inference.state import Plan, Round, State
from dbfe_fem.parallel import on_root
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.unknowns import InputLaw
from dbfe_fem.storage.fingerprint import fingerprint

FORMAT = 1


class Checkpoint:
    """One file, which only a run of the same problem with the same `seed`, or none, will use. Collective."""

    def __init__(self, path: str | os.PathLike[str], pde: Discretisation, seed: int | None) -> None:
        self.path, self._pde = Path(path), pde
        self._identity = [FORMAT, version("dbfe-fem"), fingerprint(pde.problem), str(seed)]

    def load(self, rng: np.random.Generator) -> tuple[State, int] | None:
        """The stored state and the seed that it ran with. `rng` is put back as it was then."""
        found = on_root(self._pde.comm, self._read)
        if found is None:
            return None
        state, seed, rng.bit_generator.state = found
        log.info("Resuming after round %d, from %s", len(state.rounds), self.path)
        return state, seed

    def save(self, state: State, rng: np.random.Generator, seed: int) -> None:
        on_root(self._pde.comm, lambda: self._write(state, rng, seed))

    def clear(self) -> None:
        on_root(self._pde.comm, lambda: discard(self.path))

    @cached_property
    def _mode_samples(self) -> Array:
        """Draws of a field's coefficients mean something else if its modes have turned or changed sign."""
        tables = [modes.table.ravel() for modes in self._pde.fields.values()]
        return np.concatenate([[0.0], *(table[:: 997 if len(table) > 1e5 else 1] for table in tables)])

    def _write(self, state: State, rng: np.random.Generator, seed: int) -> None:
        values = {field.name: getattr(state, field.name) for field in dataclasses.fields(state)}
        plans, rounds = values.pop("plans"), values.pop("rounds")
        arrays: dict[str, Any] = {f"state.{k}": v for k, v in values.items() if isinstance(v, np.ndarray)}
        for i, plan in enumerate(plans):
            parts = {"indices": plan.basis.indices, "centre": plan.law.centre, "factor": plan.law.factor}
            arrays |= {f"{i}.{name}": part for name, part in parts.items() if part is not None}
        header = {
            "identity": self._identity,
            "seed": seed,
            "generator": rng.bit_generator.state,
            "state": {name: value for name, value in values.items() if f"state.{name}" not in arrays},
            "rounds": [dataclasses.asdict(done) for done in rounds],
            "plans": [
                {key: value for key, value in vars(plan).items() if key not in ("law", "basis")}
                for plan in plans
            ],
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

    def _read(self) -> tuple[State, int, dict[str, Any]] | None:
        # A damaged archive can fail in any way, and starting afresh is always right.
        with suppress(Exception), self.path.open("rb") as raw, np.load(raw, allow_pickle=False) as file:
            header, samples = json.loads(str(file["header"])), self._mode_samples
            if header["identity"] != self._identity:
                return None
            if np.abs(file["modes"] - samples).max() > 1e-6 * np.abs(samples).max():
                return None
            plans = []
            for i, scalars in enumerate(header["plans"]):
                law = InputLaw(self._pde.unknowns, file.get(f"{i}.centre"), file.get(f"{i}.factor"))
                plans.append(Plan(law, ChaosBasis(law.germs, file[f"{i}.indices"]), **scalars))
            arrays = {key.removeprefix("state."): file[key] for key in file if key.startswith("state.")}
            rounds = [Round(**done) for done in header["rounds"]]
            state = State(plans=plans, rounds=rounds, **header["state"], **arrays)
            return state, header["seed"], header["generator"]
        return None


def discard(path: Path) -> None:
    for file in (path, _draft(path)):
        file.unlink(missing_ok=True)


def _draft(path: Path) -> Path:
    return path.with_name(path.name + ".partial")
