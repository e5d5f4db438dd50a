"""Packed links, single states, loops, layers and the margin, each against an oracle.

Each mechanism is also broken on purpose, to show that its test would notice.
"""

from fractions import Fraction

import jax
import numpy as np
import oracle
import pytest
from scipy import optimize

import jaxbounds as jb
from jaxbounds import domains
from jaxbounds._src.kernels import dispatch, graph_backups, packing, ranking, rounding
from jaxbounds._src.kernels.sparse import Sparse
from jaxbounds._src.search import fixed_point
from jaxbounds._src.search.proof import bounds, chain, export, links, upper
from jaxbounds._src.search.steering import linking, tuning


def certify(problem, **options):
    return jb.certify(problem.model(), **{"epsilon": 0, "time_limit": None, **options})


def check_layers(seeds, **options):
    for seed in seeds:
        problem = oracle.random_problem(seed, 10, 2, 3, scale=1)
        cert = certify(problem, horizon=6, max_nodes=(50, 80)[seed % 2], tails="mdp", **options)
        oracle.check_certificate(problem, cert, oracle.optimal_q(problem, 6))


def check_endless(seeds, discount=0.4, depth=10, **options):
    for seed in seeds:
        problem = oracle.random_problem(seed, 3, 2, 2, scale=1, discount=discount)
        cert = certify(problem, max_nodes=30, tails="uniform", epsilon=1e-9, **options)
        q, later = oracle.optimal_q(problem, depth), discount**depth / (1 - discount)
        assert np.all(cert.action_lower <= q + later * problem.reward.max())
        assert np.all(cert.action_upper >= q + later * problem.reward.min())
        assert oracle.controller_value(problem, cert.policy) >= cert.lower
        assert np.all(np.diff(cert.trace.upper - cert.trace.lower) <= 0)


def with_penalty(penalty):
    half, hear = np.full((2, 2), 0.5), [[0.85, 0.15], [0.15, 0.85]]
    reward = [[-1, -100, 10, penalty], [-1, 10, -100, penalty]]
    return jb.tabular([np.eye(2), half, half, np.eye(2)], [hear, half, half, hear], reward)


def random_programmes(seed, edges=20, count=8, width=10, actions=3):
    rng = np.random.default_rng(seed)
    beliefs = rng.random((edges, count, width)) * (rng.random((edges, count, width)) < 0.5)
    beliefs[..., 0] += 0.1
    slack = rng.random((edges, actions)) * (np.arange(actions) > 0) / 5
    parts = (
        beliefs / beliefs.sum(axis=2, keepdims=True),
        rng.random((edges, count, actions)),
        rng.dirichlet(np.full(width, 3), edges),
        slack,
    )
    return [part.astype(np.float32) for part in parts]


@pytest.mark.parametrize("compiled", [False, True])
def test_packing_finds_what_a_linear_programme_does(compiled):
    beliefs, gains, shares, slack = programmes = random_programmes(0)
    pack = dispatch.compiled(packing.pack, pivots=16) if compiled else None
    scales = np.asarray(pack(*programmes) if pack else packing.pack(*programmes, pivots=16))
    for b, g, m, s, c in zip(beliefs, gains, shares, slack, scales, strict=True):
        rows = np.block([[b.T, np.zeros((len(m), 1))], [-g.T, np.ones((len(s), 1))]])
        best = -optimize.linprog([0] * len(b) + [-1], rows, [*m, *s]).fun
        assert (c @ b <= m * 1.001).all()
        assert (c @ g + s).min() == pytest.approx(best, abs=2e-3)


def test_links_fit_in_exact_fractions(monkeypatch):
    link, fitted = links.link, []

    def checked(graph, edges, weights, *arguments):
        link(graph, edges, weights, *arguments)
        held = graph.links_of(edges[:5])
        for row, capacity in enumerate(weights[:5]):
            own = held.row == row
            beliefs = np.vectorize(Fraction, [object])(graph.nodes.belief[held.column[own]])
            load = np.array([Fraction(c) for c in held.value[own]], object) @ beliefs
            assert all(x <= Fraction(m) for x, m in np.broadcast(load, capacity))
            fitted.append(np.count_nonzero(held.column[own] >= graph.first_grown))

    monkeypatch.setattr(links, "link", checked)
    check_layers(range(4))
    assert max(fitted) > 1


@pytest.mark.parametrize("answer", [1e6, -1.0, np.nan, np.inf, "random"])
def test_a_wrong_packing_only_loosens_the_bound(answer, monkeypatch):
    rng = np.random.default_rng(0)

    def wrong(self, node, *_):
        return 3 * rng.random(node.shape) if answer == "random" else np.full(node.shape, answer)

    monkeypatch.setattr(linking.Packer, "_pack", wrong)
    check_layers(range(2))
    check_endless(range(2))


