"""Schaefer's parcellations at every size, kept where nilearn keeps them."""

import os
import re
from pathlib import Path
from typing import Any

from fconn.errors import InputError, bullets

NAME = re.compile(r"schaefer(\d+)(?:x(\d+))?")  # the parcels, and the networks if they are not 7
SOURCE = (
    "https://raw.githubusercontent.com/ThomasYeoLab/CBIG/v0.14.3-Update_Yeo2011_Schaefer2018_"
    "labelname/stable_projects/brain_parcellation/Schaefer2018_LocalGlobal/Parcellations/MNI/"
)
SIZES = range(100, 1001, 100)
_FOLDER = "schaefer_2018"


def find_files(size: int, networks: int, data_dir: Any) -> tuple[Path, Path]:
    """The image and its table. A folder that the user names is only read; nilearn's is filled."""
    from nilearn.datasets import fetch_atlas_schaefer_2018, get_data_dirs

    if size not in SIZES or networks not in (7, 17):
        raise InputError(
            "Schaefer's atlas has 100, 200, ... 1000 regions, in 7 networks (schaefer400) or 17 "
            "(schaefer400x17)."
        )
    stem = f"Schaefer2018_{size}Parcels_{networks}Networks_order"
    table, images = f"{stem}.txt", [f"{stem}_FSLMNI152_{mm}mm.nii.gz" for mm in (1, 2)]
    named = data_dir or os.environ.get("FCONN_ATLAS_DIR")
    caches = [Path(root, _FOLDER) for root in ([named] if named else get_data_dirs())]
    folders = [Path(named), *caches] if named else caches
    for image in (folder / name for folder in folders for name in images):
        if image.is_file() and image.with_name(table).is_file():
            return image, image.with_name(table)
    cause, folder = "its files are missing", next(filter(Path.is_dir, folders), folders[0])
    if not named:
        source = os.environ.get("FCONN_ATLAS_URL", SOURCE).rstrip("/") + "/"
        try:
            image = Path(fetch_atlas_schaefer_2018(size, networks, base_url=source, verbose=0).maps)
            return image, image.with_name(table)
        except (OSError, ValueError) as error:
            cause = f"downloading it failed ({' '.join(str(error).split())[:200]})"
    raise InputError(
        bullets(
            f"Schaefer's atlas of {size} regions is not available: {cause}. Put these files in "
            f"{folder}, or in a folder named with --atlas-dir (data_dir):",
            (SOURCE + name for name in (images[0], table)),
        )
    )
