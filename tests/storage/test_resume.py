import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from warming_rod import CASE, TIMES, VALUES, contents, write_case

import dbfe_fem
from dbfe_fem.fem.discretisation import Discretisation
from dbfe_fem.storage.checkpoint import Checkpoint
from dbfe_fem.storage.posterior_file import read_posterior

NONLINEAR = CASE.replace("power * draw", "power * exp(draw / 2)")
KILLED_IN_ROUND_1 = """
import logging, os, signal, sys
from dbfe_fem.cli import main
kill = lambda record: not record.getMessage().startswith("Round 1") or os.kill(os.getpid(), signal.SIGKILL)
logging.getLogger("dbfe_fem").addFilter(kill)
main(sys.argv[1:])
"""


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    """A folder with a case, and in out/ what a killed calibration with no seed left."""
    folder = tmp_path_factory.mktemp("killed")
    words = ["calibrate", write_case(folder, NONLINEAR), "-o", folder / "out"]
    done = subprocess.run([sys.executable, "-c", KILLED_IN_ROUND_1, *words], timeout=180)
    assert done.returncode == -signal.SIGKILL
    assert contents(folder / "out").keys() == {".dbfe-checkpoint"}
    return folder


def loaded(case, path, seed=None, **options):
    model = Discretisation(dbfe_fem.load(case, **options))
    return Checkpoint(path, model, seed).load(np.random.default_rng())


def test_a_killed_calibration_goes_on(dbfe, killed):
    Path("rod.toml").write_text(NONLINEAR)
    Path("out").mkdir()
    Path("out/.dbfe-checkpoint").write_bytes((killed / "out/.dbfe-checkpoint").read_bytes())
    _, seed = loaded("rod.toml", "out/.dbfe-checkpoint")
    status, message = dbfe("calibrate", "rod.toml", "-o", "out", "--no-report")
    assert status == 0 and "Resuming after the search" in message and "Searched" not in message
    assert not Path("out/.dbfe-checkpoint").exists()

    a, b = np.meshgrid(np.linspace(0, 4, 200), np.linspace(-12, 4, 400))
    misfit = np.sum((a[..., None] + np.exp(b / 2)[..., None] * TIMES - VALUES) ** 2, axis=2) / 0.2**2
    truth = np.average(a, weights=np.exp(-(misfit + (a - 1) ** 2 / 4 + b**2 / 9) / 2))
    summary = json.loads(Path("out/summary.json").read_text())
    found = summary["parameters"]["chain"]
    assert summary["seed"] == seed and abs(found["mean"] - truth) < 0.2 * found["std"]


def test_any_change_starts_afresh(killed, tmp_path):
    case, path = write_case(tmp_path, NONLINEAR), killed / "out/.dbfe-checkpoint"
    assert len(loaded(case, path)[0].efforts) == 1
    assert loaded(case, path, seed=3) is None
    assert loaded(case, path, replace={"power": 2}) is None
    data = path.read_bytes()
    for damaged in (b"", data[:-200], data[:5000] + bytes(8) + data[5008:]):
        (tmp_path / "damaged").write_bytes(damaged)
        assert loaded(case, tmp_path / "damaged") is None
    (tmp_path / "readings.csv").write_text((tmp_path / "readings.csv").read_text().replace("2.4", "2.5"))
    assert loaded(case, path) is None


def test_the_same_seed_gives_the_same_draws(dbfe, calibration):
    assert dbfe("calibrate", "rod.toml", "--seed", 1, "--no-report")[0] == 0
    for name, draws in read_posterior(Path("results/rod")).draws.items():
        np.testing.assert_array_equal(draws, calibration.draws[name])
