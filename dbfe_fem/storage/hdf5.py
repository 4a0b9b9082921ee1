"""HDF5 files of arrays that are spread over the ranks. No rank holds more than its share and one block."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from dbfe_fem.arrays import Array, chunks
from dbfe_fem.errors import InputError
from dbfe_fem.parallel import on_root, on_root_only

_BLOCK_ENTRIES = 1 << 20


class Sink(io.FileIO):
    """A new file that holds back a failure to write until `finish`.

    HDF5 cannot close a file on a full disk, and may then crash the process. So it is never told.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self._failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return 0

    def finish(self) -> None:
        self.close()
        if self._failure:
            raise self._failure


class Writer:
    """Rank 0 alone has the `file`. Every method is called on all ranks."""

    def __init__(self, comm: MPI.Comm, file: h5py.File | None) -> None:
        self._comm, self._file = comm, file

    def attributes(self, group: str, entries: Mapping[str, Any]) -> None:
        if self._file is not None:
            self._file.require_group(group).attrs.update(entries)

    def shared(self, name: str, array: Array) -> None:
        """An array that every rank has whole."""
        if self._file is not None:
            self._file[name] = array

    def spread(self, name: str, rows: Array) -> None:
        """Each rank's `rows`, one rank's after another's."""
        counts, width = self._comm.allgather(len(rows)), int(np.prod(rows.shape[1:]))
        if self._file is None:
            for block in chunks(len(rows) if width else 0, width, _BLOCK_ENTRIES):
                self._comm.Ssend(np.ascontiguousarray(rows[block]), dest=0)
            return
        dataset = self._file.create_dataset(name, (sum(counts), *rows.shape[1:]), rows.dtype)
        for rank, count in enumerate(counts if width else ()):
            offset = sum(counts[:rank])
            for block in chunks(count, width, _BLOCK_ENTRIES):
                if rank:
                    values = np.empty((block.stop - block.start, *rows.shape[1:]), rows.dtype)
                    self._comm.Recv(values, source=rank)
                dataset[offset + block.start : offset + block.stop] = values if rank else rows[block]


@contextmanager
def writing(comm: MPI.Comm, path: Path, attributes: Mapping[str, Any]) -> Iterator[Writer]:
    """Collective. A failure to write raises OSError on every rank, at the end."""
    sink = on_root_only(comm, lambda: Sink(path))
    file = None if sink is None else h5py.File(sink, "w")
    # A communicator of its own, so that the caller's messages cannot be taken for blocks.
    private = comm.Dup()
    try:
        writer = Writer(private, file)
        writer.attributes("/", attributes)
        yield writer
    finally:
        if file is not None:
            file.close()
    private.Free()
    on_root(comm, lambda: None if sink is None else sink.finish())


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """Not collective. A file that is missing or damaged, or lacks an entry, raises InputError."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path, and that the run which writes it ended.")
    try:
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            yield file
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or another kind of file ({error}). Check the path.") from None


def read_rows(dataset: h5py.Dataset, wanted: Array) -> Array:
    """`dataset[wanted]`, for row numbers in any order."""
    order = np.argsort(wanted)
    rising, rows = wanted[order], np.empty((len(wanted), *dataset.shape[1:]), dataset.dtype)
    if len(wanted) and not 0 <= rising[0] <= rising[-1] < len(dataset):
        raise IndexError(f"{dataset.name} is too short")
    for block in chunks(len(dataset), int(np.prod(dataset.shape[1:])), _BLOCK_ENTRIES):
        first, last = np.searchsorted(rising, [block.start, block.stop])
        if last > first:
            rows[order[first:last]] = dataset[block][rising[first:last] - block.start]
    return rows


def global_numbers(index_map: Any, local: Array) -> Array:
    """Local indices as the rows that `Writer.spread` gives their owners' entries."""
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return numbers.astype(np.int32 if index_map.size_global < 2**31 else np.int64)[local]
