import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import arviz_stats
import every_cell
import h5py
import meshio
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from warming_rod import CASE, COVARIANCE, MEAN, VALUES, exact, on_ranks, write_case

import dbfe_fem
from dbfe_fem import InputError
from dbfe_fem.geometry.mesh_files import shapes
from dbfe_fem.storage import hdf5
from dbfe_fem.storage.posterior_file import read_posterior

FORMAT_1 = Path(__file__).parent / "format_1"
SHAPES = [shapes.LINE, shapes.TRIANGLE, shapes.QUAD, shapes.TETRA, shapes.HEX]


def read_series(folder):
    with meshio.xdmf.TimeSeriesReader(folder / "fields.xdmf") as reader:
        points, (cells,) = reader.read_points_cells()
        return points, cells, [reader.read_data(step)[:2] for step in range(reader.num_steps)]


def check_fields(folder, shape, degree=2):
    points, cells, steps = read_series(folder)
    time, values = steps[-1]
    truth = every_cell.shape(*points.T)
    assert time == 1.0
    assert len(np.unique(points, axis=0)) == len(points) == len(np.unique(cells.data))
    np.testing.assert_allclose(values["mean"], 2 * truth, atol=1e-7)
    np.testing.assert_allclose(values["std"], truth / np.sqrt(3), atol=1e-7)
    assert abs(np.corrcoef(values["mode_1"], truth)[0, 1]) == pytest.approx(1)
    nodes = points[cells.data]
    assert nodes.shape[1] == shape.vertices + (degree - 1) * len(shape.middles)
    for node, around in enumerate(shape.middles if degree == 2 else (), shape.vertices):
        np.testing.assert_allclose(nodes[:, node], nodes[:, around].mean(axis=1), atol=1e-12)
    if not shape.is_simplex:
        assert all(
            (np.sum(np.abs(nodes[:, a] - nodes[:, b]) > 1e-9, axis=1) == 1).all() for a, b in shape.edges
        )


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    for name in every_cell.CELLS:
        dbfe_fem.propagate(every_cell.problem(name), seed=0).save(folder / name, report=False)
    return folder


@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.name)
def test_fields_and_expansion_hold_a_quadratic(serial, shape, tmp_path):
    check_fields(serial / shape.name, shape)
    every_cell.check_expansion(serial / shape.name)
    dbfe_fem.propagate(every_cell.problem(shape.name, 1), seed=0).save(tmp_path, report=False)
    check_fields(tmp_path, shape, degree=1)


def test_files_pass_between_rank_counts(serial, tmp_path):
    done = on_ranks(2, sys.executable, every_cell.__file__, serial, tmp_path)
    assert done.returncode == 0, done.stderr
    for shape in SHAPES:
        check_fields(tmp_path / shape.name, shape)
        every_cell.check_expansion(tmp_path / shape.name)


def test_arviz_reads_the_posterior(stored):
    with xarray.open_datatree(stored / "posterior.nc") as tree:
        table = arviz_stats.summary(tree, round_to="none")
        stds = np.sqrt(np.diag(COVARIANCE))
        assert (np.abs(table.loc[["chain_", "draw_"], "mean"] - MEAN) < 0.12 * stds).all()
        assert tree.posterior["draw_"].attrs["long_name"] == "draw"
        assert (tree.attrs["verdict"], tree.attrs["seed"], tree.attrs["case"]) == ("verified", 1, CASE)
        np.testing.assert_array_equal(tree.observed_data["readings"], VALUES)
        replicas = tree.posterior_predictive["readings"][0, :, -1]
        assert float(replicas.std()) == pytest.approx(np.hypot(exact(1)[1], 0.2), rel=0.12)


def test_arvizs_own_functions_take_the_file_as_it_is(stored):
    import arviz

    with xarray.open_datatree(stored / "posterior.nc") as tree:
        scored = arviz.loo(tree, pointwise=True)
        assert (
            len(scored.elpd_i) == len(VALUES)
            and scored.elpd < float(tree.log_likelihood["readings"].mean("draw").sum()) + 1
        )
        assert list(arviz.plot_ppc_dist(tree, backend="none").data) == ["readings"]
        assert np.isfinite(tree.sample_stats["lp"]).all()
        assert tree.posterior_predictive["noise_free"].shape == tree.log_likelihood["readings"].shape


