"""The package works once installed outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_certifies_tiger(source, tmp_path):
    pip, site = (sys.executable, "-m", "pip"), tmp_path / "site"
    if source == "wheel":
        copy = shutil.copytree(
            ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "build")
        )
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, copy)
        package = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    run(*pip, "install", "--no-deps", "--target", site, package)
    assert (site / "jaxbounds/py.typed").exists()
    assert not (site / "domains").exists()

    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    where = run(sys.executable, "-c", "import jaxbounds.domains as d; print(d.__file__)", **options)
    assert Path(where.strip()).is_relative_to(site)
    command = site / "bin/jaxbounds", "certify", "tiger", "--horizon", "15", "--json"
    assert json.loads(run(*command, **options))["lower"] == pytest.approx(9.728425, abs=1e-6)
