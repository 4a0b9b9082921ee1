"""Warnings of what a refinement would change, and of a bound that decides the answer."""

import numpy as np
import pytest
from small_cases import lognormal, normal, rod

from dbfe_fem import calibrate
from dbfe_fem.report.terminal import table

NOISE = np.random.default_rng(0).standard_normal(40)
SETTLED = {"end": 1, "step": 1, "start": "steady"}


def codes(result):
    return {notice.code for notice in result.warnings}


def decaying(case, **tables):
    """u = q (1 - exp(-10 t)), which is read late, when it has long settled."""
    return case(
        mesh=rod(2),
        parameters={"q": normal(1, 0.5)},
        equation={"diffusivity": 1, "source": "10 * (q - u)"},
        readings=(0.5, np.linspace(3, 4, 40), 1 + 0.01 * NOISE),
        observations={"noise": 0.01},
        **tables,
    )


def test_a_step_that_suits_the_readings_but_not_a_probe_is_named_beside_the_verdict(case, tmp_path):
    result = calibrate(
        decaying(case, time={"end": 4, "step": 0.2}, probes={"points": [[0.5]], "times": [0.2]}), seed=0
    )
    probe = result.summary["probes"][0]
    error = abs(probe["mean"] - result.draws["q"].mean() * (1 - np.exp(-2))) / probe["std"]
    # Halving the steps of a scheme of order 2 takes away about three quarters of the error.
    assert result.summary["refinement_shifts"]["time_step"] == pytest.approx(0.75 * error, rel=0.25)
    assert result.verdict == "verified" and "coarse_time_step" in codes(result)
    assert table(result.summary).startswith("The result is verified, but shorter time steps would move it")
    assert "but shorter time steps would move it" in result.page()


def test_the_same_step_passes_with_a_late_probe(case):
    result = calibrate(decaying(case, time={"end": 4, "step": 0.2}, probes={"points": [[0.5]]}), seed=0)
    assert "coarse_time_step" not in codes(result) and table(result.summary).startswith("Mesh")


def test_a_mesh_that_is_too_coarse_for_one_peak_alone(case):
    """Two wave numbers fit, and only the higher one needs a finer mesh."""
    problem = case(
        mesh=rod(12),
        time=SETTLED,
        parameters={"k": {"prior": "uniform", "low": 0.5, "high": 7}, "q": lognormal(1, 0.002)},
        equation={"diffusivity": 1, "source": "q * k^2 * sin(k * x)"},
        boundary=[{"on": "left", "value": 0}, {"on": "right", "value": "q * sin(k)"}],
        readings=(np.full(40, 0.375), 1, np.sin(0.375 * 2.2) + 0.005 * NOISE),
        observations={"noise": 0.005},
    )
    result = calibrate(problem, seed=0)
    assert len(result.summary["peaks"]) == 2
    # Between two nodes, a linear element misses h^2 k^2 / 8 of the value.
    high = max(peak["parameters"]["k"]["mean"] for peak in result.summary["peaks"])
    expected = (high / 12) ** 2 / 8 * np.sin(0.375 * high) / (0.005 / np.sqrt(40))
    assert result.summary["refinement_shifts"]["mesh"] == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize(
    ("modes", "noise", "is_warned"), [(3, 0.002, True), (3, 1.0, False), (25, 0.002, False)]
)
def test_modes_that_were_cut_are_noticed_if_the_readings_can_see_them(case, modes, noise, is_warned):
    x = np.linspace(0.1, 0.9, 9)
    problem = case(
        mesh=rod(40, 2),
        time=SETTLED,
        fields={"g": {"kernel": "matern32", "std": 10, "length": 0.3, "modes": modes}},
        equation={"diffusivity": 1, "source": "g"},
        boundary={"on": ["left", "right"], "value": 0},
        readings=(x, 1, 0.5 * np.sin(np.pi * x) + noise * NOISE[:9]),
        observations={"noise": noise},
    )
    assert ("cut_modes" in codes(calibrate(problem, seed=0))) == is_warned


@pytest.mark.parametrize(("truth", "side"), [(1.03, "upper"), (-0.02, "lower"), (0.92, None), (0.5, None)])
def test_a_posterior_that_piles_up_at_a_bound(case, truth, side):
    problem = case(
        mesh=rod(2),
        time=SETTLED,
        parameters={"q": {"prior": "uniform", "low": 0, "high": 1}},
        equation={"diffusivity": 1, "source": "q - u"},
        readings=(np.full(4, 0.5), 1, np.full(4, truth)),
        observations={"noise": 0.08},
    )
    said = [notice.message for notice in calibrate(problem, seed=0).warnings if notice.code == "at_bound"]
    assert [side in message for message in said] == ([True] if side else [])
