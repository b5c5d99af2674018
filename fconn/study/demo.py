"""A synthetic two-group film study as NIfTI images, with one difference of each kind planted."""

from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
from nilearn.image import resample_img

from fconn.coupling.measures.changing import Changing
from fconn.coupling.measures.delayed import Delayed
from fconn.coupling.measures.steady import Steady
from fconn.covariance.base import ThresholdedCovariance
from fconn.errors import counted
from fconn.inference.findings import CouplingComparison
from fconn.io.atlas.loading import load_atlas
from fconn.io.formats.tables import write_table
from fconn.io.store.folder import STATE, claim_folder
from fconn.io.store.results import Results

ATLAS = "aal116"
FLAGS = ["--covariates", "age", "--no-sensitivity"]
GROUPS, N_PER_GROUP, N_VOLUMES, T_R = ("A", "B"), 40, 150, 2.0
ALPHA = 0.05
NETWORKS = (
    ("Precentral", "Postcentral", "Supp_Motor_Area", "Paracentral_Lobule"),
    ("Calcarine", "Cuneus", "Lingual", "Occipital_Sup", "Occipital_Mid"),
    ("Frontal_Sup_Medial", "Cingulum_Post", "Angular", "Precuneus"),
)
WATCHING = ("Calcarine", "Lingual", "Fusiform", "Heschl", "Temporal_Sup")
IN_STEP = ("Parietal_Sup", "SupraMarginal", "Rolandic_Oper", "Cingulum_Mid", "Frontal_Inf_Oper")
PLANTED = {
    Steady.name: (
        ("Frontal_Mid_L", "Parietal_Inf_L"),
        ("Frontal_Mid_R", "Parietal_Inf_R"),
        ("Insula_R", "Cingulum_Ant_R"),
    ),
    Delayed.name: (("Frontal_Sup_L", "Thalamus_L"), ("Frontal_Inf_Tri_R", "Caudate_R")),
    Changing.name: (("Frontal_Med_Orb_L", "Amygdala_L"), ("Hippocampus_R", "Temporal_Mid_R")),
}
USUAL, STEADY_GAIN, SWING = 0.3, 0.2, 0.26  # correlations
LAGGED, DELAY = 0.18, 3.0  # a correlation, at a lag in seconds
REGIONAL = {"latency": "SupraMarginal_R", "amplitude": "Putamen_R"}
LATER, LARGER = 1.5, 0.15  # in seconds, and in log units
SUBJECT_SPREAD, AMPLITUDE_SPREAD = 0.05, 0.1
NETWORK_HZ = 0.025  # The networks' own activity is slow.


def write_cohort(output: Path) -> Path:
    """Write the images and participants.tsv into a folder under `output`, and return it."""
    claim_folder(output, "demo")
    (output / STATE / "run").mkdir(exist_ok=True)
    folder = output / "synthetic-data"
    folder.mkdir(exist_ok=True)
    atlas, rng = load_atlas(ATLAS), np.random.default_rng(0)
    affine = nibabel.affines.from_matvec(6 * np.eye(3), [-78, -112, -66])
    labels = np.asarray(
        resample_img(atlas.image(), affine, (27, 33, 27), interpolation="nearest").dataobj
    )
    count = len(GROUPS) * N_PER_GROUP
    people = pd.DataFrame(
        {
            "participant_id": [f"sub-{i + 1:02d}" for i in range(count)],
            "group": np.repeat(GROUPS, N_PER_GROUP),
            "age": rng.integers(20, 45, count),
            "sex": rng.choice(["F", "M"], count),
        }
    )
    film = _signals(rng, 1) * _among(atlas.regions, WATCHING)[:, None]
    for subject, group in zip(people["participant_id"], people["group"], strict=True):
        signals = _subject(rng, atlas.regions, group) + rng.uniform(0.3, 0.7) * film
        voxels = np.vstack([np.zeros(N_VOLUMES), 1000 + 20 * signals]).round().astype(np.int16)
        image = nibabel.Nifti1Image(voxels[labels], affine)
        image.header.set_zooms((6, 6, 6, T_R))
        image.header.set_xyzt_units("mm", "sec")
        image.to_filename(folder / f"{subject}_task-synthetic_space-MNI_bold.nii.gz")
    write_table(folder / "participants.tsv", people)
    return folder


