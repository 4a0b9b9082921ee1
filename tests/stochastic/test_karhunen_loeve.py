from functools import reduce

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from dbfe_fem.errors import InputError
from dbfe_fem.stochastic.karhunen_loeve import karhunen_loeve
from dbfe_fem.stochastic.kernels import RandomField

ACCURACY = 2e-3


def unit_box(count, dim):
    x, w = np.polynomial.legendre.leggauss(count)
    points = np.stack(np.meshgrid(*[(x + 1) / 2] * dim), axis=-1).reshape(-1, dim)
    return points, np.prod(np.meshgrid(*[w / 2] * dim), axis=0).ravel()


def solve(quadrature, kernel, length, std=1.0, tdim=None, **cut):
    field = RandomField(kernel, std, tuple(np.atleast_1d(length)), **cut)
    return karhunen_loeve("g", field, *quadrature, MPI.COMM_SELF, tdim=tdim)


def correlation(kernel, r):
    if kernel == "squared_exponential":
        return np.exp(-(r**2) / 2)
    nu = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}[kernel]
    z = np.sqrt(2 * nu) * np.maximum(r, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)


def dense(quadrature, kernel, length):
    points, weights = quadrature
    matrix = correlation(kernel, cdist(points / length, points / length)) * np.sqrt(
        np.outer(weights, weights)
    )
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1] / np.sqrt(weights)[:, None]


@pytest.mark.parametrize("length", [0.02, 0.3, 10])
def test_the_exponential_kernels_closed_form_on_an_interval(length):
    roots = [brentq(lambda w, k=k: w + 2 * np.arctan(w * length) - k * np.pi, 0, 99) for k in range(1, 13)]
    w, x = np.array(roots), np.linspace(0, 1, 41)[:, None]
    exact = 9 * 2 * length / (1 + (w * length) ** 2)
    shapes = np.sin(w * x + np.arctan(w * length)) / np.sqrt(0.5 + length / (1 + (w * length) ** 2))
    cells = (np.arange(4000)[:, None] + 0.5) / 4000, np.full(4000, 1 / 4000)
    modes = solve(cells, "exponential", length, std=3, modes=12)
    assert modes.eigenvalues == pytest.approx(exact, rel=ACCURACY)
    assert modes.share == pytest.approx(exact.sum() / 9, rel=ACCURACY)
    assert np.abs(modes(x)) / np.sqrt(exact) == pytest.approx(np.abs(shapes), abs=0.03)


@pytest.mark.parametrize("lengths", [(0.29, 0.29), (0.1, 2.0), (0.05, 1e6), (0.5, 0.5, 0.8)])
def test_squared_exponential_eigenvalues_are_products_of_the_axes(lengths):
    axes = [dense(unit_box(80, 1), "squared_exponential", length)[0][:20] for length in lengths]
    exact = np.sort(reduce(np.multiply.outer, axes).ravel())[::-1][:17]
    modes = solve(
        unit_box(100 if len(lengths) == 2 else 30, len(lengths)), "squared_exponential", lengths, modes=17
    )
    assert modes.eigenvalues == pytest.approx(exact, rel=ACCURACY)


def horseshoe(across, along):
    """Three quarters of a ring, far from the origin, by a Gauss rule in polar coordinates."""
    (r, dr), (angle, dangle) = (unit_box(count, 1) for count in (across, along))
    r, angle = 70 + 30 * r, 1.5 * np.pi * angle.T
    points = np.column_stack([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()]) + 5e6
    return points, (45 * np.pi * r * np.outer(dr, dangle)).ravel()


@pytest.mark.parametrize("kernel", ["squared_exponential", "exponential", "matern32", "matern52"])
def test_an_irregular_domain_against_a_dense_solve(kernel):
    length, coarse = np.array([60.0, 90.0]), horseshoe(9, 130)
    values, vectors = dense(coarse, kernel, length)
    modes = solve(horseshoe(30, 400), kernel, length, modes=6)
    assert modes.eigenvalues == pytest.approx(values[:6], rel=ACCURACY)
    at_points = modes(coarse[0])
    assert np.abs(at_points @ at_points.T - vectors[:, :6] * values[:6] @ vectors[:, :6].T).max() < 5e-3


def test_modes_reach_points_far_outside_a_coarse_quadrature():
    quadrature, corners = unit_box(3, 2), np.array([[0.0, 0], [1, 1], [0, 0.5], [0.5, 0.5]])
    values, vectors = dense(quadrature, "matern52", 1.0)
    exact = correlation("matern52", cdist(corners, quadrature[0])) * quadrature[1] @ vectors[:, :4]
    found = solve(quadrature, "matern52", 1.0, modes=4)(corners)
    assert found @ found.T == pytest.approx(exact / values[:4] @ exact.T, abs=ACCURACY)


