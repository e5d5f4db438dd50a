"""Theorems 1 and 2, Lemma 1, Corollary 1.1, the gap equation and risk, against trajectories."""

import numpy as np
import oracle
import pytest
import trajectories as brute
from trajectories import TAILS, make_tails, paper_bound, random_masks, tolerance

import jaxbounds as jb
from jaxbounds import paper

H = 3


def cases(count):
    """Problems, each with a random, the best or the worst policy."""
    for seed in range(count):
        problem, pick = oracle.random_problem(seed), [None, max, min][seed % 3]
        policy = brute.extreme_policy(problem, H, pick) if pick else brute.random_policy(seed, 3)
        yield seed, problem, policy


def slow_but(*quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in TAILS]


@pytest.mark.parametrize("name", TAILS)
def test_theorem_2_bounds_a_given_policy(name):
    for seed, problem, policy in cases(45):
        model, tails = problem.model(), make_tails(name, problem, H, seed)
        tree = jb.simplify(model, horizon=H, policy=policy)
        assert jb.evaluate(model, tree, tails=tails).gap <= tolerance(problem)
        bounds = jb.evaluate(model, random_masks(tree, seed), tails=tails)
        assert bounds.lower <= brute.policy_value(problem, policy, H) <= bounds.upper
        q = [brute.policy_q(problem, policy, H, (), brute.start(problem), a) for a in range(3)]
        assert np.all((bounds.action_lower <= q) & (q <= bounds.action_upper))


def test_theorem_2_is_the_printed_formula_under_uniform_tails():
    for seed, problem, policy in cases(30):
        model = problem.model()
        tree = random_masks(jb.simplify(model, horizon=H, policy=policy), seed)
        bounds = jb.evaluate(model, tree, tails="uniform")
        lower, upper = (paper_bound(problem, tree, sign) for sign in (-1, 1))
        np.testing.assert_allclose(
            [bounds.lower, bounds.simplified, bounds.upper],
            [lower, (lower + upper) / 2, upper],
            atol=tolerance(problem),
        )


def test_an_action_sequence_by_id_or_by_name():
    problem = oracle.random_problem(3, scale=1)
    model = problem.model(action_names=["a", "b", "c"])
    bounds = jb.evaluate(model, jb.simplify(model, horizon=H, policy=["c", 0, "b"]))
    value = brute.policy_value(problem, lambda history: [2, 0, 1][len(history)], H)
    assert bounds.lower <= value <= bounds.upper <= bounds.lower + 1e-9


@pytest.mark.parametrize("name", TAILS)
def test_the_gap_equation_is_an_equality_for_a_given_policy(name):
    for seed, problem, policy in cases(30):
        model = problem.model()
        tree = random_masks(jb.simplify(model, horizon=H, policy=policy), seed)
        bounds = jb.evaluate(model, tree, tails=make_tails(name, problem, H, seed))
        assert bounds.gap_parts.sum() == pytest.approx(bounds.gap, abs=tolerance(problem))


def test_the_gap_is_split_by_depth_and_cause_with_the_mass_covered():
    for seed, problem, policy in cases(30):
        model = problem.model()
        tree = random_masks(jb.simplify(model, horizon=H, policy=policy), seed)
        dropped, covered = np.zeros((H, 3)), np.zeros(H)
        arrivals = [(0, brute.start(problem))]
        for depth in range(H):
            nodes, arrivals = arrivals, []
            for node, paths in nodes:
                ids = tree.states[depth][node][tree.state_masks[depth][node]]
                kept = [(state, p) for state, p in paths if state in ids]
                covered[depth] += sum(p for _, p in kept)
                dropped[depth, min(depth, 1)] += sum(p for state, p in paths if state not in ids)
                for m, seen in enumerate(
                    tree.observations[depth][node, 0] if depth < H - 1 else ()
                ):
                    later = brute.step(problem, kept, tree.actions[depth][node], seen) * int(
                        seen >= 0
                    )
                    if tree.observation_masks[depth][node, 0, m]:
                        arrivals.append((3 * node + m, later))
                    else:
                        dropped[depth + 1, 2] += sum(p for _, p in later)
        steps = problem.discount ** np.arange(H)
        spread = 2 * np.abs(problem.reward).max() * np.cumsum(steps[::-1])[::-1]
        bounds = jb.evaluate(model, tree, tails="uniform")
        np.testing.assert_allclose(
            bounds.gap_parts, dropped * spread[:, None], atol=tolerance(problem)
        )
        np.testing.assert_allclose(bounds.covered, covered, atol=1e-12)