def _subject(rng: np.random.Generator, regions: tuple[str, ...], group: str) -> np.ndarray:
    """Both groups have the same networks. They differ in the planted edges and regions alone."""
    signals = _signals(rng, len(regions))
    for members in _memberships(regions):
        signals[members] = 0.7 * signals[members] + 0.7 * _signals(rng, 1, NETWORK_HZ)
    in_b = group == GROUPS[1]
    in_step, late = _among(regions, IN_STEP), regions.index(REGIONAL["latency"])
    signals[in_step] = np.sqrt(1 - USUAL) * signals[in_step] + np.sqrt(USUAL) * _signals(rng, 1)
    signals[late] = _delayed(signals[late], LATER * in_b)
    swing = SWING * np.tanh(np.linspace(6, -6, N_VOLUMES))
    for kind, edges in PLANTED.items():
        for ends in edges:
            first, second = map(regions.index, ends)
            source = signals[first]
            r = USUAL + rng.normal(0, SUBJECT_SPREAD) + np.zeros(N_VOLUMES)
            if kind == Delayed.name:  # The same delay either way round leaves r equal.
                source, r = _delayed(source, DELAY if in_b else -DELAY), r - USUAL + LAGGED
            elif in_b:
                r += STEADY_GAIN if kind == Steady.name else swing
            signals[second] = r * source + np.sqrt(1 - r**2) * signals[second]
    signals[regions.index(REGIONAL["amplitude"])] *= np.exp(LARGER * in_b)
    return signals * rng.lognormal(0, AMPLITUDE_SPREAD, (len(regions), 1))


def describe_recovery(results: Results) -> list[str]:
    """What each test made of the planted differences, and each network of the planted edges."""
    coupling, pearson = results.tests["comparison-coupling"], results.tests["comparison-pearson"]
    assert isinstance(coupling, CouplingComparison)
    lines, planted = [f"Planted differences that pass FWE at {ALPHA}:"], 0
    for kind, edges in PLANTED.items():
        ends = tuple(np.transpose([[coupling.regions.index(n) for n in edge] for edge in edges]))
        found = coupling.p_fwe[ends] <= ALPHA
        named, planted = np.sum(found & (coupling.kind[ends] == kind)), planted + found.sum()
        lines.append(
            f"  {kind:9} the coupling test finds {found.sum()} of {len(edges)} and calls {named} "
            f"{kind}; Pearson correlation finds {np.sum(pearson.p_fwe[ends] <= ALPHA)}."
        )
    of_late = np.sum(coupling.p_fwe[coupling.regions.index(REGIONAL["latency"])] <= ALPHA)
    lines.append(
        f"  The coupling test also finds {counted(int(of_late), 'edge')} of the late region, and "
        f"{coupling.count('p_fwe', ALPHA) - planted - of_late} others."
    )
    passing = results.regions.table().query(f"p_fwe <= {ALPHA}").set_index(["measure", "region"])
    for place, size in zip(REGIONAL.items(), (f"{LATER:g} s", f"{LARGER:g}"), strict=True):
        estimate = passing["estimate"].get(place)
        outcome = "misses it" if estimate is None else f"finds {estimate:.2f}"
        lines.append(f"  {place[0]:9} of {place[1]}, by {size}: the regional test {outcome}.")
    for name, fit in results.fits.items():
        found, total, others = recovery(fit)
        lines.append(
            f"Network of group {name}: found {found} of {total} planted edges "
            f"({found / total:.0%}), and {others} others."
        )
    return lines


def recovery(fit: ThresholdedCovariance) -> tuple[int, int, int]:
    """Edges of the planted networks found, those edges in all, and other edges found."""
    members = _memberships(fit.regions_)
    planted, found = np.triu(members.T @ members, 1), np.triu(fit.support_, 1)
    return int(np.sum(found & planted)), int(planted.sum()), int(np.sum(found & ~planted))


def _memberships(regions: tuple[str, ...]) -> np.ndarray:
    return np.array([_among(regions, network) for network in NETWORKS])


def _among(regions: tuple[str, ...], names: tuple[str, ...]) -> np.ndarray:
    return np.isin([region[:-2] for region in regions], names)


def _signals(rng: np.random.Generator, count: int, fastest: float = 0.12) -> np.ndarray:
    """Unit-variance noise from 0.01 Hz up, weaker at the fast end, as filtered BOLD is."""
    frequencies = np.fft.rfftfreq(N_VOLUMES, T_R)
    gain = ((frequencies >= 0.01) & (frequencies <= fastest)) / np.sqrt(frequencies + 0.04)
    signals = np.fft.irfft(np.fft.rfft(rng.normal(size=(count, N_VOLUMES))) * gain, N_VOLUMES)
    return signals / signals.std(axis=1, keepdims=True)


def _delayed(signal: np.ndarray, seconds: float) -> np.ndarray:
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(N_VOLUMES, T_R) * seconds)
    return np.fft.irfft(np.fft.rfft(signal) * turn, N_VOLUMES)
