import numpy as np
import pytest

from dbfe_fem.sampling.hamiltonian import BURN_IN, Hamiltonian, sample_about
from dbfe_fem.sampling.informed import Informed

NOISE = 0.3


def bent(shift=0.0):
    """x0 given x1 is normal about shift + 0.3 x1^2, and all else is standard normal."""

    def misfit(x):
        return (x[:, 0] - shift - 0.3 * x[:, 1] ** 2) / NOISE

    def gradient(x):
        slopes = -x
        slopes[:, 0] = -misfit(x) / NOISE
        slopes[:, 1] += 0.6 * x[:, 1] * misfit(x) / NOISE
        return slopes

    return lambda x: -(misfit(x) ** 2 + np.sum(x[:, 1:] ** 2, axis=1)) / 2, gradient


def sampler(size, has_gradient=True):
    density, gradient = bent()
    gaussian = Informed(np.zeros(size), np.eye(1, size), np.array([NOISE]))
    chains = Hamiltonian(density, gradient if has_gradient else None, gaussian, np.random.default_rng(0))
    chains.burn_in(BURN_IN)
    return chains


def test_without_a_gradient_it_is_pcn():
    gaussian, rng = Informed(np.zeros(30), np.eye(1, 30), np.array([NOISE])), np.random.default_rng(0)
    pcn = Hamiltonian(lambda x: -np.sum(x**2, axis=1) / 2 - (x[:, 0] - 1) ** 2 * 4.5, None, gaussian, rng)
    pcn.burn_in(BURN_IN)
    draws = sample_about(pcn, np.arange(2)).flat[:, :2]
    assert [*draws.mean(axis=0), *draws.std(axis=0)] == pytest.approx([0.9, 0, 0.1**0.5, 1], abs=0.08)


def test_a_bent_density_is_sampled():
    chains = sample_about(sampler(50), np.arange(2))
    assert chains.converged
    assert chains.flat.mean(axis=0)[:3] == pytest.approx([0.3, 0, 0], abs=3.5 / chains.ess[:3].min() ** 0.5)
    assert chains.flat.std(axis=0)[:3] == pytest.approx([np.sqrt(0.18 + NOISE**2), 1, 1], rel=0.1)


def test_acceptance_does_not_fall_as_variables_are_added():
    shares = []
    for size in (10, 5000):
        chains = sampler(size)
        chains.step = 0.4
        shares.append(chains.run(100, 100)[1] / 100)
    assert shares[1] > shares[0] - 0.05 > 0.6


def test_the_density_that_judges_is_the_one_sampled():
    chains = sampler(20)
    chains.judge_by(bent(0.2)[0])
    assert sample_about(chains, np.arange(2)).flat[:, 0].mean() == pytest.approx(0.5, abs=0.05)


def test_chains_that_the_budget_cuts_short_have_not_converged():
    assert not sample_about(sampler(20, False), np.arange(2), budget=(600, np.inf)).converged