@pytest.mark.parametrize("name", slow_but("informed"))
def test_theorem_1_holds_for_v_and_q_at_every_node(name):
    for seed, problem, policy in cases(12):
        tails = make_tails(name, problem, H, seed)
        nodes = paper.node_values(
            problem.model(), horizon=H, observations=2, policy=policy, tails=tails, key=seed
        )
        assert {len(history) for history in nodes} == {0, 1, 2}
        for history, node in nodes.items():
            paths, left = brute.reach(problem, history), H - len(history)
            mass = sum(p for _, p in paths)
            q = np.array(
                [brute.policy_q(problem, policy, left, history, paths, a) for a in range(3)]
            )
            assert (node.probability, node.action) == (pytest.approx(mass), policy(history))
            assert abs(q[node.action] / mass - node.value) <= node.epsilon
            assert np.all(np.abs(q / mass - node.action_value) <= node.action_epsilon)


def test_theorem_1_has_the_printed_epsilon_under_uniform_tails():
    for _, problem, policy in cases(9):
        nodes = paper.node_values(
            problem.model(), horizon=H, observations=2, policy=policy, tails="uniform"
        )
        for history, node in nodes.items():
            for action in range(3):
                kept, epsilon = [(history, action)], 0
                for ahead in range(1, H - len(history)):
                    after = [(*h, (a, z)) for h, a in kept for z in range(3)]
                    kept = [(h, policy(h)) for h in after if h in nodes]
                    mass = sum(p for h, _ in kept for _, p in brute.reach(problem, h))
                    epsilon += problem.discount**ahead * (1 - mass / node.probability)
                expected = np.abs(problem.reward).max() * epsilon
                assert node.action_epsilon[action] == pytest.approx(
                    expected, abs=tolerance(problem)
                )


@pytest.mark.parametrize("name", TAILS)
def test_lemma_1_the_udb_bounds_the_optimum_at_every_node(name):
    for seed, problem, _ in cases(12):
        nodes = paper.node_values(
            problem.model(),
            horizon=H,
            tails=make_tails(name, problem, H, seed),
            observation_subsets=lambda history, action, s=seed: (
                [0, 1, 2] if action == 0 else [(s + action + len(history)) % 3]
            ),
        )
        for history, node in nodes.items():
            belief = np.zeros(4)
            for state, p in brute.reach(problem, history):
                belief[state] += p
            q = oracle.optimal_q(problem, H - len(history), belief / belief.sum())
            assert np.all(q <= node.udb)
            assert node.udb[node.action] == node.udb.max()
            assert abs(q.max() - node.value) <= node.epsilon


@pytest.mark.parametrize("name", TAILS)
def test_corollary_1_1_exploring_by_the_udb_ends_at_the_optimum(name):
    saved = 0
    for seed, problem, _ in cases(8):
        tails, value = make_tails(name, problem, H, seed), oracle.optimal_q(problem, H).max()
        rounds = list(paper.explore_by_udb(problem.model(), horizon=H, tails=tails, epsilon=0))
        for count, (tree, bounds) in enumerate(rounds):
            assert sum(mask.sum() for mask in tree.observation_masks) == count
            assert bounds.lower <= value <= bounds.upper
        assert bounds.gap <= tolerance(problem)
        saved += tree.num_nodes - len(rounds)
    assert saved > 8 * tree.num_nodes / 3


def risk_tails(name, problem):
    if name != "custom":
        return name
    upper = np.ones((H + 1, len(problem.prior)))
    upper[0] = 0
    return jb.Tails(upper=upper + 1e-12 * upper, lower=np.zeros_like(upper))


@pytest.mark.parametrize("name", slow_but("informed"))
def test_risk_is_bounded_and_exact_with_everything_kept(name):
    for seed, problem, policy in cases(30):
        bad = [[0], [3], [1, 2], [], [0, 1, 2, 3]][seed % 5]
        truth = brute.policy_risk(problem.exact(), policy, bad, H)
        options = {"horizon": H, "tails": risk_tails(name, problem)}
        whole = jb.risk(problem.model(), policy, bad, **options)
        assert whole.lower <= truth <= whole.upper <= whole.lower + 1e-9
        lower, upper = jb.risk(
            problem.model(), policy, bad, states=2, observations=1, key=seed, **options
        )
        assert 0 <= lower <= truth <= upper <= 1


def test_risk_takes_names_and_masks_and_ignores_the_discount():
    problem = oracle.random_problem(0, discount=0.5)
    model = problem.model(state_names=["a", "b", "c", "pit"])
    truth = brute.policy_risk(problem, lambda _: 1, [3], H)
    for bad in (["pit"], {3}, np.arange(4) == 3, np.array([3, 3])):
        assert jb.risk(model, [1] * H, bad, horizon=H).upper == pytest.approx(truth)


@pytest.mark.slow
def test_a_certificates_policy_can_be_given():
    problem = oracle.random_problem(0, scale=1)
    model = problem.model()
    tree = jb.simplify(model, horizon=H, policy=jb.certify(model, horizon=H).policy)
    best = oracle.optimal_q(problem, H).max()
    assert jb.evaluate(model, tree).lower == pytest.approx(best, abs=2e-6)
