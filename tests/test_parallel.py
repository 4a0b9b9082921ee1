"""Values that rank 0 holds while it directs the others."""

import shutil
import subprocess
import sys
from pathlib import Path

LAUNCHER = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
HELD = """
from weakref import WeakSet
from mpi4py import MPI
from dbfe_fem.parallel import Replicated, directed

comm, living = MPI.COMM_WORLD, WeakSet()

class Share(Replicated):
    def __init__(self, number):
        self.number = number
        living.add(self)

    def __call__(self):
        return comm.allreduce(self.number)

class Service:
    def make(self, number, former=None):
        return Share(number * (comm.rank + 1) + (former.number if former else 0))

    def count(self):
        return comm.allgather(len(living))

def work(service):
    first = service.make(1)
    second = service.make(10, former=first)
    assert (first(), second(), second.number, service.count()) == (3, 33, 11, [2, 2])
    del first
    assert service.count() == [1, 1]
    return {"kept": second}

kept = directed(comm, Service(), work)["kept"]
assert type(kept) is Share and kept.number == 11 * (comm.rank + 1)
"""


def test_each_rank_finds_its_own_value_and_frees_those_that_are_dropped():
    command = [LAUNCHER, "-n", "2", sys.executable, "-m", "mpi4py", "-c", HELD]
    done = subprocess.run(command, capture_output=True, text=True, timeout=180, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
