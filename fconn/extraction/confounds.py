"""Confound tables and motion files to regressors and censored volumes."""

import json
import os
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fconn.errors import InputError, check_names
from fconn.extraction.cleaning import Cleaning
from fconn.io.formats.arrays import ARRAY_EXTENSIONS, describe, is_matrix, read_arrays
from fconn.io.formats.tables import read_table
from fconn.io.formats.text import read_json
from fconn.io.sources.bids import file_pattern
from fconn.io.sources.dcan import UNAPPLIED_MASK, is_motion_mask, read_motion_mask
from fconn.io.sources.fmriprep import modern_name
from fconn.io.sources.plain import MOTION
from fconn.io.sources.registry import motion_source

HEAD_RADIUS = 50  # mm, to turn rotations into displacement


@dataclass
class Nuisance:
    kept: np.ndarray  # (n_volumes,)
    regressors: np.ndarray | None = None
    displacement: np.ndarray | None = None  # framewise, at each volume
    notes: list[str] = field(default_factory=list)

    @property
    def n_confounds(self) -> int:
        return 0 if self.regressors is None else self.regressors.shape[1]


def load_nuisance(
    source: Any, given: bool, n_volumes: int, cleaning: Cleaning, starts: Sequence[float] = ()
) -> Nuisance:
    """`source` is a file, a table or None; `given` says that the user named it.

    `starts` are the volumes at which runs begin, in a scan that a pipeline joined from several.
    """
    nuisance = Nuisance(np.arange(n_volumes) >= cleaning.dummy_scans)
    needed = given or cleaning.denoise or cleaning.fd_threshold
    if source is None:
        if cleaning.denoise or cleaning.fd_threshold:
            raise InputError(
                "no confounds table or motion file lies beside it: name one with --confounds."
            )
        return nuisance
    if is_motion_mask(source):
        if cleaning.denoise:
            raise InputError(f"{source} only marks volumes, and holds no confounds to regress out.")
        if cleaning.fd_threshold:
            nuisance.kept &= read_motion_mask(Path(source), cleaning.fd_threshold, n_volumes)
        else:
            nuisance.notes.append(UNAPPLIED_MASK)
        return nuisance
    where = source if isinstance(source, str | os.PathLike) else "its confounds"
    try:
        table = _as_frame(source, every_column=given and not cleaning.denoise)
        if len(table) != n_volumes:
            raise InputError(f"{where} has {len(table)} rows, for {n_volumes} volumes.")
    except InputError:
        if needed:
            raise
        nuisance.notes.append(  # It was only wanted for the report on motion.
            f"Head motion is unknown, as {file_pattern(Path(source))} cannot be read or has "
            "another number of volumes; with --fd-threshold the message gives the cause"
        )
        return nuisance
    nuisance.displacement = displacement = _displacement(table, starts)
    if cleaning.fd_threshold:
        if displacement is None:
            raise InputError(f"{where} has no framewise displacement, nor named motion columns.")
        nuisance.kept &= ~(displacement > cleaning.fd_threshold)
    if cleaning.denoise:
        table, retained = _by_strategy(table, displacement, where, cleaning)
        if retained is not None:
            nuisance.kept &= np.isin(np.arange(n_volumes), retained)
    elif not given:
        return nuisance
    regressors = table.to_numpy(dtype=float, copy=True)
    regressors[0] = np.where(np.isnan(regressors[0]), regressors[1], regressors[0])
    if (broken := ~np.isfinite(regressors) & nuisance.kept[:, None]).any():
        row, column = np.argwhere(broken)[0]
        raise InputError(
            f"{where}: confound {table.columns[column]} is missing at volume {row + 1}."
        )
    if regressors.shape[1] > n_volumes - 3:
        raise InputError(
            f"{where} gives {regressors.shape[1]} confounds for {n_volumes} volumes, which would "
            "leave no signal. Choose fewer, or a denoise strategy."
        )
    nuisance.regressors = regressors
    return nuisance


