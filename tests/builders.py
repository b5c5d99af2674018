"""Small fabricated studies."""

import json

import nibabel
import numpy as np
import pandas as pd

from tests.validation.scenarios import coupled

REGIONS = ["Left A", "Right A", "Left B", "Right B"]
LABELS = [3, 10, 11, 40]
AFFINE = np.diag([2.0, 2, 2, 1])
QUICK = ["--permutations", 0, "--no-sensitivity"]


def label_image():
    data = np.zeros((8, 6, 6), dtype=np.int16)
    data[:, 1:5, 1:5] = np.repeat(LABELS, 2)[:, None, None]
    return nibabel.Nifti1Image(data, AFFINE)


def write_atlas(folder):
    label_image().to_filename(folder / "mine_dseg.nii.gz")
    table = pd.DataFrame({"index": LABELS, "name": REGIONS, "module": list("AABB")})
    table.to_csv(folder / "mine_dseg.tsv", sep="\t", index=False)
    return folder / "mine_dseg.nii.gz"


def paint(signals, labels=None, values=LABELS):
    """(x, y, z, t) with each region's signal in its voxels, and 0 elsewhere."""
    labels = np.asarray(label_image().dataobj) if labels is None else labels
    table = np.zeros((max(values) + 1, len(signals)), dtype=signals.dtype)
    table[list(values)] = signals.T
    return table[labels]


def bold(data, t_r=2.0, affine=AFFINE, unit="sec"):
    image = nibabel.Nifti1Image(data, affine)
    image.header.set_zooms((*image.header.get_zooms()[:3], t_r))
    image.header.set_xyzt_units("mm", unit)
    return image


def write_tables(folder, values, regions=REGIONS, name="sub-{:02d}_timeseries.tsv"):
    folder.mkdir(exist_ok=True, parents=True)
    for index, subject in enumerate(values, 1):
        frame = pd.DataFrame(subject, columns=regions)
        frame.to_csv(folder / name.format(index), sep="\t", index=False, na_rep="n/a")
    return folder


def write_study(folder, n=16, n_times=24, regions=REGIONS):
    """Tables and a participants.tsv with two groups."""
    rng = np.random.default_rng(0)
    values = coupled(rng, n, 2.0, n_times=n_times, p=len(regions))
    write_tables(folder, values, regions)
    people = {
        "participant_id": [f"sub-{i + 1:02d}" for i in range(n)],
        "dx": np.arange(n) % 2,
        "age": rng.uniform(8, 18, n).round(1),
        "site": np.where(np.arange(n) < n // 2, "x", "y"),
    }
    pd.DataFrame(people).to_csv(folder / "participants.tsv", sep="\t", index=False)
    return values


def confound_table(rng, n_volumes, spikes=()):
    names = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z", "csf", "white_matter"]
    table = pd.DataFrame(rng.normal(0, 0.001, (n_volumes, len(names))), columns=names)
    table["framewise_displacement"] = np.where(np.isin(range(n_volumes), spikes), 2.0, 0.1)
    table["std_dvars"] = 1.0
    table.loc[0, ["framewise_displacement", "std_dvars"]] = np.nan
    return table


def write_fmriprep_run(root, subject, image, confounds, sidecar=None, entities="task-rest"):
    folder = root / f"sub-{subject}" / "func"
    folder.mkdir(parents=True, exist_ok=True)
    run = f"sub-{subject}_{entities}"
    stem = f"{run}_space-MNI152NLin2009cAsym_res-2_desc"
    image.to_filename(folder / f"{stem}-preproc_bold.nii.gz")
    mask = nibabel.Nifti1Image(np.ones(image.shape[:3], np.uint8), image.affine)
    mask.to_filename(folder / f"{stem}-brain_mask.nii.gz")
    (folder / f"{stem}-preproc_bold.json").write_text(sidecar or json.dumps({"RepetitionTime": 2}))
    table = folder / f"{run}_desc-confounds_timeseries.tsv"
    confounds.to_csv(table, sep="\t", index=False, na_rep="n/a")
    return folder / f"{stem}-preproc_bold.nii.gz"


def resave(rows, form):
    """The bytes of a table of text cells, as some program or person would save it."""
    delimiter, ending, encoding = ",", "\n", "utf-8"
    if form == "semicolons":
        delimiter = ";"
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    elif form == "index":
        rows = [[str(i - 1) if i else "", *row] for i, row in enumerate(rows)]
    elif form == "r_row_names":
        rows = [[f'"{i}"', *row] if i else [f'"{c}"' for c in row] for i, row in enumerate(rows)]
    elif form == "title":
        rows = [["Exported for the study", *[""] * (len(rows[0]) - 1)], [], *rows]
    elif form == "blank_rows":
        rows = [[], *rows[:3], [], *rows[3:], [""] * len(rows[0]), []]
    elif form == "trailing":
        rows = [[*row, ""] for row in rows]
    elif form == "padded":
        rows = [[f" {cell} " for cell in row] for row in rows]
    elif form == "nbsp":
        rows = [[cell + "\xa0" for cell in row] for row in rows]
    elif form == "comments":
        rows = [["# made by a script"], *rows]
    elif form in ("cr", "crlf"):
        ending = {"cr": "\r", "crlf": "\r\n"}[form]
    elif form == "tabs":
        delimiter = "\t"
    elif form != "clean":
        encoding = form
    return "".join(delimiter.join(row) + ending for row in rows).encode(encoding)


FORMS = [
    *["clean", "semicolons", "index", "r_row_names", "title", "blank_rows", "trailing", "padded"],
    *["nbsp", "comments", "cr", "crlf", "tabs", "utf-16", "utf-16-be", "utf-8-sig", "cp1252"],
]
