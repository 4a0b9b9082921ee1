"""Hamiltonian chains, in moving coordinates and along a manifold, against densities with known moments."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dbfe_fem.sampling.annealing import annealed_evidence
from dbfe_fem.sampling.conditionals import Conditionals
from dbfe_fem.sampling.convergence import Watch
from dbfe_fem.sampling.density import Counted
from dbfe_fem.sampling.gibbs import GibbsSampler, run_chains, starting_states
from dbfe_fem.sampling.hamiltonian import Target, fisher_metric
from dbfe_fem.sampling.manifold import Manifold
from dbfe_fem.sampling.mixture import Mixture
from dbfe_fem.sampling.moves import Proposal

NOISE = 0.3
FIRST_TWO = Watch(np.arange(2))


def no_budget():
    return 0.0, 0.0


def bent(shift=0.0):
    """x0 given x1 is normal about shift + 0.3 x1^2, and all else is standard normal."""

    def misfit(x):
        return (x[:, 0] - shift - 0.3 * x[:, 1] ** 2) / NOISE

    def gradient(x):
        slopes = -x
        slopes[:, 0] = -misfit(x) / NOISE
        slopes[:, 1] += 0.6 * x[:, 1] * misfit(x) / NOISE
        return slopes

    return Target(lambda x: -(misfit(x) ** 2 + np.sum(x[:, 1:] ** 2, axis=1)) / 2, gradient)


def narrow_in_the_first(size, count):
    modes, roots = np.zeros((count, 1)), np.full((count, 1, 1), NOISE)
    return Conditionals(np.empty((0, size)), np.eye(1, size), np.empty((count, 0)), modes, roots)


def warmed_up(target, size):
    rng = np.random.default_rng(0)
    states = starting_states(target, narrow_in_the_first(size, 8), rng)
    sampler = GibbsSampler(target, states, lambda points: narrow_in_the_first(size, len(points)), None, rng)
    sampler.warm_up(80)
    return sampler


def test_without_a_gradient_it_is_pcn():
    target = Target(lambda x: -np.sum(x**2, axis=1) / 2 - (x[:, 0] - 1) ** 2 * 4.5)
    draws = run_chains(warmed_up(target, 8), FIRST_TWO, no_budget).flat[:, :2]
    assert [*draws.mean(axis=0), *draws.std(axis=0)] == pytest.approx([0.9, 0, 0.1**0.5, 1], abs=0.08)


@pytest.mark.parametrize("temperatures", [0, 10])
def test_a_bent_density_is_sampled_and_integrated(temperatures):
    sampler = warmed_up(bent(), 50)
    chains = run_chains(sampler, FIRST_TWO, no_budget)
    assert FIRST_TWO.mixing(chains.draws).shortfall() <= 1
    assert chains.flat.mean(axis=0)[:3] == pytest.approx([0.3, 0, 0], abs=3.5 / chains.ess[:3].min() ** 0.5)
    assert chains.flat.std(axis=0)[:3] == pytest.approx([np.sqrt(0.18 + NOISE**2), 1, 1], rel=0.1)
    evidence = annealed_evidence(sampler, bent(), chains.flat[::5], 1000, temperatures)
    assert evidence.error < 0.1
    assert evidence.value == pytest.approx(25 * np.log(2 * np.pi) + np.log(NOISE), abs=3.5 * evidence.error)


def test_acceptance_does_not_fall_as_variables_are_added():
    shares = []
    for size in (10, 3000):
        rng = np.random.default_rng(0)
        states = starting_states(bent(), narrow_in_the_first(size, 4), rng)
        shares.append(GibbsSampler(bent(), states, None, None, rng).run(100, 100)[1] / 100)
    assert shares[1] > shares[0] - 0.05 > 0.6


def test_the_density_that_decides_is_the_one_sampled():
    sampler = warmed_up(bent(), 20)
    sampler.decide_by(Counted(bent(0.2).log_density))
    assert run_chains(sampler, FIRST_TWO, no_budget).flat[:, 0].mean() == pytest.approx(0.5, abs=0.05)


def test_chains_that_the_budget_cuts_short_have_not_converged():
    counted = Counted(bent().log_density)
    chains = run_chains(warmed_up(Target(counted), 20), FIRST_TWO, lambda: (0.0, counted.evaluations / 1300))
    assert FIRST_TWO.mixing(chains.draws).shortfall(is_least=True) > 1
    assert counted.evaluations < 1400


def test_the_metric_of_a_gaussian_is_learnt_from_few_draws():
    rng = np.random.default_rng(0)
    stds = np.append([0.2, 0.5, 3.0], np.ones(500))
    draws = 1 + stds * rng.standard_normal((300, len(stds)))
    metric = fisher_metric(draws, -(draws - 1) / stds**2)
    assert np.linalg.norm(metric.scaled(np.eye(4, len(stds))), axis=1) == pytest.approx(stds[:4], rel=0.3)


def test_a_funnel_is_sampled_in_coordinates_that_move_with_it():
    """Neal's funnel. The map is wrong on purpose, which its Jacobian makes good."""
    size, rng = 6, np.random.default_rng(0)

    def log_density(x):
        return -(x[:, 0] ** 2 / 4 + np.sum(x[:, 1:] ** 2, axis=1) * np.exp(-2 * x[:, 0])) / 2 - 5 * x[:, 0]

    def conditional(points):
        roots = np.exp(0.95 * points)[:, :, None] * np.eye(size - 1)
        return Conditionals(np.eye(1, size), np.eye(size)[1:], points, np.zeros((len(points), 5)), roots)

    target = Target(log_density)
    proposal = Proposal(Mixture.standard(1).widened(1.5))
    sampler = GibbsSampler(
        target, starting_states(target, conditional(np.zeros((16, 1))), rng), conditional, proposal, rng
    )
    sampler.warm_up(40)
    heights = run_chains(sampler, Watch(np.arange(1)), no_budget).flat[:, 0]
    assert (heights.mean(), heights.std()) == pytest.approx((0, 2), abs=0.2)


