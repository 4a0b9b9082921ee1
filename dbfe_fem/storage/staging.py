"""Swaps one run's files for another's, so that a folder never holds parts of both. One rank does all this.

New files are written into DRAFT. Renaming that to READY is the one step at which the new run takes over.
Then the old files go, summary.json first, and the new ones come, summary.json last. If a kill cuts that
short, the folder has no summary.json, and whoever uses it next finishes the swap.
"""

import errno
import fcntl
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from dbfe_fem.errors import InputError

SUMMARY = "summary.json"
DRAFT, READY = ".dbfe-draft", ".dbfe-ready"
_OUTGOING = ".outgoing.json"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes runs that save into one folder take turns, where the file system has locks."""
    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


@contextmanager
def drafting(folder: Path) -> Iterator[None]:
    """An empty DRAFT in the folder, gone afterwards whatever happens."""
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        _finish_swap(folder)
        shutil.rmtree(folder / DRAFT, ignore_errors=True)
        try:
            (folder / DRAFT).mkdir()
            yield
        finally:
            shutil.rmtree(folder / DRAFT, ignore_errors=True)
            _finish_swap(folder)


def sync(path: Path) -> None:
    """Else a power cut could keep a renaming, and lose what was renamed."""
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(handle)


def commit(folder: Path, outgoing: Sequence[str]) -> None:
    """Put the draft's files in place of those named."""
    (folder / DRAFT / _OUTGOING).write_text(json.dumps(list(outgoing)))
    for path in (*(folder / DRAFT).iterdir(), folder / DRAFT):
        sync(path)
    (folder / DRAFT).rename(folder / READY)
    sync(folder)
    _finish_swap(folder)


def recover(folder: Path) -> None:
    if (folder / READY).is_dir():
        with locked(folder):
            _finish_swap(folder)


def _finish_swap(folder: Path) -> None:
    ready = folder / READY
    if not ready.is_dir():
        return
    if (ready / _OUTGOING).exists():
        for name in sorted(json.loads((ready / _OUTGOING).read_text()), key=lambda name: name != SUMMARY):
            (folder / Path(name).name).unlink(missing_ok=True)
        (ready / _OUTGOING).unlink()
    for file in sorted(ready.iterdir(), key=lambda file: file.name == SUMMARY):
        file.replace(folder / file.name)
    ready.rmdir()


def stored_file(path: Path, name: str) -> Path:
    """`path`, or the file of that `name` in it if it is a folder."""
    try:
        file = path / name if path.is_dir() else path
        recover(file.parent)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path.") from None
    return file
