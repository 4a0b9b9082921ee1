"""The study's own references against closed forms, and a few of its problems from end to end.

All readings are synthetic.
"""

import numpy as np
import pytest
from scipy import special, stats

import dbfe_fem
from benchmarks import cases
from benchmarks.verdicts import comparison, problems, reference, study
from benchmarks.verdicts.large_families import LARGE_FAMILIES
from benchmarks.verdicts.linear_gaussian import LinearModel
from benchmarks.verdicts.random_fields import karhunen_loeve
from benchmarks.verdicts.resistances import SeriesModel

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


def summarised(draws):
    return np.append([draws.mean(), draws.std()], draws)


def assert_moments(found, values, log_weights, tolerance):
    """Each of the `values` is a quantity at weighted points, and `found` holds its reference."""
    weights = special.softmax(log_weights)
    for name, own in values.items():
        mean = weights @ own
        std = np.sqrt(weights @ (own - mean) ** 2)
        assert found[name][:2] == pytest.approx([mean, std], abs=tolerance * std), name
        assert summarised(found[name][2:])[:2] == pytest.approx([mean, std], abs=0.06 * std), name


def test_the_linear_reference_agrees_with_a_plain_grid_over_all_unknowns():
    def design(a):
        return np.array([[1.0], [a], [0.5], [2 + a]])

    def offset(values):
        return np.outer(values["a"] ** 2, [0.5, 0, 1, 1])

    priors = {"a": PRIORS["a"], "s": cases.lognormal(1, 0.4)}
    model = LinearModel(priors, design, {"z": np.ones(1)}, coefficient="a", scale="s", offset=offset)
    readings = np.array([1.5, 0.2, 1.4])
    found = model.summarise(readings, cases.lognormal(0.6, 0.3), np.random.default_rng(0))

    scores = np.stack(np.meshgrid(*[np.linspace(-5, 5, count) for count in (61, 25, 25, 61)])).reshape(4, -1)
    a = scores[0]
    log_s = 0.4 * scores[1]
    log_sigma = np.log(0.6) + 0.3 * scores[2]
    source = np.exp(log_s) * scores[3]
    predicted = np.array([a**2 / 2 + source, a * source, a**2 + source / 2])
    log_likelihood = stats.norm.logpdf(readings[:, None], predicted, np.exp(log_sigma)).sum(axis=0)
    values = {"a": a, "log s": log_s, "log sigma": log_sigma, "z": scores[3]}
    values["u at probe 1"] = a**2 + (2 + a) * source
    assert found.keys() == values.keys()
    assert_moments(found, values, log_likelihood - np.sum(scores**2, axis=0) / 2, 0.01)


def test_the_sampled_reference_agrees_with_importance_sampling():
    rng = np.random.default_rng(0)
    logs = np.eye(5)
    direct = {f"log k{i}": row for i, row in enumerate(logs)}
    model = SeriesModel(logs, 0 * logs, np.array([0.4]), np.array([0.2]), direct, has_meter=True)
    readings = np.array([0.25, 0.4])
    stds = np.array([0.03, 0.04])
    found = model.summarise(readings, stds, rng)

    scores = rng.standard_normal((1_000_000, 5))
    resistances = np.exp(-scores) / 5
    flow = 1 / resistances.sum(axis=1)
    predicted = np.column_stack([1 - flow * resistances[:, :2].sum(axis=1), flow])
    values = dict(zip(direct, scores.T, strict=True)) | {"u at probe 1": 1 - flow * resistances[:, 0]}
    assert_moments(found, values, stats.norm.logpdf(readings, predicted, stds).sum(axis=1), 0.06)


def test_the_gradient_of_the_resistances_agrees_with_differences():
    rng = np.random.default_rng(0)
    middles, rises = rng.standard_normal((2, 4, 7))
    model = SeriesModel(middles, rises, np.array([0.3, 0.8]), np.array([0.5]), {}, has_meter=True)
    scores = rng.standard_normal(4)
    _, (gradient,) = model.misfit(np.zeros(3), np.ones(3))(scores[None])
    ahead, behind = (model.respond(scores + step * np.eye(4))[:, :3] for step in (1e-5, -1e-5))
    assert gradient == pytest.approx(np.sum(ahead**2 - behind**2, axis=1) / 4e-5, rel=1e-4)


def test_enough_modes_give_the_kernel_back():
    x = np.linspace(0, 1, 21)
    modes = karhunen_loeve("matern32", 2, 0.3, 100, x[:, None]).modes
    distances = 3**0.5 * np.abs(x[:, None] - x) / 0.3
    np.testing.assert_allclose(modes @ modes.T, 4 * (1 + distances) * np.exp(-distances), atol=1e-3)


@pytest.mark.parametrize("family", LARGE_FAMILIES)
def test_a_family_solves_the_equation_of_its_case_file(tmp_path, family):
    trial = LARGE_FAMILIES[family](problems.generator(family, 1))
    problem = dbfe_fem.load(cases.write(tmp_path, trial.tables))
    priors = trial.tables.get("parameters", {})
    scores = np.random.default_rng(0).standard_normal(trial.model.size)
    values = {name: reference.value(priors[name], score) for name, score in zip(priors, scores, strict=False)}
    if "fields" in trial.tables:
        # The sign of each mode is arbitrary, so match them at the probes.
        theirs = np.array(list(trial.model.direct.values()))
        points = np.array(trial.tables["probes"]["points"])
        ours = dbfe_fem.simulate(problem).pde.fields["g"](points).repeat(len(theirs) // len(points), axis=0)
        values["g"] = np.sign(np.sum(ours * theirs, axis=0)) * scores[len(priors) :]
    found = dbfe_fem.simulate(problem, values).probe_values
    expected = trial.model.respond(scores)[-len(found) :]
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_a_wrong_std_is_seen():
    draws = np.random.default_rng(0).standard_normal(20_000)
    theirs = {"u": summarised(draws)}
    for factor, is_wrong in [(0.7, True), (0.8, False), (1.2, False), (1.3, True)]:
        row = comparison.compare({"u": np.array([0, factor])}, theirs)
        assert row["std_error"] == pytest.approx(abs(factor - 1), abs=0.02)
        assert row["is_wrong"] == is_wrong


def test_only_a_very_light_peak_may_be_missed_or_overdrawn():
    draws = np.random.default_rng(0).standard_normal(20_000)
    none, light, heavy = (summarised(draws + 200 * (np.arange(20_000) < count)) for count in (0, 10, 100))
    assert comparison.std_error(none, light) < 0.01
    assert comparison.std_error(light, none) < 0.01
    assert comparison.std_error(none, heavy) > comparison.LARGEST_STD_ERROR
    assert comparison.std_error(heavy, none) > comparison.LARGEST_STD_ERROR


def test_misplaced_mass_is_seen():
    draws = np.random.default_rng(0).standard_normal(20_000)
    theirs, ours = (draws + 100 * (np.arange(20_000) < count) for count in (10_000, 8_000))
    assert comparison.misplaced(ours, theirs) == pytest.approx(0.1, abs=0.01)
    assert comparison.misplaced(theirs, theirs) == 0


@pytest.mark.parametrize(
    "job", [("aliasing", 0), ("unknown_noise", 1), ("wells", 0), ("interface", 2), ("wide_prior", 0)]
)
def test_hard_problems(tmp_path, job):
    row = study.run(tmp_path, job)
    assert row["verdict"] == "verified" and not row["is_wrong"], row
