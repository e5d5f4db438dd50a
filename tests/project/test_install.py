"""The package works once installed outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxbounds

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def test_a_checkout_uses_its_own_domains_and_not_an_installed_copy(tmp_path):
    (tmp_path / "jaxbounds/domains").mkdir(parents=True)
    (tmp_path / "jaxbounds/__init__.py").touch()
    (tmp_path / "jaxbounds/domains/__init__.py").touch()
    script = "import importlib.util as u; print(u.find_spec('jaxbounds.domains').origin)"
    where = run(
        sys.executable, "-c", script, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(tmp_path)}
    )
    assert Path(where.strip()) == ROOT / "domains/__init__.py"
    assert Path(jaxbounds.__file__).is_relative_to(ROOT)


def test_the_public_names_are_there_before_their_first_use():
    script = "import jaxbounds as jb; print(*dir(jb)); from jaxbounds import *; certify"
    assert set(run(sys.executable, "-c", script).split()) >= set(jaxbounds.__all__)
    assert not hasattr(jaxbounds, "no_such_name")


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_certifies_tiger(source, tmp_path):
    pip, site = (sys.executable, "-m", "pip"), tmp_path / "site"
    if source == "wheel":
        copy = shutil.copytree(
            ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "build")
        )
        (stale := copy / "build/lib/jaxbounds/deleted.py").parent.mkdir(parents=True)
        stale.touch()
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, copy)
        package = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    run(*pip, "install", "--no-deps", "--target", site, package)
    assert (site / "jaxbounds/py.typed").exists()
    assert not (site / "domains").exists()
    sources = [*ROOT.glob("jaxbounds/**/*.py"), *ROOT.glob("domains/*.py")]
    if source == "wheel":
        assert len(list(site.glob("jaxbounds/**/*.py"))) == len(sources)

    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    where = run(sys.executable, "-c", "import jaxbounds.domains as d; print(d.__file__)", **options)
    assert Path(where.strip()).is_relative_to(site)
    command = site / "bin/jaxbounds", "certify", "tiger", "--horizon", "15", "--json"
    assert json.loads(run(*command, **options))["lower"] == pytest.approx(9.728425, abs=1e-6)
