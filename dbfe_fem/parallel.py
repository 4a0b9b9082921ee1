"""Collective helpers. An error on one rank is raised on all, so nothing hangs."""

from collections.abc import Callable
from contextlib import suppress
from math import prod
from time import perf_counter, sleep
from typing import Any, cast

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from dbfe_fem.arrays import Array
from dbfe_fem.errors import ConvergenceError, InputError

_SPINNING_SECONDS = 0.002


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 and give every rank its result."""
    return cast(T, comm.bcast(on_root_only(comm, work)) if comm.size > 1 else work())


def on_root_only[T](comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0, which alone keeps the result."""
    return on_each(comm, work if comm.rank == 0 else lambda: None)


def on_each[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work`, which must not communicate, on every rank."""
    failure = None
    try:
        result = work()
    except Exception as error:
        failure = error
    for rank, reported in enumerate(comm.allgather(failure) if comm.size > 1 else [failure]):
        if reported is not None:
            raise failure if failure is not None and rank == comm.rank else reported
    return result


def total(comm: MPI.Comm, local: ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """The sum, or another reduction, of an array over the ranks."""
    if comm.size == 1:
        return np.asarray(local, dtype=float)
    result = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def gathered(comm: MPI.Comm, local: Array) -> Array:
    """Every rank's rows, one rank after the other, on every rank."""
    if comm.size == 1:
        return local
    # SciPy picks each rank's index type by its own sizes.
    counts, kinds = zip(*comm.allgather((len(local), local.dtype)), strict=True)
    whole = np.empty((sum(counts), *local.shape[1:]), np.result_type(*kinds))
    comm.Allgatherv(
        np.ascontiguousarray(local, whole.dtype), [whole, np.multiply(counts, prod(local.shape[1:]))]
    )
    return whole


def shared_out(comm: MPI.Comm, rows: Array, work: Callable[[Array], Array]) -> Array:
    """`work(rows)`, with each rank doing a share of the rows. It must not communicate."""
    if comm.size == 1:
        return work(rows)
    return gathered(comm, on_each(comm, lambda: work(np.array_split(rows, comm.size)[comm.rank])))


def _announced(comm: MPI.Comm, message: Any) -> Any:
    """Rank 0's message. A rank that waits long sleeps: MPI would spin, and slow a core that it shares."""
    arrival, start = comm.Ibarrier(), perf_counter()
    while not arrival.Test():
        if comm.rank and perf_counter() - start > _SPINNING_SECONDS:
            sleep(_SPINNING_SECONDS / 10)
    return comm.bcast(message)


class _Herald:
    """Stands for an object on rank 0, and has the other ranks make each call of a method with it."""

    def __init__(self, comm: MPI.Comm, service: object) -> None:
        self._comm, self._service = comm, service

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            _announced(self._comm, (name, arguments, keywords))
            return getattr(self._service, name)(*arguments, **keywords)

        return call


def directed[T](comm: MPI.Comm, service: object, work: Callable[[Any], T]) -> T:
    """Run `work(service)` on rank 0 alone, and give every rank its result or its error.

    The other ranks only follow its calls of the service's collective methods. So every decision is made
    once, and no round-off can lead two ranks into different calls.
    """
    if comm.size == 1:
        return work(service)

    def lead() -> T:
        try:
            return work(_Herald(comm, service))
        finally:
            _announced(comm, None)

    while comm.rank and (call := _announced(comm, None)):
        # These are raised on every rank, so rank 0 has met the same failure.
        with suppress(ConvergenceError, InputError, np.linalg.LinAlgError):
            getattr(service, call[0])(*call[1], **call[2])
    return on_root(comm, lead)
