import json
import os
import resource
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from warming_rod import CASE, contents

import dbfe_fem
from dbfe_fem import InputError
from dbfe_fem.storage.folder import check_folder

CALIBRATION = {"summary.json", "posterior.nc", "expansion.h5", "fields.xdmf", "fields.h5"}
SIMULATION = {"summary.json", "readings.csv", "fields.xdmf", "fields.h5"}


def test_stale_files_go_and_the_users_stay(dbfe, stored):
    out = Path(shutil.copytree(stored, "out"))
    (out / "notes.txt").write_text("mine")
    assert dbfe("simulate", "rod.toml", "-o", out, "--set", "draw=2", "--no-report")[0] == 0
    assert contents(out).keys() == SIMULATION | {"notes.txt"}
    np.testing.assert_allclose(np.loadtxt(out / "readings.csv", delimiter=",", skiprows=1), [0.5, 1, 3])
    assert dbfe("check", "rod.toml", "-o", out)[0] == 0
    assert contents(out).keys() == {"summary.json", "report.html", "notes.txt"}
    assert dbfe("check", "rod.toml", "-o", out, "--no-report")[0] == 0
    assert contents(out).keys() == {"summary.json", "notes.txt"}


def test_readings_that_the_case_uses_are_kept(dbfe):
    before = Path("readings.csv").read_bytes()
    status, message = dbfe("simulate", "rod.toml", "-o", ".", "--no-report")
    assert status == 2 and "readings.csv would be overwritten" in message
    assert Path("readings.csv").read_bytes() == before

    Path("rod.toml").write_text(CASE.replace("readings.csv", "out/readings.csv"))
    for command in ("simulate", "simulate", "check"):
        assert dbfe(command, "rod.toml", "-o", "out", "--no-report")[0] == 0
    assert contents(Path("out")).keys() == {"summary.json", "readings.csv"}


def test_the_default_folder_keeps_its_calibration(dbfe, stored):
    folder = Path(shutil.copytree(stored, "results/rod"))
    for command in ("check", "simulate", "predict"):
        assert dbfe(command, "rod.toml", "--no-report")[0] == 0
        assert json.loads((folder / command / "summary.json").read_text())["command"] == command
    assert contents(stored).items() <= contents(folder).items()


@pytest.mark.parametrize("folder", ["rod.toml", "rod.toml/below", "long" * 100])
def test_an_unwritable_folder_is_refused_before_the_work(dbfe, folder):
    status, message = dbfe("calibrate", "rod.toml", "-o", folder)
    assert status == 2 and "Cannot write to" in message and "Round" not in message


@pytest.mark.parametrize("limit", [100, 9_000, 60_000])
def test_a_failed_write_leaves_the_earlier_results(dbfe, calibration, limit):
    dbfe("simulate", "rod.toml", "-o", "out", "--no-report")
    before, limits = contents(Path("out")), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
    try:
        with pytest.raises(InputError, match="Cannot write"):
            calibration.save("out", report=False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(Path("out")) == before


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_at_any_step_of_saving_leaves_one_whole_run(dbfe, calibration, stored):
    dbfe("simulate", "rod.toml", "-o", "old", "--no-report")
    old, new, outcomes = contents(Path("old")), contents(stored), []
    for step in range(1, 100):
        out = Path(shutil.copytree("old", f"out{step}"))
        if not _is_killed(step, lambda out=out: calibration.save_data(out, report=False, inputs=())):
            break
        left = {name: data for name, data in contents(out).items() if not name.startswith(".")}
        is_old = left.items() <= old.items()
        assert is_old or (left.keys() <= CALIBRATION and not left.items() & old.items())
        assert "summary.json" not in left or left.keys() == (SIMULATION if is_old else CALIBRATION)
        check_folder(calibration.model.comm, out, "check", (), report=False)
        outcomes.append(json.loads((out / "summary.json").read_text())["command"])
        whole = old if outcomes[-1] == "simulate" else {"summary.json": new["summary.json"]}
        assert whole.items() <= contents(out).items()
    assert set(outcomes) == {"simulate", "calibrate"}
    assert dbfe_fem.load_expansion(f"out{step - 4}").terms == calibration.expansions[0].terms


def _is_killed(step, work):
    """Run `work` in a child that is killed just before it moves or removes its `step`th file."""
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL)
        return bool(status)
    countdown, status = iter(range(step - 1, -1, -1)), 1

    def fatal(function):
        return lambda *a, **k: function(*a, **k) if next(countdown) else os.kill(os.getpid(), signal.SIGKILL)

    try:
        os.rename, os.replace, os.unlink = map(fatal, (os.rename, os.replace, os.unlink))
        work()
        status = 0
    finally:
        os._exit(status)


def test_init_writes_a_case_that_finds_its_truth(dbfe):
    assert dbfe("init", "first")[0] == 0
    status, message = dbfe("calibrate", "first/case.toml", "--seed", 1, "--no-report")
    summary = json.loads(Path("results/first/summary.json").read_text())
    assert (status, summary["verdict"], summary["warnings"]) == (0, "verified", []), message
    for name, truth in {"k": 45, "q": 20000}.items():
        assert summary["parameters"][name]["q05"] < truth < summary["parameters"][name]["q95"]


def test_init_overwrites_nothing(dbfe):
    before = contents(Path())
    status, message = dbfe("init", ".")
    assert status == 2 and "readings.csv" in message
    assert contents(Path()) == before
