"""Public models, against the results of pomdp-solve and SARSOP."""

import json

import numpy as np
import pytest

import jaxbounds as jb

QUICK = ("4x4.pomdp", "cheng.D3-5.POMDP", "light_maze.POMDP", "term3.pomdp", "Tiger.pomdpx")


def references(corpus, quick):
    known = json.loads((corpus / "reference.json").read_text())
    return {name: figures for name, figures in known.items() if (name in QUICK) == quick}


def overlaps(cert, lower, upper):
    slack = 2e-5 * max(1, abs(upper))  # The peers do not renormalise the files' rows.
    return cert.lower <= upper + slack and cert.upper >= lower - slack


@pytest.mark.parametrize("quick", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_exact_values(corpus, quick):
    for name, figures in references(corpus, quick).items():
        for horizon in {min(5, len(exact := figures.get("exact", {}))), len(exact)} - {0}:
            value = exact[str(horizon)]
            epsilon = 1e-4 * max(1, abs(value))
            cert = jb.certify(
                jb.load(corpus / name), horizon=horizon, epsilon=epsilon, time_limit=120
            )
            assert cert.status == "converged", name
            assert overlaps(cert, value, value), name


@pytest.mark.parametrize("quick", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_every_interval_overlaps_sarsops(corpus, quick):
    for name, figures in references(corpus, quick).items():
        if interval := figures.get("sarsop_30s", figures.get("sarsop_5s")):
            cert = jb.certify(jb.load(corpus / name), max_nodes=400, epsilon=1e-3, time_limit=15)
            assert overlaps(cert, *interval), name


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Hallway.pomdp", "TagAvoid.pomdp", "TagAvoid.pomdpx"])
def test_the_policy_earns_its_bound_in_simulation(corpus, name):
    model = jb.load(corpus / name)
    cert = jb.certify(model, max_nodes=1000, time_limit=None)
    run = jb.simulate(model, horizon=200, planner=cert.policy, episodes=3000, seed=0)
    assert np.isfinite(run.stderr)
    assert cert.lower - 4 * run.stderr <= run.mean <= cert.upper + 4 * run.stderr
