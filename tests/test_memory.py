"""The memory check knows the limits that a container, a batch queue or the shell sets."""

import subprocess
import sys
import types

import psutil
import pytest

import stratdsl
from stratdsl.compiler import limits
from stratdsl.parallel import resources

V1, V2 = "4:cpu,memory:/job/step\n0::/", "0::/job/step"


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        (V2, {}, 9000),
        (V2, {"memory.max": 1000, "memory.current": 900}, 100),
        (V2, {"job/memory.max": 1000, "job/step/memory.max": "max", "other/memory.max": 10}, 1000),
        (V2, {"job/memory.max": 1000, "job/memory.current": 800, "job/step/memory.max": 500}, 200),
        (V2, {"memory.max": 1000, "memory.current": 990, "memory.stat": "active_file 50\ninactive_file 700"}, 760),
        (V2, {"memory.max": 1000, "memory.current": 1100}, 0),
        (V1, {"memory/memory.limit_in_bytes": 2**63 - 4096}, 9000),
        (V1, {"memory/job/memory.limit_in_bytes": 1000, "memory/job/memory.usage_in_bytes": 300}, 700),
        (None, {"job/memory.max": 1000}, 1000),
    ],
)
def test_cgroups(membership, files, expected, tmp_path, monkeypatch):
    tree = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (tree | ({"proc/self/cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(resources, "Path", lambda path: tmp_path / path.lstrip("/"))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=9000))
    assert resources.available_memory() == expected


@pytest.mark.parametrize(("room", "fits"), [(6.5e9, True), (4e9, False)])
def test_a_million_strata_are_refused_only_without_the_room_that_they_take(room, fits):
    model = stratdsl.parse(
        "strata a = integers(a, 1, 1000)\nstrata b = integers(b, 1, 1000)\ngraph path(a) * path(b)\n"
        f"loss gaussian([{', '.join('cdefghijk')}])\nregularize trace(1)"
    )
    assert (limits.estimate(model._program.plan({}, list("abcdefghijk")), (1000, 1000)) < room) == fits


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_a_ulimit_refuses_before_the_work_starts(flag, tmp_path):
    (tmp_path / "rows.csv").write_text("i,j,x\n0,0,1\n1,1,2\n2,5,4\n")
    (tmp_path / "m.strat").write_text(
        'data "rows.csv"\nstrata i = integers(i, 0, 3500)\nstrata j = integers(j, 0, 3500)\n'
        "graph path(i) * path(j)\nloss squared(x)"
    )
    command = f'ulimit {flag} 4000000; exec "$0" -m stratdsl solve "$1"'
    ran = subprocess.run(
        ["sh", "-c", command, sys.executable, tmp_path / "m.strat"], capture_output=True, text=True, timeout=60
    )
    assert ran.returncode == 2
    assert "12,257,001 strata would need about" in ran.stderr
