"""The default memory limit, on made-up cgroup folders."""

from types import SimpleNamespace

import psutil
import pytest

from jaxbounds._src.base import memory

MB = 10**6
VERSIONS = {
    1: ("5:cpu,memory:", "cgroup cgroup rw,cpu,memory", "limit_in_bytes", "usage_in_bytes"),
    2: ("0::", "cgroup2 cgroup2 rw", "max", "current"),
}


@pytest.fixture(autouse=True)
def machine(monkeypatch, tmp_path):
    sizes = SimpleNamespace(available=64_000 * MB, total=64_000 * MB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: sizes)
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)


@pytest.fixture(params=VERSIONS)
def enter(request, tmp_path):
    """Puts the process in a group. `levels` gives folders their limit, use and cache, in MB."""
    entry, system, limit_file, used_file = VERSIONS[request.param]
    unlimited, prefix = ("max", "") if request.param == 2 else (2**63 - 4096, "total_")

    def make(group, levels, top="/"):
        (tmp_path / "cgroup").write_text(f"7:pids:/elsewhere\n{entry}{group}\n")
        mount = f"30 20 0:25 {top} {tmp_path / 'groups'} rw shared:4 - {system}"
        (tmp_path / "mountinfo").write_text(f"20 1 8:1 / / rw - ext4 disk rw\n{mount}\n")
        for name, (limit, used, cache) in levels.items():
            (folder := tmp_path / "groups" / name).mkdir(parents=True, exist_ok=True)
            (folder / f"memory.{limit_file}").write_text(f"{limit * MB if limit else unlimited}\n")
            (folder / f"memory.{used_file}").write_text(f"{used * MB}\n")
            (folder / "memory.stat").write_text(f"anon 5\n{prefix}inactive_file {cache * MB}\n")
        return memory.safe_memory() / MB

    return make


def test_with_no_cgroups_it_is_half_of_the_machines():
    assert memory.safe_memory() == 32_000 * MB


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ({"": (None, 900, 0), "job/step": (None, 100, 0)}, 32_000),
        ({"job/step": (1000, 200, 0)}, 400),
        ({"job": (2000, 1900, 0), "job/step": (1000, 200, 0)}, 50),
        ({"": (1000, 900, 500), "job/step": (None, 0, 0)}, 300),
        ({"job/step": (1000, 1001, 0)}, 0),
        ({"job/other": (10, 0, 0)}, 32_000),
    ],
)
def test_the_tightest_enclosing_group_decides(enter, levels, expected):
    assert enter("/job/step", levels) == expected


@pytest.mark.parametrize(("group", "expected"), [("/pods/a/inner", 100), ("/", 400)])
def test_a_container_sees_only_its_branch(enter, group, expected):
    assert enter(group, {"": (1000, 200, 0), "inner": (300, 100, 0)}, top="/pods/a") == expected


def test_a_dask_workers_threads_share_what_it_has_left(monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(processes=False, memory_limit=5000 * MB, **options) as client:
        expected = (5000 * MB - psutil.Process().memory_info().rss) / 4
        assert client.submit(memory.safe_memory).result() == pytest.approx(expected, abs=25 * MB)
        assert memory.safe_memory() == 32_000 * MB
