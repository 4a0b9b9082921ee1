"""The whole calibration loop on NumPy models, against posteriors summed on a grid."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy_model import NumpyModel, context
from scipy import sparse

from dbfe_fem.inference.conclusion import conclude, find_imbalance, ridge_names, sample_and_check
from dbfe_fem.inference.loop import calibrate, calibrate_directly
from dbfe_fem.inference.search.geometry import PosteriorGeometry
from dbfe_fem.inference.search.multistart import search
from dbfe_fem.sampling.importance import weigh
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.surrogate.expansions import Responses, Surrogate
from dbfe_fem.surrogate.readout import Readout

TIMES = np.linspace(0.1, 1, 20)
GRID = np.linspace(-7, 7, 400_001)[:, None]


def noisy(respond, truth, std):
    return respond(np.atleast_2d(truth))[0] + std * np.random.default_rng(1).standard_normal(len(TIMES))


def mirror(scores):
    """3.8 and 0.2 differ by a weak signal alone."""
    return np.exp(-((scores - 2) ** 2) / 4) * TIMES + 0.001 * scores * np.cos(9 * TIMES)


def on_grid(respond, observed, std):
    squares = np.sum((respond(GRID) - observed) ** 2, axis=1)
    # A loguniform noise level integrates to a power of the misfit.
    heights = -(GRID[:, 0] ** 2) / 2 - (squares / (2 * std**2) if std else len(TIMES) / 2 * np.log(squares))
    weights = np.exp(heights - heights.max())
    return weights / weights.sum()


def assert_matches(outcome, weights, cuts=(), verdict="verified"):
    assert outcome.judged.verdict == verdict, outcome.judged.reason
    draws, mean = outcome.judged.chains.flat[:, 0], weights @ GRID[:, 0]
    assert draws.mean() == pytest.approx(mean, abs=0.15 * np.sqrt(weights @ (GRID[:, 0] - mean) ** 2))
    for cut in cuts:
        assert np.mean(draws < cut) == pytest.approx(weights @ (GRID[:, 0] < cut), abs=0.03)


@pytest.mark.parametrize("run", [calibrate, calibrate_directly])
@pytest.mark.parametrize("std", [1e-3, None])
def test_a_far_peak_survives_a_stand_in_that_speaks_against_it(run, std):
    observed = noisy(mirror, 3.8, 1e-3)
    model = NumpyModel(
        mirror, flaw=lambda scores, level: 0.03 * 0.01**level * (scores > 2) * np.sin(20 * TIMES)
    )
    weights = on_grid(mirror, observed, std)
    assert weights @ (GRID[:, 0] > 2) > 0.9
    assert_matches(run(context(model, 1, observed, std)), weights, [2])


def test_every_alias_is_held_at_its_weight():
    def respond(scores):
        return np.sin(7 * scores) * TIMES

    observed = noisy(respond, 0.1, 0.002)
    outcome = calibrate(context(NumpyModel(respond), 1, observed, 0.002))
    assert_matches(
        outcome, on_grid(respond, observed, 0.002), np.arange(-2.5, 2.6, 0.5) * np.pi / 7 * 2 + np.pi / 7
    )
    assert np.sum(outcome.survey.peaks.weights > 0.005) == 12


def test_a_peak_on_a_plateau():
    def respond(scores):
        return np.exp(-(((scores - 1) / 0.02) ** 2)) * TIMES

    observed = 0.6 * TIMES
    weights = on_grid(respond, observed, 0.6)
    assert 0.2 < weights @ (np.abs(GRID[:, 0] - 1) < 0.05) < 0.8
    assert_matches(calibrate(context(NumpyModel(respond), 1, observed, 0.6)), weights, [0, 0.95, 1.05])


def test_a_thin_ring_is_followed_all_the_way_round():
    def respond(scores):
        return np.sum(scores**2, axis=1, keepdims=True) * TIMES

    outcome = calibrate(context(NumpyModel(respond), 2, 2 * TIMES, 0.002))
    angles = np.arctan2(*outcome.judged.chains.flat.T)
    assert outcome.judged.verdict == "verified"
    assert np.histogram(angles, 6, (-np.pi, np.pi))[0] / len(angles) == pytest.approx(1 / 6, abs=0.04)
    assert outcome.survey.peaks.weights[0] > 0.99


def decay(scores):
    return np.exp(-np.exp(scores / 2) * TIMES)


DECAYED = noisy(decay, 1.0, 0.03)


def test_a_smooth_peak_is_sampled_on_an_expansion():
    outcome = calibrate(context(NumpyModel(decay), 1, DECAYED, 0.03))
    assert_matches(outcome, on_grid(decay, DECAYED, 0.03), [1])
    assert [(done.expansions, done.reason) for done in outcome.rounds] == [
        (1, "the error is small enough for the final check")
    ]


def test_an_expansion_that_will_not_do_is_dropped_for_the_stand_in():
    outcome = calibrate(context(NumpyModel(decay, bias=lambda s: 0.02 * s * TIMES), 1, DECAYED, 0.03))
    assert_matches(outcome, on_grid(decay, DECAYED, 0.03), [1])
    assert outcome.rounds[-1].expansions == 0
    assert any("stopped falling" in done.reason for done in outcome.rounds)


def test_one_expansion_is_made_for_storing_however_dear_it_is():
    model = NumpyModel(decay, price=100)
    outcome = calibrate(context(model, 1, DECAYED, 0.03))
    assert "overran its budget" in outcome.rounds[0].reason and outcome.built.slots[0].best.expansion
    assert model.budgets[0] < 10 and model.budgets[1:] == [np.inf]


@pytest.mark.parametrize(("budget", "verdict"), [(6000, "corrected"), (100, "unverified")])
def test_with_nothing_close_the_simulator_has_the_last_word(budget, verdict):
    model = NumpyModel(decay, flaw=lambda scores, level: 0.03 * TIMES, bias=lambda scores: np.nan)
    outcome = calibrate(context(model, 1, DECAYED, 0.03, budget=budget))
    assert outcome.judged.verdict == verdict
    assert outcome.context.stand_in.level == context(model, 1, DECAYED, 0.03).policy.sharpest
    if verdict == "corrected":
        assert_matches(outcome, on_grid(decay, DECAYED, 0.03), verdict=verdict)


@pytest.mark.parametrize("run", [calibrate, calibrate_directly])
@pytest.mark.parametrize(("edge", "words"), [(1.0, "of the posterior"), (-1.0, "of the prior"), (-3.0, None)])
def test_failed_runs_bear_on_the_verdict(run, edge, words):
    def respond(scores):
        return np.where(scores > edge if edge > 0 else scores < edge, np.nan, decay(scores))

    outcome = run(context(NumpyModel(respond), 1, DECAYED, 0.03))
    assert outcome.survey.failed > 0
    assert outcome.judged.verdict == ("unverified" if words else "verified")
    assert (words or "") in outcome.judged.reason


@pytest.mark.parametrize(("bend", "is_resolved"), [(lambda a: a, True), (np.tanh, False)])
def test_many_unknowns_are_owned_up_to_unless_the_response_is_linear(bend, is_resolved):
    matrix = np.random.default_rng(0).standard_normal((16, len(TIMES))) / 5
    survey = search(context(NumpyModel(lambda scores: bend(scores @ matrix)), 16, 0.1 * TIMES, 0.3))[0]
    assert (survey.is_exhaustive and not survey.doubts) == is_resolved


def test_draws_that_lack_a_peak_are_objected_to():
    def respond(scores):
        return scores**2 * TIMES

    given = context(NumpyModel(respond), 1, TIMES, 0.01)
    outcome = calibrate(given)
    chains, survey = outcome.judged.chains, outcome.survey
    assert find_imbalance(given, survey, chains, survey.pool.weights, 0.0) is None
    np.abs(chains.draws, out=chains.draws)
    assert find_imbalance(given, survey, chains, survey.pool.weights, 0.0).weight == pytest.approx(
        0.5, abs=0.1
    )


def test_a_run_goes_on_from_any_state():
    states, bias = [], lambda scores: 0.02 * scores * TIMES
    whole = calibrate(context(NumpyModel(decay, bias=bias), 1, DECAYED, 0.03), keep=states.append)
    assert [len(state.rounds) for state in states] == list(range(len(whole.rounds)))
    for state in states:
        outcome = calibrate(context(NumpyModel(decay, bias=bias), 1, DECAYED, 0.03, seed=1), state)
        assert_matches(outcome, on_grid(decay, DECAYED, 0.03))
        assert outcome.rounds[: len(state.rounds)] == state.rounds


def test_a_ridge_is_not_cut_off_where_the_stand_in_was_never_trained():
    def respond(scores):
        return (scores[:, :1] - 0.3 * scores[:, 1:] ** 2) * TIMES

    def flaw(scores, level):
        return 0.1 * (level < 3) * np.maximum(np.abs(scores[:, 1:]) - 1.2, 0) ** 2 * np.sin(20 * TIMES)

    outcome = calibrate(context(NumpyModel(respond, flaw, bias=lambda scores: np.nan), 2, 0 * TIMES, 0.001))
    heights = np.exp(-(GRID[:, 0] ** 2 + 0.09 * GRID[:, 0] ** 4) / 2)
    assert outcome.judged.verdict == "verified"
    beyond = np.mean(np.abs(outcome.judged.chains.flat[:, 1]) > 1.4)
    assert beyond == pytest.approx(np.average(np.abs(GRID[:, 0]) > 1.4, weights=heights), abs=0.03)


@pytest.mark.parametrize(("cut", "is_verified"), [(1.7, False), (5.0, True)])
def test_an_expansion_that_cuts_off_a_tail_is_caught(cut, is_verified):
    class Cutting:
        elsewhere = None
        expansions = (
            SimpleNamespace(readout=Readout(sparse.eye_array(1), np.eye(1), *np.zeros((2, 1), int))),
        )

        def locate(self, scores):
            return np.zeros(len(scores), dtype=int), scores

        def __call__(self, scores):
            return Responses(scores + (scores > 0.1 * cut), scores[:, :0])

    stage = context(NumpyModel(lambda scores: scores), 1, np.zeros(1), 0.1)
    survey = search(stage)[0]
    judged = conclude(stage, survey, sample_and_check(stage, survey, Cutting(), 0.0))
    assert (judged is not None) == is_verified


def test_a_ridge_that_was_not_followed_to_its_ends_names_its_unknowns():
    model = NumpyModel(
        lambda s: (s[:, :1] - 0.3 * s[:, 2:] ** 2 - s[:, 2:]) * TIMES + s[:, 1:2] * np.cos(9 * TIMES)
    )
    stage = context(model, 3, 0 * TIMES, 0.001)
    survey = search(stage)[0]
    first, _, last = stage.posterior.columns
    assert ridge_names(stage, survey) == f"'{first}' and '{last}'"


def test_one_failed_run_does_not_excuse_a_surrogate_that_is_off():
    class FailingOnce(NumpyModel):
        def simulate(self, scores, guide=None):
            responses = super().simulate(scores, guide)
            responses.readings[: int(len(scores) > 200)] = np.nan
            return responses

    off = NumpyModel(lambda scores: scores + 0.08).unreduced()
    stage = context(NumpyModel(lambda scores: scores + 0.0), 1, np.zeros(1), 0.1)
    survey = search(stage)[0]
    stage = replace(
        stage,
        forward=FailingOnce(lambda scores: scores + 0.0),
        policy=replace(stage.policy, checking_runs=240),
    )
    checked = sample_and_check(stage.using(off), survey, Surrogate([], off), 0.0)
    assert checked.runs.failed and conclude(stage.using(off), survey, checked) is None


@pytest.mark.parametrize("budget", [1500, 2000, 2500, 3000, 20_000])
def test_a_thin_ring_is_followed_to_its_low_side_or_said_to_be_open(budget):
    def respond(scores):
        return np.linalg.norm(scores - [1, 0], axis=1, keepdims=True) * TIMES

    stage = context(NumpyModel(respond), 2, 1.5 * TIMES, 0.02)
    approximation = stage.approximation()
    geometry, best = PosteriorGeometry(approximation), np.array([[-0.5, 0.0]])
    start = Mixture(np.ones(1), best, geometry.shapes(best))
    pool = weigh(approximation.density, start, best, geometry, stage.rng, wanted=200, budget=budget)
    # On the ring the prior is von Mises's law of the angle.
    angles = np.linspace(0, np.pi, 1001)
    far_side = np.average(np.cos(angles) > 0, weights=np.exp(-1.5 * np.cos(angles)))
    is_right = pool.weights @ (pool.points[:, 0] > 1) == pytest.approx(far_side, abs=0.04)
    assert is_right or not pool.is_whole
    assert pool.is_whole or budget < 20_000
