"""A damaged file in the cache of kernels does no harm."""

import os
import shutil
import subprocess
import sys

import pytest

SCRIPT = """
import dbfe_fem.fem
import numpy as np
from dbfe_fem.kernels.dense import solved
print(solved(np.array([[[4.0]]]), np.array([[[2.0]]])).item())
"""
DAMAGES = {
    "overwritten": lambda whole: b"no library" * 100,
    "cut short": lambda whole: whole[: len(whole) // 4],
}


def kernel_after_a_solve(cache):
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True, timeout=100
    )
    assert (done.returncode, done.stdout.strip()) == (0, "0.5"), done.stderr
    (kernel,) = cache.rglob("kernel_*.so")
    return kernel


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    kernel_after_a_solve(cache := tmp_path_factory.mktemp("cache"))
    return cache


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_kernel_is_compiled_again(warm, tmp_path, damage):
    (kernel,) = shutil.copytree(warm, tmp_path / "cache").rglob("kernel_*.so")
    whole = kernel.read_bytes()
    kernel.write_bytes(DAMAGES[damage](whole))
    assert kernel_after_a_solve(tmp_path / "cache").stat().st_size == len(whole)
