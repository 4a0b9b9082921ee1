"""Properties of the calculus, the interpolation in time and the quadrature rules."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_cases import gauss, normal, uniform

from dbfe_fem.simulator.time_grid import TimeGrid
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.priors import Germ
from dbfe_fem.stochastic.rules import AffineRule, Factored, sampled_rule, tensor_rule
from dbfe_fem.symbolic.calculus import derivative, separate, split_by_state
from dbfe_fem.symbolic.expression import symbol
from dbfe_fem.symbolic.parser import parse

QUICK = settings(derandomize=True, max_examples=100, deadline=None)
POINTS = dict(zip("xtuabg", np.random.default_rng(0).uniform(-1, 1, (6, 7)), strict=True))
UNARY = ["sin({})", "cos({})", "tanh({})", "erf({})", "exp(sin({}))", "log(1 + ({})^2)", "sqrt(2 + sin({}))"]
UNARY += ["-({})", "({})^2", "tan(sin({}))", "abs(0.123 + {})", "max({}, 0.123)", "min(0.123, {})"]
BINARY = ["({} + {})", "({} - {})", "({} * {})", "({} / (2 + cos({})))", "((2 + sin({}))^sin({}))"]
BINARY += ["({} * ({} < 0.123))"]
EXPRESSIONS = st.recursive(
    st.sampled_from([*POINTS, "u", "2", "0.5"]),
    lambda parts: (
        st.builds(str.format, st.sampled_from(UNARY), parts)
        | st.builds(str.format, st.sampled_from(BINARY + 3 * BINARY[:3]), parts, parts)
    ),
    max_leaves=8,
).map(lambda text: parse(text, "test", {name: symbol(name) for name in POINTS}))


def at(expression, **changes):
    return np.broadcast_to(expression(POINTS | changes), 7)


@QUICK
@given(EXPRESSIONS)
def test_a_derivative_is_the_limit_of_differences(expression):
    ahead, behind = (at(expression, u=POINTS["u"] + step) for step in (1e-6, -1e-6))
    assert at(derivative(expression, "u")) == pytest.approx((ahead - behind) / 2e-6, rel=1e-5, abs=1e-6)


@QUICK
@given(EXPRESSIONS)
def test_the_split_by_state_adds_up(expression):
    coefficients, rest = split_by_state(expression)
    assert all("u" not in part.names for part in coefficients.values())
    linear = sum(at(part) * POINTS.get(name, 1) for name, part in coefficients.items())
    assert linear + at(rest) == pytest.approx(at(expression), abs=1e-10)


@QUICK
@given(EXPRESSIONS)
def test_separated_products_add_up(expression):
    products = separate(expression.substitute({"u": 0.3}), {"a", "b"}, {"g"})
    assert all(p.clock.names <= {"t"} and p.scalar.names <= {"t", "a", "b"} for p in products)
    whole = sum(at(p.clock) * at(p.scalar) * at(p.shape) for p in products)
    assert whole == pytest.approx(at(expression, u=0.3), abs=1e-10)


def interpolated(grid, values, times):
    steps, weights = grid.interpolation(times)
    return np.sum(weights * values[steps], axis=1)


@QUICK
@given(st.lists(st.floats(0.1, 1), min_size=3, max_size=12), st.sampled_from([1e-9, 1, 1e12]))
def test_interpolation_in_time_holds_cubics(steps, unit):
    nodes = np.cumsum([0, *steps])
    cubic, times = np.polynomial.Polynomial([1, -2, 3, 1]), np.linspace(0, nodes[-1], 50)
    found = interpolated(TimeGrid(nodes * unit, np.empty(0)), cubic(nodes), times * unit)
    assert found == pytest.approx(cubic(times), rel=1e-8)


@QUICK
@given(st.floats(0.001, 0.999), st.floats(0.01, 1), st.floats(0, 1))
def test_steps_land_on_a_switch_and_interpolation_keeps_its_kink(switch, step, output):
    grid, times = TimeGrid.regular(1.0, step, np.array([switch]), [output]), np.linspace(0, 1, 101)
    assert switch in grid.times
    assert 0 < np.diff(grid.times).min() <= np.diff(grid.times).max() <= step * (1 + 1e-5)
    found = interpolated(grid, np.abs(grid.times - switch), times)
    assert found == pytest.approx(np.abs(times - switch), abs=1e-9)


SHAPES = st.sampled_from([0.3, 0.5, 1, 1.5, 4, 30])
GERMS = st.one_of(
    st.just((Germ("hermite"), normal(0, 1))),
    st.just((Germ("legendre"), uniform(0, 1))),
    SHAPES.map(lambda a: (Germ("laguerre", a), {"prior": "gamma", "shape": a, "rate": 1})),
    st.builds(lambda a, b: (Germ("jacobi", a, b), {"prior": "beta", "a": a, "b": b}), SHAPES, SHAPES),
)


@QUICK
@given(GERMS, st.integers(1, 20))
def test_every_family_is_orthonormal(pair, order):
    nodes, weights = gauss(pair[1], order + 1)
    table = ChaosBasis.total_degree([pair[0]], order)(nodes[:, None])
    assert table.T * weights @ table == pytest.approx(np.eye(order + 1), abs=1e-7)


@settings(QUICK, max_examples=40)
@given(st.lists(GERMS, min_size=1, max_size=4), st.integers(1, 4), st.booleans())
def test_rules_have_positive_weights_and_recover_the_basis(pairs, order, is_sampled):
    basis = ChaosBasis.total_degree([germ for germ, _ in pairs], order)
    factored = Factored(basis, range(len(pairs)))
    rule = sampled_rule(factored, 128) if is_sampled else tensor_rule(factored, 2)
    assert rule.weights.min() > 0
    assert rule.project(basis(rule.nodes)) == pytest.approx(np.eye(len(basis)), abs=1e-7)


@settings(QUICK, max_examples=40)
@given(st.lists(GERMS, min_size=1, max_size=4), st.integers(1, 3))
def test_the_affine_rule_expands_each_variable(pairs, order):
    basis = ChaosBasis.total_degree([germ for germ, _ in pairs], order)
    rule = AffineRule(basis, range(len(pairs)))
    rules = [gauss(prior, 3) for _, prior in pairs]
    xi = np.column_stack([nodes for nodes, _ in rules])
    truth = np.column_stack([(x - w @ x) / np.sqrt(w @ (x - w @ x) ** 2) for x, w in rules])
    assert rule.standardised(xi) == pytest.approx(truth, abs=1e-9)
    assert basis(xi) @ rule.coefficients() == pytest.approx(truth, abs=1e-9)
