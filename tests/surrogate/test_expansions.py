import numpy as np
import pytest
from scipy import sparse

from dbfe_fem.stochastic import priors
from dbfe_fem.stochastic.basis import ChaosBasis
from dbfe_fem.stochastic.unknowns import InputLaw, Unknowns
from dbfe_fem.surrogate.expansions import LocalExpansion, Responses, Surrogate, law_around

UNKNOWNS = Unknowns({"a": priors.uniform(0, 1)}, {})


def constant(law, value):
    record = np.full((1, 1), value)
    return LocalExpansion(
        law, ChaosBasis.total_degree(law.germs, 0), record, sparse.csr_array([[1.0]]), record
    )


def test_a_point_goes_to_the_densest_law_in_reach_and_else_elsewhere():
    narrow, wide = (law_around(UNKNOWNS, np.zeros(1), np.full((1, 1), std**2)) for std in (0.01, 0.2))
    expansions, points = [constant(narrow, 1), constant(wide, 2)], np.array([[0.0], [0.5], [3]])
    assert list(Surrogate(expansions)(points).readings[:, 0]) == [1, 2, np.inf]
    assert list(Surrogate(expansions, lambda scores: Responses(scores, scores))(points).probes[:, 0]) == [
        1,
        2,
        3,
    ]


def test_a_bounded_variable_is_in_reach_up_to_its_bounds():
    assert Surrogate([constant(InputLaw(UNKNOWNS), 1)])(np.array([[20.0]])).readings == 1


@pytest.mark.parametrize(("std", "widened"), [(0.1, 0.115), (0.95, 1), (1.5, 1.5)])
def test_widening_stops_at_the_prior(std, widened):
    assert law_around(UNKNOWNS, np.zeros(2), std**2 * np.eye(2)).factor == pytest.approx(widened)
