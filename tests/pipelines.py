"""A small study as each pipeline leaves it on disk, with the files that are not scans too."""

import json
from dataclasses import dataclass, field

import h5py
import nibabel
import numpy as np
import pandas as pd
from scipy.io import savemat

from tests.builders import AFFINE, LABELS, REGIONS, bold, confound_table, paint, write_fmriprep_run

N_VOLUMES = 24
SHIFT = 0.23  # mm, once in each motion file, so that the mean displacement is 0.01 mm
EVENTS = "onset\tduration\ttrial_type\n10\t8\ta\n26\t8\tb\n"


@dataclass
class Expected:
    """What fconn should make of the folder."""

    source: str
    subjects: tuple = ("01", "02")
    t_r: float | None = 2
    censored: list = field(default_factory=list)
    motion: float = np.nan
    has_mask: bool = False
    has_events: bool = False
    options: dict = field(default_factory=dict)


def put(path, content):
    """Write an image, a table, an array, JSON or text, making its folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if hasattr(content, "to_filename"):
        content.to_filename(path)
    elif isinstance(content, pd.DataFrame):
        content.to_csv(path, sep="," if path.suffix == ".csv" else "\t", index=False, na_rep="n/a")
    elif isinstance(content, np.ndarray):
        (np.save if path.suffix == ".npy" else np.savetxt)(path, content)
    elif path.suffix == ".mat":
        savemat(path, content)
    else:
        path.write_text(content if isinstance(content, str) else json.dumps(content))
    return path


def frame(signals, names=REGIONS):
    return pd.DataFrame(signals, columns=names)


def cells(items):
    array = np.empty((1, len(items)), dtype=object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def motion(column=0, width=6, size=SHIFT):
    numbers = np.zeros((N_VOLUMES, width))
    numbers[12:, column] = size
    return numbers


def decoy(signals):
    return bold(paint(signals[::-1] + 1))


def write_mat73(path, variables):
    """As MATLAB does: HDF5 after a 512-byte header, axes reversed, cells as references."""

    def store(group, name, value):
        value = cells(value) if isinstance(value, list) else value
        if np.asarray(value).dtype == object:
            hidden = file.require_group("#refs#")
            parts = [store(hidden, f"{name}{i}", v).ref for i, v in enumerate(value.flat)]
            data, kind = np.array(parts, dtype=h5py.ref_dtype).reshape(value.shape).T, "cell"
        elif isinstance(value, str):
            data, kind = np.array([[ord(letter)] for letter in value], dtype=np.uint16), "char"
        else:
            data, kind = np.atleast_2d(value).T, "double"
        dataset = group.create_dataset(name, data=data)
        dataset.attrs["MATLAB_class"] = np.bytes_(kind)
        return dataset

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as header:
        header.write(b"MATLAB 7.3 MAT-file")
    return path


def write_brik(path, data, t_r=2000, unit=77001, space="MNI"):
    """Each volume is stored as 16-bit integers with a factor of its own."""
    n = data.shape[3]
    factors = np.abs(data).max(axis=(0, 1, 2)).clip(1) / 32000
    attributes = {
        "DATASET_RANK": [3, n],
        "DATASET_DIMENSIONS": list(data.shape[:3]),
        "BRICK_TYPES": [1] * n,
        "TAXIS_NUMS": [n, 0, unit],
        "TAXIS_FLOATS": [0.0, float(t_r)],
        "DELTA": [-2.0, -2.0, 2.0],
        "BRICK_FLOAT_FACS": factors.tolist(),
        "IJK_TO_DICOM_REAL": (np.diag([-1.0, -1, 1, 1]) @ AFFINE)[:3].ravel().tolist(),
        "BYTEORDER_STRING": "LSB_FIRST",
        "TEMPLATE_SPACE": space,
    }
    blocks = []
    for name, value in attributes.items():
        is_text = isinstance(value, str)
        kind = "string" if is_text else "integer" if isinstance(value[0], int) else "float"
        text = f"'{value}~" if is_text else " ".join(map(str, value))
        blocks.append(
            f"\ntype = {kind}-attribute\nname = {name}\ncount = {len(value) + is_text}\n{text}\n"
        )
    put(path, "".join(blocks))
    path.with_suffix(".BRIK").write_bytes((data / factors).round().astype("<i2").tobytes("F"))
    return path


def fmriprep(root, cohort):
    put(root.parent.parent / "task-x_events.tsv", EVENTS)
    for subject, signals in zip(("01", "02"), cohort, strict=True):
        table = confound_table(np.random.default_rng(0), N_VOLUMES)
        path = write_fmriprep_run(root, subject, bold(paint(signals)), table, None, "task-x")
        put(path.parent / f"sub-{subject}_task-x_space-T1w_desc-preproc_bold.nii", decoy(signals))
    return Expected("fMRIPrep", motion=0.1, has_mask=True, has_events=True)


def fmriprep_1_1(root, cohort):
    for subject, signals in zip(("01", "02"), cohort, strict=True):
        stem = f"sub-{subject}/func/sub-{subject}_task-x_bold_"
        space = stem + "space-MNI152NLin2009cAsym_"
        put(root / f"{space}preproc.nii.gz", bold(paint(signals)))
        put(root / f"{space}variant-smoothAROMAnonaggr_preproc.nii.gz", decoy(signals))
        put(root / f"{space}brainmask.nii.gz", nibabel.Nifti1Image(np.ones((8, 6, 6)), AFFINE))
        put(root / f"{stem}confounds.tsv", frame(motion(), ["X", "Y", "Z", "RotX", "RotY", "RotZ"]))
    return Expected("fMRIPrep", motion=0.01, has_mask=True)


def xcpd(root, cohort, images=False):
    """Two dummy volumes are removed, and two more are cut out."""
    put(root.parent.parent / "task-x_events.tsv", EVENTS)
    outliers = np.isin(range(2, N_VOLUMES), [7, 15])
    for subject, signals in zip(("01", "02"), cohort, strict=True):
        run = f"{root}/sub-{subject}/func/sub-{subject}_task-x_"
        space, kept = run + "space-MNI152NLin6Asym_", signals[2:][~outliers]
        files = {
            run + "outliers.tsv": frame(outliers.astype(int), ["framewise_displacement"]),
            run + "motion.tsv": frame(np.full(len(outliers), 0.2), ["framewise_displacement"]),
            run + "design.tsv": frame(signals[2:]),
            space + "desc-linc_qc.tsv": frame([[0.2, 2]], ["mean_fd", "num_dummy_volumes"]),
            space + "desc-denoised_bold.json": {"RepetitionTime": 2},
            space + "desc-denoised_bold.nii.gz": bold(paint(kept)),
            space + "desc-denoisedSmoothed_bold.nii.gz": decoy(kept),
            space + "atlas-Mine_stat-coverage_bold.tsv": frame(np.ones((1, 4))),
            space + "atlas-Mine_stat-pearsoncorrelation_relmat.tsv": frame(np.corrcoef(kept.T)),
        }
        if not images:
            files[space + "atlas-Mine_stat-mean_timeseries.tsv"] = frame(kept)
            files[space + "atlas-Mine_stat-mean_timeseries.json"] = {"SamplingFrequency": "TR"}
        for name, content in files.items():
            put(root / name, content)
    return Expected("XCP-D", censored=[0, 1, 7, 15], motion=0.2, has_events=True)


def xcpd_images(root, cohort):
    return xcpd(root, cohort, images=True)


def giga(root, cohort, scrubbed=0):
    sidecar = {
        "SamplingFrequency": 0.5,
        "MeanFramewiseDisplacement": 0.3,
        "NumberOfVolumesDiscardedByMotionScrubbing": scrubbed,
        "NumberOfVolumesDiscardedByNonsteadyStatesDetector": 1,
    }
    for subject, signals in zip(("01", "02"), cohort, strict=True):
        run, desc = f"sub-{subject}/func/sub-{subject}_task-x_", "desc-denoiseSimple"
        put(root / f"{run}seg-Mine_{desc}_timeseries.tsv", frame(signals[1:], range(4)))
        put(root / f"{run}seg-Mine_meas-Pearson_{desc}_relmat.tsv", frame(np.eye(4), range(4)))
        put(root / f"{run}{desc}_timeseries.json", sidecar)
    return Expected("giga_connectome", censored=[0], motion=0.3)


def hcp(root, cohort):
    for subject, signals in zip(("900001", "900002"), cohort, strict=True):
        folder = root / subject / "MNINonLinear/Results/rfMRI_REST1_LR"
        put(folder / "rfMRI_REST1_LR_hp2000_clean.nii.gz", bold(paint(signals)))
        put(folder / "Movement_Regressors.txt", motion(4, 12, np.degrees(SHIFT / 50)))
        for name in (
            "rfMRI_REST1_LR",
            "rfMRI_REST1_LR_SBRef",
            "brainmask_fs.2",
            "../../T1w_restore",
        ):
            put(folder / f"{name}.nii.gz", decoy(signals))
        put(folder.with_name("rfMRI_REST") / "rfMRI_REST_hp2000_clean.nii.gz", decoy(signals))
        put(folder / "rfMRI_REST1_LR_Physio_log.txt", signals)
    return Expected("HCP", ("900001", "900002"), motion=0.01)


def spm(root, cohort):
    put(root / "task-x_events.tsv", EVENTS)
    put(root / "task-x_bold.json", {"RepetitionTime": 2})
    for subject, signals in zip(("01", "02"), cohort, strict=True):
        folder, name = root / f"sub-{subject}/func", f"sub-{subject}_task-x_bold"
        put(folder / f"s6wr{name}.nii", bold(paint(signals), 0))
        put(folder / f"rp_{name}.txt", motion())
        for prefix in ("", "r", "wr", "mean", "wmean"):
            put(folder / f"{prefix}{name}.nii", decoy(signals))
    return Expected("SPM", motion=0.01, has_events=True)


def spm_series(root, cohort):
    for subject, signals in zip(("Ann", "Bo"), cohort, strict=True):
        put(root / subject / "rp_f7-1.txt", motion())
        for number, volume in enumerate(np.moveaxis(paint(signals), 3, 0), 1):
            put(root / subject / f"wf7-{number}.nii", nibabel.Nifti1Image(volume, AFFINE))
            put(root / subject / f"f7-{number}.nii", nibabel.Nifti1Image(volume + 1, AFFINE))
    return Expected("SPM", ("Ann", "Bo"), motion=0.01, options={"t_r": 2})


def afni(root, cohort):
    for subject, signals in zip(("s01", "s02"), cohort, strict=True):
        folder = root / f"{subject}.results"
        write_brik(folder / f"errts.{subject}.tproject+tlrc.HEAD", paint(signals))
        write_brik(folder / f"pb03.{subject}.r01.volreg+tlrc.HEAD", paint(signals[::-1]))
        put(folder / f"censor_{subject}_combined_2.1D", 1.0 * (np.arange(N_VOLUMES) != 5))
        put(folder / "dfile_rall.1D", motion(1, size=np.degrees(SHIFT / 50)))
    return Expected("AFNI", ("s01", "s02"), censored=[5], motion=0.01)


def netts(root, cohort):
    for subject, signals in zip(("s01", "s02"), cohort, strict=True):
        put(root / f"{subject}_000.netts", np.c_[LABELS, signals.T][::-1])
        put(root / f"{subject}_000.netcc", np.corrcoef(signals.T))
    return Expected("AFNI", ("s01", "s02"), options={"t_r": 2})


def dpabi(root, cohort):
    subjects, results = ("Sub_001", "Sub_002"), root / "Results/ROISignals_FunImgARW"
    put(root / "TRInfo.tsv", pd.DataFrame({"Subject ID": subjects, "TR": 2.0, "Slice Number": 6}))
    for subject, signals in zip(subjects, cohort, strict=True):
        put(results / f"ROISignals_{subject}.mat", {"ROISignals": signals})
        put(results / f"ROISignals_{subject}.txt", signals)
        put(results / f"ROICorrelation_{subject}.txt", np.corrcoef(signals.T))
        put(root / f"RealignParameter/{subject}/rp_arest.txt", motion())
        put(root / f"RealignParameter/{subject}/FD_Power_{subject}.txt", motion())
        put(root / f"FunImgARW/{subject}/wrarest.nii", bold(paint(signals)))
        put(root / f"FunImgAR/{subject}/rarest.nii", decoy(signals))
    return Expected("DPABI", subjects, motion=0.01)


def dpabi_images(root, cohort):
    expected = dpabi(root, cohort)
    for path in root.glob("Results/*/*"):
        path.unlink()
    return expected


def conn_variables(signals):
    names = ["Grey Matter", "CSF", *(f"atlas.{name}" for name in REGIONS), "Effect of rest"]
    data = [signals[:, :1], signals[:, :3], *signals.T[:, :, None], signals[:, :2]]
    return {"names": names, "data": data, "data_sessions": np.ones((len(signals), 1))}


def conn(root, cohort):
    for subject, signals in zip(("Subject001", "Subject002"), cohort, strict=True):
        for name, values in (
            (f"results/preprocessing/ROI_{subject}_Condition000.mat", signals),
            (f"results/preprocessing/ROI_{subject}_Condition001.mat", signals[:9]),
            (f"data/ROI_{subject}_Session001.mat", signals + 9),
        ):
            variables = conn_variables(values)
            put(root / name, variables | {key: cells(variables[key]) for key in ("names", "data")})
    put(root / "results/firstlevel/SBC_01/resultsROI_Condition001.mat", {"Z": np.eye(4)})
    return Expected("CONN", ("Subject001", "Subject002"), options={"t_r": 2})


def fsl(root, cohort):
    for subject, signals in zip(("s01", "s02"), cohort, strict=True):
        put(root / f"{subject}.nii.gz", bold(paint(signals)))
        put(root / f"{subject}_mcf.par", motion(0, size=SHIFT / 50))
    return Expected("plain files", ("s01", "s02"), motion=0.01)


def halfpipe(root, cohort):
    for subject, signals in zip(("01", "02"), cohort, strict=True):
        name = f"sub-{subject}/func/task-rest/sub-{subject}_task-rest_feature-a_atlas-m_timeseries"
        put(root / f"{name}.tsv", signals)
        put(root / f"{name}.json", {"Setting": {}, "SamplingFrequency": 2, "DummyScans": 0})
    return Expected("HALFpipe", t_r=None)


def plain(root, cohort):
    for subject, signals in zip(("s01", "s02"), cohort, strict=True):
        put(root / f"{subject}.csv", frame(signals))
        put(root / f"{subject}.json", {"RepetitionTime": 2})
        put(root / f"._{subject}.json", "\0\5\26\7")
        put(root / f"{subject}_events.tsv", EVENTS)
    return Expected("plain files", ("s01", "s02"), has_events=True)


LAYOUTS = [
    *[fmriprep, fmriprep_1_1, xcpd, xcpd_images, giga, hcp, spm, spm_series, afni, netts],
    *[dpabi, dpabi_images, conn, fsl, halfpipe, plain],
]
