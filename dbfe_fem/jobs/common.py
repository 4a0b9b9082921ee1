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
from dbfe_fem.fem.anchoring import check_anchored
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.fem.linear_solver import release_solvers
from dbfe_fem.jobs.study import experiments, share_unknowns
from dbfe_fem.problem import Problem
from dbfe_fem.progress import Stopwatch, reporting
from dbfe_fem.simulator.pilot import piloted
from dbfe_fem.stochastic.karhunen_loeve import MOST_SOLVED


@dataclass(frozen=True, eq=False)
class Job:
    """`pdes` has one entry for each experiment."""

    pdes: list[Discretisation]
    seed: int
    rng: np.random.Generator
    stopwatch: Stopwatch
    warnings: list[Notice]

    @property
    def pde(self) -> Discretisation:
        return self.pdes[0]

    def shared_fields(self) -> dict[str, Any]:
        """The arguments that every Result takes."""
        seconds = self.stopwatch.seconds | {"total": self.stopwatch.elapsed}
        return {"pde": self.pde, "seed": self.seed, "seconds": seconds, "warnings": tuple(self.warnings)}


@contextmanager
def started(given: Problem | Sequence[Problem], seed: int | None, *, solves: bool = True) -> Iterator[Job]:
    """Discretise and validate. Without a seed, one is drawn and recorded."""
    problems = experiments(given)
    if seed is not None and seed < 0:
        raise InputError(f"seed = {seed} is negative. Give a whole number from 0 up.")
    seed = problems[0].domain.comm.bcast(
        int(np.random.SeedSequence().generate_state(1)[0]) if seed is None else seed
    )
    # Most products here are small, and spinning BLAS threads would take the cores from other ranks.
    with threadpool_limits(None if "OMP_NUM_THREADS" in os.environ else 1), reporting():
        stopwatch = Stopwatch()
        release_solvers(problems[0].domain.comm)
        pdes, warnings, is_study = list[Discretisation](), list[Notice](), len(problems) > 1
        for problem in problems:
            with stopwatch.phase("setup"), _naming(problem.name if is_study else None):
                pde = Discretisation(
                    problem, fields={n: m for other in pdes for n, m in other.fields.items()}
                )
                notices = [*problem.domain.notices, *problem.notices, *check_coefficients(pde)]
                notices += [*pde.space.notices, *_unused_options(pde)]
                check_anchored(pde)
                unknowns = without_negative_tails(pde)
                pdes.append(piloted(pde, needs_units=is_study) if solves else pde)
                pdes[-1].unknowns = unknowns
            notices += [notice for field in pde.fields.values() for notice in field.notices]
            warnings += [named(notice, problem) if is_study else notice for notice in notices]
        share_unknowns(pdes)
        yield Job(pdes, seed, np.random.default_rng(seed), stopwatch, list(dict.fromkeys(warnings)))


def _unused_options(pde: Discretisation) -> list[Notice]:
    """PETSc passes over an option that it does not know, so each kind of solver is set up once to see."""
    unused = set(pde.problem.solver.petsc)
    for solver in (pde.linear_solver(blocks=blocks) for blocks in (False, True) if unused):
        solver.factorise(pde.assembler.mass.data)
        unused &= solver.unused
    message = (
        f"solver.petsc: PETSc did not use {', '.join(sorted(unused))}. Check the spelling, and that it suits "
        "the solver."
    )
    return [Notice("unused_option", message)] if unused else []


def named(notice: Notice, problem: Problem) -> Notice:
    return Notice(notice.code, f"{problem.name}: {notice.message}")


@contextmanager
def _naming(name: str | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise (InputError(f"{name}: {error}") if name else error) from None


def has_waves(pdes: Sequence[Discretisation], *, wanted: bool) -> bool:
    """Whether a field has too many modes for any expansion. That is refused where one is `wanted`."""
    names = [
        name for pde in pdes for name in pde.unknowns.modes if name in pde.fields and pde.fields[name].waves
    ]
    if names and wanted:
        raise InputError(
            f"fields.{names[0]} has over {MOST_SOLVED:,} modes, too many for the expansion that `design`, "
            "the method gpc, and solver.rank, order, focus or max_terms ask for. Keep fewer modes, or leave "
            "that out."
        )
    return bool(names)


def check_method(method: str, known: Sequence[str]) -> None:
    if method not in known:
        raise InputError(f"Unknown method '{method}'. {suggestion(method, known)}")


def check_samples(samples: int | None) -> None:
    if samples is not None and not 2 <= samples <= limits.SAMPLES:
        raise InputError(f"samples = {samples} is out of range. Give a number from 2 to {limits.SAMPLES:,}.")
