"""A stored result goes only to a model that its bounds hold for."""

import dataclasses
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds import domains, study
from jaxbounds._src.models.digest import Fingerprint, model_digest
from jaxbounds._src.models.model import check_model


def constant(reward):
    return jb.tabular(np.ones((1, 1, 1)), np.ones((1, 1, 1)), [[reward]], discount=1)


def random_model(states, observations, seed=0):
    random = np.random.default_rng(seed)
    return jb.tabular(
        random.dirichlet(np.ones(states), (2, states)),
        random.dirichlet(np.ones(observations), (2, states)),
        random.normal(size=(states, 2)),
        prior=random.dirichlet(np.ones(states)),
    )


def coin(tell, observations, in_params):
    """Call a coin twice. Reading 0 says nothing and is the only one listed; 1 and 2 may tell."""
    table = np.array([[0.5, tell, 0.5 - tell, 0], [0.5, 0.5 - tell, tell, 0]])

    def sensor(params):
        return params if in_params else jnp.asarray(table)

    return jb.functional(
        successors=lambda p, s, a: (s[None], jnp.ones(1)),
        reward=lambda p, s, a: (s == a).astype(float),
        observation_probability=lambda p, a, s, z: sensor(p)[s, jnp.minimum(z, 3)],
        likely_observations=lambda p, a, s: jnp.zeros(1, int),
        sample_observation=lambda p, a, s, u: jnp.argmax(jnp.cumsum(sensor(p)[s]) > u),
        params=table if in_params else None,
        prior=[0.5, 0.5],
        num_actions=2,
        num_observations=observations,
    )


@pytest.mark.parametrize("in_params", [True, False])
@pytest.mark.parametrize("observations", [3, 2**30])
def test_unlisted_observations_tell_models_apart(observations, in_params):
    first, again, other = (check_model(coin(t, observations, in_params)) for t in (0.5, 0.5, 0.25))
    assert Fingerprint(again).distance(model_digest(first)) == 0
    assert Fingerprint(other).distance(model_digest(first)) is None


def test_every_digit_counts(tmp_path):
    rewards = [1e6, 1e6 + 1e-4, 1e6 + 1e-6, 1e6 + 2e-9, np.nextafter(1e6, 0)]
    jb.save_result(jb.certify(constant(1e6), horizon=4), tmp_path / "a")
    opened = []
    for reward in rewards:
        model = constant(reward)
        row = study.certify({"m": model}, horizons=[4], folder=tmp_path)
        assert row.lower <= 4 * reward <= row.upper
        try:
            opened.append(cert := jb.load_result(tmp_path / "a", model))
        except jb.ModelError:
            continue
        # The stored margin is not relied on: the widening alone covers the difference.
        assert cert.upper - opened[0].upper >= 4 * abs(reward - 1e6)
    assert len(opened) == 3
    assert len(list(tmp_path.glob("*.json"))) == 3


@pytest.mark.parametrize(
    "make",
    [
        lambda: random_model(5, 3),
        lambda: random_model(150, 300),
        lambda: dataclasses.replace(random_model(5, 3), initial_observation=np.full(5, 2)),
        lambda: jb.functional(
            successors=lambda p, s, a: ((s + jnp.arange(11) * a) % 3, jnp.full(11, 1 / 11)),
            reward=lambda p, s, a: s / 7 - a / 3,
            observation_probability=lambda p, a, s, z: (1 + (s + z) % 3) / 6,
            prior=[0.1, 0.2, 0.7],
            num_actions=2,
            num_observations=3,
        ),
    ],
    ids=["small", "large", "shown", "functions"],
)
def test_a_saved_and_loaded_model_finds_its_results(make, tmp_path):
    model = make()
    cert = jb.certify(model, horizon=1)
    jb.save_result(cert, tmp_path / "cert")
    first = study.certify({"m": model}, horizons=[1], folder=tmp_path)
    for _ in range(2):
        jb.save(model, tmp_path / "m.pomdp")
        model = jb.load(tmp_path / "m.pomdp")
        found = jb.load_result(tmp_path / "cert", model)
        assert cert.lower - 1e-8 < found.lower <= cert.lower
        assert cert.upper <= found.upper < cert.upper + 1e-8
        assert (found.status, found.proven) == ("converged", True)
        assert found.trace.lower[-1] == found.lower
        jb.simulate(model, horizon=1, planner=cert.policy, episodes=1)
        again = study.certify({"m": model}, horizons=[1], folder=tmp_path)
        assert again.seconds == first.seconds
        assert (again.lower, again.upper) == (found.lower, found.upper)


def test_what_is_shown_outside_the_prior_matters_to_another_belief(tmp_path):
    tables = ([np.eye(2)] * 2, np.ones((2, 2, 1)), np.eye(2))
    blind = jb.tabular(*tables, prior=[1, 0])
    sighted = jb.tabular(*tables, prior=[1, 0], initial_observation=[0, 1])
    jb.save_result(jb.certify(sighted, horizon=1, belief=[0.5, 0.5]), tmp_path / "a")
    with pytest.raises(jb.ModelError, match="another model"):
        jb.load_result(tmp_path / "a", blind)
    for model, value in ((sighted, 1), (blind, 0.5)):
        row = study.certify({"m": model}, horizons=[1], belief=[0.5, 0.5], folder=tmp_path)
        assert row.lower.item() == pytest.approx(value)


def test_a_widening_that_matters_changes_the_status(tmp_path):
    def bet(stake):
        return jb.tabular([np.eye(2)], np.ones((1, 2, 1)), [[stake], [-stake]], discount=1)

    exact = dataclasses.replace(jb.certify(bet(1e12), horizon=1), lower=0.0, upper=0.0)
    jb.save_result(dataclasses.replace(exact, status="converged"), tmp_path / "a")
    found = jb.load_result(tmp_path / "a", bet(np.nextafter(1e12, 0)))
    assert found.status == "precision_limit"
    assert "last digits" in str(found)


def test_tables_are_streamed_and_nothing_is_compiled(compilations):
    wide = jb.tabular([np.eye(100)], np.full((1, 100, 80_000), 1 / 80_000), np.ones((100, 1)))
    models = [check_model(wide), check_model(domains.tiger())]
    tracemalloc.start()
    with compilations() as events:
        list(map(model_digest, models))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not events
    assert peak < 0.6 * wide.params.likelihood.nbytes
