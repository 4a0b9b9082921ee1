"""The whole loop on NumPy models with latent unknowns, against linear-Gaussian algebra on a grid."""

from dataclasses import replace

import numpy as np
import pytest
from numpy_model import NumpyModel, context
from scipy import stats

from dbfe_fem.inference.latent.split import choose_split
from dbfe_fem.inference.loop import calibrate, calibrate_directly
from dbfe_fem.inference.search.multistart import search

X = np.linspace(0, 1, 10)
MODES = 20
SHAPES = np.cos(np.pi * np.outer(np.arange(MODES), X)) / (1 + np.arange(MODES)[:, None]) ** 1.5
GRID = np.linspace(-5, 5, 1001)
NOISE = 0.02


def far_source(a):
    """2 and -0.8 differ by a weak signal alone."""
    return 3 * (a - 0.6) ** 2 * np.cos(20 * X) + 0.01 * a * np.sin(25 * X), SHAPES


def unknown_size(a):
    return 0 * X, np.exp(a) * SHAPES


def turning(a):
    return 0 * X, np.cos(np.pi * np.outer(np.arange(MODES), X + 0.05 * a)) * SHAPES[:, :1]


def responder(parts):
    def respond(scores):
        pairs = (parts(row[0]) for row in scores)
        return np.array(
            [offset + row[1:] @ slopes for row, (offset, slopes) in zip(scores, pairs, strict=True)]
        )

    return lambda scores: respond(scores).reshape(len(scores), len(X))


def readings(parts, a):
    rng = np.random.default_rng(3)
    return responder(parts)(np.append(a, rng.standard_normal(MODES))[None])[0] + NOISE * rng.standard_normal(
        10
    )


def exact(parts, observed):
    """The density of the parameter on the grid, unnormalised."""
    laws = (stats.multivariate_normal(b, j.T @ j + NOISE**2 * np.eye(10)) for b, j in map(parts, GRID))
    return np.array([law.pdf(observed) for law in laws]) * stats.norm.pdf(GRID)


def model(respond, **options):
    """Its expansions always fail, so the stand-in serves."""
    return NumpyModel(respond, bias=lambda scores: np.nan, **options)


@pytest.mark.parametrize(("parts", "truth"), [(far_source, 2.0), (unknown_size, 1.5), (turning, 1.0)])
def test_a_parameter_beside_a_linear_field_gets_its_marginal(parts, truth):
    observed = readings(parts, truth)
    outcome = calibrate(context(model(responder(parts)), 1, observed, NOISE, modes=MODES))
    density, draws = exact(parts, observed), outcome.judged.chains.flat[:, 0]
    mean = np.average(GRID, weights=density)
    std = np.average((GRID - mean) ** 2, weights=density) ** 0.5
    assert outcome.judged.verdict == "verified" and outcome.survey.is_exhaustive
    assert (draws.mean(), draws.std()) == pytest.approx((mean, std), abs=0.15 * std)
    assert outcome.judged.evidence.value == pytest.approx(np.log(density.sum() * 0.01), abs=0.15)


def test_two_peaks_of_the_field_itself_are_found_and_weighed():
    def respond(scores):
        return np.column_stack([(scores[:, :4].sum(axis=1) / 2 - 0.2) ** 2, scores[:, 4:7]])

    outcome = calibrate(context(model(respond), 0, np.array([1.5, 0, 0, 0]), NOISE, modes=MODES))
    lower, upper = stats.norm.pdf(0.2 + np.array([-1, 1]) * 1.5**0.5)
    assert outcome.judged.verdict == "verified"
    assert len(outcome.survey.peaks.weights) == 2
    share = np.mean(outcome.judged.chains.flat[:, :4].sum(axis=1) < 0)
    assert share == pytest.approx(lower / (lower + upper), abs=0.05)


@pytest.mark.parametrize(("run", "verdict"), [(calibrate, "corrected"), (calibrate_directly, "verified")])
def test_the_simulator_puts_right_a_stand_in_that_is_wrong_on_purpose(run, verdict):
    def respond(scores):
        return scores[:, :1] + 0.3 * scores[:, 1:2] ** 2

    flawed = model(respond, flaw=lambda scores, level: 0.25)
    outcome = run(context(flawed, 0, np.ones(1), 0.4, modes=MODES))
    weights = stats.norm.pdf(GRID) * stats.norm(0.3 * GRID**2, 1.16**0.5).pdf(1)
    mean = np.average((1 - 0.3 * GRID**2) / 1.16, weights=weights)
    assert outcome.judged.verdict == verdict
    assert outcome.judged.chains.flat[:, 0].mean() == pytest.approx(mean, abs=0.07)


def test_failed_climbs_count():
    def respond(scores):
        return np.where(
            np.abs(scores[:, 5:9]).max(axis=1, keepdims=True) > 0.9, np.nan, np.tanh(scores[:, :9])
        )

    stage = context(model(respond), 0, np.zeros(9), 0.05, modes=MODES)
    assert search(stage)[0].failed > 0.5


def test_a_run_with_latent_unknowns_goes_on_from_its_state():
    observed, states = readings(unknown_size, 1.5), []
    stage = context(model(responder(unknown_size)), 1, observed, NOISE, modes=MODES, samples=200)
    whole = calibrate(stage, keep=states.append).judged.chains.flat[:, 0]
    again = calibrate(replace(stage, rng=np.random.default_rng(1)), states[0]).judged.chains.flat[:, 0]
    assert again.mean() == pytest.approx(whole.mean(), abs=0.5 * whole.std())


def test_among_many_parameters_a_size_and_a_place_are_searched():
    def respond(scores):
        bump = 30 * np.exp(-((X - 0.5 - 0.15 * scores[:, 7:8]) ** 2) / 0.01)
        return bump + np.exp(scores[:, 3:4]) * (scores[:, 8:] @ np.cos(np.outer(np.arange(12), 9 * X)))

    stage = context(model(respond), MODES, 0 * X, NOISE)
    split = choose_split(stage.posterior, stage.policy, stage.simulate, stage.rng)
    assert 7 in split.axes.argmax(axis=1) and set(split.axes.argmax(axis=1)) <= {3, 7}
