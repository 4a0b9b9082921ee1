"""Propagation, against Gauss quadrature of closed forms and of simulator runs."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import linalg
from small_cases import POINT, codes, gauss, law, lognormal, normal, rod, tensor_gauss, uniform

from dbfe_fem import InputError, propagate, simulate

MIDDLE = {"points": [[0.5]]}
PROBES = {"points": [[0.2], [0.55], [0.9]], "times": [0.5, 1]}


def assert_moments(result, truth, weights):
    """`truth` is (nodes, probes). Mean and std can be no further off than the rms error allows."""
    mean = weights @ truth
    std = np.sqrt(weights @ (truth - mean) ** 2)
    assert result.ok, result.warnings
    assert result.error <= 0.01
    assert result.moments.probe_mean == pytest.approx(mean, abs=0.015 * std.max())
    assert result.moments.probe_std == pytest.approx(std, abs=0.015 * std.max())


PRIORS = [
    normal(2, 0.5),
    lognormal(1, 0.7),
    uniform(0.1, 6),
    {"prior": "loguniform", "low": 0.01, "high": 100},
    {"prior": "gamma", "shape": 4, "rate": 2},
    {"prior": "gamma", "shape": 0.5, "rate": 1},
    {"prior": "beta", "a": 2, "b": 5, "low": 1, "high": 4},
    {"prior": "beta", "a": 0.5, "b": 0.5},
]


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: "-".join(map(str, prior.values())))
def test_every_prior_family(case, prior):
    equation = {"diffusivity": 1, "initial": 1, "source": "-k * u"}
    result = propagate(case(mesh=POINT, parameters={"k": prior}, equation=equation, probes=MIDDLE), seed=0)
    k, weights = gauss(prior, 60)
    assert_moments(result, np.exp(-k)[:, None], weights)
    k = law(prior).ppf([0.2, 0.5, 0.8])
    at_quantiles = result.expansion([[0.5]], 1, result.expansion.xi({"k": k}))[:, 0]
    assert at_quantiles == pytest.approx(np.exp(-k), abs=0.03 * result.moments.probe_std[0])


HELD = [{"on": "left", "value": 1}]
COEFFICIENTS = {
    "capacity": (lognormal(1, 0.5), {"capacity": "a"}, {"boundary": HELD}),
    "capacity of a part": (uniform(0.1, 5), {"capacity": "1 + a * (x < 0.5)"}, {"boundary": HELD}),
    "diffusivity": (lognormal(0.2, 0.6), {"diffusivity": "a"}, {"boundary": HELD}),
    "diffusivity's slope": (normal(0, 1), {"diffusivity": "0.2 * exp(a * x)"}, {"boundary": HELD}),
    "velocity": (normal(0.3, 0.4), {"velocity": ["a"]}, {"boundary": HELD}),
    "strong velocity": (uniform(0.5, 1), {"velocity": ["a"], "diffusivity": 0.005}, {"boundary": HELD}),
    "source's position": (uniform(0.2, 0.8), {"source": "exp(-((x - a) / 0.1)^2)"}, {}),
    "moving source": (uniform(0.3, 1), {"source": "exp(-((x - a * t) / 0.15)^2)"}, {}),
    "late source": (normal(1, 0.3), {"source": "a^2 * x * (t > 0.8)"}, {}),
    "point source": (lognormal(1, 0.4), {}, {"point_source": [{"at": [0.3], "rate": "a * t"}]}),
    "initial state": (uniform(0.2, 0.8), {"initial": "exp(-((x - a) / 0.2)^2)"}, {}),
    "value": (normal(1, 0.3), {}, {"boundary": [{"on": "left", "value": "a"}]}),
    "frequency": (uniform(2, 9), {}, {"boundary": [{"on": "left", "value": "sin(a * t)"}]}),
    "time constant": (lognormal(0.3, 0.6), {}, {"boundary": [{"on": "left", "value": "1 - exp(-t/a)"}]}),
    "flux": (normal(0, 1), {}, {"boundary": [{"on": "right", "flux": "a"}]}),
    "transfer": (lognormal(1, 0.8), {}, {"boundary": [{"on": "right", "transfer": "a", "ambient": 1}]}),
    "ambient": (normal(1, 1), {}, {"boundary": [{"on": "right", "transfer": 2, "ambient": "a"}]}),
    "reaction": (uniform(1, 5), {"source": "a * u * (1 - u)", "initial": "0.2 * x"}, {}),
    "diffusivity of u": (uniform(0, 2), {"diffusivity": "0.1 * (1 + a * u^2)"}, {"boundary": HELD}),
    "radiation": (
        uniform(0.2, 1),
        {"initial": 900},
        {"boundary": [{"on": "right", "flux": "a * 1e-9 * (300^4 - u^4)"}]},
    ),
}


@pytest.mark.parametrize("name", COEFFICIENTS)
def test_every_coefficient_may_be_uncertain(case, name):
    prior, equation, tables = COEFFICIENTS[name]
    problem = case(
        mesh=rod(16),
        time={"end": 1, "step": 0.05},
        parameters={"a": prior},
        equation={"diffusivity": 0.2} | equation,
        probes=PROBES,
        **tables,
    )
    nodes, weights = gauss(prior, 10)
    truth = np.array([simulate(problem, {"a": a}).probe_values for a in nodes])
    assert_moments(propagate(problem, seed=0), truth, weights)


DECAY = {"mesh": POINT, "probes": MIDDLE}
CLOSED_FORMS = {
    "switch time": (
        {"a": uniform(0.2, 0.8)},
        {"source": "(t > a) - 2*u"},
        lambda a: (1 - np.exp(2 * a - 2)) / 2,
    ),
    "switch that may not come": (
        {"a": uniform(0.5, 1.5)},
        {"source": "t > a"},
        lambda a: np.maximum(1 - a, 0),
    ),
    "even function": ({"a": normal(0, 1)}, {"source": "a^2"}, lambda a: a**2),
    "only the third degree": ({"a": normal(0, 1)}, {"source": "a^3 - 3*a"}, lambda a: a**3 - 3 * a),
    "pure interaction": (
        dict.fromkeys("abc", uniform(-1, 1)),
        {"source": "a*b*c"},
        lambda a, b, c: a * b * c,
    ),
    "heavy tail": ({"a": lognormal(1, 1.2)}, {"source": "a"}, lambda a: a),
    "growth": ({"a": normal(1, 0.8)}, {"source": "a * u", "initial": 1}, np.exp),
    "zero at the median": (
        {"a": normal(0, 1), "b": normal(0, 1)},
        {"source": "(a + b) * cos(30 * t)"},
        lambda a, b: (a + b) * np.sin(30) / 30,
    ),
    "small spread on a large swing": (
        {"a": normal(5, 0.005)},
        {"source": "-a * u", "initial": 1},
        lambda a: np.exp(-a),
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(case, name):
    priors, equation, exact = CLOSED_FORMS[name]
    result = propagate(case(**DECAY, parameters=priors, equation={"diffusivity": 1} | equation), seed=0)
    values, weights = tensor_gauss(priors, 100 if len(priors) == 1 else 12)
    assert_moments(result, exact(*values.values())[:, None], weights)


@pytest.mark.parametrize("source", ["a > 2.2", "a + 30 * max(a - 2.3, 0)"])
def test_what_happens_only_in_the_tail_is_found_or_owned_up_to(case, source):
    problem = case(**DECAY, parameters={"a": normal(0, 1)}, equation={"diffusivity": 1, "source": source})
    a = law(normal(0, 1)).ppf((np.arange(100_000) + 0.5) / 100_000)
    std = np.std(a > 2.2 if source == "a > 2.2" else a + 30 * np.maximum(a - 2.3, 0))
    for seed in range(3):
        result = propagate(problem, seed=seed)
        assert not result.ok or result.moments.probe_std == pytest.approx(std, rel=0.03)


@pytest.mark.parametrize(
    ("length", "duration", "rise", "offset"),
    [(1, 1, 0.01, 293.15), (1e-9, 1e-9, 1e-9, 0), (1e3, 1e12, 1e12, 0)],
)
def test_units_and_offsets_change_nothing(case, length, duration, rise, offset):
    priors = {"k": lognormal(0.1, 0.4), "a": normal(1, 0.1)}
    problem = case(
        mesh=rod(8, 2, length),
        time={"end": duration},
        parameters={"k": lognormal(0.1 * length**2 / duration, 0.4), "a": normal(rise, 0.1 * rise)},
        equation={"diffusivity": "k", "initial": f"{offset} + a * sin(pi * x / {length})"},
        boundary=[{"on": ["left", "right"], "value": offset}],
        probes={"points": [[length / 2]]},
    )
    values, weights = tensor_gauss(priors, 20)
    truth = offset + rise * values["a"] * np.exp(-(np.pi**2) * values["k"])
    assert_moments(propagate(problem, seed=0), truth[:, None], weights)


def test_twelve_variables_with_unequal_marginals(case):
    priors = {f"a{i}": PRIORS[(0, 1, 2, 4, 6, 7)[i % 6]] for i in range(12)}
    shares = 0.3 * 0.7 ** np.arange(12)
    decay = " + ".join(f"{share} * {name}" for share, name in zip(shares, priors, strict=True))
    equation = {"diffusivity": 1, "initial": 1, "source": f"-({decay}) * u"}
    result = propagate(case(**DECAY, parameters=priors, equation=equation), seed=0)
    rules = [gauss(prior, 40) for prior in priors.values()]
    mean, square = (
        np.prod([w @ np.exp(-power * share * a) for share, (a, w) in zip(shares, rules, strict=True)])
        for power in (1, 2)
    )
    std = np.sqrt(square - mean**2)
    assert result.ok
    assert result.moments.probe_mean == pytest.approx(mean, abs=0.01 * std)
    assert result.moments.probe_std == pytest.approx(std, rel=0.01)
    assert result.expansion.terms < 455, "the third total degree"


def test_sobol_indices_of_the_ishigami_function(case):
    source = "sin(a) + 7 * sin(b)^2 + 0.1 * c^4 * sin(a)"
    priors = dict.fromkeys("abc", uniform(-np.pi, np.pi))
    result = propagate(
        case(**DECAY, parameters=priors, equation={"diffusivity": 1, "source": source}), seed=0
    )
    a, b, ac = (1 + 0.02 * np.pi**4) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    truth = np.array([[a, a + ac], [b, b], [0, ac]]) / (a + b + ac)
    assert result.ok
    assert np.array([result.sobol[name] for name in "abc"])[..., 0] == pytest.approx(truth, abs=0.005)


def two_conductors(case, **solver):
    return case(
        mesh=rod(10),
        time={"end": 1, "step": 0.05},
        parameters={"a": uniform(-1, 1), "b": uniform(-1, 1)},
        equation={"diffusivity": "0.1 + 0.06 * a * (x < 0.5) + 0.03 * b", "source": "1 + b"},
        boundary=[{"on": ["left", "right"], "value": 0}],
        probes={"points": np.arange(1, 10)[:, None] / 10},
        solver=solver,
    )


def dense_galerkin(order):
    """The mean and std of `two_conductors` at its inner nodes, by hand."""
    values, weights = tensor_gauss(dict.fromkeys("ab", uniform(-1, 1)), order + 2)
    a, b = (
        np.polynomial.legendre.legvander(v, order) * np.sqrt(2 * np.arange(order + 1) + 1)
        for v in values.values()
    )
    psi = np.array([a[:, i] * b[:, j] for i in range(order + 1) for j in range(order + 1 - i)])
    slopes = 10 * np.diff(np.eye(11), axis=0)[:, 1:-1]
    mass = np.kron(np.eye(len(psi)), linalg.toeplitz([4, 1, *[0] * 7]) / 60)
    parts = [(0.1 + 0.03 * values["b"], np.ones(10)), (0.06 * values["a"], np.arange(10) < 5)]
    stiffness = sum(np.kron(psi * weights * theta @ psi.T, slopes.T * k @ slopes / 10) for theta, k in parts)
    load = np.kron(psi @ (weights * (1 + values["b"])), np.full(9, 0.1))
    gamma, u = 1 - 0.5**0.5, np.zeros(len(load))
    matrix = mass + gamma * 0.05 * stiffness
    for _ in range(20):
        stage = np.linalg.solve(matrix, mass @ u + gamma * 0.05 * load)
        u = np.linalg.solve(matrix, mass @ (u + (1 - gamma) / gamma * (stage - u)) + gamma * 0.05 * load)
    u = u.reshape(-1, 9)
    return u[0], np.linalg.norm(u[1:], axis=0)


@pytest.mark.parametrize("method", ["dbfe", "gpc"])
def test_full_rank_is_full_galerkin(case, method):
    result = propagate(two_conductors(case, order=3, rank=9, tolerance=1e-6), method=method, seed=0)
    mean, std = dense_galerkin(3)
    assert result.expansion.terms == 10
    assert result.moments.probe_mean == pytest.approx(mean, abs=1e-5 * std.max())
    assert result.moments.probe_std == pytest.approx(std, abs=1e-5 * std.max())


def test_the_expansion_is_bi_orthogonal(case):
    expansion = propagate(two_conductors(case), seed=0).expansion
    values, weights = tensor_gauss(dict.fromkeys("ab", uniform(-1, 1)), 12)
    assert expansion.rank >= 2
    for t in expansion.times:
        modes, frame = expansion.modes(t), expansion.frame(t)
        gram = [[fem.assemble_scalar(fem.form(u * v * ufl.dx)) for u in modes] for v in modes]
        assert gram == pytest.approx(np.eye(len(modes)), abs=1e-8)
        y = expansion.basis(expansion.xi(values)) @ frame.coefficients.T
        assert weights @ y == pytest.approx(0, abs=1e-10)
        assert y.T * weights @ y == pytest.approx(np.diag(frame.eigenvalues), abs=1e-10)
        assert np.all(np.diff(frame.eigenvalues) <= 0)


def test_a_fixed_rank_reports_its_true_error(case):
    problem = two_conductors(case, order=1, rank=1)
    result = propagate(problem, seed=0)
    values, weights = tensor_gauss(problem_priors := dict.fromkeys("ab", uniform(-1, 1)), 4)
    draws = [dict(zip(problem_priors, row, strict=True)) for row in zip(*values.values(), strict=True)]
    truth = np.array([simulate(problem, draw).probe_values for draw in draws])
    errors = result.expansion(problem.probe_points, 1, result.expansion.xi(values)) - truth
    error = np.sqrt(np.sum(weights @ errors**2) / np.sum(weights @ (truth - weights @ truth) ** 2))
    assert (result.expansion.rank, result.expansion.terms) == (1, 3)
    assert error / 1.6 < result.error < 1.6 * error
    assert result.ok
    assert codes(result) == {"large_error"}


def test_monte_carlo_is_within_its_sampling_error(case):
    result = propagate(two_conductors(case), method="mc", samples=400, seed=0)
    mean, std = dense_galerkin(5)
    assert np.all(np.abs(result.moments.probe_mean - mean) < 3 * std / 20)
    assert result.moments.probe_std == pytest.approx(std, rel=0.1)


def test_a_random_field_against_monte_carlo(case):
    problem = case(
        mesh=rod(12),
        time={"end": 1, "step": 0.125},
        fields={"g": {"kernel": "matern32", "std": 0.4, "length": 0.3, "modes": 6}},
        equation={"diffusivity": "0.2 * exp(g)"},
        boundary=HELD,
        probes=PROBES | {"times": [1]},
    )
    result, draws = propagate(problem, seed=0), np.random.default_rng(1).standard_normal((25, 6))
    truth = np.array([simulate(problem, {"g": draw}).probe_values for draw in draws])
    errors = result.expansion(problem.probe_points, 1, result.expansion.xi({"g": draws})) - truth
    assert result.ok
    assert np.linalg.norm(errors) / 5 < 0.015 * np.linalg.norm(result.moments.probe_std)


def test_too_few_terms_miss_the_tolerance(case):
    equation = {"diffusivity": 1, "source": "sin(3 * a)"}
    problem = case(**DECAY, parameters={"a": normal(0, 1)}, equation=equation, solver={"max_terms": 4})
    result = propagate(problem, seed=0)
    assert not result.ok
    assert result.error > 0.3
    assert result.expansion.terms <= 4


@pytest.mark.parametrize("method", ["dbfe", "gpc", "mc"])
@pytest.mark.parametrize("priors", [{}, {"a": normal(0, 1)}])
def test_without_uncertainty_nothing_spreads(case, priors, method):
    problem = case(
        **DECAY, parameters=priors, equation={"diffusivity": "exp(a)" if priors else 1, "source": 2}
    )
    result = propagate(problem, method=method, samples=10 if method == "mc" else None, seed=0)
    assert result.ok
    assert result.moments.probe_mean == pytest.approx(2)
    assert result.moments.probe_std == pytest.approx(0, abs=1e-7)


def test_an_expansion_refuses_what_it_does_not_hold(case):
    expansion = propagate(two_conductors(case, order=1), seed=0).expansion
    with pytest.raises(InputError, match="not stored"):
        expansion.mean(0.123)
    with pytest.raises(InputError, match="outside its prior"):
        expansion.xi({"a": 2})
    with pytest.raises(InputError, match="outside the mesh"):
        expansion([[2]], 1, expansion.xi({"a": 0}))


def test_a_stage_that_runs_out_of_passes_says_so(case, monkeypatch):
    tables = {
        "mesh": rod(30),
        "time": {"end": 1, "step": 0.5},
        "parameters": {"k": lognormal(0.1, 0.8)},
        "equation": {"diffusivity": "k", "source": "x < 0.3"},
        "solver": {"max_terms": 30},
    }
    assert "unconverged_stage" not in codes(propagate(case(**tables), seed=0))
    monkeypatch.setattr("dbfe_fem.dbfe.integrator._MOST_PASSES", 1)
    assert "unconverged_stage" in codes(propagate(case(**tables), seed=0))
