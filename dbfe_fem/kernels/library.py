"""Compiles C for this processor, keeps it in the cache of forms, and calls it on NumPy's arrays."""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import subprocess
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.resources import files
from math import prod
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from _cffi_backend import FFI

from dbfe_fem.arrays import Array
from dbfe_fem.kernels.compiling import cache_folder, no_compiler

LANES = 8
"""So many draws go through each instruction of a kernel together."""
_FFI = FFI()
# Freeing one large block has the C library keep smaller ones, and not map and clear their pages anew each
# time.
np.empty(30 << 17)
_FLAGS = ("-O2", "-fopenmp-simd", "-fno-math-errno", "-ffp-contract=fast", "-shared", "-fPIC", "-w")


@cache
def written(name: str) -> str:
    """The text of one of this folder's C files."""
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


@cache
def _processor() -> str:
    """What tells this kind of processor from others, since the nodes of a cluster may share one cache."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())
    return platform.node()


def _compile(source: str, target: Path) -> None:
    """The file appears whole or not at all, so ranks and processes need no lock."""
    draft = target.with_name(f"{uuid4().hex}.part")
    compiler = shlex.split(os.environ.get("CC", "cc"))
    try:
        for tuning in (["-march=native"], []):
            command = [*compiler, *_FLAGS, *tuning, "-x", "c", "-", "-o", str(draft), "-lm"]
            done = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
            if done.returncode == 0:
                # Loading a file that was cut short kills the process, so each ends in its checksum.
                whole = draft.read_bytes()
                draft.write_bytes(whole + hashlib.sha256(whole).digest())
                draft.replace(target)
                return
        raise no_compiler(done.stderr)
    except OSError as error:
        raise no_compiler(str(error)) from None
    finally:
        draft.unlink(missing_ok=True)


@cache
def _library(source: str, lanes: int) -> ctypes.CDLL:
    source = f"#define LANES {lanes}\n{written('lanes.h')}\n{source}"
    digest = hashlib.sha256(f"{source}{_FLAGS}{_processor()}".encode()).hexdigest()
    target = cache_folder() / f"kernel_{digest[:32]}.so"
    with suppress(OSError):
        stored = target.read_bytes()
        if hashlib.sha256(stored[:-32]).digest() == stored[-32:]:
            return ctypes.CDLL(str(target))
    _compile(source, target)
    return ctypes.CDLL(str(target))


@cache
def function(source: str, name: str, lanes: int) -> Callable[..., None]:
    """A function of `source`. It takes whole numbers, and then contiguous arrays, or None for none."""
    address = ctypes.cast(_library(source, lanes)[name], ctypes.c_void_p).value
    parameters = re.findall(rf"void {name}\(([^)]*)\)", source)[0].split(",")
    numbers = sum("*" not in parameter for parameter in parameters)
    kinds = ["long"] * numbers + ["void *"] * (len(parameters) - numbers)
    # CFFI's backend finds an array's address many times faster than ctypes does.
    compiled, buffer, null = _FFI.cast(f"void (*)({', '.join(kinds)})", address), _FFI.from_buffer, _FFI.NULL

    def call(*arguments: Any) -> None:
        compiled(*arguments[:numbers], *[null if one is None else buffer(one) for one in arguments[numbers:]])

    return call


def lanes_for(count: int) -> int:
    """The lanes of the kernel that takes so many draws."""
    return 1 if count == 1 else LANES


def width_for(count: int) -> int:
    """The count of draws, filled up to whole groups of lanes."""
    return 1 if count == 1 else -(-count // LANES) * LANES


def aligned(*shape: int) -> Array:
    """An empty array that starts a cache line, so that no group of lanes straddles two."""
    room = np.empty(prod(shape) + LANES)
    skipped = -int(_FFI.cast("uintptr_t", _FFI.from_buffer(room))) // 8 % LANES
    return room[skipped : skipped + len(room) - LANES].reshape(shape)


def filled(columns: Array, width: int) -> Array:
    """A contiguous array whose last axis has that `width`. The last draw is repeated to fill it."""
    if columns.shape[-1] == width:
        return np.ascontiguousarray(columns, dtype=float)
    result = np.empty((*columns.shape[:-1], width))
    result[..., : columns.shape[-1]] = columns
    result[..., columns.shape[-1] :] = columns[..., -1:]
    return result
