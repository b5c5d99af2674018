"""Nothing is lost: not to a kill, a full disk, a rerun or a second job."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock

import fconn
from fconn import InputError
from fconn.cli.main import main
from fconn.extraction import extract
from fconn.io.store import folder, owners
from tests import builders
from tests.builders import QUICK
from tests.validation.scenarios import coupled

KILLED = f"{owners.own_tag().partition('-')[0]}-{2**30}"  # no process has so high an ID
pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def run(cli, tmp_path):
    builders.write_study(tmp_path / "study")
    return lambda *more, **kw: cli(
        "run", tmp_path / "study", "-o", tmp_path / "out", *QUICK, *more, **kw
    )


@pytest.fixture
def images(tmp_path, rng):
    (tmp_path / "scans").mkdir()
    for index, signals in enumerate(coupled(rng, 8, n_times=20, p=4)):
        builders.bold(builders.paint(50 + signals)).to_filename(
            tmp_path / f"scans/sub-{index}_bold.nii"
        )
    return [tmp_path / "scans", "--atlas", builders.write_atlas(tmp_path)]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and ".fconn" not in path.parts)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_other_peoples_files_are_never_touched(run, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    (out / "summary.json").write_text("mine")
    assert "not from `fconn run`" in run(code=2)
    assert contents(out) == {"summary.json": b"mine"}
    (out / "summary.json").unlink()
    run()
    (out / "group-all/notes.txt").write_text("mine")
    (out / "shared_edges.tsv").write_text("mine")
    assert "would overwrite" in run("--group-by", "dx", code=2)
    (out / "shared_edges.tsv").unlink()
    run("--group-by", "dx")
    assert [path.name for path in (out / "group-all").iterdir()] == ["notes.txt"]


def test_full_disk_leaves_earlier_results_intact(run, tmp_path, monkeypatch):
    run()
    before = contents(tmp_path / "out")

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert f"{tmp_path / 'out'} (No space left" in run("--rule", "hard", code=1)
    assert contents(tmp_path / "out") == before


def test_kill_leaves_earlier_results_intact(run, tmp_path):
    run()
    before = contents(tmp_path / "out")
    code = (
        "import os, sys, fconn.study.pipeline as p; from fconn.cli.main import main;"
        "p.write_report = lambda *_: os._exit(9); main(sys.argv[1:])"
    )
    words = ["run", tmp_path / "study", "-o", tmp_path / "out", "--rule", "hard", *map(str, QUICK)]
    assert subprocess.run([sys.executable, "-c", code, *words]).returncode == 9
    assert contents(tmp_path / "out") == before
    run()


def test_interrupted_swap_is_marked_and_then_finished(run, cli, tmp_path, monkeypatch):
    run()
    replace = Path.replace

    def interrupted(self, target):
        if Path(target).name == "nodes.tsv":
            raise KeyboardInterrupt
        return replace(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", interrupted)
        assert "not all in place: `fconn report" in run("--group-by", "dx", code=130)
    assert not (tmp_path / "out/summary.json").exists()
    cli("report", tmp_path / "out")
    assert {"summary.json", "group-1/nodes.tsv"} <= set(contents(tmp_path / "out"))


def test_second_writer_is_refused(run, tmp_path):
    run()
    with FileLock(tmp_path / "out/.fconn/run/lock"):
        assert "Another fconn command" in run(code=2)


def test_rerun_reuses_only_what_is_unchanged(cli, images, tmp_path, monkeypatch):
    reads, original = [], extract.region_means
    monkeypatch.setattr(extract, "region_means", lambda *a: reads.append(1) or original(*a))

    def count(*options):
        reads.clear()
        cli("run", *images, "-o", tmp_path / "out", *QUICK, *options)
        return len(reads)

    assert count() == 8
    first = contents(tmp_path / "out")["group-all/statistic.tsv"]
    assert count("--rule", "hard") == 0
    assert contents(tmp_path / "out")["group-all/statistic.tsv"] == first
    os.utime(images[0] / "sub-3_bold.nii", (1, 1))
    next((tmp_path / "out/.fconn/cache/sub-5").rglob("*.tsv")).write_text("cut")
    assert count() == 2
    assert count("--detrend") == 8


def test_extract_jobs_share_a_folder(images, tmp_path):
    command = [sys.executable, "-m", "fconn", "extract", *images, "-o", tmp_path / "out"]
    jobs = [
        subprocess.Popen([*command, "--participant-label", *some]) for some in ("012", "345", "67")
    ]
    assert [job.wait() for job in jobs] == [0, 0, 0]
    direct = fconn.extract_curves(images[0], images[2])
    assert (fconn.read_curves(tmp_path / "out").values == direct.values).all()


def publish(out):
    with folder.results_folder(out) as staging:
        (staging / "summary.json").write_text("{}")


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_file_system_without_locks(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    publish(tmp_path)
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with folder.results_folder(tmp_path), pytest.raises(InputError, match="Another fconn command"):
        publish(tmp_path)
    (tmp_path / ".fconn/run/owner").write_text(KILLED)
    publish(tmp_path)
    assert contents(tmp_path) == {"summary.json": b"{}"}


@pytest.mark.parametrize("record", [b"", b'["a", 1]', b"{}", b"\xff\0\1"])
def test_damaged_record_is_named(tmp_path, record):
    publish(tmp_path)
    (tmp_path / ".fconn/run/files.json").write_bytes(record)
    with pytest.raises(InputError, match="files.json is damaged.*new or empty folder"):
        publish(tmp_path)
    assert contents(tmp_path) == {"summary.json": b"{}"}


def test_rerun_removes_only_abandoned_temporary_files(tmp_path):
    folder.claim_folder(tmp_path, "extract")
    abandoned = tmp_path / f".{'a' * 32}.{KILLED}.part"
    abandoned.touch()
    (tmp_path / ".mine.part").touch()
    with folder.atomic_file(tmp_path / "sub-1/table.tsv") as file:
        file.write(b"whole")
        folder.claim_folder(tmp_path, "extract")
    assert contents(tmp_path) == {".mine.part": b"", "sub-1/table.tsv": b"whole"}


def test_interrupted_extraction_does_not_claim_that_nothing_changed(cli, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("fconn.cli.commands.dispatch", interrupt)
    assert "in place of any earlier" in cli("extract", "in", "-o", tmp_path, code=130)
    assert "No results were written" in cli("run", "in", "-o", tmp_path, code=130)
    publish(tmp_path)
    assert "Earlier results are intact" in cli("run", "in", "-o", tmp_path, code=130)


def test_console_that_lacks_a_name_s_letters(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr("fconn.cli.commands.dispatch", lambda _: print("é患者"))
    assert main(["atlases"]) == 0
    assert console.buffer.getvalue().strip() == b"\xe9\\u60a3\\u8005"
