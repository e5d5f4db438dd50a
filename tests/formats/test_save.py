"""Writing `.pomdp` files, and writing any file safely."""

import os
import re
import subprocess

import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from formats.support import POMDP, POMDPX, PUMP, assert_same, dense, edited, load_text, value

import jaxbounds as jb
from jaxbounds import domains
from jaxbounds._src.base.files import atomic_write, check_writable


def round_trip(model, path):
    jb.save(model, path)
    return jb.load(path)


def test_random_models_come_back(tmp_path):
    for seed in range(40):
        sizes = np.random.default_rng(seed).integers(1, [25, 4, 14])
        model = oracle.random_problem(seed, *sizes).model()
        back = round_trip(model, tmp_path / ("a.pomdp.gz" if seed % 2 else "a.pomdp"))
        assert_same(back, dense(model), atol=0)
        assert (back.params.reward == model.params.reward).all()
        assert back.state_names == model.state_names


def test_every_digit_is_written(tmp_path):
    model = oracle.random_problem(0, scale=1e-200).model()
    jb.save(model, tmp_path / "a.pomdp")
    written = re.findall(r"(?m)^T: .* (\S+)$", (tmp_path / "a.pomdp").read_text())
    transition = dense(model).transition
    assert sorted(map(float, written)) == sorted(transition[transition > 0])


def test_a_model_given_as_functions_keeps_its_terminal_state(tmp_path):
    # State 2 is terminal, and lists itself twice as its successor.
    model = jb.functional(
        successors=lambda _, s, a: (jnp.array([s, jnp.minimum(s + 1, 2)]), jnp.array([0.9, 0.1])),
        reward=lambda _, s, a: jnp.where(s == 2, 0, 1 / 3),
        observation_probability=lambda _, a, s, z: (z == s) * 1.0,
        likely_observations=lambda _, a, s: jnp.array([-1, s]),
        prior=[1, 0, 0],
        num_actions=1,
        num_observations=3,
        discount=1.0,
    )
    transition = [[[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]]
    expected = oracle.Problem(transition, [np.eye(3)], [[1 / 3], [1 / 3], [0]], [1, 0, 0], 1.0)
    assert_same(round_trip(model, tmp_path / "a.pomdp"), expected, atol=0)


def test_names_are_respelled_with_a_warning(tmp_path):
    names = {
        "state_names": ["a b", "a_b", "T"],
        "action_names": ["1", "café\nR: * : * : * : * 9 #"],
        "observation_names": ["", "*"],
    }
    with pytest.warns(jb.ModelWarning, match="'a b' as 'a_b_0'"):
        back = round_trip(PUMP.model(**names), tmp_path / "a.pomdp")
    assert_same(back, PUMP)
    assert back.state_names == ("a_b_0", "a_b", "s_T")
    assert back.action_names == ("a_1", "cafe_R_9")


def test_a_saved_file_that_loses_its_last_lines_is_refused(tmp_path):
    jb.save(PUMP.model(), tmp_path / "a.pomdp")
    lines = (tmp_path / "a.pomdp").read_text().splitlines(keepends=True)
    for kept in range(len(lines)):
        with pytest.raises(jb.ModelError):
            load_text(tmp_path, "".join(lines[:kept]))


def test_models_that_the_format_cannot_hold(tmp_path):
    seen = load_text(tmp_path, edited(POMDPX, '"false"', '"true"'))
    path = tmp_path / "old.pomdp"
    path.write_text(POMDP)
    with pytest.raises(jb.ModelError, match="observation before the first action"):
        jb.save(seen, path)
    with pytest.raises(jb.ModelError, match="only the likeliest"):
        jb.save(domains.laser_tag(), path)
    assert path.read_text() == POMDP
    assert sorted(os.listdir(tmp_path)) == ["model", "old.pomdp"]


def test_an_initial_observation_that_tells_nothing_is_dropped(tmp_path):
    model = PUMP.model(initial_observation=[4, 4, 0])
    assert_same(round_trip(model, tmp_path / "a.pomdp"), PUMP)


@pytest.mark.parametrize(
    ("name", "cause"),
    [(".", "is a folder"), ("absent/a", "folder does not exist"), ("a" * 300, "too long")],
    ids=range(3),
)
def test_a_path_that_cannot_be_written(tmp_path, name, cause):
    for attempt in (check_writable, lambda path: jb.save(PUMP.model(), path)):
        with pytest.raises(ValueError, match=f"cannot write .*{cause}"):
            attempt(tmp_path / name)
    assert os.listdir(tmp_path) == []


def test_pomdpx_is_not_written(tmp_path):
    with pytest.raises(ValueError, match="not as POMDPX"):
        jb.save(PUMP.model(), tmp_path / "a.POMDPX")


@pytest.mark.parametrize("failure", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_whole(tmp_path, failure):
    path = tmp_path / "a"
    path.write_text("old")

    def write():
        with atomic_write(path, "w") as stream:
            stream.write("new")
            raise failure

    with pytest.raises((ValueError, KeyboardInterrupt)):
        write()
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["a"]


def test_a_write_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "a", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    with atomic_write(link) as stream:
        stream.write(b"new")
    assert link.is_symlink()
    assert target.read_text() == "new"
    assert target.stat().st_mode & 0o777 == 0o600


@pytest.mark.filterwarnings("ignore::jaxbounds.ModelWarning")
@pytest.mark.parametrize("seed", range(3))
def test_sarsop_reads_a_saved_file(tmp_path, seed):
    if not (binary := os.environ.get("JAXBOUNDS_SARSOP")):
        pytest.skip("JAXBOUNDS_SARSOP does not name SARSOP's pomdpsol")
    problem = oracle.random_problem(seed, 3, 2, 2, scale=1, discount=0.2)
    problem.reward[0, 0] = 2.5e-7
    model = problem.model(state_names=["T", "1", "a b"])
    jb.save(model, tmp_path / "a.pomdp")
    command = [os.path.abspath(binary), "a.pomdp", "--timeout", "5"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    rows = re.findall(r"(?m)^ *[\d.]+ +\d+ +\d+ +(\S+) +(\S+)", run.stdout)
    lower, upper = map(float, rows[-1])
    assert lower - 1e-4 <= value(model, 8) <= upper + 1e-4
