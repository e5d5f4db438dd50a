"""What release 0.1.0 (commit 2caaf3f) offered still works, and what it stored still opens.

That commit wrote everything in `released/`. Never write those files again.
"""

import dataclasses
import inspect
import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds import domains, planning, study
from jaxbounds._src.cli.main import main

RELEASED = Path(__file__).parent / "released"
NAMES = [line.partition("(") for line in (RELEASED / "names.txt").read_text().splitlines()]
CALLS = {name: bracket + rest for name, bracket, rest in NAMES if bracket}


def released_signature(text):
    return inspect.signature(eval(f"lambda {text[1:-1]}: None"))


def test_every_name_and_field_is_still_there():
    for name, _, _ in NAMES:
        module, _, path = name.partition(":")
        first, _, member = path.partition(".")
        assert first in pkgutil.resolve_name(module).__all__, name
        owner = pkgutil.resolve_name(f"{module}:{first}")
        fields = getattr(owner, "__dataclass_fields__", ())
        assert not member or member in fields or hasattr(owner, member), name


@pytest.mark.parametrize("name", CALLS)
def test_every_call_means_what_it_meant(name):
    then = released_signature(CALLS[name]).parameters
    now = inspect.signature(pkgutil.resolve_name(name)).parameters
    for position, old in enumerate(then.values()):
        new = now[old.name]
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD)
        assert old.default is old.empty or new.default == old.default
        if old.kind == old.POSITIONAL_OR_KEYWORD:
            assert list(now)[position] == old.name
    for new in now.values():
        optional = new.default is not new.empty or new.kind in (new.VAR_KEYWORD, new.VAR_POSITIONAL)
        assert new.name in then or optional


def test_constants_and_errors_keep_their_meaning():
    names = {"pomcp", "db-pomcp", "rb-pomcp", "ar-despot", "db-despot", "certified"}
    assert names <= set(planning.PLANNERS)
    assert issubclass(jb.ModelError, ValueError)
    assert issubclass(jb.ModelWarning, Warning)
    assert dataclasses.is_dataclass(jb.Certificate)


COMMANDS = {
    "certify tiger --horizon 2 --epsilon 1e-3 --until value --time-limit 60 --max-nodes 99 "
    "--memory-limit 1GB --tails mdp --sharing none --growth paper --save a.json --plot a.png": (
        "action lower upper gap regret proven status nodes seconds compile_seconds horizon "
        "discount tails margin action_names action_lower action_upper ruled_out notes"
    ),
    "sweep tiger --horizon 2 --states 1,all --observations 1 --tails mdp --epsilon 1e-3 "
    "--memory-limit 1GB --output a.csv --plot a.png": (
        "states observations lower upper gap action regret proven gap_prior gap_states "
        "gap_observations horizon tails nodes notes"
    ),
    "simulate tiger --horizon 2 --planner pomcp --episodes 2 --iterations 5 --time-limit 60 "
    "--tails mdp --seed 1": (
        "mean stderr episodes planner tails seconds compile_seconds simulations_per_second "
        "horizon proven notes"
    ),
    "simulate tiger --policy tiger-certificate.json": "mean stderr horizon",
    "info tiger": (
        "num_states num_actions num_observations discount reward_range notes faults action_names"
    ),
}


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_every_flag_and_json_key_is_still_there(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(RELEASED / "tiger-certificate.json", tmp_path)
    assert main([*command.split(), "--discount", "0.95", "--json"]) == 0
    assert set(COMMANDS[command].split()) <= json.loads(capsys.readouterr().out).keys()
    assert all(Path(word).exists() for word in command.split() if word.startswith("a."))


@pytest.fixture(scope="module")
def models():
    return {
        "tiger": domains.tiger(),
        "rocks": domains.rock_sample(size=3, rocks=[(1, 2), (3, 3)]),
        "tag": domains.laser_tag(width=2, height=2, obstacles=[], listed_observations=4),
    }


@pytest.mark.parametrize("name", ["tiger", "rocks", "tag"])
def test_stored_results_open_run_and_can_be_stored_again(models, name, tmp_path):
    model, path = models[name], RELEASED / f"{name}-certificate.json"
    stored = json.loads(path.read_text())["certificate"]
    jb.save_result(jb.load_result(path, model), tmp_path / "again")
    for cert in (jb.load_result(path, model), jb.load_result(tmp_path / "again", model)):
        for key in stored.keys() - {"trace", "policy"}:
            np.testing.assert_array_equal(getattr(cert, key), stored[key], err_msg=key)
        assert cert.trace.lower.tolist() == stored["trace"]["lower"]
        assert cert.status in str(cert)
    policy = jb.load_result(RELEASED / f"{name}-policy.json.gz", model)
    assert policy.actions.tolist() == stored["policy"]["actions"]
    run = jb.simulate(model, horizon=3, planner=policy, episodes=2000)
    assert run.mean >= stored["lower"] - 5 * run.stderr - 1e-9
    with pytest.raises(jb.ModelError, match="another model"):
        jb.load_result(path, model.with_discount(0.5))


def test_a_stored_study_is_reused(models, tmp_path):
    folder = shutil.copytree(RELEASED / "study", tmp_path / "runs")
    before = {file: file.read_text() for file in folder.iterdir()}
    tiger = {"tiger": models["tiger"]}
    planners = ["pomcp", planning.Planner("rb-pomcp", epsilon=0.01)]
    tables = [
        study.certify(models, horizons=[3], max_nodes=30, folder=folder),
        study.certify(tiger, horizons=[None], epsilon=0.01, belief=[0.25, 0.75], folder=folder),
        study.simulate(
            tiger, horizons=[2], planners=planners, episodes=4, iterations=20, folder=folder
        ),
    ]
    # No two runs take the same time to the last digit, so the time identifies a run.
    stored = {run["seconds"]: run for run in (json.loads(t)["result"] for t in before.values())}
    for table in tables:
        for index, seconds in enumerate(table.seconds.values.ravel()):
            run = stored.pop(seconds)
            assert {key: table[key].values.ravel()[index] for key in run} == run
    assert not stored
    assert {file: file.read_text() for file in folder.iterdir()} == before
