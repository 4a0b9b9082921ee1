"""Every sampler against distributions whose answers are known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from dbfe_fem.errors import ConvergenceError
from dbfe_fem.sampling import metropolis
from dbfe_fem.sampling.convergence import Watch, diagnose
from dbfe_fem.sampling.delayed import delayed_acceptance
from dbfe_fem.sampling.density import Counted
from dbfe_fem.sampling.metropolis import sample
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.sampling.tempering import temper


@dataclass
class Known:
    """A density, and a map under which its draws are independent standard normal scores."""

    dimension: int
    log_density: Callable
    scores: Callable


def is_usable(draws):
    return Watch().mixing(draws).shortfall(is_least=True) <= 1


def normal(scores):
    return -(scores**2).sum(axis=1) / 2


def gaussian(dimension, informed=5):
    rng = np.random.default_rng(dimension)
    axes = np.linalg.qr(rng.standard_normal((dimension, dimension)))[0]
    stds, mean = np.ones(dimension), np.zeros(dimension)
    stds[:informed], mean[0] = np.geomspace(1e-3, 0.3, informed)[:dimension], 8

    def scores(x):
        return (x @ axes - mean) / stds

    return Known(dimension, lambda x: normal(scores(x)), scores)


def banana(dimension=6):
    def scores(x):
        return np.column_stack([x[:, 0] / 0.5, (x[:, 1] - x[:, 0] ** 2) / 0.05, x[:, 2:]])

    return Known(dimension, lambda x: normal(scores(x)), scores)


def ring(dimension=6):
    def scores(x):
        angle = stats.norm.ppf(np.arctan2(x[:, 1], x[:, 0]) / (2 * np.pi) + 0.5)
        return np.column_stack([(np.hypot(x[:, 0], x[:, 1]) - 1) / 0.03, angle, x[:, 2:]])

    def log_density(x):
        radius = np.hypot(x[:, 0], x[:, 1])
        return -(((radius - 1) / 0.03) ** 2) / 2 - np.log(radius) + normal(x[:, 2:])

    return Known(dimension, log_density, scores)


def two_modes(dimension=6):
    def log_density(x):
        heavy = np.log(0.8 / 0.01**2) + normal((x[:, :2] - 1) / 0.01)
        light = np.log(0.2 / 0.02**2) + normal((x[:, :2] + 1) / 0.02)
        return np.logaddexp(heavy, light) + normal(x[:, 2:])

    def scores(x):
        below = 0.8 * stats.norm.cdf(x[:, 0], 1, 0.01) + 0.2 * stats.norm.cdf(x[:, 0], -1, 0.02)
        second = np.where(x[:, 0] > 0, (x[:, 1] - 1) / 0.01, (x[:, 1] + 1) / 0.02)
        return np.column_stack([stats.norm.ppf(below), second, x[:, 2:]])

    return Known(dimension, log_density, scores)


def bounded(dimension=3):
    return Known(
        dimension,
        lambda x: np.where(x[:, 0] > 1, -50 * x[:, 0] + normal(x[:, 1:]), np.nan),
        lambda x: np.column_stack([stats.norm.isf(np.exp(-50 * (x[:, 0] - 1))), x[:, 1:]]),
    )


KNOWN = {
    "gaussian 1": gaussian(1),
    "gaussian 11": gaussian(11),
    "gaussian 50": gaussian(50),
    "banana": banana(),
    "ring": ring(),
    "two modes": two_modes(),
    "bounded": bounded(),
}


def assert_standard_normal(scores, ess):
    """Mean, variance and distribution function, each within 4.5 standard errors."""
    scores = scores.reshape(-1, scores.shape[-1])
    error = 4.5 / np.sqrt(ess)
    assert np.abs(scores.mean(axis=0)).max() < error
    assert np.abs(scores.var(axis=0) - 1).max() < error * np.sqrt(2)
    assert stats.kstest(scores, "norm").statistic.max() < error / 2


def flat(chains):
    return chains.draws.reshape(-1, chains.draws.shape[-1])


@pytest.fixture(scope="module", params=KNOWN)
def tempered(request):
    known = KNOWN[request.param]
    return known, temper(known.log_density, Mixture.standard(known.dimension), np.random.default_rng(1))


def test_tempering_reaches_a_known_distribution(tempered):
    known, particles = tempered
    assert particles.shape == (1000, known.dimension)
    assert_standard_normal(known.scores(particles), ess=600)


def test_metropolis_draws_a_known_distribution(tempered):
    known, particles = tempered
    chains = sample(known.log_density, particles, np.random.default_rng(2))
    assert is_usable(chains.draws) and chains.ess.min() >= 1000 and chains.rhat.max() <= 1.01
    assert_standard_normal(known.scores(flat(chains)), chains.ess.min())


def test_delayed_acceptance_draws_a_known_distribution(tempered):
    known, particles = tempered
    exact = Counted(known.log_density)

    def cheap(x):
        return known.log_density(x) + 0.5 * np.sin(2 * x[:, -1])

    chains = delayed_acceptance(cheap, exact, particles, np.random.default_rng(3), budget=4000)
    assert is_usable(chains.draws) and chains.evaluations == exact.evaluations <= 4000
    assert_standard_normal(known.scores(flat(chains)), chains.ess.min())


def test_tempering_from_near_the_target_takes_one_stage():
    target = Counted(lambda x: normal((x - 0.1) / 0.95))
    temper(target, Mixture.standard(11), np.random.default_rng(0))
    assert target.evaluations <= 6000


def test_an_impossible_target_is_reported():
    def impossible(x):
        return np.full(len(x), np.nan)

    with pytest.raises(ConvergenceError, match="zero or undefined"):
        temper(impossible, Mixture.standard(2), np.random.default_rng(0))
    with pytest.raises(ConvergenceError, match="zero or undefined"):
        sample(impossible, np.eye(2), np.random.default_rng(0))


def test_metropolis_corrects_the_weights_of_modes():
    rng = np.random.default_rng(4)
    start = rng.standard_normal((1000, 6))
    start[:, :2] = 0.015 * start[:, :2] + np.where(np.arange(1000) < 100, 1, -1)[:, None]
    chains = sample(two_modes().log_density, start, rng)
    assert np.mean(flat(chains)[:, 0] > 0) == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize(("shift", "scale"), [(4, 0.1), (0, 30)])
def test_metropolis_recovers_from_a_poor_start(shift, scale):
    rng = np.random.default_rng(5)
    chains = sample(normal, shift + scale * rng.standard_normal((300, 5)), rng)
    assert is_usable(chains.draws)
    assert_standard_normal(chains.draws, chains.ess.min())


@pytest.mark.parametrize(("samples", "converged"), [(10_000, True), (200, False), (4, False)])
def test_a_prescribed_length_is_kept_and_judged(samples, converged):
    rng = np.random.default_rng(6)
    chains = sample(normal, rng.standard_normal((500, 4)), rng, samples=samples, burn_in=1000)
    assert len(flat(chains)) == samples
    assert chains.evaluations == samples + 1000 + len(chains.draws)
    assert is_usable(chains.draws) == converged


def test_metropolis_gives_up_on_chains_that_cannot_move(monkeypatch):
    monkeypatch.setattr(metropolis, "MOST_EVALUATIONS", 20_000)
    rng = np.random.default_rng(7)
    start = rng.standard_normal((100, 2))
    chains = sample(lambda x: np.where(np.isin(x[:, 0], start), 0, -np.inf), start, rng)
    assert not is_usable(chains.draws) and chains.evaluations < 21_000


@pytest.mark.parametrize(("shift", "scale"), [(2, 1), (0, 0.3), (1, [0.3, 1, 1, 2])])
def test_delayed_acceptance_corrects_a_displaced_or_narrow_guide(shift, scale):
    rng = np.random.default_rng(8)
    start = shift + scale * rng.standard_normal((1000, 4))
    chains = delayed_acceptance(lambda x: normal((x - shift) / scale), normal, start, rng, budget=4000)
    assert is_usable(chains.draws) and chains.evaluations < 3000
    assert_standard_normal(chains.draws, chains.ess.min())


def test_delayed_acceptance_gives_up_early_on_a_useless_guide():
    rng = np.random.default_rng(9)
    start = rng.standard_normal((1000, 3))
    chains = delayed_acceptance(
        normal, lambda x: normal(x) + 20 * np.sin(40 * x).sum(1), start, rng, budget=4000
    )
    assert not is_usable(chains.draws) and chains.evaluations < 1000


@pytest.mark.parametrize("budget", [0, 5, 50, 300])
def test_delayed_acceptance_keeps_within_a_small_budget(budget):
    rng, exact = np.random.default_rng(10), Counted(normal)
    chains = delayed_acceptance(normal, exact, rng.standard_normal((200, 2)), rng, budget=budget)
    assert exact.evaluations <= budget and not is_usable(chains.draws)


def test_diagnostics_match_an_autoregressive_process_and_notice_a_stray_chain():
    draws = np.random.default_rng(11).standard_normal((4, 5000, 2))
    for move in range(1, 5000):
        draws[:, move] += 0.5 * draws[:, move - 1]
    assert diagnose(draws)[0] == pytest.approx(20_000 / 3, rel=0.12)
    draws[0, :, 1] += 1
    assert not is_usable(draws)


def test_tempering_weighs_modes_in_fifty_dimensions():
    particles = temper(two_modes(50).log_density, Mixture.standard(50), np.random.default_rng(0))
    assert np.mean(particles[:, 0] > 0) == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize(("memory", "offset", "length"), [(0, 0, 500), (0.9, 0, 801), (0.5, 0.5, 300)])
def test_the_diagnostics_are_those_of_arviz(memory, offset, length):
    from arviz_stats.base import array_stats
    from scipy.signal import lfilter

    draws = lfilter([1], [1, -memory], np.random.default_rng(0).standard_normal((6, length, 3)), axis=1)
    draws[0] += offset
    draws[:, :, 1], draws[:, :, 2] = np.exp(draws[:, :, 1]), draws[:, :, 2].round()
    (ess, rhat), by_variable = diagnose(draws), np.moveaxis(draws, 2, 0)
    assert ess == pytest.approx(array_stats.ess(by_variable), rel=0.02)
    assert rhat == pytest.approx(array_stats.rhat(by_variable), abs=1e-6)
