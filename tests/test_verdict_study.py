"""The study's own reference against closed forms, and a few of its problems from end to end."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.verdicts import reference, study

PRIORS = {name: {"prior": "normal", "mean": 0, "std": 1} for name in "ab"}


def test_the_reference_finds_a_sharp_conjugate_posterior():
    matrix, observed = np.array([[300.0, 100], [10, -20]]), np.array([1100.0, 10])
    noise, rng = reference.Noise(np.ones(1), 2), np.random.default_rng(0)
    found = reference.summarise(lambda z: z @ matrix.T - observed, PRIORS, noise, rng)
    covariance = np.linalg.inv(np.eye(2) + matrix.T @ matrix)
    means, stds = covariance @ matrix.T @ observed, np.sqrt(np.diag(covariance))
    for name, mean, std in zip("ab", means, stds, strict=True):
        assert found[name][:2] == pytest.approx([mean, std], abs=0.02 * std)
        assert stats.kstest(found[name][2:], stats.norm(mean, std).cdf).statistic < 0.02


def test_misplaced_mass_is_seen():
    draws = np.random.default_rng(0).standard_normal(20_000)
    theirs, ours = (draws + 100 * (np.arange(20_000) < count) for count in (10_000, 8_000))
    assert study.misplaced(ours, theirs) == pytest.approx(0.1, abs=0.01)
    assert study.misplaced(theirs, theirs) == 0


@pytest.mark.parametrize(
    "job", [("aliasing", 0), ("unknown_noise", 1), ("wells", 0), ("interface", 2), ("wide_prior", 0)]
)
def test_hard_problems(tmp_path, job):
    row = study.run(tmp_path, job)
    assert row["verdict"] == "verified" and not row["is_wrong"], row
