"""Loading atlases: built in, the user's own, or nilearn's."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.dataobj_images import DataobjImage

from fconn.atlas import Atlas
from fconn.errors import InputError, MissingFileError, check_number, listing, warn
from fconn.io.atlas import schaefer, shapes, shen
from fconn.io.atlas.label_tables import LabelSource
from fconn.io.formats.nifti import open_image, reading_image
from fconn.io.formats.surfaces import hemispheres, is_surface
from fconn.io.formats.text import missing_file
from fconn.io.sources.bids import parse_name
from fconn.io.sources.discovery import expand_glob
from fconn.io.sources.templates import fill, find

LABEL_TOLERANCE = 0.1
BUILT_IN = {
    "aal116": "AAL, 116 regions; cerebrum and cerebellum, or 8 lobes. Bundled (GPL).",
    "schaefer200": "Schaefer 2018, 200 regions; 7 networks. Bundled (MIT).",
    "schaefer400": "Also 100, 300 ... 1000; schaefer400x17 has 17 networks. Downloaded once (MIT).",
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


def load_atlas(
    atlas: str | os.PathLike[str] | Atlas | DataobjImage | Mapping[str, Any],
    table: str | os.PathLike[str] | None = None,
    *,
    modules: str | Iterable[str] | None = None,
    data_dir: str | os.PathLike[str] | None = None,
    grouping: str = "modules",
    sheet: str | None = None,
    columns: Mapping[str, str | int] | Sequence[str] | None = None,
    radius: float | None = None,
) -> Atlas:
    """Load a built-in atlas, or your own.

    Parameters
    ----------
    atlas : str, path, image or nilearn atlas
        ``"aal116"``, ``"shen268"``, ``"finn83"``, or Schaefer's at any size, as ``"schaefer400"``
        or ``"schaefer400x17"``; a label image (NIfTI, CIFTI dlabel, or either hemisphere's GIFTI
        or ``.annot`` file); a 4D image of maps; a folder or glob of masks; what nilearn's
        ``fetch_atlas_*`` returns; or a table alone, which names the columns of region tables, or
        gives the centres of spheres. ``{subject}`` in a path stands for each subject.
    table : path, optional
        The names for a label image or maps. By default, a table of the same name beside it.
    modules : str or iterable of str, optional
        Keep only these modules, or lobes if those are the grouping.
    data_dir : path, optional
        A folder with the files of Shen's or Schaefer's atlas, for use offline.
    grouping : {"modules", "lobes"}
        Which grouping of the regions serves as the atlas's modules.
    sheet : str, optional
        The sheet, if the table is a workbook with several.
    columns : mapping or list of "ROLE=COLUMN", optional
        The table's heading, or column number from 1, for any of ``"value"``, ``"name"``,
        ``"module"``, ``"lobe"``, ``"x"``, ``"y"``, ``"z"`` and ``"radius"``. The value ``"rows"``
        says that the rows are the labels 1, 2, and so on.
    radius : float, optional
        Make spheres of so many mm around a table's coordinates. The default is its radius column.

    Returns
    -------
    Atlas
    """
    if columns is not None and not isinstance(columns, Mapping):  # as on the command line
        pairs = [columns] if isinstance(columns, str) else columns
        columns = {role: column for role, _, column in (pair.partition("=") for pair in pairs)}
    if radius is not None:
        check_number("radius", radius, 0, shapes.MAX_RADIUS)
    source = LabelSource(None if table is None else str(table), sheet, columns, radius)
    if isinstance(atlas, Atlas):
        source.warn_unread(f"Atlas {atlas.name} is already loaded")
        loaded = (
            atlas if radius is None or atlas.reads != "table" else shapes.spheres(atlas, radius)
        )
    elif isinstance(atlas, str) and (atlas in BUILT_IN or schaefer.NAME.fullmatch(atlas)):
        if table is not None or sheet or columns:
            raise InputError(f"{atlas} has its own names; a table goes with your own label image.")
        loaded = _built_in(atlas, data_dir)
    elif isinstance(atlas, Mapping) and "maps" in atlas:
        loaded = _from_nilearn(atlas, source)
    elif isinstance(atlas, str | os.PathLike):
        is_each = "{subject}" in str(atlas)
        loaded = _individual(str(atlas), source) if is_each else _from_path(Path(atlas), source)
    elif hasattr(atlas, "dataobj"):
        loaded = _from_image("atlas", atlas, source)
    else:
        raise InputError(
            f"An atlas is a name, a label image or a nilearn atlas; got {type(atlas)}."
        )
    if radius is not None and set(loaded.shapes) != {radius}:
        raise InputError(f"--radius goes with a table of coordinates, which {loaded.name} is not.")
    loaded = loaded.grouped_by(grouping)
    return loaded if modules is None else loaded.select(modules)


def _built_in(name: str, data_dir: Any) -> Atlas:
    if (name := name.removesuffix("x7")) in _CITATIONS:
        return _bundled(name)
    if not (sizes := schaefer.NAME.fullmatch(name)):
        return shen.load(name, data_dir)
    image, table = schaefer.find_files(int(sizes[1]), int(sizes[2] or 7), data_dir)
    atlas = _from_path(image, LabelSource(table))
    networks = [re.match(r"\d+Networks_[LR]H_([^_]+)", region) for region in atlas.regions]
    if len(atlas) != int(sizes[1]) or not all(networks):
        raise InputError(f"{image} and {table.name} are not those of {name}. Replace them.")
    return replace(
        atlas,
        name=name,
        modules=tuple(network[1] for network in networks if network),
        citation=_CITATIONS["schaefer200"],
        reading=str(image),
        _images={"MNI152NLin6Asym": atlas.image()},
    )


def _bundled(name: str) -> Atlas:
    package = Path(__file__).parents[2]
    root = package / "_atlases" if (package / "_atlases").is_dir() else package.parent / "atlases"
    # Reversed, so that MNI152NLin6Asym comes first and serves as the default.
    files = sorted((root / name).glob("*.nii.gz"), reverse=True)
    images = {file.name.split(".")[0].replace(name, "MNI"): file for file in files}
    labels = LabelSource(root / name / "regions.tsv").labels(None)
    return labels.atlas(name, citation=_CITATIONS[name], reading="", _images=images)


def _individual(template: str, source: LabelSource) -> Atlas:
    """The first subject's atlas stands for all. Each one's own is loaded along with their scan."""
    each = partial(_of_subject, template, replace(source, is_individual=True))
    found, faults = find(template), []
    for labels, _ in found:
        try:
            atlas = each(partial(_filled, labels))
            break
        except InputError as error:  # It is reported with that subject's scan, if there is one.
            faults.append(error)
    else:
        raise faults[0] if faults else MissingFileError(f"Atlas {template}: no such file is there.")
    general = re.sub(r"([a-z]+-)?\{\w+\}[-_.]?", "", template)
    return replace(
        atlas,
        name=_name_of(Path(general)) or "individual",
        reading=f"each subject's own, {template}" + (atlas.reading and f"; {atlas.reading}"),
        files=(*atlas.files, *(path for _, path in found + find(str(source.table or template)))),
        _each=each,
    )


def _filled(labels: Mapping[str, str], template: str) -> str:
    return fill(template, labels, labels["subject"])


def _of_subject(template: str, source: LabelSource, filled: Callable[[str], str]) -> Atlas:
    path = Path(filled(template))
    atlas = _from_path(path, replace(source, table=source.table and filled(str(source.table))))
    name = parse_name(path)
    # FreeSurfer's files, and BIDS's that name no space, are in that of the subject's anatomy.
    is_native = name.extension == ".mgz" or ("sub" in name.entities and name.suffix == "dseg")
    if atlas.kind != "spheres" and "MNI" not in (atlas.space or ""):
        atlas = replace(atlas, coords=None)  # Figures draw regions on the template's outline.
    return replace(atlas, space=atlas.space or ("T1w" if is_native else None))


def _name_of(path: Path) -> str:
    name = parse_name(path)
    stem = re.sub(r"^[lr]h\.|[._](hemi-)?[LR](?=[._]|$)", "", name.stem)
    own = name.entities.get("atlas") or name.entities.get("seg")
    return own or (stem if is_surface(path) else name.stem)


def _from_path(path: Path, source: LabelSource) -> Atlas:
    matches = expand_glob(path)
    if len(matches) == 1 or (matches and set(matches) == set(hemispheres(matches[0]))):
        path = matches[0]
    if path.is_dir() or (len(matches) > 1 and path not in matches):
        if source.table:
            raise InputError(f"{path}: masks are named after their files, and take no table.")
        files = tuple(shapes.mask_files([*path.iterdir()] if path.is_dir() else matches, path))
        source.warn_unread(f"{path}: masks have no table")
        folder, space = files[0].absolute().parent, parse_name(files[0]).entities.get("space")
        labels = shapes.read_masks(list(files))
        return labels.atlas(folder.name, kind="masks", shapes=files, files=files, space=space)
    if not path.is_file():
        if os.path.lexists(path) or source.is_individual:
            raise missing_file(path)
        raise MissingFileError(
            f"Atlas {str(path)!r} is neither a file nor one of {listing(BUILT_IN)}."
        )
    name, label = parse_name(path), _name_of(path)
    space = name.entities.get("space") or name.entities.get("tpl")
    if name.extension in (*_TABLE_ENDINGS, *_OTHER_TABLES):
        if source.table and Path(source.table) != path:
            LabelSource(source.table).warn_unread(f"{path} is itself a table")
        labels = replace(source, table=path).labels(None)
        atlas = labels.atlas(label, files=(path,))
        radii = (
            labels.radii if source.radius is None and atlas.coords is not None else source.radius
        )
        return atlas if radii is None else shapes.spheres(atlas, radii)
    if is_surface(path):
        if not source.table:
            source.warn_unread(f"{path} was given no table")
        labels, image, mesh = shapes.read_surfaces(path, source.labels if source.table else None)
        files = tuple(hemispheres(path))
        return labels.atlas(label, kind="surface", _images={"": image}, space=mesh, files=files)
    table = source.table or _table_beside(path)
    with reading_image(path):
        atlas = _from_image(label, open_image(path), replace(source, table=table))
    return replace(atlas, space=space, files=(path, Path(table)) if table else (path,))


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
    name: str, image: Any, source: LabelSource, names: Mapping[int, str] | None = None
) -> Atlas:
    where = image.get_filename() or "The atlas"
    if not source.table:
        source.warn_unread(f"{where} has no table")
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
    elif len(image.shape) == 4 and image.shape[3] > 1:
        every_row = replace(source, is_individual=False)  # Each has its map, whoever's they are.
        labels = shapes.read_maps(image, partial(every_row.labels, names=names))
        return labels.atlas(name, kind="maps", _images={"": image})
    elif len(image.shape) < 3 or np.prod(image.shape[3:]) > 1:
        raise InputError(
            f"{where}: shape {image.shape} is not that of a 3D label image, or of 4D maps."
        )
    raw = np.nan_to_num(
        image.dataobj[0] if is_cifti else np.reshape(image.dataobj, image.shape[:3])
    )
    if (largest := max(float(raw.max()), -float(raw.min()))) >= 2**31:
        raise InputError(f"{where}: it has values up to {largest:.2g}, so it is not a label image.")
    if raw.dtype.kind == "f" and (worst := np.abs(raw - raw.round()).max()) > LABEL_TOLERANCE:
        raise InputError(
            f"{where}: it has fractional values, up to {worst:.2f} from a whole number, so it is "
            "not a label image. Resample atlases with nearest-neighbour interpolation."
        )
    data = raw.round().astype(np.int32)
    present = [int(value) for value in np.unique(data) if value]
    labels = source.labels(present, names)
    if not is_cifti:
        image = nibabel.Nifti1Image(data, image.affine)
        if labels.coords is None and labels.values == present:
            labels.coords = _centres(data, image.affine, labels.values)
    return labels.atlas(name, _images={"": image})


def _centres(data: np.ndarray, affine: np.ndarray, values: list[int]) -> np.ndarray:
    from scipy.ndimage import center_of_mass

    centres = np.reshape(center_of_mass(data != 0, data, values), (-1, 3))
    return nibabel.affines.apply_affine(affine, centres)


def _from_nilearn(bunch: Mapping[str, Any], source: LabelSource) -> Atlas:
    given: Any = bunch.get("labels", ())
    given = given["difumo_names"] if "difumo_names" in getattr(given, "columns", ()) else given
    names = [name.decode() if isinstance(name, bytes) else str(name) for name in given]
    image = open_image(bunch["maps"])
    if bunch.get("lut") is not None:
        values, names = bunch["lut"]["index"], list(map(str, bunch["lut"]["name"]))
    elif bunch.get("indices") is not None:
        values = bunch["indices"]
    else:
        has_background = bool(names) and re.fullmatch("background|unknown", names[0], re.I)
        values = range(0 if has_background else 1, len(names) + (not has_background))
    by_value = {int(value): name for value, name in zip(values, names, strict=False)}
    atlas = _from_image("atlas", image, source, by_value)
    is_named = len(values) == len(names) and set(atlas.labels) <= set(by_value)
    if names and not (is_named or source.table):
        raise InputError(
            "This atlas's labels do not match its image's values: pass a table instead."
        )
    return atlas
