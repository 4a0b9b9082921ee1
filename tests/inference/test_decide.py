from dataclasses import FrozenInstanceError, replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dbfe_fem.inference.decide import Assessment, Finding, decide
from dbfe_fem.inference.policy import Policy
from dbfe_fem.inference.state import ExpansionProgress, State
from dbfe_fem.stochastic import priors
from dbfe_fem.stochastic.adaptivity import Spectrum
from dbfe_fem.stochastic.plans import first_plan
from dbfe_fem.stochastic.unknowns import InputLaw, Unknowns

LAW = InputLaw(Unknowns({"a": priors.normal(0, 1), "b": priors.normal(0, 1)}, {}))


def first(policy):
    return State(None, (ExpansionProgress(first_plan(LAW, 0.01, policy)),), policy.target, 1)


def assessed(state, error, stand_in=0.01, budget=100.0, efficiency=None):
    (effort,) = state.efforts
    basis = effort.plan.basis
    finding = Finding(1.0, 1.0, stand_in, error, Spectrum(basis, 100 * 0.1 ** basis.indices.sum(axis=1)))
    return Assessment((finding,), error if effort.serves else stand_in, 0.0, budget, efficiency)


def test_a_small_error_goes_to_the_final_check():
    state = first(Policy())
    decision = decide(state, assessed(state, 0.1), Policy())
    assert decision.action == "conclude" and decision.state.efforts[0].plan is state.efforts[0].plan


def test_a_large_error_is_refined_and_the_old_state_stays():
    state = first(Policy())
    decision = decide(state, assessed(state, 0.5), Policy())
    assert decision.action == "refine" and len(decision.state.efforts[0].plan.basis) > 15
    assert state.rounds == () and len(state.efforts[0].plan.basis) == 15
    with pytest.raises(FrozenInstanceError):
        state.level = 2


def test_a_failed_check_lowers_the_target():
    state = first(Policy())
    decision = decide(state, assessed(state, 0.17, efficiency=0.95), Policy())
    assert decision.action == "refine" and decision.state.target < 0.1
    assert "0.950" in decision.state.rounds[-1].reason


@pytest.mark.parametrize(("stand_in", "serves"), [(0.01, False), (2.0, True)])
def test_without_a_budget_the_better_of_the_two_serves(stand_in, serves):
    state = first(Policy())
    state = decide(state, assessed(state, 0.5, budget=1.5), Policy()).state
    assert state.efforts[0].plan.is_projected and "projected" in state.rounds[-1].reason
    after = decide(state, assessed(state, 0.5, stand_in, budget=1.5), Policy()).state
    assert (after.efforts[0].is_final, after.efforts[0].serves) == (True, serves)
    assert "budget" in after.rounds[-1].reason and after.level == 1 + serves


def test_the_papers_expansion_is_never_replaced():
    policy = Policy(order=2, rank=5, focus=False)
    decision = decide(first(policy), assessed(first(policy), 30.0), policy)
    assert decision.action == "correct" and decision.state.efforts[0].serves


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.01, 20), min_size=20, max_size=20), st.floats(0.0, 3), st.booleans())
def test_every_history_ends_with_reasons(errors, stand_in, is_fixed):
    policy = replace(Policy(max_terms=60), order=3 if is_fixed else None)
    state, efficiency = first(policy), None
    for error in errors:
        decision = decide(state, assessed(state, error, stand_in, efficiency=efficiency), policy)
        state, efficiency = decision.state, 0.5 if decision.action == "conclude" else None
        if decision.action == "correct":
            break
    assert decision.action == "correct" and all(done.reason for done in state.rounds)
