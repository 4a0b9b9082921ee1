"""Collective helpers. An error on one rank is raised on all, so nothing hangs."""

import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from io import BytesIO
from itertools import count
from math import prod
from time import perf_counter, sleep
from typing import Any, cast
from weakref import WeakValueDictionary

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


class Replicated:
    """An object of which every rank makes its own in one collective call, and whose methods are collective.

    When a call that is `directed` returns one, rank 0 may hold it, call it, and pass it to later calls.
    """


class _Director:
    """Rank 0's side of `directed`. An object is known to all ranks by the number of the call that made it."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._calls = count(1)
        self.heralds = WeakValueDictionary[int, _Herald]()

    def herald(self, number: int, target: object) -> "_Herald":
        self.heralds[number] = herald = _Herald(self, number, target)
        return herald

    def call(self, herald: "_Herald", name: str, *arguments: Any, **keywords: Any) -> Any:
        number = next(self._calls)
        request = _pickled((herald, name, arguments, keywords))
        _announced(self._comm, (number, list(self.heralds), request))
        result = getattr(herald._target, name)(
            *map(_target, arguments), **{key: _target(value) for key, value in keywords.items()}
        )
        return self.herald(number, result) if isinstance(result, Replicated) else result


class _Herald:
    """Stands for an object on rank 0, and has the other ranks make each call of a method with their own."""

    def __init__(self, director: _Director, number: int, target: object) -> None:
        self._director = director
        self._number = number
        self._target = target

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._target, name)
        return partial(self._director.call, self, name) if callable(attribute) else attribute

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._director.call(self, "__call__", *arguments, **keywords)


def _target(value: object) -> object:
    return value._target if isinstance(value, _Herald) else value


class _Pickler(pickle.Pickler):
    """Writes a number in place of each herald."""

    def persistent_id(self, part: object) -> int | None:
        return part._number if isinstance(part, _Herald) else None


def _pickled(value: object) -> bytes:
    _Pickler(file := BytesIO()).dump(value)
    return file.getvalue()


class _Unpickler(pickle.Unpickler):
    """Reads what `_pickled` wrote, with this rank's own `objects` in place of the numbers."""

    def __init__(self, data: bytes, objects: Mapping[int, object]) -> None:
        super().__init__(BytesIO(data))
        self._objects = objects

    def persistent_load(self, number: int) -> object:
        return self._objects[number]


def _follow(comm: MPI.Comm, objects: dict[int, object]) -> None:
    """Make rank 0's calls, and keep what they return in `objects` for as long as rank 0 holds its own."""
    while call := _announced(comm, None):
        number, held, request = call
        for dropped in objects.keys() - held:
            del objects[dropped]
        # These are raised on every rank, so rank 0 has met the same failure.
        with suppress(ConvergenceError, InputError, np.linalg.LinAlgError):
            objects[number] = _answer(request, objects)


def _answer(request: bytes, objects: Mapping[int, object]) -> object:
    target, name, arguments, keywords = _Unpickler(request, objects).load()
    return getattr(target, name)(*arguments, **keywords)


def directed[T](comm: MPI.Comm, service: object, work: Callable[[Any], T]) -> T:
    """Run `work(service)` on rank 0 alone, and give every rank its result or its error.

    The other ranks only follow its calls of the service's collective methods. So every decision is made
    once, and no round-off can lead two ranks into different calls. Where the result holds a `Replicated`
    object, each rank finds its own there.
    """
    if comm.size == 1:
        return work(service)
    objects = {0: service}

    def lead() -> bytes:
        director = _Director(comm)
        try:
            result = work(director.herald(0, service))
        finally:
            _announced(comm, None)
        objects.update((number, herald._target) for number, herald in director.heralds.items())
        return _pickled(result)

    if comm.rank:
        _follow(comm, objects)
    return cast(T, _Unpickler(on_root(comm, lead), objects).load())