@pytest.mark.parametrize("noise", [0.3, 1e-4])
def test_a_parabola_is_followed_however_thin_it_is(noise):
    def residuals(x):
        slopes = np.column_stack([np.ones(len(x)), -2 * x[:, 1], np.zeros(len(x))])
        return (x[:, :1] - x[:, 1:2] ** 2 + 1) / noise, slopes[:, None] / noise

    target = Target(lambda x: -(np.sum(x**2, axis=1) + residuals(x)[0][:, 0] ** 2) / 2)
    states = target.at(Conditionals.fixed(np.zeros(3), np.eye(3), 64), np.tile([-1.0, 0, 0.7], (64, 1)))
    manifold, rng, draws = Manifold(residuals, np.eye(3)[2:]), np.random.default_rng(0), []
    for _ in range(100):
        states = manifold.move(target, states, (4, np.full(64, 0.3)), rng)[0]
        draws.append(states.draws)
    grid = np.linspace(-4, 4, 801)
    weights = np.exp(-(grid**2 + (grid**2 - 1) ** 2 / (1 + noise**2)) / 2)
    kept = np.vstack(draws[10:])
    assert np.mean(kept[:, 1] ** 2) == pytest.approx(np.average(grid**2, weights=weights), rel=0.06)
    assert kept[:, 2] == pytest.approx(0.7)


@given(st.integers(0, 3), st.integers(0, 3), st.integers(0, 1000))
def test_moving_coordinates_can_be_undone_and_carry_gradients(searched, informed, seed):
    rng = np.random.default_rng(seed)
    axes, subspace, _ = np.split(
        np.linalg.qr(rng.standard_normal((7, 7)))[0], [searched, searched + informed]
    )
    roots = np.triu(rng.standard_normal((2, informed, informed)), 1) + 0.5 * np.eye(informed)
    points, modes = rng.standard_normal((2, searched)), rng.standard_normal((2, informed))
    conditionals = Conditionals(axes, subspace, points, modes, roots)
    positions, step, slope = rng.standard_normal((3, 2, 7))
    draws = conditionals.draws(positions)
    assert draws @ axes.T == pytest.approx(points)
    assert conditionals.draws(conditionals.positions(draws, rng)) == pytest.approx(draws)
    above, below = (
        np.vecdot(conditionals.draws(moved), slope) + conditionals.log_factors(moved)
        for moved in (positions + step, positions - step)
    )
    assert np.vecdot(conditionals.gradients(positions, slope), step) == pytest.approx((above - below) / 2)
