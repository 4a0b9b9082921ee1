"""Mixtures and the separation of modes, on clouds of known shape."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dbfe_fem.sampling.mixture import Mixture, fit_mixture, separate_peaks


def cloud(shape, dimension, rng, count=1000):
    x = rng.standard_normal((count, dimension))
    if shape == "skewed":
        x = np.exp(x)
    elif shape == "heavy":
        x /= np.sqrt(rng.chisquare(2, (count, 1)))
    elif shape == "uniform":
        x = rng.random(x.shape)
    elif shape == "banana":
        x[:, 1] = x[:, 0] ** 2 + 0.05 * x[:, 1]
    elif shape == "ring":
        x[:, :2] *= (1 + 0.02 * rng.standard_normal((count, 1))) / np.hypot(x[:, :1], x[:, 1:2])
    elif shape == "repeated":
        x = x[rng.integers(count // 4, size=count)]
    return x


def test_density_and_draws_match_their_definition():
    rng = np.random.default_rng(0)
    factors = np.array([[[1, 0], [0.5, 2]], [[0.3, 0], [-1, 0.4]]])
    mixture = Mixture(np.array([0.7, 0.3]), np.array([[0.0, 1], [3, -1]]), factors)
    x, covariances = mixture.draw(40_000, rng), factors @ factors.mT
    parts = [
        mixture.weights[k] * multivariate_normal(mixture.means[k], covariances[k]).pdf(x[:9]) for k in (0, 1)
    ]
    assert np.exp(mixture.component_log_densities(x[:9])) == pytest.approx(np.transpose(parts))
    assert mixture.log_density(x[:9]) == pytest.approx(np.log(sum(parts)))
    assert x.mean(axis=0) == pytest.approx([0.9, 0.4], abs=0.04)
    between = 0.21 * np.outer([3, -2], [3, -2])
    assert np.cov(x.T) == pytest.approx(0.7 * covariances[0] + 0.3 * covariances[1] + between, abs=0.12)


@pytest.mark.parametrize("dimension", [2, 11, 50])
@pytest.mark.parametrize("shape", ["gaussian", "skewed", "heavy", "uniform", "banana", "ring", "repeated"])
def test_a_connected_cloud_is_one_mode(shape, dimension):
    rng = np.random.default_rng(1)
    for count in (40, 300, 1000, 3000):
        assert not separate_peaks(cloud(shape, dimension, rng, count), rng).any()


PAIRS = [(sizes, dimension) for sizes in [(980, 20), (501, 499), (800, 200)] for dimension in (1, 11, 50)]


# A row of four modes is too nearly Gaussian to be found in an oblique direction of fifty dimensions.
@pytest.mark.parametrize(
    ("sizes", "dimension"), [*PAIRS, ((500, 300, 150, 50), 1), ((500, 300, 150, 50), 11)]
)
def test_modes_are_found_along_any_direction_in_any_units(sizes, dimension):
    rng = np.random.default_rng(2)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.standard_normal((1000, dimension))
    x[:, 0] = 0.05 * x[:, 0] + labels
    x = x @ np.linalg.qr(rng.standard_normal((dimension, dimension)))[0] * np.geomspace(1e-4, 1e3, dimension)
    assert (separate_peaks(x, rng) == labels).all()
    assert fit_mixture(x, rng).weights == pytest.approx(np.array(sizes) / 1000)


@pytest.mark.parametrize("shape", ["gaussian", "repeated"])
def test_a_gaussian_gets_one_component(shape):
    rng = np.random.default_rng(3)
    mixture = fit_mixture(cloud(shape, 50, rng), rng)
    fresh = rng.standard_normal((2000, 50))
    assert len(mixture.weights) == 1
    assert np.mean(Mixture.standard(50).log_density(fresh) - mixture.log_density(fresh)) < 0.8


@pytest.mark.parametrize("shape", ["banana", "ring"])
def test_a_curve_in_two_of_fifty_dimensions_is_followed(shape):
    rng, scale = np.random.default_rng(4), np.geomspace(1e-5, 1e2, 50)
    x, fresh = cloud(shape, 50, rng) * scale, cloud(shape, 50, rng) * scale
    assert (
        np.mean(fit_mixture(x, rng).log_density(fresh) - fit_mixture(x, rng, most=1).log_density(fresh)) > 1
    )


@pytest.mark.parametrize("different", [1, 3, 12])
def test_too_few_points_still_give_a_density(different):
    rng = np.random.default_rng(5)
    x = np.tile(rng.standard_normal((different, 20)), (30, 1))
    mixture = fit_mixture(x, rng)
    assert np.isfinite(mixture.log_density(mixture.draw(10, rng))).all()
