"""Compiles forms so that an interrupted compile, or a cache that cannot be written, does no harm."""

import atexit
import fcntl
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from cffi import VerificationError
from dolfinx import jit
from mpi4py import MPI

from dbfe_fem.errors import InputError
from dbfe_fem.parallel import on_root


@cache
def cache_folder() -> Path:
    """One of our own within DOLFINx's cache, so that whoever compiles there holds our lock."""
    folder = Path(str(jit.get_options()["cache_dir"])) / "dbfe_fem"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="dbfe-forms-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@contextmanager
def _cleared() -> Iterator[Path]:
    """FFCx takes a C file that has no mark beside it for a compile under way, and waits for that in vain."""
    with (cache_folder() / "lock").open("a") as lock:
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
            for source in cache_folder().glob("*.c"):
                if not source.with_suffix(".c.cached").exists():
                    source.unlink()
        yield cache_folder()


@contextmanager
def compiling(comm: MPI.Comm) -> Iterator[dict[str, Path]]:
    """Gives the `jit_options`. Collective."""
    with ExitStack() as stack:
        try:
            yield {"cache_dir": on_root(comm, lambda: stack.enter_context(_cleared()))}
        except (RuntimeError, VerificationError) as error:
            if isinstance(error, RuntimeError) and "JIT" not in str(error):
                raise
            raise no_compiler(str(error)) from None


def no_compiler(complaint: str) -> InputError:
    return InputError(
        f"The forms could not be compiled ({' '.join(complaint.split())[-200:]}). That needs a C "
        "compiler and Python's headers: on Debian, the packages gcc, libc6-dev and python3-dev."
    )
