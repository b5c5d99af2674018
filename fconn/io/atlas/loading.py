"""Loading atlases: built in, the user's own, or nilearn's."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from fconn.atlas import Atlas
from fconn.errors import InputError, MissingFileError, listing, warn
from fconn.io.atlas import shen
from fconn.io.atlas.label_tables import Labels, read_labels
from fconn.io.formats.nifti import open_image, reading
from fconn.io.sources.bids import parse_name

LABEL_TOLERANCE = 0.1
BUILT_IN = {
    "aal116": "AAL, 116 regions; cerebrum and cerebellum. Bundled (GPL).",
    "schaefer200": "Schaefer 2018, 200 regions; 7 networks. Bundled (MIT).",
    "shen268": "Shen 2013, 268 regions; Finn's 8 networks. Downloaded once (Apache-2.0).",
    "finn83": "The medial frontal, frontoparietal and default mode regions of shen268.",
}
_CITATIONS = {
    "aal116": "Tzourio-Mazoyer et al., 2002, NeuroImage 15, 273-289",
    "schaefer200": "Schaefer et al., 2018, Cerebral Cortex 28, 3095-3114",
}
_TABLE_ENDINGS = (".tsv", ".csv", ".txt", ".nii.txt")


def load_atlas(
    atlas: Any,
    table: str | os.PathLike[str] | None = None,
    *,
    modules: str | Iterable[str] | None = None,
    data_dir: str | os.PathLike[str] | None = None,
) -> Atlas:
    """Load "aal116", "schaefer200", "shen268", "finn83", a label image, or a nilearn atlas.

    A label image (NIfTI or CIFTI dlabel) takes its names from `table`, by default a table of the
    same name beside it. A table alone can name the columns of region tables.
    `modules` keeps only those modules. `data_dir` holds the files of shen268 for use offline.
    """
    if isinstance(atlas, Atlas):
        loaded = atlas
    elif isinstance(atlas, str) and atlas in BUILT_IN:
        if table is not None:
            raise InputError(f"{atlas} has its own names; a table goes with your own label image.")
        loaded = _bundled(atlas) if atlas in _CITATIONS else shen.load(atlas, data_dir)
    elif isinstance(atlas, Mapping) and "maps" in atlas:
        loaded = _from_nilearn(atlas)
    elif isinstance(atlas, str | os.PathLike):
        loaded = _from_file(Path(atlas), table)
    elif hasattr(atlas, "dataobj"):
        loaded = _from_image("atlas", atlas, table)
    else:
        raise InputError(
            f"An atlas is a name, a label image or a nilearn atlas; got {type(atlas)}."
        )
    return loaded if modules is None else loaded.select(modules)


def _bundled(name: str) -> Atlas:
    package = Path(__file__).parents[2]
    root = package / "_atlases" if (package / "_atlases").is_dir() else package.parent / "atlases"
    # Reversed, so that MNI152NLin6Asym comes first and serves as the default.
    files = sorted((root / name).glob("*.nii.gz"), reverse=True)
    images = {file.name.split(".")[0].replace(name, "MNI"): file for file in files}
    labels = read_labels(root / name / "regions.tsv", None)
    return replace(_atlas(name, labels), citation=_CITATIONS[name], _images=images)


def _from_file(path: Path, table: Any) -> Atlas:
    if not path.is_file():
        raise MissingFileError(
            f"Atlas {str(path)!r} is neither a file nor one of {listing(BUILT_IN)}."
        )
    name = parse_name(path)
    label = name.entities.get("atlas") or name.entities.get("seg") or name.stem
    if name.extension in (*_TABLE_ENDINGS, ".xlsx"):
        return _atlas(label, read_labels(path, None))
    if table is None:
        beside = (path.with_name(name.stem + ending) for ending in _TABLE_ENDINGS)
        table = next(filter(Path.is_file, beside), None)
    with reading(path):
        return _from_image(label, open_image(path), table)


def _from_image(name: str, image: Any, table: Any, names: Mapping[int, str] | None = None) -> Atlas:
    where = image.get_filename() or "The atlas"
    is_cifti = isinstance(image, nibabel.Cifti2Image)
    if is_cifti:
        maps = image.header.get_axis(0)
        if not hasattr(maps, "label"):
            raise InputError(f"{where}: a CIFTI atlas must be a dlabel file.")
        if len(maps) > 1:
            warn(
                f"{where} holds {len(maps)} parcellations; using the first, {str(maps.name[0])!r}."
            )
        names = {int(key): entry[0] for key, entry in maps.label[0].items()}
    elif len(image.shape) < 3 or np.prod(image.shape[3:]) > 1:
        raise InputError(
            f"{where}: shape {image.shape} is not that of a 3D label image. "
            "For probabilistic maps pass a NiftiMapsMasker, from Python."
        )
    raw = np.nan_to_num(
        image.dataobj[0] if is_cifti else np.reshape(image.dataobj, image.shape[:3])
    )
    if raw.dtype.kind == "f" and (worst := np.abs(raw - raw.round()).max()) > LABEL_TOLERANCE:
        raise InputError(
            f"{where}: it has fractional values, up to {worst:.2f} from a whole number, so it is "
            "not a label image. Resample atlases with nearest-neighbour interpolation."
        )
    data = raw.round().astype(np.int32)
    present = [int(value) for value in np.unique(data) if value]
    if table is not None:
        labels = read_labels(Path(table), present)
    else:
        labels = Labels(present, [(names or {}).get(value, str(value)) for value in present])
    if not is_cifti:
        image = nibabel.Nifti1Image(data, image.affine)
        if labels.coords is None:
            labels.coords = _centres(data, image.affine, labels.values)
    return replace(_atlas(name, labels), _images={"": image})


def _centres(data: np.ndarray, affine: np.ndarray, values: list[int]) -> np.ndarray:
    from scipy.ndimage import center_of_mass

    centres = np.reshape(center_of_mass(data != 0, data, values), (-1, 3))
    return nibabel.affines.apply_affine(affine, centres)


def _from_nilearn(bunch: Mapping[str, Any]) -> Atlas:
    names = [n.decode() if isinstance(n, bytes) else str(n) for n in bunch.get("labels", ())]
    image = open_image(bunch["maps"])
    if bunch.get("lut") is not None:
        values, names = bunch["lut"]["index"], list(map(str, bunch["lut"]["name"]))
    elif bunch.get("indices") is not None:
        values = bunch["indices"]
    else:
        has_background = bool(names) and re.fullmatch("background|unknown", names[0], re.I)
        values = range(0 if has_background else 1, len(names) + (not has_background))
    by_value = {int(value): name for value, name in zip(values, names, strict=False)}
    atlas = _from_image("atlas", image, None, by_value)
    if names and (len(values) != len(names) or not set(atlas.labels) <= set(by_value)):
        raise InputError(
            "This atlas's labels do not match its image's values: pass a table instead."
        )
    return atlas


def _atlas(name: str, labels: Labels) -> Atlas:
    counts = Counter(labels.names)
    names = [
        region if counts[region] == 1 else f"{region} ({value})"
        for region, value in zip(labels.names, labels.values, strict=True)
    ]
    return Atlas(
        name, tuple(names), tuple(labels.values), labels.modules, labels.coords, labels.codes
    )
