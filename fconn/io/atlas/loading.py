"""Loading atlases: built in, the user's own, or nilearn's."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import nibabel
import numpy as np
from nibabel.dataobj_images import DataobjImage

from fconn.atlas import Atlas
from fconn.errors import InputError, MissingFileError, listing, warn
from fconn.io.atlas import shen
from fconn.io.atlas.label_tables import Labels, read_labels
from fconn.io.formats.nifti import open_image, reading
from fconn.io.formats.text import missing_file
from fconn.io.sources.bids import parse_name

LABEL_TOLERANCE = 0.1
BUILT_IN = {
    "aal116": "AAL, 116 regions; cerebrum and cerebellum, or 8 lobes. Bundled (GPL).",
    "schaefer200": "Schaefer 2018, 200 regions; 7 networks. Bundled (MIT).",
    "shen268": "Shen 2013, 268 regions; Finn's 8 networks. Downloaded once (Apache-2.0).",
    "finn83": "The medial frontal, frontoparietal and default mode regions of shen268.",
}
_CITATIONS = {
    "aal116": "Tzourio-Mazoyer et al., 2002, NeuroImage 15, 273-289",
    "schaefer200": "Schaefer et al., 2018, Cerebral Cortex 28, 3095-3114",
}
_TABLE_ENDINGS = (".tsv", ".csv", ".txt", ".nii.txt", ".xml")
_OTHER_TABLES = (".xlsx", ".xlsm", ".xls", ".ods", ".lut", ".ctab", ".tsv.gz", ".csv.gz")
_OF_THE_IMAGE_ALONE = {"res", "den", "space", "tpl", "cohort"}  # entities that a table may lack
_Reader: TypeAlias = Callable[[Path, list[int] | None], Labels]


def load_atlas(
    atlas: str | os.PathLike[str] | Atlas | DataobjImage | Mapping[str, Any],
    table: str | os.PathLike[str] | None = None,
    *,
    modules: str | Iterable[str] | None = None,
    data_dir: str | os.PathLike[str] | None = None,
    grouping: str = "modules",
    sheet: str | None = None,
    columns: Mapping[str, str | int] | Sequence[str] | None = None,
) -> Atlas:
    """Load a built-in atlas, or your own.

    Parameters
    ----------
    atlas : str, path, image or nilearn atlas
        ``"aal116"``, ``"schaefer200"``, ``"shen268"`` or ``"finn83"``; a label image (NIfTI or
        CIFTI dlabel); what nilearn's ``fetch_atlas_*`` returns; or a label table alone, which can
        name the columns of region tables.
    table : path, optional
        The names for a label image. By default, a table of the same name beside it.
    modules : str or iterable of str, optional
        Keep only these modules, or lobes if those are the grouping.
    data_dir : path, optional
        A folder with the files of shen268, for use offline.
    grouping : {"modules", "lobes"}
        Which grouping of the regions serves as the atlas's modules.
    sheet : str, optional
        The sheet, if the table is a workbook with several.
    columns : mapping or list of "ROLE=COLUMN", optional
        The table's heading, or column number from 1, for any of ``"value"``, ``"name"``,
        ``"module"``, ``"lobe"``, ``"x"``, ``"y"`` and ``"z"``. The value ``"rows"`` says that the
        rows are the labels 1, 2, and so on.

    Returns
    -------
    Atlas
    """
    if columns is not None and not isinstance(columns, Mapping):  # as on the command line
        pairs = [columns] if isinstance(columns, str) else columns
        columns = {role: column for role, _, column in (pair.partition("=") for pair in pairs)}
    read = partial(read_labels, sheet=sheet, columns=columns)
    if isinstance(atlas, Atlas):
        loaded = atlas
    elif isinstance(atlas, str) and atlas in BUILT_IN:
        if table is not None or sheet or columns:
            raise InputError(f"{atlas} has its own names; a table goes with your own label image.")
        loaded = _bundled(atlas) if atlas in _CITATIONS else shen.load(atlas, data_dir)
    elif isinstance(atlas, Mapping) and "maps" in atlas:
        loaded = _from_nilearn(atlas)
    elif isinstance(atlas, str | os.PathLike):
        loaded = _from_file(Path(atlas), table, read)
    elif hasattr(atlas, "dataobj"):
        loaded = _from_image("atlas", atlas, table, read)
    else:
        raise InputError(
            f"An atlas is a name, a label image or a nilearn atlas; got {type(atlas)}."
        )
    loaded = loaded.grouped_by(grouping)
    return loaded if modules is None else loaded.select(modules)


def _bundled(name: str) -> Atlas:
    package = Path(__file__).parents[2]
    root = package / "_atlases" if (package / "_atlases").is_dir() else package.parent / "atlases"
    # Reversed, so that MNI152NLin6Asym comes first and serves as the default.
    files = sorted((root / name).glob("*.nii.gz"), reverse=True)
    images = {file.name.split(".")[0].replace(name, "MNI"): file for file in files}
    labels = read_labels(root / name / "regions.tsv", None)
    return replace(_atlas(name, labels), citation=_CITATIONS[name], reading="", _images=images)


def _from_file(path: Path, table: Any, read: _Reader) -> Atlas:
    if not path.is_file():
        if os.path.lexists(path):
            raise missing_file(path)
        raise MissingFileError(
            f"Atlas {str(path)!r} is neither a file nor one of {listing(BUILT_IN)}."
        )
    name = parse_name(path)
    label = name.entities.get("atlas") or name.entities.get("seg") or name.stem
    if name.extension in (*_TABLE_ENDINGS, *_OTHER_TABLES):
        return _atlas(label, read(path, None))
    if path.name.lower().endswith((".gii", ".gii.gz", ".annot")):
        raise InputError(
            f"{path}: GIFTI and FreeSurfer surface atlases are not read, but CIFTI is. Join both "
            "hemispheres into a .dlabel.nii file, as with wb_command -cifti-create-label."
        )
    with reading(path):
        atlas = _from_image(label, open_image(path), table or _table_beside(path), read)
    return replace(atlas, space=name.entities.get("space") or name.entities.get("tpl"))


def _table_beside(image: Path) -> Path | None:
    """A table of the same name; else, as in BIDS, one that serves every space and resolution."""
    own = parse_name(image)
    for path in (image.with_name(own.stem + ending) for ending in _TABLE_ENDINGS):
        if os.path.lexists(path):  # A link whose target is absent must be reported.
            return path
    fitting: dict[int, list[Path]] = {}
    for path in sorted(image.parent.glob("*_*.tsv")):
        name = parse_name(path)
        if (
            name.suffix == own.suffix
            and name.entities
            and name.entities.items() <= own.entities.items()
            and own.entities.keys() - name.entities.keys() <= _OF_THE_IMAGE_ALONE
            and _plain_parts(name.stem) == _plain_parts(own.stem)
        ):
            fitting.setdefault(len(name.entities), []).append(path)
    if fitting and len(closest := fitting[max(fitting)]) > 1:
        raise InputError(f"{listing(closest)} could each name {image}: give --atlas-table (table).")
    return closest[0] if fitting else None


def _plain_parts(stem: str) -> list[str]:
    return [part for part in stem.split("_") if "-" not in part]


def _from_image(
    name: str,
    image: Any,
    table: Any,
    read: _Reader = read_labels,
    names: Mapping[int, str] | None = None,
) -> Atlas:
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
        labels = read(Path(table), present)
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
    atlas = _from_image("atlas", image, None, names=by_value)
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
        name,
        tuple(names),
        tuple(labels.values),
        labels.modules,
        labels.coords,
        labels.codes,
        lobes=labels.lobes,
        reading=labels.reading,
    )
