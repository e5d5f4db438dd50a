"""How `certify` stops, what it refuses, and what it compiles."""

import signal
import subprocess
import sys

import jax
import numpy as np
import oracle
import pytest

import jaxbounds as jb
from jaxbounds import domains
from jaxbounds._src.search.layout import tail_store
from jaxbounds._src.search.proof import chain, links

HARD = oracle.random_problem(3, 8, 3, 4, scale=1, discount=0.99)


@pytest.mark.parametrize(
    ("domain", "horizon", "lowest", "highest", "epsilon"),
    [
        (domains.tiger, 5, 2.763096, 2.763096, 1e-6),
        (domains.tiger, 15, 9.728425, 9.728425, 1e-6),
        (lambda: domains.tiger(discount=1), 15, 15.077017, 15.077017, 1e-6),
        (domains.tiger, 400, 19.3711, 19.3721, 1e-3),
        (domains.tiger, None, 19.3711, 19.3721, 1e-6),
        (domains.baby, 5, -5.094567, -5.094567, 1e-6),
        (domains.baby, 15, -12.396594, -12.396594, 1e-6),
        (domains.navigate, 5, 5.524498, 5.524498, 1e-6),
        (domains.rock_sample, 15, 10.017300, 10.017300, 1e-6),
        pytest.param(domains.light_dark, 5, 0.99617, 1.02028, 0.02, marks=pytest.mark.slow),
        pytest.param(domains.laser_tag, 5, -4.329887, -3.867236, 0.46, marks=pytest.mark.slow),
        pytest.param(domains.navigate, 15, 48.4529, 48.5693, 0.3, marks=pytest.mark.slow),
        pytest.param(domains.rock_sample_7_8, None, 21.06, 24.74, 5, marks=pytest.mark.slow),
    ],
)
def test_known_values(domain, horizon, lowest, highest, epsilon):
    cert = jb.certify(domain(), horizon=horizon, epsilon=epsilon, time_limit=120)
    assert cert.status == "converged"
    assert cert.gap <= epsilon
    assert cert.lower <= highest + 1e-6
    assert cert.upper >= lowest - 1e-6


def test_it_stops_once_an_action_is_proven():
    cert = jb.certify(domains.tiger(), horizon=15, until="action")
    assert (cert.status, cert.action, cert.regret) == ("action_found", 0, 0)
    assert cert.ruled_out.tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_nodes": 7}, "node_limit"),
        ({"time_limit": 0}, "time_limit"),
        ({"memory_limit": 1}, "memory_limit"),
        ({"memory_limit": 60_000}, "memory_limit"),
    ],
)
def test_each_limit_ends_with_valid_bounds(limit, status):
    cert = jb.certify(HARD.model(), horizon=6, tails="uniform", **limit)
    assert cert.status == status
    assert cert.nodes <= limit.get("max_nodes", np.inf)
    oracle.check_certificate(HARD, cert, oracle.optimal_q(HARD, 6))


@pytest.mark.parametrize("calls", [0, 2, 4])
@pytest.mark.parametrize(
    ("module", "name"),
    [(tail_store, "advance"), (links, "link"), (chain, "back_up_vectors")],
)
def test_ctrl_c_anywhere_ends_with_valid_bounds(module, name, calls, monkeypatch):
    function, left = getattr(module, name), iter(range(calls + 1))

    def interrupted(*arguments, **options):
        result = function(*arguments, **options)
        if next(left, None) == calls:
            signal.raise_signal(signal.SIGINT)
        return result

    monkeypatch.setattr(module, name, interrupted)
    cert = jb.certify(HARD.model(), horizon=6, tails="mdp")
    assert cert.status == "interrupted"
    oracle.check_certificate(HARD, cert, oracle.optimal_q(HARD, 6))


def test_ordinary_oddities_close():
    base = oracle.random_problem(0, scale=1, discount=0.9)
    ended = base._replace(
        transition=np.stack([np.eye(4)] * 3),
        reward=base.reward * [[0], [1], [1], [1]],
        prior=np.eye(4)[0],
    )
    one_action = base._replace(
        transition=base.transition[:1], observation=base.observation[:1], reward=base.reward[:, :1]
    )
    flat = [base._replace(reward=np.full((4, 3), r)) for r in (0.0, 2.0)]
    for odd, horizon in [
        (base, 1),
        (base._replace(discount=0), 3),
        (ended, 3),
        (one_action, 3),
        *((p, 3) for p in flat),
    ]:
        cert = jb.certify(odd.model(), horizon=horizon)
        assert cert.status == "converged"
        oracle.check_certificate(odd, cert, oracle.optimal_q(odd, horizon))
        assert jb.certify(odd.model(), epsilon=0.5, tails="uniform").status == "converged"


def test_a_belief_replaces_the_prior():
    moved = HARD._replace(prior=np.eye(8)[2])
    cert = jb.certify(HARD.model(), horizon=3, belief=moved.prior)
    oracle.check_certificate(moved, cert, oracle.optimal_q(moved, 3))


def test_a_node_limit_gives_one_result():
    first, second = (jb.certify(HARD.model(), max_nodes=60, time_limit=None) for _ in range(2))
    assert (first.lower, first.upper) == (second.lower, second.upper)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 2.5}, "horizon"),
        ({"horizon": None}, "give a horizon"),
        ({"epsilon": -1}, "epsilon"),
        ({"time_limit": float("nan")}, "time_limit"),
        ({"max_nodes": 0}, "max_nodes"),
        ({"memory_limit": "1G"}, "memory_limit"),
        ({"tails": "best"}, "tails must be one of"),
        ({"until": "done"}, "until"),
        ({"belief": [1, 1]}, "belief sums to 2"),
        ({"belief": [1]}, "belief must have shape"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jb.certify(domains.tiger(discount=1), **{"horizon": 3, **options})


def test_a_policy_refuses_ids_that_it_lacks():
    policy = jb.certify(domains.tiger(), horizon=3).policy
    with pytest.raises(ValueError, match="observation must be below 2"):
        policy.next(policy.start(), 2)
    with pytest.raises(ValueError, match="node must be"):
        policy.action(-1)


def test_neither_the_horizon_nor_a_second_model_compiles(compilations):
    jb.certify(domains.tiger(), horizon=15)
    with compilations() as events:
        jb.certify(domains.tiger(discount=0.9, accuracy=0.7), horizon=8)
        jb.certify(domains.tiger(), horizon=400, max_nodes=100)
    assert not events


def test_compilations_grow_with_the_logarithm_of_the_tree(compilations):
    model = oracle.random_problem(3, 8, 4, 3, scale=1, discount=0.99).model()
    jb.certify(model, horizon=12, tails="uniform", max_nodes=64)
    with compilations() as events:
        cert = jb.certify(model, horizon=12, tails="uniform", max_nodes=4096, time_limit=None)
    assert cert.nodes == 4096
    assert len(events) <= 2 * np.log2(4096 / 64)


def test_importing_is_light_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxbounds, jaxbounds.domains, jaxbounds.planning, jaxbounds.paper, jaxbounds.study
assert not {"matplotlib", "xarray", "dask", "pomdp_py"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_a_model_rounded_to_float32_is_refused():
    with pytest.raises(ValueError, match="rounded to float32"):
        jb.certify(jax.device_put(domains.tiger()), horizon=3)


@pytest.mark.parametrize("growth", ["gap", "paper"])
def test_a_discount_near_one_still_stops(growth):
    cert = jb.certify(domains.tiger(discount=1 - 1e-9), time_limit=0.1, growth=growth)
    assert cert.status == "time_limit"
    assert cert.lower <= 1.08e9 <= cert.upper
