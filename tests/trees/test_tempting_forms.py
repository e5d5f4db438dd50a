"""Forms of the bound that look right and are not.

Each test finds cases where the tempting form excludes the true value, and checks that ours holds
there. All use the shapes of the other tests, so they compile nothing new.
"""

import jax
import numpy as np
import oracle
import pytest
import trajectories as brute
from trajectories import paper_bound, random_masks

import jaxbounds as jb
from jaxbounds._src.kernels.custom_tails import resolve_tails

H = 3


def holds(problem, tree, tails):
    bounds = jb.evaluate(problem.model(), tree, tails=tails, nodes=True)
    q = oracle.optimal_q(problem, H)
    actions = np.all((bounds.action_lower <= q) & (q <= bounds.action_upper))
    return bounds.lower <= q.max() <= bounds.upper and actions


def problems(count=25):
    for seed in range(count):
        problem = oracle.random_problem(seed, scale=1)
        yield problem, jb.simplify(problem.model(), horizon=H), oracle.optimal_q(problem, H)


def blind_value(problem, weights, left):
    """`[A]` the return of repeating each action."""
    values = np.zeros(problem.reward.T.shape)
    for _ in range(left):
        later = np.einsum("ast,at->as", problem.transition, values)
        values = problem.reward.T + problem.discount * later
    return values @ weights


@pytest.mark.parametrize(
    "tempting",
    [{"dropped_prior": False}, {"short": 1}, {"discount_twice": True}],
    ids=["prior left out", "tail one step short", "slack discounted twice"],
)
def test_slips_in_the_uniform_bound(tempting):
    broken = 0
    for seed in range(15):
        problem = oracle.random_problem(seed, scale=1, discount=0.5)
        # With every reward near the largest, a sound bound has no room to spare.
        problem = problem._replace(reward=1 + 0.01 * problem.reward)
        tree = random_masks(jb.simplify(problem.model(), horizon=H), seed)
        broken += paper_bound(problem, tree, 1, **tempting) < oracle.optimal_q(problem, H).max()
        assert holds(problem, tree, "uniform")
    assert broken


def test_the_largest_reward_is_the_largest_in_size():
    problem = oracle.random_problem(0, scale=1)
    problem = problem._replace(reward=-np.abs(problem.reward) + np.abs(problem.reward).min())
    assert oracle.optimal_q(problem, H).max() < -H * problem.reward.max() == 0
    assert holds(problem, jb.simplify(problem.model(), horizon=H).keep(1, 1), "uniform")


@pytest.mark.parametrize("tails", ["mdp", "informed"])
def test_dropped_states_get_no_blind_policy_of_their_own(tails):
    broken = 0
    for problem, tree, q in problems():
        kept = problem.prior * (np.arange(4) == tree.states[0][0, 0])
        dropped = blind_value(problem, problem.prior - kept, H).max()
        broken += oracle.optimal_q(problem, H, kept).max() + dropped > q.max() + 1e-6
        assert holds(problem, tree.keep(states=[1, None, None]), tails)
    assert broken


def first_step(problem, tree, action):
    """The informed tails, and the mass that arrives with the likeliest observation and the rest."""
    with jax.enable_x64(True):
        tails = jax.tree.map(np.asarray, resolve_tails(problem.model(), H, "informed").values)
    predicted = problem.prior @ problem.transition[action]
    kept = predicted * problem.observation[action, :, tree.observations[0][0, action, 0]]
    return tails, kept, predicted - kept


def test_several_dropped_observations_do_not_share_one_action_above():
    broken = 0
    for problem, tree, q in problems():
        for action in range(3):
            tails, kept, rest = first_step(problem, tree, action)
            later = (
                oracle.optimal_q(problem, H - 1, kept).max() + (rest @ tails.upper_q[H - 1]).max()
            )
            tempting = problem.prior @ problem.reward[:, action] + problem.discount * later
            broken += tempting < q[action] - 1e-6
        assert holds(problem, tree.keep(observations=[1, None]), "informed")
    assert broken


def test_the_informed_q_is_not_reduced_by_the_childrens_v():
    broken = 0
    for problem, tree, q in problems():
        for action in range(3):
            tails, kept, _ = first_step(problem, tree, action)
            gain = oracle.optimal_q(problem, H - 1, kept).max() - kept @ tails.upper_v[H - 1]
            tempting = problem.prior @ tails.upper_q[H, :, action] + problem.discount * gain
            broken += tempting < q[action] - 1e-6
        assert holds(problem, tree.keep(observations=[1, None]), "informed")
    assert broken


def test_no_blind_policy_stands_in_for_a_given_one():
    broken = 0
    for problem, _, _ in problems():
        model, policy = problem.model(), brute.extreme_policy(problem, H, min)
        value = brute.policy_value(problem, policy, H)
        broken += blind_value(problem, problem.prior, H)[policy(())] > value + 1e-6
        tree = jb.simplify(model, horizon=H, policy=policy)
        assert jb.evaluate(model, tree.keep(observations=1)).lower <= value
    assert broken


def test_no_blind_policy_stands_in_for_a_given_one_in_risk():
    broken = 0
    for seed, (problem, _, _) in enumerate(problems()):
        policy = brute.random_policy(seed, 3)
        truth = brute.policy_risk(problem, policy, [0], H)
        broken += brute.policy_risk(problem, lambda _, p=policy: p(()), [0], H) > truth + 1e-6
        assert (
            jb.risk(problem.model(), policy, [0], horizon=H, states=2, observations=1).lower
            <= truth
        )
    assert broken


def test_an_action_ruled_out_on_the_kept_states_may_still_be_best():
    broken = 0
    for problem, tree, _ in problems():
        model = problem.model()
        narrow = jb.evaluate(model, tree.keep(states=[1, None, None]), nodes=True).nodes[1]
        wide = jb.evaluate(model, tree, nodes=True).nodes[1]
        ruled_out = narrow.action_upper < narrow.action_lower.max(axis=1, keepdims=True) - 1e-6
        broken += ruled_out[np.arange(len(ruled_out)), wide.action].sum()
        assert holds(problem, tree.keep(states=[1, None, None]), "informed")
    assert broken


def test_the_gap_equation_is_only_an_inequality_for_the_optimum():
    excess = []
    for problem, tree, _ in problems():
        bounds = jb.evaluate(problem.model(), tree.keep(2, 2), tails="uniform", nodes=True)
        dropped = (1 - bounds.covered) @ problem.discount ** np.arange(H)
        excess.append(2 * np.abs(problem.reward).max() * dropped - bounds.gap)
        assert bounds.gap_parts.min() >= 0
        assert abs(bounds.gap_parts.sum() - bounds.gap) < 1e-9
    assert min(excess) > -1e-9
    assert max(excess) > 1e-3


def test_histories_with_one_belief_stay_apart_under_a_given_policy():
    problem = oracle.random_problem(1, scale=1)._replace(observation=np.full((3, 4, 3), 1 / 3))

    def policy(history):
        return history[-1][1] if history else 0

    value, model = brute.policy_value(problem, policy, H), problem.model()
    assert abs(brute.policy_value(problem, lambda _: 0, H) - value) > 1e-3
    bounds = jb.evaluate(model, jb.simplify(model, horizon=H, policy=policy))
    assert bounds.lower <= value <= bounds.upper