def test_a_wrong_solver_only_loosens_the_bounds(monkeypatch):
    def overshoot(step, start):
        while True:
            yield start + 0.5, step(start + 0.5)

    monkeypatch.setattr(chain.Chain, "_solve", lambda self, loops, residual, _: residual + 0.3)
    monkeypatch.setattr(upper, "fixed_point", type("", (), {"iterate": staticmethod(overshoot)}))
    check_endless(range(4))


def test_single_states_improve_on_their_tails():
    problem = oracle.random_problem(1, 3, 2, 2, scale=1, discount=0.9)
    gaps = [
        certify(problem, tails="uniform", max_nodes=14, sharing=s).gap for s in ("policies", "all")
    ]
    assert gaps[1] < gaps[0] / 10


def test_no_horizon_and_layers_against_brute_force():
    check_layers(range(6))
    check_endless(range(12))


def unfitted(graph, edges, weights, node, share, layer=None):
    FIT(graph, edges, 1.2 * weights, node, share, layer)


def trusting(self, loops, values, tolerance):
    return values[self.acting] + 0.01


def from_the_first_layer(self, layer):
    self._raise_gains(
        slice(layer, layer + 1), 1.5 * self._gains(slice(-1, None), slice(-2, -1)) + 0.1
    )


def twice(graph, nodes, layers=slice(None)):
    graph.nodes.gain[nodes, layers] += 0.02
    return np.zeros_like(graph.nodes.gain[nodes, layers])


FIT = links.link


@pytest.mark.parametrize(
    ("owner", "name", "broken"),
    [
        (links, "link", unfitted),
        (upper, "through_singles", twice),
        (upper.Sweeper, "in_layer", from_the_first_layer),
        (chain.Chain, "_prove_loops", trusting),
        (export, "_equivalents", lambda action, *_: np.argmax(action == action[:, None], axis=1)),
    ],
)
def test_a_deliberate_break_is_noticed(owner, name, broken, monkeypatch):
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(AssertionError):
        test_no_horizon_and_layers_against_brute_force()


