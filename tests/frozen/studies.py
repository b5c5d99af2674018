"""Five small studies, and all that a run of each writes. See README.md."""

import gzip
import html
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import fconn

RECORD = Path(__file__).with_name("record.json.gz")
N, VOLUMES, T_R = 24, 64, 2.0
REGIONS = ["Left A", "Right A", "Left B", "Right B", "Middle"]
COMMON = {"t_r": T_R, "permutations": 99, "n_jobs": 1, "n_grid": 16, "sensitivity": False}
STUDIES = {
    "groups": {
        "group_by": "dx",
        "covariates": ["age", "sex"],
        "blocks": "site",
        "tests": ["coupling", "surface", "lag", "pearson"],
        "sensitivity": True,
    },
    "score": {"score": "age", "covariates": "sex", "estimator": "lag"},
    "paired": {"paired": "session"},
    "contrast": {"group_by": "dx", "contrast": "on - baseline"},
    "time": {},
}


def signals(rng, coupling, response=0.0):
    """The first two regions share a signal by `coupling`; the third follows `response`."""
    x = signal.lfilter([0.8], [1, -0.6], rng.normal(size=(VOLUMES, len(REGIONS) + 1)), axis=0)
    x[:, :2] += np.reshape(coupling, (-1, 1)) * x[:, -1:]
    x[:, 2] += response
    return x[:, :-1].round(5)


def write_inputs(name, folder):
    rng = np.random.default_rng(list(STUDIES).index(name))
    people = pd.DataFrame(
        {
            "participant_id": [f"sub-{i:02d}" for i in range(N)],
            "dx": ["control", "patient"] * (N // 2),
            "age": rng.uniform(8, 18, N).round(1),
            "sex": rng.choice(["F", "M"], N),
            "site": np.repeat(["x", "y"], N // 2),
        }
    )
    on = (np.arange(VOLUMES) * T_R - 5) % 64 < 32
    scans = {}
    for person in people.itertuples():
        who, is_patient = person.participant_id, person.dx == "patient"
        if name == "paired":
            if person.Index < N // 2:
                scans[f"{who}_ses-pre"] = signals(rng, 0.3)
                scans[f"{who}_ses-post"] = signals(rng, 1.3)
        elif name == "contrast":
            scans[who] = signals(rng, 0.3 + 1.5 * is_patient * on, 2 * on)
        elif name == "time":
            scans[who] = signals(rng, np.linspace(0, 1.5, VOLUMES), 2 * on)
        else:
            scans[who] = signals(
                rng, 0.3 + is_patient if name == "groups" else person.age / 5 - 1.5
            )
            scans[who][rng.choice(np.arange(5, 55), 3 * (name == "score"))] = np.nan
    folder.mkdir(parents=True)
    for stem, values in scans.items():
        path = folder / f"{stem}_task-x_timeseries.tsv"
        pd.DataFrame(values, columns=REGIONS).to_csv(path, sep="\t", index=False, na_rep="n/a")
    people.to_csv(folder / "participants.tsv", sep="\t", index=False)
    atlas = pd.DataFrame({"index": range(1, 6), "name": REGIONS, "module": list("AABBB")})
    atlas.to_csv(folder.with_name("atlas.tsv"), sep="\t", index=False)
    if name == "contrast":
        events = pd.DataFrame({"onset": [0, 64], "duration": 32, "trial_type": "on"})
        events.to_csv(folder / "task-x_events.tsv", sep="\t", index=False)


def run(name, root):
    """The study's files, summary, tables and report text, free of the folder's own path."""
    write_inputs(name, root / "in")
    out = root / "out"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fconn.FconnWarning)
        fconn.run_study(root / "in", out, atlas=root / "atlas.tsv", **COMMON | STUDIES[name])

    def text(path):
        return path.read_text("utf-8").replace(str(root), "")

    files = sorted(p.relative_to(out).as_posix() for p in out.rglob("*") if p.is_file())
    files = [file for file in files if not file.startswith(".")]
    return {
        "files": files,
        "summary": json.loads(text(out / "summary.json")),
        "tables": {file: text(out / file) for file in files if file.endswith(".tsv")},
        "report": visible_lines(text(out / "report.html")),
    }


def visible_lines(page):
    page = re.sub(r"<(script|style)\b.*?</\1>", "", page, flags=re.S)
    blocks = re.split(r"</(?:p|li|tr|h\d|figcaption|summary|div|title)>", page)
    lines = (" ".join(html.unescape(re.sub(r"<[^>]*>", " ", block)).split()) for block in blocks)
    return [line for line in lines if line]


if __name__ == "__main__":
    if fconn.__version__ != "0.2.0":
        sys.exit("The record is that of release 0.2.0: put that release first on the path.")
    with tempfile.TemporaryDirectory() as scratch:
        record = {name: run(name, Path(scratch, name)) for name in STUDIES}
    RECORD.write_bytes(gzip.compress(json.dumps(record).encode(), mtime=0))
