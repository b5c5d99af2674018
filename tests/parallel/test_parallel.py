import os
import socket
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import fconn
from fconn.covariance import adaptive_norms
from fconn.parallel import run_tasks
from tests import builders
from tests.validation.scenarios import censor, coupled, labels

# Dask leaves sockets to the garbage collector when a worker or a connection dies.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


def everything(n_jobs=None):
    rng = np.random.default_rng(0)
    x = coupled(rng, 30, n_times=150, p=30)
    return [
        fconn.SparseCovariance(n_jobs=n_jobs).fit(x).cv_errors_,
        fconn.SparseCovariance(n_jobs=n_jobs)
        .fit(fconn.Curves(censor(rng, x[:, :40], 0.1)))
        .cv_errors_,
        fconn.LagSparseCovariance(n_jobs=n_jobs).fit(x).cv_errors_,
        fconn.compare_groups(x, labels(15, 15), n_permutations=199, n_jobs=n_jobs).p_fwe,
    ]


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=2, **LOOPBACK) as running:
        yield running


def test_numbers_do_not_depend_on_the_workers():
    np.testing.assert_equal(everything(1), everything(3))


def test_extraction_in_processes(rng, monkeypatch):
    images = [builders.bold(builders.paint(x)) for x in coupled(rng, 3, p=4)]
    alone = fconn.extract_curves(images, builders.label_image())
    monkeypatch.setattr("fconn.extraction.extract.WORTH_PROCESSES", -1)
    assert_array_equal(
        fconn.extract_curves(images, builders.label_image(), n_jobs=2).values, alone.values
    )


def test_cluster_gives_the_local_result_when_a_worker_is_killed(cluster, tmp_path, monkeypatch):
    local, original, marker = everything(), adaptive_norms._run_tiles, tmp_path / "killed"

    def die_once(job, tiles):
        if tiles[0] != (0, 0) and not marker.exists():
            marker.touch()
            os._exit(1)
        return original(job, tiles)

    monkeypatch.setattr(adaptive_norms, "_run_tiles", die_once)
    with cluster.get_client():
        remote = everything()
        processes = run_tasks(lambda *_: os.getpid(), None, range(4), n_jobs=1, label="")
    with cluster.get_client() as client:
        client.run(lambda: setattr(__import__("fconn"), "__version__", "0.1.0"))
        with pytest.raises(fconn.InputError, match=r"worker at tcp://[\d.:]+ has fconn 0.1.0"):
            run_tasks(max, 0, [1], n_jobs=1, label="")
    assert marker.exists()
    assert os.getpid() not in processes
    np.testing.assert_equal(remote, local)


def test_command_line_uses_the_scheduler(cluster, cli, rng, tmp_path, no_figures):
    for index, signals in enumerate(coupled(rng, 8, n_times=20, p=4)):
        builders.bold(builders.paint(signals)).to_filename(tmp_path / f"sub-{index}_bold.nii")
    words = ["run", tmp_path / "sub-*", "--atlas", builders.write_atlas(tmp_path), *builders.QUICK]
    cli(*words, "-o", tmp_path / "local")
    cli(*words, "-o", tmp_path / "remote", "--scheduler", cluster.scheduler_address)
    assert cluster.scheduler.n_tasks >= 8
    local, remote = (tmp_path / f"{n}/group-all/statistic.tsv" for n in ("local", "remote"))
    assert local.read_text() == remote.read_text()


def test_unreachable_scheduler(tmp_path):
    pytest.importorskip("distributed")
    with socket.socket() as reserved:  # Ours, and not listening.
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        words = ["run", "x", "-o", tmp_path / "out", "--scheduler", address]
        done = subprocess.run(
            [sys.executable, "-m", "fconn", *words], capture_output=True, text=True
        )
    assert done.returncode == 2
    assert f"Cannot reach the Dask scheduler at {address}" in done.stderr
    assert "Traceback" not in done.stderr


def test_blas_threads_are_given_back(values):
    with threadpool_limits(2):
        before = threadpool_info()
        fconn.SparseCovariance(n_jobs=2).fit(values)
        assert threadpool_info() == before


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_tasks_get_only_their_piece(n_jobs):
    got = run_tasks(
        lambda *both: both, "abc", [2, 0], n_jobs=n_jobs, label="", cut=lambda text, i: text[i]
    )
    assert got == [("c", 2), ("a", 0)]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a hard limit on memory")
def test_a_job_larger_than_any_worker_survives_a_death(tmp_path):
    distributed = pytest.importorskip("distributed")
    limit, piece, count, marker = 600e6, 20e6, 64, tmp_path / "killed"

    def total(values, index):
        if index == count // 2 and not marker.exists():
            marker.touch()
            os._exit(1)
        return values.sum()

    class Capped(distributed.WorkerPlugin):
        def setup(self, worker):  # The system refuses more, whatever Dask would spill or allow.
            import resource

            resource.setrlimit(resource.RLIMIT_DATA, (int(limit), int(limit)))

    assert piece * count > 2 * limit
    with (
        distributed.LocalCluster(n_workers=2, **LOOPBACK) as running,
        running.get_client() as client,
    ):
        client.register_plugin(Capped())
        with pytest.raises(MemoryError):
            run_tasks(lambda *_: np.ones(int(limit / 8)), None, [0], n_jobs=1, label="")
        tracemalloc.start()  # The scheduler shares this process.
        sums = run_tasks(
            total,
            None,
            range(count),
            n_jobs=1,
            label="",
            cut=lambda _, i: np.full(int(piece / 8), i),
        )
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert marker.exists()
    assert sums == [i * piece / 8 for i in range(count)]
    assert peak < 10 * piece


def test_a_scheduler_without_fconn_is_named(tmp_path):
    distributed = pytest.importorskip("distributed")
    code = (
        "import asyncio, sys, distributed\n"
        "sys.modules['fconn'] = None\n"
        "async def serve():\n"
        "    where = {'host': '127.0.0.1', 'dashboard_address': '127.0.0.1:0'}\n"
        "    async with distributed.Scheduler(port=0, dashboard=False, **where) as scheduler:\n"
        "        print(scheduler.address, flush=True)\n"
        "        await scheduler.finished()\n"
        "asyncio.run(serve())"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as own:
        try:
            with (
                distributed.Client(own.stdout.readline().strip()),
                pytest.raises(fconn.InputError, match="The Dask scheduler has no fconn"),
            ):
                run_tasks(max, 0, [1], n_jobs=1, label="")
        finally:
            own.kill()
