"""A synthetic two-group cohort of NIfTI images with planted networks."""

from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
from nilearn.image import resample_img

from fconn.covariance.base import ThresholdedCovariance
from fconn.io.atlas.loading import load_atlas
from fconn.io.formats.tables import write_table
from fconn.io.store.folder import STATE, claim

ATLAS = "aal116"
N_PER_GROUP, N_VOLUMES, T_R = 30, 40, 2.0
_MOTOR = ("Precentral", "Postcentral", "Supp_Motor_Area", "Paracentral_Lobule")
_VISUAL = ("Calcarine", "Cuneus", "Lingual", "Occipital_Sup", "Occipital_Mid")
_DEFAULT = ("Frontal_Sup_Medial", "Cingulum_Post", "Angular", "Precuneus")
_CEREBELLAR = ("Cerebelum_Crus1", "Cerebelum_Crus2", "Cerebelum_6")
NETWORKS = {"A": (_MOTOR, _VISUAL, _DEFAULT), "B": (_MOTOR, _VISUAL, _CEREBELLAR)}


def write_cohort(output: Path) -> Path:
    """Write the images and participants.tsv into a folder under `output`, and return it."""
    claim(output, "demo")
    (output / STATE / "run").mkdir(exist_ok=True)
    folder = output / "synthetic-data"
    folder.mkdir(exist_ok=True)
    atlas, rng = load_atlas(ATLAS), np.random.default_rng(0)
    affine = nibabel.affines.from_matvec(6 * np.eye(3), [-78, -112, -66])
    labels = np.asarray(
        resample_img(atlas.image(), affine, (27, 33, 27), interpolation="nearest").dataobj
    )
    groups = {
        f"sub-{i + 1:02d}": name
        for i, name in enumerate(np.repeat(list(NETWORKS), N_PER_GROUP).tolist())
    }
    for subject, group in groups.items():
        signals = _slow_signals(rng, len(atlas))
        for members in _memberships(group, atlas.regions):
            signals[members] = 0.55 * signals[members] + 0.85 * _slow_signals(rng, 1)
        voxels = 1000 + 10 * signals[labels[labels > 0] - 1]
        data = np.zeros((*labels.shape, N_VOLUMES), dtype=np.int16)
        data[labels > 0] = voxels + rng.normal(0, 4, voxels.shape)
        image = nibabel.Nifti1Image(data, affine)
        image.header.set_zooms((6, 6, 6, T_R))
        image.header.set_xyzt_units("mm", "sec")
        image.to_filename(folder / f"{subject}_task-synthetic_space-MNI_bold.nii.gz")
    write_table(
        folder / "participants.tsv",
        pd.DataFrame(groups.items(), columns=["participant_id", "group"]),
    )
    return folder


def recovery(group: str, fit: ThresholdedCovariance) -> tuple[int, int, int]:
    """Planted edges found, planted edges in all, and other edges found."""
    members = _memberships(group, fit.regions_)
    planted, found = np.triu(members.T @ members, 1), np.triu(fit.support_, 1)
    return int(np.sum(found & planted)), int(planted.sum()), int(np.sum(found & ~planted))


def _memberships(group: str, regions: tuple[str, ...]) -> np.ndarray:
    return np.array([[region[:-2] in network for region in regions] for network in NETWORKS[group]])


def _slow_signals(rng: np.random.Generator, count: int) -> np.ndarray:
    waves = np.cos(np.pi * np.arange(1, 7)[:, None] * np.linspace(0, 1, N_VOLUMES))
    return rng.normal(size=(count, len(waves))) @ waves / np.sqrt(len(waves) / 2)
