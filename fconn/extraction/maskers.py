"""A nilearn masker in place of an atlas."""

import os
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from sklearn.base import clone

from fconn.errors import InputError

_OWN_CLEANING = ("detrend", "standardize", "low_pass", "high_pass", "high_variance_confounds")


def is_masker(atlas: Any) -> bool:
    return hasattr(atlas, "fit_transform") and hasattr(atlas, "get_params")


def masker_digest(masker: Any) -> str:
    """Changes with the masker's options, and with the images and files that they name."""

    def content(value: Any) -> Any:
        if hasattr(value, "dataobj"):
            return joblib.hash((np.asarray(value.dataobj).view(np.ndarray), value.affine))
        if isinstance(value, str | os.PathLike) and Path(value).is_file():
            return joblib.hash(Path(value).read_bytes())
        return list(map(content, value)) if isinstance(value, list) else value

    options = {name: content(value) for name, value in masker.get_params().items()}
    return joblib.hash((type(masker).__name__, options))


def apply_masker(
    masker: Any, image: Any, kept: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...], np.ndarray | None]:
    """The signals, the regions' names, and their positions if the masker has seeds."""
    options = masker.get_params()
    if not kept.all() and (own := [name for name in _OWN_CLEANING if options.get(name)]):
        raise InputError(
            f"the masker's own {own[0]} would spread censored volumes into the rest. "
            "Leave cleaning to extract_curves."
        )
    masker = clone(masker)
    try:
        values = np.asarray(masker.fit_transform(image), dtype=float)
    except ValueError as error:
        raise InputError(f"the masker failed: {error}") from None
    # A labels masker drops the regions that an image lacks, so its columns need their names.
    if hasattr(masker, "region_ids_"):
        names = [str(masker.region_names_[column]) for column in range(values.shape[1])]
        are_given = options.get("labels") is not None or options.get("lut") is not None
        if not are_given or len(set(names)) < len(names):
            names = [f"{masker.region_ids_[column]:.0f}" for column in range(values.shape[1])]
    else:
        names = list(map(str, range(values.shape[1])))
    seeds = options.get("seeds")
    return values, tuple(names), None if seeds is None else np.array(seeds, float)
