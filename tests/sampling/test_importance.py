from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from dbfe_fem.sampling.importance import weigh
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.sampling.peaks import find_peaks

MEANS, STDS, WEIGHTS = (
    np.array([[0.0, 0], [3, 0], [0, 3]]),
    np.array([0.01, 0.2, 0.03]),
    np.array([0.7, 0.298, 0.002]),
)


def log_density(x):
    parts = [
        np.log(w) + stats.norm.logpdf(x, m, s).sum(axis=1)
        for m, s, w in zip(MEANS, STDS, WEIGHTS, strict=True)
    ]
    return 5 + np.logaddexp.reduce(parts)


def pooled(density, known, witnesses):
    def shapes(points):
        return STDS[np.linalg.norm(points[:, None] - MEANS, axis=2).argmin(axis=1), None, None] * np.eye(2)

    geometry = SimpleNamespace(shapes=shapes, ridge_continuations=lambda components: components.means[:0])
    start = Mixture(np.full(known, 1 / known), MEANS[:known], 1.3 * shapes(MEANS[:known]))
    return weigh(density, start, witnesses, geometry, np.random.default_rng(0), wanted=1000, budget=20_000)


@pytest.mark.parametrize("known", [3, 1])
def test_weights_and_evidence_of_peaks_that_are_known_or_only_witnessed(known):
    pool = pooled(log_density, known, MEANS + 1.5 * STDS[:, None])
    peaks = find_peaks(pool)
    assert pool.log_evidence == pytest.approx(5, abs=0.05)
    assert peaks.weights == pytest.approx(WEIGHTS, rel=0.2)
    assert list(peaks.label(MEANS)) == [0, 1, 2]
    mean, covariance = peaks.gaussian(1, pool)
    assert mean == pytest.approx(MEANS[1], abs=0.04) and np.diag(covariance) == pytest.approx(0.04, rel=0.3)


def test_where_the_density_is_unknown_is_reported():
    pool = pooled(lambda x: np.where(x[:, 0] < 0, np.nan, log_density(x)), 1, MEANS[:1])
    assert pool.lost > 0.1
    assert pooled(lambda x: np.full(len(x), -np.inf), 1, MEANS[:1]) is None
