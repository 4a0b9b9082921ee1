"""The one verdict, and the reweighting that it rests on."""

from dataclasses import replace

import numpy as np
import pytest
from numpy_model import NumpyModel, context

from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.reweighting import agreement_of, checking_runs
from dbfe_fem.inference.verdict import Agreement, Checks, Imbalance, judge
from dbfe_fem.sampling.convergence import Mixing

AGREED = Agreement(24, 0.05, 0.03, 0.0, 0.99, 0.1)
SOUND = Checks("expansion", Mixing(1200, 900, 1.005), AGREED)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"agreement": replace(AGREED, mean_shift=0.21)}, "a mean by 0.21 std"),
        ({"agreement": replace(AGREED, std_change=0.16)}, "a std by 16%"),
        ({"agreement": replace(AGREED, efficiency=0.9)}, "efficiency 0.9)"),
        ({"agreement": replace(AGREED, misplaced=0.05)}, "5.0% of the mass"),
        ({"agreement": replace(AGREED, unreached=0.01)}, "1.0% of the mass"),
        ({"agreement": replace(AGREED, error=1.5)}, "off by 1.5 times"),
        ({"mixing": Mixing(1200, 300, 1.005)}, "in the tails 300"),
        ({"mixing": Mixing(1200, 900, 1.03)}, "R-hat 1.030"),
        ({"failed_in_posterior": 0.01}, "1.0% of the posterior"),
        ({"failed_in_prior": 0.1}, "10% of the prior"),
        ({"open_ridge": "'a' and 'b'"}, "cannot tell 'a' and 'b' apart"),
        ({"imbalance": Imbalance(0.3, 0.1)}, "holds 10.0% of the draws"),
    ],
)
@pytest.mark.parametrize("sampled", ["expansion", "stand-in"])
def test_each_objection_stands_by_itself(change, words, sampled):
    assert judge(replace(SOUND, sampled=sampled), Policy())[0] == "verified"
    verdict, reason = judge(replace(SOUND, sampled=sampled, **change), Policy())
    assert verdict == "unverified" and words in reason


def test_a_correction_answers_for_the_surrogate_but_not_for_the_chains():
    corrected = replace(SOUND, agreement=replace(AGREED, mean_shift=2.0), correcting_runs=900)
    assert judge(corrected, Policy())[0] == "corrected"
    assert judge(replace(corrected, mixing=Mixing(100, 100, 1.1)), Policy())[0] == "unverified"


def reweighted(draws, log_ratio, count):
    stage = context(NumpyModel(lambda scores: scores), 1, np.zeros(1), 1.0)
    labels = np.zeros(len(draws), dtype=int)
    runs = checking_runs(stage, draws[:, None], labels, count, None)
    ratios = log_ratio(runs.scores[:, 0])
    return agreement_of(stage, draws[:, None], (labels, labels[: len(ratios)]), runs, ratios, 0.0)


def test_a_tilt_moves_the_mean_by_its_slope():
    found = reweighted(np.random.default_rng(0).standard_normal(8000), lambda x: 0.3 * x, 2000)
    assert found.mean_shift == pytest.approx(0.3, abs=0.03)
    assert found.efficiency == pytest.approx(np.exp(-0.09), abs=0.01)
    assert found.std_change < 0.03


def test_a_thin_tail_that_sets_the_std_is_seen_by_few_runs():
    draws = np.random.default_rng(0).standard_normal(4000)
    draws[:20] = 20
    found = reweighted(draws, lambda x: np.where(x > 10, -50.0, 0.0), 24)
    assert found.efficiency > 0.98
    assert found.std_change > 0.8 * (1 - 3**-0.5)
    assert not found.holds(Policy())