def test_a_spheres_clusters_are_its_spherical_harmonics():
    unit, weights = unit_box(70, 2)
    z, angle = 2 * unit[:, 0] - 1, 2 * np.pi * unit[:, 1]
    points = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    modes = solve((points, 4 * np.pi * weights), "squared_exponential", 1.0, tdim=2, variance=0.9)
    # The Funk-Hecke formula, with the kernel exp(cos(angle) - 1).
    exact = 4 * np.pi / np.e * np.array([np.sinh(1), 1 / np.e, 4 * np.sinh(1) - 3 * np.cosh(1)])
    assert modes.eigenvalues == pytest.approx(np.repeat(exact, [1, 3, 5]), rel=ACCURACY)


def test_a_cut_through_a_pair_is_noticed_and_a_share_never_makes_one():
    square = unit_box(60, 2)
    five, six = (solve(square, "squared_exponential", 0.29, modes=count) for count in (5, 6))
    assert [notice.code for notice in five.notices] == ["split_pair"]
    assert "4 or 6" in five.notices[0].message
    by_share = solve(square, "squared_exponential", 0.29, variance=five.share - 0.01)
    assert by_share.eigenvalues == pytest.approx(six.eigenvalues, rel=ACCURACY)
    assert not six.notices + by_share.notices


def test_signs_and_pairs_do_not_depend_on_the_quadrature():
    points = np.random.default_rng(0).random((50, 2))
    coarse, fine = (solve(unit_box(count, 2), "matern32", 0.4, modes=11)(points) for count in (50, 77))
    assert coarse == pytest.approx(fine, abs=0.01)


def test_a_share_that_takes_many_modes_takes_the_fewest():
    interval = unit_box(1500, 1)
    modes = solve(interval, "exponential", 0.05, variance=0.95)
    assert modes.share >= 0.95 > modes.eigenvalues[:-1].sum()
    assert len(modes.eigenvalues) > 64


@pytest.mark.parametrize(
    ("count", "kernel", "length", "modes", "code"),
    [(40, "squared_exponential", 50, 12, "empty_modes"), (8, "matern32", 0.03, 4, "unresolved_field")],
)
def test_doubtful_fields_come_with_a_notice(count, kernel, length, modes, code):
    found = solve(unit_box(count, 2), kernel, length, modes=modes)
    assert code in [notice.code for notice in found.notices]
    assert np.isfinite(found(np.array([[0.3, 0.4]]))).all()


@pytest.mark.parametrize(
    ("kernel", "length", "cut", "words"),
    [
        ("matern32", 0.3, {"modes": 10**6}, "limit"),
        ("matern32", 0.3, {"modes": 500}, "finer mesh"),
        ("exponential", 0.02, {}, "past the limit"),
        ("matern32", 1e-5, {"modes": 5}, "too short"),
        ("matern32", 1e-200, {}, "past the limit"),
        ("matern32", 0.3, {"variance": 1.0}, "between 0 and 1"),
        ("matern32", (1, 1, 1), {}, "length"),
        ("matern", 0.3, {}, "Did you mean"),
    ],
)
def test_refusals_name_the_field(kernel, length, cut, words):
    with pytest.raises(InputError, match=f"fields.g.*{words}"):
        solve(unit_box(20, 2), kernel, length, **cut)


@pytest.mark.parametrize("cut", [{"modes": 3000}, {"variance": 0.998}])
def test_thousands_of_modes_give_the_kernels_covariance(monkeypatch, cut):
    monkeypatch.setattr("dbfe_fem.stochastic.karhunen_loeve.LEADING", 60)
    monkeypatch.setattr("dbfe_fem.stochastic.karhunen_loeve.MOST_SOLVED", 100)
    quadrature, points = unit_box(90, 2), np.random.default_rng(0).random((300, 2))
    modes = solve(quadrature, "matern32", 0.15, 2.0, **cut)
    assert modes.solved == 60 and len(modes.eigenvalues) == cut.get("modes", len(modes.eigenvalues)) > 300
    assert 0.998 <= modes.share < (0.99801 if "variance" in cut else 1)
    table, exact = modes(points), 4 * correlation("matern32", cdist(points, points) / 0.15)
    errors = [np.sqrt(np.mean((some @ some.T - exact) ** 2)) for some in (table, table[:, :60])]
    assert errors[0] < 0.01 * 4 and errors[0] < errors[1] / 2
    assert np.mean(np.sum(table**2, axis=1)) == pytest.approx(4 * modes.share, rel=0.01)
    np.testing.assert_allclose(modes.variance(points), np.sum(table**2, axis=1), rtol=0.02)