def test_no_name_hides_another(calibration, tmp_path):
    draws = calibration.draws["chain"]
    more = {"chain_": draws + 1, "g": np.stack([draws] * 3, axis=2), "g_mode": draws + 2, "κ": draws + 3}
    with pytest.MonkeyPatch.context() as patch:
        values = calibration.posterior.values
        prior = {name: np.zeros((1000, *array.shape[2:])) for name, array in more.items()}
        patch.setattr(calibration.posterior, "values", lambda scores: values(scores) | prior)
        replace(calibration, draws=calibration.draws | more, seed=2**70).save(tmp_path, report=False)
    found = read_posterior(tmp_path).draws
    for name, array in (calibration.draws | more).items():
        np.testing.assert_array_equal(found[name], array)
    with xarray.open_datatree(tmp_path / "posterior.nc") as tree:
        assert len(tree.posterior.data_vars) == 6


def test_each_peak_has_its_expansion(tmp_path):
    text = CASE.replace('initial = "chain"', 'initial = "abs(chain)"').replace("mean = 1,", "mean = 0,")
    problem = dbfe_fem.load(write_case(tmp_path, text))
    result = dbfe_fem.calibrate(problem, seed=1)
    result.save(tmp_path / "out", report=False)
    count = json.loads((tmp_path / "out/summary.json").read_text())["expansions"]
    expansions = [dbfe_fem.load_expansion(tmp_path / "out", index=index) for index in range(count)]
    signs = [np.sign(expansion.law.centre[0]) for expansion in expansions]
    assert set(signs) == {-1, 1}
    for expansion, sign in zip(expansions, signs, strict=True):
        xi = expansion.xi({"chain": 2 * sign, "draw": 1.2})
        assert expansion([[0.2]], 1, xi).item() == pytest.approx(3.2, abs=0.03)
    with pytest.raises(InputError, match=f"holds {count} expansion"):
        dbfe_fem.load_expansion(tmp_path / "out", index=count)
    probe = dbfe_fem.predict(problem, result, seed=0).summary["probes"][0]
    u = np.abs(result.draws["chain"]) + result.draws["draw"]
    assert (probe["mean"], probe["std"]) == pytest.approx((u.mean(), u.std()), rel=0.01)


def test_a_case_of_format_1_gives_all_that_its_summary_held(tmp_path):
    def keys(tree, path=()):
        if isinstance(tree, list):
            return {key for part in tree for key in keys(part, path)}
        inner = (keys(part, (*path, name)) for name, part in tree.items()) if isinstance(tree, dict) else ()
        return {path}.union(*inner)

    shutil.copy(FORMAT_1 / "summary.json", tmp_path)
    old = json.loads((tmp_path / "summary.json").read_text())
    dbfe_fem.calibrate(dbfe_fem.load(FORMAT_1 / "rod.toml"), seed=1).save(tmp_path, report=False)
    new = json.loads((tmp_path / "summary.json").read_text())
    assert keys(old) <= keys(new)
    for name, was in old["parameters"].items():
        assert new["parameters"][name]["mean"] == pytest.approx(was["mean"], abs=0.15 * was["std"])


def test_format_1_still_opens(tmp_path):
    expansion = dbfe_fem.load_expansion(FORMAT_1)
    assert expansion([[0.2]], 1, expansion.xi({"chain": 2, "draw": 1.2})).item() == pytest.approx(3.2)
    probe = dbfe_fem.predict(dbfe_fem.load(write_case(tmp_path)), FORMAT_1, seed=0).summary["probes"][0]
    assert probe["mean"] == pytest.approx(exact(1)[0], abs=0.03)


@pytest.mark.parametrize(
    ("name", "read"), [("expansion.h5", dbfe_fem.load_expansion), ("posterior.nc", read_posterior)]
)
def test_newer_damaged_and_missing_files_are_refused(stored, tmp_path, name, read):
    with pytest.raises(InputError, match="no file"):
        read(tmp_path)
    path = shutil.copyfile(stored / name, tmp_path / name)
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 9
    with pytest.raises(InputError, match=r"format 9.*Upgrade"):
        read(tmp_path)
    path.write_bytes((stored / name).read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.integers(0, 19)), st.integers(1, 50))
def test_rows_are_read_in_blocks_of_any_size(wanted, block):
    table = np.arange(60.0).reshape(20, 3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hdf5, "_BLOCK_ENTRIES", block)
        np.testing.assert_array_equal(hdf5.read_rows(table, np.array(wanted, dtype=int)), table[wanted])
