"""The paper's deterministic exploration ends at the optimum, by itself."""

import oracle
import pytest

import jaxbounds as jb


@pytest.mark.parametrize("tails", ["uniform", "mdp", "informed"])
@pytest.mark.parametrize("seed", range(4))
def test_it_reaches_the_optimum_and_stops(seed, tails):
    """The printed rule would stall at once here: every unvisited child has gap 0."""
    problem = oracle.random_problem(seed, 3, 3, 2, scale=1)
    options = {"growth": "paper", "sharing": "none", "tails": tails, "epsilon": 0}
    cert = jb.certify(problem.model(), horizon=3 + seed % 2, time_limit=60, **options)
    assert cert.status == "converged"
    assert cert.gap < 1e-10
    oracle.check_certificate(problem, cert, oracle.optimal_q(problem, 3 + seed % 2))


@pytest.mark.parametrize("seed", range(40))
def test_it_is_sound_while_states_are_missing(seed):
    """Dropped states follow the tree's policy, and an action pruned on few states comes back."""
    problem = oracle.random_problem(seed)
    cert = jb.certify(
        problem.model(),
        horizon=4,
        growth="paper",
        sharing=("none", "all")[seed % 2],
        max_nodes=2 + seed // 2,
        epsilon=0,
    )
    oracle.check_certificate(problem, cert, oracle.optimal_q(problem, 4))


def test_it_closes_a_model_with_many_branches():
    problem = oracle.random_problem(1, 3, 4, 8, scale=1)
    cert = jb.certify(problem.model(), horizon=3, growth="paper")
    assert cert.status == "converged"
    oracle.check_certificate(problem, cert, oracle.optimal_q(problem, 3))
