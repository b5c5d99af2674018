"""An atlas's regions on the grid of a scan."""

import warnings
from collections.abc import Iterator
from typing import Any

import nibabel
import numpy as np
from scipy import sparse

from fconn.atlas import Atlas
from fconn.errors import InputError
from fconn.io.atlas.shapes import each_map, read_mask
from fconn.resources import check_memory

_Shape = tuple[float, np.ndarray, np.ndarray]  # the share in view, its voxels, and their weights


class Grid:
    """`voxels` are flat indices in Fortran order, and `in_view` is each region's share in view.

    `regions` has the region of each voxel, in rising order; a voxel that regions share is listed
    for each of them. Maps are fitted together, chosen or not: `maps` has the weights of all, and
    `regions` says which were chosen.
    """

    def __init__(
        self, atlas: Atlas, space: str, shape: tuple[int, ...], affine: np.ndarray
    ) -> None:
        self.shape, self.affine = shape, affine
        self.maps: Any = None
        if atlas.kind == "labels":
            self._place_labels(atlas, atlas.image(space))
        else:
            shares, voxels, weights = zip(*self._shapes(atlas), strict=True)
            self.in_view, self.voxels = np.array(shares), np.concatenate(voxels)
            self.regions = np.repeat(np.arange(len(shares), dtype=np.int32), list(map(len, voxels)))
            if atlas.kind == "maps":
                self.voxels, rows = np.unique(self.voxels, return_inverse=True)
                entries = np.concatenate(weights), (rows, self.regions)
                self.maps = sparse.csr_array(entries, shape=(len(self.voxels), len(shares)))
                self.regions = np.subtract(atlas.labels, 1)
        if not self.in_view.any():
            raise InputError(f"it does not overlap atlas {atlas.name}: is it in native space?")

    def overlapping(self) -> np.ndarray:
        """The regions whose means share voxels."""
        if self.maps is not None:
            return np.empty(0, int)
        return np.unique(self.regions[np.bincount(self.voxels)[self.voxels] > 1])

    def _place_labels(self, atlas: Atlas, source: Any) -> None:
        data = np.asarray(source.dataobj)
        inside = np.nonzero(data)
        owners = region_positions(data[inside], atlas)
        visible = (owners >= 0) & self._visible(inside, source.affine)
        totals = np.bincount(owners + 1, minlength=len(atlas) + 1)[1:]
        self.in_view = np.bincount(owners[visible], minlength=len(atlas)) / np.maximum(totals, 1)
        if visible.any():
            regions = region_positions(resampled(data, source.affine, self), atlas)
            voxels = np.flatnonzero(regions >= 0)
            self.voxels = voxels[np.argsort(regions[voxels], kind="stable")]
            self.regions = regions[self.voxels]

    def _shapes(self, atlas: Atlas) -> Iterator[_Shape]:
        if atlas.kind == "maps":
            for number, values in enumerate(each_map(atlas.image())):
                shape = self._weighted(values, atlas.image().affine, "linear")
                if not number:
                    n_bytes = 64.0 * len(shape[1]) * len(atlas.whole)
                    check_memory(n_bytes, f"Atlas {atlas.name}", "Threshold its maps.")
                yield shape
        elif atlas.kind == "masks":
            for path in atlas.shapes:
                inside, affine = read_mask(path)
                yield self._weighted(inside.astype(np.uint8), affine, "nearest")
        else:
            assert atlas.coords is not None
            yield from map(self._sphere, atlas.coords, atlas.shapes)

    def _weighted(self, values: np.ndarray, affine: np.ndarray, interpolation: str) -> _Shape:
        inside = np.nonzero(values)
        share = np.average(self._visible(inside, affine), weights=np.abs(values[inside]))
        on_grid = resampled(values, affine, self, interpolation) if share else np.zeros(0)
        return float(share), np.flatnonzero(on_grid), on_grid[on_grid != 0]

    def _sphere(self, centre: np.ndarray, radius: float) -> _Shape:
        """As in nilearn: the voxels whose centres are within it, and always the nearest one."""
        to_grid = np.linalg.inv(self.affine)
        nearest = nibabel.affines.apply_affine(to_grid, centre).round().astype(int)
        reach = np.ceil(radius * np.linalg.norm(to_grid[:3, :3], axis=1)).astype(int) + 1
        box = np.indices(2 * reach + 1).reshape(3, -1).T - reach + nearest
        distances = np.linalg.norm(nibabel.affines.apply_affine(self.affine, box) - centre, axis=1)
        box = box[(distances <= radius) | (box == nearest).all(axis=1)]
        visible = ((box >= 0) & (box < self.shape)).all(axis=1)
        voxels = np.ravel_multi_index(tuple(box[visible].T), self.shape, order="F")
        return visible.mean(), voxels, np.ones(len(voxels))

    def _visible(self, indices: tuple[np.ndarray, ...], affine: np.ndarray) -> np.ndarray:
        to_grid = (np.linalg.inv(self.affine) @ affine).astype(np.float32)
        visible = np.ones(len(indices[0]), dtype=bool)
        for row, length in zip(to_grid, self.shape, strict=False):
            steps = (row[axis] * index.astype(np.float32) for axis, index in enumerate(indices))
            position = sum(steps) + row[3]
            visible &= (position > -0.5) & (position < length - 0.5)
        return visible


def resampled(
    values: np.ndarray, affine: np.ndarray, grid: Grid, interpolation: str = "nearest"
) -> np.ndarray:
    """A volume on the grid, flat in Fortran order."""
    from nilearn.image import resample_img

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Resampling binary images")
        image = nibabel.Nifti1Image(values, affine)
        on_grid = resample_img(image, grid.affine, grid.shape, interpolation=interpolation)
    return np.ravel(on_grid.dataobj, order="F")


def region_positions(labels: np.ndarray, atlas: Atlas) -> np.ndarray:
    """Each label value's position among the atlas's regions, or -1."""
    order = np.argsort(atlas.labels).astype(np.int32)
    values = np.asarray(atlas.labels)[order]
    found = np.minimum(np.searchsorted(values, labels), len(values) - 1)
    return np.where(values[found] == labels, order[found], -1)
