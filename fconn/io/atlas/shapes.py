"""Regions that are not the labels of one volume: maps, masks, spheres, and two hemispheres."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import nibabel
import numpy as np

from fconn.atlas import Atlas, pick
from fconn.errors import InputError, listing, warn
from fconn.io.atlas.label_tables import Labels
from fconn.io.formats.nifti import open_image, reading_image, stream_voxels
from fconn.io.formats.surfaces import hemispheres, join_models, read_hemisphere
from fconn.io.sources.bids import parse_name
from fconn.io.sources.templates import natural
from fconn.resources import MAX_REGIONS

Names: TypeAlias = Callable[[list[int]], Labels]  # a table's rows for the values that are present
MESHES = {10242: "fsaverage5", 40962: "fsaverage6", 163842: "fsaverage", 32492: "fsLR"}
MAX_RADIUS = 50  # mm
_SUMMARY = re.compile(r"((grand|sub).?)?(totals?|sum|mean|average|median|sd)[.:]?", re.IGNORECASE)
_MASK_ENDINGS = (".nii", ".nii.gz", ".img", ".head", ".mgz")
_NO_REGION = re.compile(r"\?*|.*(background|unknown|unlabell?ed|medial.?wall).*", re.IGNORECASE)


def each_map(image: Any) -> Iterator[np.ndarray]:
    """One at a time, since a thousand of them would not fit in memory."""
    with reading_image(image.get_filename() or "The atlas"):
        for values in stream_voxels(image, np.arange(np.prod(image.shape[:3]))):
            yield np.where(np.isfinite(values), values, 0).reshape(image.shape[:3], order="F")


def read_maps(image: Any, names: Names) -> Labels:
    """A region for each volume, numbered from 1, and placed at its peak."""
    where = image.get_filename() or "The atlas"
    if image.shape[3] > MAX_REGIONS:
        raise InputError(f"{where}: it has {image.shape[3]:,} maps; the limit is {MAX_REGIONS:,}.")
    peaks, sizes, least = [], [], np.inf
    for number, values in enumerate(each_map(image), 1):
        if not len(inside := values[values != 0]):
            raise InputError(f"{where}: map {number} is empty.")
        peaks.append(np.unravel_index(np.abs(values).argmax(), values.shape))
        sizes.append(len(inside) if np.ptp(inside) else -number)
        least = min(least, inside.min())
    if len(set(sizes)) == 1 and least >= 1:
        raise InputError(
            f"{where}: its {len(sizes)} volumes each fill the same space with values of 1 or more, "
            "so it is a scan or several parcellations, and not a map for each region. Give one 3D "
            "label image."
        )
    labels = names(list(range(1, len(peaks) + 1)))
    if labels.coords is None:
        labels.coords = nibabel.affines.apply_affine(image.affine, peaks)
    return labels


def mask_files(paths: list[Path], where: object) -> list[Path]:
    masks = [p for p in paths if p.name[0] != "." and parse_name(p).extension in _MASK_ENDINGS]
    if not 2 <= len(masks) <= MAX_REGIONS:
        raise InputError(
            f"{where}: an atlas of masks needs an image for each of 2 to {MAX_REGIONS:,} regions; "
            f"found {len(masks):,}. If it is one label image, name that file."
        )
    return sorted(masks, key=natural)


def read_mask(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Which voxels are inside, and their affine."""
    image = open_image(path)
    if len(image.shape) < 3 or np.prod(image.shape[3:]) > 1:
        raise InputError(f"{path}: shape {image.shape} is not that of a 3D mask.")
    with reading_image(path):
        values = np.nan_to_num(np.reshape(image.dataobj, image.shape[:3]))
    if not len(inside := values[values != 0]):
        raise InputError(f"{path}: the mask is empty.")
    if not np.allclose(inside, inside[0], rtol=1e-3):
        raise InputError(
            f"{path}: a mask holds 0 and one other value, and this holds {inside.min():g} to "
            f"{inside.max():g}. Threshold it, or merge probabilistic maps into one 4D image. If it "
            "is a label image, name that file alone."
        )
    return values != 0, image.affine


