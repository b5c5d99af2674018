"""The Shen-268 atlas and Finn's networks, from BioImage Suite Web's files."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from fconn.atlas import Atlas
from fconn.errors import InputError, bullets
from fconn.io.formats.text import read_json

SOURCE = (
    "https://raw.githubusercontent.com/bioimagesuiteweb/bisweb/"
    "0325420389c7cf8e7e844b8633ca0ed0a1b17ff9/web/images/"
)
FILES = {
    "gray_highres_groupncut150_right5_left1_emily_reord_new.nii.gz": (
        "b9f4965d70ec997d4c4e9dab04bca44f7bddae1b2bae0afc6f37c0d3fa0314ab"
    ),
    "shen.json": "f1246b3dceb545d628da2d7568ce9391594aee60d5e3d5927cca2519e923a0f9",
    "atlases/humanmni.json": "0461bbf80ea1c7ddeb129adc09cadb181116235635804ab0bb27a523950d1876",
}
# Finn's 8 networks, in the order of the 10 labels that the files use.
NETWORKS = (
    *("Medial frontal", "Frontoparietal", "Default mode"),
    *("Motor", "Visual I", "Visual II", "Visual association"),
    *["Subcortical-cerebellum"] * 3,
)
CITATION = "Shen et al., 2013, NeuroImage; Finn et al., 2015, Nature Neuroscience 18, 1664-1671"


def load(name: str, data_dir: Any) -> Atlas:
    image_file, regions_file, legend_file = _files(data_dir)
    regions, legend = read_json(regions_file)["rois"], read_json(legend_file)["labels"]
    affine = np.eye(4)  # The file's own affine is not MNI.
    affine[:3, 3] = np.negative(legend["coordinates"]["offsets"])
    source: Any = nibabel.load(image_file)
    lobes = legend["data"][0]["labels"]
    sided = [lobes[str(region["attr"][0])] for region in regions]
    atlas = Atlas(
        "shen268",
        tuple(f"{lobe}_{i}" for i, lobe in enumerate(sided, 1)),
        tuple(range(1, len(regions) + 1)),
        tuple(NETWORKS[region["attr"][4] - 1] for region in regions),
        np.array([[region[axis] for axis in "xyz"] for region in regions]),
        citation=CITATION,
        lobes=tuple(lobe.partition("-")[2] for lobe in sided),
        _images={"MNI": nibabel.Nifti1Image(np.asarray(source.dataobj), affine)},
    )
    return replace(atlas.select(NETWORKS[:3]), name=name) if name == "finn83" else atlas


def _files(data_dir: Any) -> list[Path]:
    """A folder that the user names is only read; the cache is filled from the network."""
    import pooch

    named = data_dir or os.environ.get("FCONN_ATLAS_DIR")
    folder = Path(named) if named else Path(pooch.os_cache("fconn")) / "shen268"
    source = os.environ.get("FCONN_ATLAS_URL", SOURCE).rstrip("/") + "/"
    paths = [folder / Path(name).name for name in FILES]
    for path, (name, checksum) in zip(paths, FILES.items(), strict=True):
        if path.is_file() and pooch.file_hash(str(path)) == checksum:
            continue
        cause = f"{path} {'fails its checksum' if path.exists() else 'is missing'}"
        if not named:
            try:
                downloader = pooch.HTTPDownloader(timeout=20)
                pooch.retrieve(source + name, checksum, path.name, folder, downloader=downloader)
                continue
            except (OSError, ValueError) as error:
                cause = f"downloading {name} failed ({' '.join(str(error).split())[:200]})"
        advice = f"Put these files in {folder}, or in a folder named with --atlas-dir (data_dir):"
        raise InputError(
            bullets(
                f"The Shen atlas is not available: {cause}. {advice}", (SOURCE + n for n in FILES)
            )
        )
    return paths