def check_long_horizons():
    for seed in range(12):
        problem = oracle.random_problem(seed, 3, 2, 2, scale=1, discount=0.6)
        problem = problem._replace(reward=problem.reward + (-3, 0, 3)[seed % 3])
        cert = certify(problem, horizon=7, epsilon=1e-9, max_nodes=(2, 8, 2000)[seed // 4])
        oracle.check_certificate(problem, cert, oracle.optimal_q(problem, 7))
        assert cert.status == "converged" or seed < 8


def test_a_long_horizon_is_first_searched_as_if_it_had_no_end(monkeypatch):
    assert tuning.FAR >= 0.6**7
    check_long_horizons()
    side = bounds.Proof._side
    monkeypatch.setattr(bounds.Proof, "_side", lambda p, x, s: side(p, x - s * p._beyond[s > 0], s))
    with pytest.raises(AssertionError):
        check_long_horizons()


@pytest.mark.parametrize(("discount", "status"), [(0.95, "converged"), (1, "precision_limit")])
def test_an_enormous_horizon(discount, status):
    cert = jb.certify(domains.tiger(discount=discount), horizon=10**19)
    assert cert.status == status
    assert cert.lower <= (19.3713684 if discount < 1 else 1.08e19) <= cert.upper + 1e-7


def check_penalties():
    for seed in range(8):
        problem = oracle.random_problem(seed, 3, 3, 2, scale=1)
        problem.reward[seed % 3, 0] = -(10.0 ** (6 + seed))
        cert, q = certify(problem, horizon=3), oracle.optimal_q(problem.exact(), 3)
        for lower, value, top in zip(cert.action_lower, q, cert.action_upper, strict=True):
            assert Fraction(lower) <= value <= Fraction(top)
        assert cert.gap < 1e-10 * max(1, abs(cert.lower))


def test_the_margin_follows_the_numbers_used(monkeypatch):
    check_penalties()
    monkeypatch.setattr(rounding, "allowance", lambda values, *_: 0 * np.abs(values))
    with pytest.raises(AssertionError):
        check_penalties()


@pytest.mark.parametrize("rare", [1e-18, 3e-16, 1e-14])
def test_a_pooled_observation_that_is_rare_and_ruinous(rare):
    """The pool's likelihood cannot be taken as 1 less the others'."""
    observation = np.zeros((2, 2, 140))
    observation[:, 0, :64], observation[:, 1, 64:127], observation[..., 127:] = 1 / 64, 1 / 63, rare
    reward = np.array([[1, -1e12], [-1e12, 1]])
    problem = oracle.Problem(np.full((2, 2, 2), 0.5), observation, reward, np.array([1.0, 0]), 1)
    cert = certify(problem, horizon=2, max_nodes=5)
    oracle.check_certificate(problem, cert, oracle.optimal_q(problem, 2))


def test_a_penalty_that_is_never_collected_costs_nothing():
    cert = jb.certify(with_penalty(-1e12))
    assert (cert.status, cert.gap <= 1e-6) == ("converged", True)
    assert cert.lower == pytest.approx(19.3713684, abs=1e-6)


def test_a_discount_that_stands_in_for_one_costs_nothing():
    done = np.array([[0, 0, 1]] * 3)
    reward = [[-1, 1, -10_000], [-1, -10_000, 1], [0, 0, 0]]
    model = jb.tabular(
        [np.eye(3), done, done], [np.eye(3)] * 3, reward, prior=[0.5, 0.5, 0], discount=0.9999
    )
    cert = jb.certify(model)
    assert cert.lower <= -0.0001 <= cert.upper <= cert.lower + 1e-6


def test_values_near_discount_one_are_solved_for():
    cert = jb.certify(domains.tiger(discount=0.9999), epsilon=1e-2, time_limit=None)
    assert (cert.status, len(cert.trace) < 100) == ("converged", True)


def test_rounding_that_matters_is_named():
    """Two large rewards nearly cancel, so the value is small beside the numbers that make it."""
    model = jb.tabular([[[0, 1], [1, 0]]], np.ones((1, 2, 1)), [[1e12], [-1e12]], prior=[0.5, 0.5])
    cert = jb.certify(model)
    assert cert.status == "precision_limit"
    assert cert.lower <= 0 <= cert.upper
    assert "rewards as large as 1e+12" in str(cert)
    assert jb.certify(domains.tiger(), epsilon=0).status == "converged"


def test_a_wider_graph_that_does_not_fit_is_a_memory_limit():
    sensor = np.random.default_rng(0).dirichlet(np.ones(300), (2, 6))
    problem = oracle.random_problem(0, 6, 2, 3, scale=1)._replace(observation=sensor)
    cert = certify(problem, horizon=2, memory_limit=2e6, epsilon=1e-6)
    assert cert.status == "memory_limit"
    oracle.check_certificate(problem, cert, oracle.optimal_q(problem, 2))


def test_policies_are_small():
    assert len(jb.certify(domains.tiger()).policy.actions) == 5
    for seed in range(6):
        problem = oracle.random_problem(seed, 8, 3, 4, scale=1, discount=0.95)
        cert = certify(problem, max_nodes=40)
        assert len(cert.policy.actions) <= cert.graph.num_nodes
        assert oracle.controller_value(problem, cert.policy) >= cert.lower


def test_fixed_points_come_far_sooner_than_by_repeating():
    matrix = 0.9999 * np.random.default_rng(0).dirichlet(np.ones(5), 5)
    steps = fixed_point.iterate(lambda x: np.arange(5) + matrix @ x, np.zeros(5))
    *_, (guess, _) = (next(steps) for _ in range(60))
    np.testing.assert_allclose(guess, np.linalg.solve(np.eye(5) - matrix, np.arange(5)), rtol=1e-6)


def test_a_run_is_the_same_before_and_after_its_kernels_are_compiled(monkeypatch, compilations):
    monkeypatch.setattr(dispatch, "_WORTH_COMPILING", 2**16)
    problem = oracle.random_problem(5, 12, 3, 6, scale=1, discount=0.95)
    with compilations() as events:
        first = certify(problem, max_nodes=200)
    second = certify(problem, max_nodes=200)
    assert events
    assert (first.lower, first.upper) == (second.lower, second.upper)


def test_a_small_model_compiles_nothing(compilations):
    model = with_penalty(-7)
    with compilations() as events:
        jb.certify(model)
        jb.certify(model, horizon=15)
    assert not events


def graph_kernels():
    rng = np.random.default_rng(0)

    def matrix(rows, columns):
        return Sparse(
            rng.integers(rows, size=9),
            rng.integers(columns, size=9),
            rng.random(9),
            (rows, columns),
        )

    linked = graph_backups.Linked(
        rng.random((3, 1)), rng.random((5, 1, 2)), matrix(5, 4), matrix(3, 5)
    )
    branching = graph_backups.Branching(rng.random((3, 2)), matrix(6, 4), matrix(4, 8))
    beliefs, gains, shares, _ = programmes = random_programmes(1)
    anchors = ranking.to_anchors(beliefs[0].astype(float)).astype(np.float32)
    return [
        (graph_backups.back_up_links, (0.9, linked, rng.random((4, 1, 2))), {}),
        (graph_backups.back_up_vectors, (0.9, branching, rng.random((4, 2))), {}),
        (graph_backups.look_two_steps, (0.9, *map(rng.random, [(4, 2), (4, 2, 2, 3), (5, 4)])), {}),
        (packing.pack, programmes, {"pivots": 4}),
        (ranking.rank, (anchors, gains[0], shares, gains[:, 0]), {"count": 2}),
        (ranking.best_vector, (beliefs[0], shares), {}),
    ]


@pytest.mark.parametrize(("kernel", "arguments", "static"), graph_kernels())
def test_every_kernel_agrees_under_jit_and_lowers_for_cuda(kernel, arguments, static):
    with jax.enable_x64(True):
        compiled = dispatch.compiled(kernel, **static)
        np.testing.assert_allclose(compiled(*arguments), kernel(*arguments, **static), atol=1e-4)
        text = compiled.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "custom_call" not in text
