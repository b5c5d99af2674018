import pytest

from fconn import resources

GIB = 2**30
V1 = "5:cpu,cpuacct:/slurm/job\n4:memory:/slurm/job\n0::/\n"


@pytest.mark.parametrize(
    ("membership", "files", "slurm", "memory", "cores"),
    [
        ("0::/a/b", {"a/memory.max": GIB, "a/b/memory.max": "max"}, {}, GIB, 64),
        ("0::/a", {"a/cpu.max": "250000 100000", "cpu.max": "max 100000"}, {}, None, 3),
        (V1, {"memory/slurm/job/memory.limit_in_bytes": 2 * GIB}, {}, 2 * GIB, 64),
        (V1, {"memory/memory.limit_in_bytes": GIB}, {}, GIB, 64),  # as a container sees it
        (V1, {"memory/memory.limit_in_bytes": 2**63 - 4096}, {}, None, 64),
        (V1, {"cpu/slurm/cpu.cfs_quota_us": 400, "cpu/slurm/cpu.cfs_period_us": 100}, {}, None, 4),
        (V1, {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, {}, None, 64),
        ("", {}, {"MEM_PER_NODE": 2048, "CPUS_PER_TASK": 2, "CPUS_ON_NODE": 8}, 2 * GIB, 2),
        ("", {}, {"MEM_PER_CPU": 256, "CPUS_ON_NODE": 4}, GIB, 4),
        ("", {}, {"MEM_PER_NODE": 0}, None, 64),  # --mem=0 asks for the whole node
    ],
)
def test_limits(tmp_path, monkeypatch, membership, files, slurm, memory, cores):
    for name, content in {"self": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(resources, "CGROUPS", tmp_path)
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    monkeypatch.setattr("os.environ", {f"SLURM_{k}": str(v) for k, v in slurm.items()})
    assert resources.memory_limit() == (memory or resources.psutil.virtual_memory().total)
    assert resources.core_limit() == cores
