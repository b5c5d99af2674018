"""Mean signal per parcel from a CIFTI dense time series, or GIFTI hemispheres joined as one."""

from typing import Any

import numpy as np

from fconn.atlas import Atlas
from fconn.errors import InputError
from fconn.extraction.grids import region_positions
from fconn.resources import slices

COLUMNS_AT_ONCE = 4096


def match_grayordinates(image: Any, atlas: Atlas) -> tuple[np.ndarray, np.ndarray]:
    """The region of each of the image's columns (-1 for none), and each region's full size.

    Matched by structure and vertex or voxel, as files differ in what they leave out.
    """
    labels = atlas.image()
    series, theirs = (image.header.get_axis(axis) for axis in (0, 1))
    if not (hasattr(series, "step") and hasattr(theirs, "vertex")):
        raise InputError("it is not a CIFTI dense time series.")
    ours = labels.header.get_axis(1)
    for structure in set(ours.nvertices) & set(theirs.nvertices):
        if ours.nvertices[structure] != theirs.nvertices[structure]:
            raise InputError(
                f"its {structure} mesh has {theirs.nvertices[structure]} vertices, "
                f"and the atlas's has {ours.nvertices[structure]}. Choose scans on the atlas's "
                "mesh, as with --space."
            )
    has_volumes = ours.affine is not None and theirs.affine is not None
    if has_volumes and not np.allclose(ours.affine, theirs.affine, atol=1e-3):
        raise InputError("its subcortical grid is not that of the atlas.")
    regions = region_positions(np.nan_to_num(labels.dataobj[0]).round().astype(int), atlas)
    lookup = dict(zip(_places(ours), regions.tolist(), strict=True))
    matched = np.array([lookup.get(place, -1) for place in _places(theirs)])
    if matched.max() < 0:
        raise InputError(f"it shares no grayordinate with atlas {atlas.name}.")
    return matched, np.bincount(regions + 1, minlength=len(atlas) + 1)[1:]


def _places(axis: Any) -> list[tuple[Any, ...]]:
    structures = np.where(axis.surface_mask, axis.name, "").tolist()
    return list(zip(structures, axis.vertex.tolist(), *axis.voxel.T.tolist(), strict=True))


def parcel_means(image: Any, atlas: Atlas, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `region_means`, but in runs of columns, which is the order that CIFTI stores them in."""
    regions, sizes = match_grayordinates(image, atlas)
    chunks = slices(0, len(regions), COLUMNS_AT_ONCE)
    kept = kept & np.any([np.nan_to_num(image.dataobj[:, c]).any(axis=1) for c in chunks], axis=0)
    sums, counts = np.zeros((len(atlas), kept.sum())), np.zeros(len(atlas))
    for chunk in chunks:
        values = np.asarray(image.dataobj[:, chunk], dtype=float)[kept].T
        valid = (regions[chunk] >= 0) & np.isfinite(values).all(axis=1) & values.any(axis=1)
        members = regions[chunk][valid] == np.arange(len(atlas))[:, None]
        sums += members @ values[valid]
        counts += members.sum(axis=1)
    means = np.full((len(kept), len(atlas)), np.nan)
    means[kept] = sums.T / np.where(counts > 0, counts, np.nan)
    return means, counts / np.maximum(sizes, 1)