def read_masks(files: list[Path]) -> Labels:
    """Each named after its file, less the part that says whose it is."""
    names = [re.sub(r"^sub-[^_]+_|\+(tlrc|orig)$", "", parse_name(file).stem) for file in files]
    if twice := [file for file, name in zip(files, names, strict=True) if names.count(name) > 1]:
        raise InputError(f"The masks {listing(twice, 4)} would give regions the same name.")
    centres = [
        nibabel.affines.apply_affine(affine, np.argwhere(inside).mean(axis=0))
        for inside, affine in map(read_mask, files)
    ]
    reading = f"{len(files)} masks in {files[0].parent}, named after their files"
    return Labels(list(range(1, len(files) + 1)), names, coords=np.array(centres), reading=reading)


def spheres(atlas: Atlas, radius: Any) -> Atlas:
    """Around the coordinates of a table, with one radius or one each."""
    where = atlas.files[0] if atlas.files else atlas.name
    if atlas.coords is None:
        raise InputError(
            f"{where}: spheres need columns headed x, y and z. Name others with --atlas-columns "
            "x=COLUMN, and so on."
        )
    radii = np.broadcast_to(radius, len(atlas)).astype(float)
    faulty = ~((np.abs(atlas.coords) < 1000).all(axis=1) & (radii >= 0) & (radii <= MAX_RADIUS))
    if faulty.any():
        raise InputError(
            f"{where}: a sphere needs x, y and z in mm, and a radius from 0 to {MAX_RADIUS} mm. "
            f"Check {listing(np.array(atlas.regions)[faulty])}."
        )
    totals = [region for region in atlas.regions if _SUMMARY.fullmatch(region)]
    if len(atlas) > 3 and np.allclose(atlas.coords[:-1].sum(axis=0), atlas.coords[-1]):
        totals = totals or [atlas.regions[-1]]
    if totals:
        raise InputError(
            f"{where}: the row {totals[0]!r} seems to sum up the others, and would become a "
            "sphere. Delete it; or, if it is a seed, rename it and put it first."
        )
    if len(atlas) > 7 and (atlas.coords >= 0).all():
        warn(f"{where}: no coordinate is negative. Check that they are mm, and not voxel indices.")
    sizes = listing(f"{size:g}" for size in np.unique(radii))
    reading = f"{atlas.reading}; spheres with a radius of {sizes} mm"
    return replace(atlas, kind="spheres", shapes=tuple(radii.tolist()), reading=reading)


def read_surfaces(path: Path, table: Names | None) -> tuple[Labels, Any, str]:
    """The regions of this hemisphere and the other, their CIFTI image, and their mesh's name.

    A value that both hemispheres use is two regions.
    """
    files = hemispheres(path)
    parts = [read_hemisphere(file) for file in files]
    found = [
        (side, value, names.get(value) or str(value))
        for side, (values, names, _) in enumerate(parts)
        for value in np.unique(values).tolist()
        if value >= 0 and not _NO_REGION.fullmatch(names.get(value) or ("x" if value else ""))
        if value or not table
    ]
    if not found:
        raise InputError(f"{path}: it labels no vertex.")
    sides, values, names = map(list, zip(*found, strict=True))
    labels = Labels([], names, reading=f"{listing(files)}: names from their own label tables")
    if table:
        own = table(sorted(set(values)))
        rows = list(map(own.values.index, values))
        modules, lobes = pick(own.modules, rows), pick(own.lobes, rows)
        coords = pick(own.coords, rows) if len(set(rows)) == len(rows) else None
        labels = Labels([], list(pick(own.names, rows)), modules, coords, None, lobes, own.reading)
    if len({*zip(sides, labels.names, strict=True)}) > len(set(labels.names)):
        labels.names = [f"{'LR'[s]}_{name}" for s, name in zip(sides, labels.names, strict=True)]
    is_usable = len(set(values)) == len(values) and 0 not in values
    labels.values = values if is_usable else list(range(1, len(values) + 1))
    data = [np.zeros(len(part[0]), np.int32) for part in parts]
    for side, value, label in zip(sides, values, labels.values, strict=True):
        data[side][parts[side][0] == value] = label
    axes = nibabel.cifti2.ScalarAxis(["labels"]), join_models([part[2] for part in parts], path)
    image = nibabel.Cifti2Image(np.concatenate(data)[None], axes)
    return labels, image, MESHES.get(len(data[0]), "fsnative")
