import pytest
import small_cases
from warming_rod import write_case

import dbfe_fem
from dbfe_fem.cli import main
from dbfe_fem.errors import log


@pytest.fixture
def case(tmp_path):
    """Loads a case from its tables, given as keywords. By default it is a unit rod, run until t = 1."""
    return lambda **tables: dbfe_fem.load(small_cases.write_case(tmp_path, **tables))


@pytest.fixture(scope="session")
def calibration(tmp_path_factory):
    return dbfe_fem.calibrate(dbfe_fem.load(write_case(tmp_path_factory.mktemp("rod"))), seed=1)


@pytest.fixture(scope="session")
def stored(calibration, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    calibration.save(folder, report=False)
    return folder


@pytest.fixture
def dbfe(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, beside rod.toml. Gives its status and its messages."""
    write_case(tmp_path)
    monkeypatch.chdir(tmp_path)
    for name in ("handlers", "propagate"):
        monkeypatch.setattr(log, name, getattr(log, name))
    level = log.level
    yield lambda *words: (main([str(word) for word in words]), capsys.readouterr().err)
    log.setLevel(level)
