import subprocess
import sys

import pytest

from mcmc_psp._utils import memory


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_limit_on_the_address_space_is_seen():
    script = (
        "import resource, psutil; from mcmc_psp._utils.memory import require_memory;"
        "limit = psutil.Process().memory_info().vms + 2**28;"
        "resource.setrlimit(resource.RLIMIT_AS, (limit, limit));"
        "require_memory(2**29, 'This', '')"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "This would need about 0.5 GB of memory, and 0.3 GB is free" in result.stderr


@pytest.mark.parametrize(
    ("own", "file", "stat"),
    [
        ("0::/slurm/job/step", "slurm/job/step/memory.max", "file 9\nanon 600000000"),
        ("0::/slurm/job/step", "slurm/job/memory.max", "anon 600000000"),
        ("0::/", "memory.max", "anon 600000000"),
        ("4:cpu,memory:/job\n0::/", "memory/job/memory.limit_in_bytes", "total_rss 600000000"),
    ],
)
def test_the_limit_of_any_enclosing_control_group_is_seen(tmp_path, monkeypatch, own, file, stat):
    limit = tmp_path / file
    limit.parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / "memory.max").write_text("max\n")
    limit.write_text("1000000000\n")
    limit.with_name("memory.stat").write_text(stat)
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    with pytest.raises(MemoryError, match="0.4 GB is free"):
        memory.require_memory(500_000_000, "This", "")