def _as_frame(source: Any, every_column: bool) -> pd.DataFrame:
    if not isinstance(source, str | os.PathLike):
        try:
            return pd.DataFrame(source).astype(float).rename(columns=str)
        except (TypeError, ValueError) as error:
            raise InputError(f"its confounds are not a table of numbers ({error}).") from None
    if Path(source).suffix.lower() in ARRAY_EXTENSIONS:
        return pd.DataFrame(_from_array_file(Path(source))).rename(columns=str)
    table = read_table(Path(source))
    if table.header:
        named = [
            c for c, name in enumerate(table.header) if name and not name.startswith("Unnamed")
        ]
        named = [c for c in named if every_column or not table.is_text(c)]
        names = check_names(f"{source}: confound", (modern_name(table.header[c]) for c in named))
        return pd.DataFrame(table.numbers(named), columns=list(names))
    numbers, writer = table.numbers(), motion_source(Path(source).name)
    return (writer.name_motion(numbers) if writer else pd.DataFrame(numbers)).rename(columns=str)


def _from_array_file(path: Path) -> np.ndarray:
    arrays = read_arrays(path)
    squeezed = (np.squeeze(array) for array in arrays.values() if isinstance(array, np.ndarray))
    numeric = [array for array in squeezed if is_matrix(array) or is_matrix(array, 1)]
    if len(numeric) != 1:
        raise InputError(f"{path}: expected one matrix of confounds; found {describe(arrays)}.")
    return np.array(numeric[0], dtype=float)


def _displacement(table: pd.DataFrame, starts: Sequence[float]) -> np.ndarray | None:
    # Where motion was filtered, as for breathing, the pipeline itself censors by the filtered one.
    for name in ("framewise_displacement_filtered", "framewise_displacement"):
        if name in table and table[name].notna().any():
            return table[name].to_numpy()
    if not set(MOTION) <= set(table):
        return None
    moves = table[MOTION].diff().abs().to_numpy() @ ([1] * 3 + [HEAD_RADIUS] * 3)
    moves[np.isin(np.arange(len(moves)), starts)] = np.nan  # The head moved between the runs.
    return None if np.isnan(moves).all() else moves


def _by_strategy(
    table: pd.DataFrame, displacement: Any, source: Any, cleaning: Cleaning
) -> tuple[pd.DataFrame, Any]:
    """Let nilearn choose, from a clean copy of the table under the one name that it looks for."""
    from nilearn.interfaces.fmriprep import load_confounds, load_confounds_strategy

    extra = {} if displacement is None else {"framewise_displacement": displacement}
    for name in {*MOTION, "csf", "white_matter", "global_signal"} & set(table):
        change = table[name].diff()
        extra[f"{name}_derivative1"], extra[f"{name}_derivative1_power2"] = change, change**2
        extra[f"{name}_power2"] = table[name] ** 2
    table = pd.concat(
        [table, pd.DataFrame({k: v for k, v in extra.items() if k not in table})], axis=1
    )
    options: dict[str, Any] = {"demean": False}
    if cleaning.global_signal:
        options["global_signal"] = "basic"
    if cleaning.denoise == "scrubbing" and cleaning.fd_threshold:
        options["fd_threshold"] = cleaning.fd_threshold
    signal = ["global_signal"] if cleaning.global_signal else []
    if cleaning.denoise == "ica_aroma":
        # nilearn's preset presumes fMRIPrep's own AROMA image; this works on the ordinary one.
        options |= {"strategy": ["high_pass", "wm_csf", "ica_aroma", *signal], "ica_aroma": "basic"}
    elif cleaning.denoise == "motion":
        options["strategy"] = ["motion", *signal]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All volumes were marked")  # Reported with the subject.
        stem = Path(folder, "sub-0_desc-confounds_timeseries")
        table.to_csv(stem.with_suffix(".tsv"), sep="\t", index=False)
        if os.path.lexists(sidecar := Path(source).with_suffix(".json")):
            stem.with_suffix(".json").write_text(json.dumps(read_json(sidecar)))
        image = str(Path(folder, "sub-0_desc-preproc_bold.nii.gz"))
        try:
            if "strategy" not in options:
                return load_confounds_strategy(image, cleaning.denoise, **options)
            return load_confounds(image, **options)
        except (ValueError, KeyError) as error:
            cause = " ".join(str(error).replace(str(stem), "its sidecar ").split())[:300]
            raise InputError(
                f"{source} lacks what the {cleaning.denoise!r} strategy needs ({cause}). "
                "Motion files suit the 'motion' strategy."
            ) from None
