"""What every verb starts with."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dbfe_fem import limits
from dbfe_fem.errors import InputError, Notice, suggestion
from dbfe_fem.fem.admissibility import check_coefficients, without_negative_tails
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.problem import Problem
from dbfe_fem.progress import Stopwatch, reporting


@dataclass(frozen=True, eq=False)
class Job:
    pde: Discretisation
    seed: int
    rng: np.random.Generator
    stopwatch: Stopwatch
    warnings: list[Notice]

    def shared_fields(self) -> dict[str, Any]:
        """The arguments that every Result takes."""
        seconds = self.stopwatch.seconds | {"total": self.stopwatch.elapsed}
        return {"pde": self.pde, "seed": self.seed, "seconds": seconds, "warnings": tuple(self.warnings)}


@contextmanager
def started(problem: Problem, seed: int | None) -> Iterator[Job]:
    """Discretise and validate. Without a seed, one is drawn and recorded."""
    if seed is not None and seed < 0:
        raise InputError(f"seed = {seed} is negative. Give a whole number from 0 up.")
    seed = problem.domain.comm.bcast(
        int(np.random.SeedSequence().generate_state(1)[0]) if seed is None else seed
    )
    # Most products here are small, and spinning BLAS threads would take the cores from other ranks.
    with threadpool_limits(None if "OMP_NUM_THREADS" in os.environ else 1), reporting():
        stopwatch = Stopwatch()
        with stopwatch.phase("setup"):
            pde = Discretisation(problem)
            warnings = [*problem.domain.notices, *problem.notices, *check_coefficients(pde)]
            pde.unknowns = without_negative_tails(pde)
        warnings += [notice for field in pde.fields.values() for notice in field.notices]
        yield Job(pde, seed, np.random.default_rng(seed), stopwatch, list(dict.fromkeys(warnings)))


def check_method(method: str, known: Sequence[str]) -> None:
    if method not in known:
        raise InputError(f"Unknown method '{method}'. {suggestion(method, known)}")


def check_samples(samples: int | None) -> None:
    if samples is not None and not 2 <= samples <= limits.SAMPLES:
        raise InputError(f"samples = {samples} is out of range. Give a number from 2 to {limits.SAMPLES:,}.")
