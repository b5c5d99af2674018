"""Whole commands, from files on disk to the report."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from tests.benchmarks.sections.measuring import (
    TINY,
    alone,
    best_time,
    command,
    megabytes,
    real_data,
    row,
    size,
)

MODULES = 10
BIOBANK = size((300, 200), (40, 10))  # volumes and regions
WIDE = size((16, 40, 1000), (16, 40, 10))
QUICK = ["--permutations", 19, "--n-jobs", 1, "--n-grid", 8, "--no-sensitivity"]


def write_tables(folder, n, n_times, p):
    """Smooth noise in ten modules, with one steady group difference, as six-digit tables."""
    if (people := folder / "participants.tsv").exists():  # Written last, so the rest is whole.
        return ()
    folder.mkdir(parents=True, exist_ok=True)
    header = "\t".join(f"region_{j}" for j in range(p)).encode() + b"\n"
    # Each cell is 8 bytes, looked up by its value: formatting 600 million numbers takes minutes.
    cells = np.array([f"{k / 1000:07.3f}\t" for k in range(1_000_000)], dtype="S8")

    def write(index):
        rng = np.random.default_rng(index)
        white = rng.standard_normal((n_times + 1, p + MODULES), np.float32)
        slow = white[1:] + 0.6 * white[:-1]
        x = slow[:, :p] + 0.6 * slow[:, p + np.arange(p) * MODULES // p]
        x[:, -1] += 0.1 * (index % 2) * x[:, 0]
        text = cells[(500_000 + 10_000 * x).astype(np.int32)].view(np.uint8)
        text[:, -1] = ord("\n")
        (folder / f"sub-{index:05d}_timeseries.tsv").write_bytes(header + text.tobytes())

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, range(n)))
    rng = np.random.default_rng(0)
    table = {
        "participant_id": [f"sub-{index:05d}" for index in range(n)],
        "group": np.where(np.arange(n) % 2, "patient", "control"),
        "age": rng.uniform(45, 80, n).round(1),
        "sex": rng.choice(["F", "M"], n),
        "site": rng.choice(["north", "south", "east", "west"], n),
    }
    pd.DataFrame(table).to_csv(people, sep="\t", index=False)
    return ()


def tables(settings, *shape):
    folder = settings.scratch / "tables-{}x{}x{}".format(*shape)
    alone(write_tables, folder, *shape)
    return folder


def run(settings, name, *words):
    """Seconds, peak MB and the results folder of a run from nothing."""
    output = settings.scratch / f"results-{name}"
    shutil.rmtree(output, ignore_errors=True)
    return *command("fconn", "run", *words, *QUICK * TINY, "-o", output), output


def prepare(settings):
    """Only write the synthetic tables, for later runs with the same --scratch."""
    return tables(settings, settings.subjects, *BIOBANK), tables(settings, *WIDE)


def biobank(settings):
    """10,000 subjects from tables to the report, with every default test that fits."""
    folder = tables(settings, settings.subjects, *BIOBANK)
    design = ["--group-by", "group", "--covariates", "age", "sex", "--blocks", "site"]
    choices = ["--t-r", 2, "--estimator", "lag", "--permutations", 1000]
    seconds, peak, output = run(settings, "biobank", folder, *design, *choices)
    summary = json.loads((output / "summary.json").read_text())
    tests = (summary["tests"] | summary["wider_tests"]).values()
    row(
        f"`fconn run`, {settings.subjects:,} subjects x 200 regions x 300 volumes, lag networks, "
        f"1,000 permutations of {', '.join(test['estimator'] for test in tests)}",
        f"{seconds / 60:.1f} min, {peak / 1000:.1f} GB; {megabytes(output) / 1000:.1f} GB written",
        f"the tables hold {megabytes(folder) / 1000:.1f} GB",
        target="20 min; 12 GB",
    )


def many_regions(settings):
    """1,000 regions in 16 short scans."""
    words = [tables(settings, *WIDE), "--t-r", 2, "--group-by", "group"]
    seconds, peak, output = run(settings, "regions", *words)
    row(
        "`fconn run`, 16 subjects x 1,000 regions x 40 volumes, defaults",
        f"{seconds:.0f} s, {peak:.0f} MB; {megabytes(output):.0f} MB written",
    )


def abide(settings):
    """ABIDE from tables to the report with --estimator auto, beside a plain nilearn script."""
    folder, sites = real_data() / "abide", size([], ["OHSU"])
    words = [folder, "--atlas", "aal116", "--t-r", "t_r", "--estimator", "auto"]
    words += ["--group-by", "diagnosis", "--covariates", "age", "mean_fd", *size(["sex"], [])]
    words += ["--blocks", "site", "--motion", "mean_fd"]
    words += size([], ["--where", "site == 'OHSU'", "--modules", "Cerebellum"])
    seconds, peak, output = run(settings, "abide", *words)
    script = "tests.benchmarks.sections.nilearn_script"
    theirs, their_peak = command(script, folder, size(5000, 19), *sites)
    row(
        "`fconn run --estimator auto`, ABIDE: 986 subjects x 116 regions, 5,000 permutations",
        f"{seconds:.0f} s, {peak:.0f} MB; {megabytes(output):.0f} MB written",
        f"a nilearn script with one `permuted_ols`: {theirs:.0f} s, {their_peak:.0f} MB",
        f"{seconds / theirs:.2f}x",
        "at most 1x",
    )


def movie(settings):
    """A contrast of conditions in the movie data."""
    atlas = ["--atlas", "shen268", "--atlas-dir", real_data() / "shen268"]
    words = [real_data() / "movie", *atlas, "--contrast", "mental - pain"]
    words += size([], ["--modules", "Visual II"])
    seconds, peak, _ = run(settings, "movie", *words)
    row(
        "`fconn run`, the movie: 151 subjects x 268 regions x 380 volumes, one contrast",
        f"{seconds:.0f} s, {peak:.0f} MB",
        target="180 s; 3 GB",
    )


def startup(settings):
    """How long `fconn --help` takes."""
    call = [sys.executable, "-m", "fconn", "--help"]
    seconds = best_time(lambda: subprocess.run(call, capture_output=True, check=True), 5)[0]
    row("`fconn --help`", f"{seconds:.2f} s", target="0.3 s")
