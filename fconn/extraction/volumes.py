"""Each atlas region's signal from a 4D image, in the memory of one volume."""

from collections.abc import Callable
from typing import Any

import nibabel
import numpy as np

from fconn.atlas import Atlas
from fconn.errors import InputError
from fconn.extraction.grids import Grid, resampled
from fconn.io.formats.nifti import header_space, stream_voxels
from fconn.resources import slices

NATIVE_SPACES = (
    "T1w",
    "T2w",
    "anat",
    "func",
    "boldref",
    "run",
    "sbref",
    "orig",
    "individual",
    "fsnative",
)
DENSE, ROWS = 0.1, 10_000  # Maps this full are multiplied as dense blocks of so many voxels.
_ADULT_MNI = ("MNI152", "MNI305", "MNIColin")
_SCANNER, _TALAIRACH, _MNI = 1, 3, 4  # NIfTI transform codes


def template_of(image: Any, stated: str | None) -> str:
    """Which of the two MNI templates: by the file's name, else by the 2009 template's corner."""
    if stated and "NLin" in stated:
        is_2009 = "2009" in stated
    else:
        corners = nibabel.affines.apply_affine(
            image.affine, [[0] * 3, np.subtract(image.shape[:3], 1)]
        )
        is_2009 = np.allclose(corners.min(axis=0), [-96, -132, -78], atol=1.5)
    return "MNI152NLin2009cAsym" if is_2009 else "MNI152NLin6Asym"


def check_space(image: Any, stated: str | None, atlas: Atlas, grid: Grid) -> list[str]:
    """Refuse an image that is evidently not in the atlas's space; note a doubt."""
    advice = "Normalize it first, or pass --assume-aligned (assume_aligned=True) if it is aligned."
    if "" in atlas.images or atlas.kind == "masks":  # They may be in any space, unless named.
        if atlas.is_individual and not atlas.space and stated not in (None, *NATIVE_SPACES):
            return [
                f"The subjects' own atlases name no space, and are taken to be in {stated}, as the "
                "scans are. If they are in native space, choose such scans with --space"
            ]
        if not (stated and atlas.space) or stated == atlas.space:
            return []
        if stated not in NATIVE_SPACES or atlas.space in NATIVE_SPACES:
            return [f"The images are in space {stated}, and atlas {atlas.name} in {atlas.space}"]
    if stated in NATIVE_SPACES:
        raise InputError(
            f"it is in native space ({stated}), and {atlas.name} is in "
            f"{atlas.space or 'MNI'} space. {advice}"
        )
    if stated and "NLin2009" in stated and list(atlas.images) == ["MNI152NLin6Asym"]:
        return [f"The images are in space {stated}, and {atlas.name} in the older MNI152NLin6Asym"]
    if stated and (stated == "MNI" or stated.startswith(_ADULT_MNI)):
        return []
    doubts = [f"Space {stated} is not the adult MNI template of {atlas.name}"] if stated else []
    if stated and "MNI" in stated:
        return doubts
    code = header_space(image)
    if code == _MNI:  # Pipelines write this code for any template.
        return doubts
    tilted = np.degrees(nibabel.affines.obliquity(image.affine)).max() > 0.5
    share = grid.in_view.mean()
    if share < 0.5 or (code <= _SCANNER and (tilted or share < 0.9)):
        raise InputError(
            f"it seems to be in native space, not MNI space: its view holds {share:.0%} of "
            f"{atlas.name}{', and it is oblique' if tilted else ''}. {advice}"
        )
    if code == _TALAIRACH and not stated:
        return [
            f"The header says Talairach space, and {atlas.name} is in MNI space, which differs by "
            "up to a centimetre: check the template"
        ]
    if not stated and (tilted or code <= _SCANNER):
        return ["Nothing marks the image as being in MNI space: check that it is normalized"]
    return doubts


def region_means(
    image: Any, grid: Grid, mask: Any, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(n_times, n_regions) signals from the valid voxels, and each region's coverage.

    A voxel is valid if it is in the mask, finite in every kept volume and not always zero.
    Volumes that are censored, or empty throughout, come back as NaN and decide nothing.
    """
    p = len(grid.in_view)
    chosen = np.ones(len(grid.voxels), dtype=bool)
    if mask is not None:
        inside = np.nan_to_num(np.reshape(mask.dataobj, mask.shape[:3])) > 0
        chosen = resampled(inside.astype(np.uint8), mask.affine, grid).take(grid.voxels) > 0
    while True:
        add_up = _summer(grid, chosen)
        sums = np.full((len(kept), p), np.nan)
        has_signal, has_nan = np.zeros((2, chosen.sum()), dtype=bool)
        for volume, values in enumerate(stream_voxels(image, grid.voxels[chosen])):
            if not kept[volume]:
                continue
            broken = ~np.isfinite(values)
            values[broken] = 0
            if (signal := values != 0).any():
                has_signal |= signal
                has_nan |= broken
                sums[volume] = add_up(values)
        if not (has_signal & has_nan).any():
            break
        # Voxels that come and go would make the mean jump, so read again without them.
        chosen[chosen] = ~has_nan
    chosen[chosen] = has_signal
    if grid.maps is not None:
        return _fitted(sums, grid, grid.maps[chosen])
    counts = np.bincount(grid.regions[chosen], minlength=p)
    coverage = grid.in_view * counts / np.maximum(np.bincount(grid.regions, minlength=p), 1)
    return sums / np.where(counts > 0, counts, np.nan), coverage


def _summer(grid: Grid, chosen: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From the chosen voxels' values to each region's sum, weighted if the regions are maps."""
    if grid.maps is not None:
        return grid.maps[chosen].T.dot
    present, starts = np.unique(grid.regions[chosen], return_index=True)
    return lambda values: np.bincount(present, np.add.reduceat(values, starts), len(grid.in_view))


def _fitted(sums: np.ndarray, grid: Grid, maps: Any) -> tuple[np.ndarray, np.ndarray]:
    """Least squares on all the maps at once, as in nilearn, but from the normal equations."""
    if maps.nnz > DENSE * np.prod(maps.shape):
        blocks = (maps[rows].toarray() for rows in slices(0, maps.shape[0], ROWS))
        gram = np.asarray(sum(block.T @ block for block in blocks))
    else:
        gram = (maps.T @ maps).toarray()
    norms = np.sqrt(np.diag(gram))
    scales = np.divide(1, norms, np.zeros_like(norms), where=norms > 0)
    inverse = np.linalg.pinv(gram * np.outer(scales, scales), 1e-12, hermitian=True)
    signals = (sums * scales) @ inverse * np.where(norms > 0, scales, np.nan)
    totals = abs(grid.maps).sum(axis=0)
    coverage = grid.in_view * abs(maps).sum(axis=0) / np.where(totals > 0, totals, 1)
    return signals[:, grid.regions], coverage[grid.regions]
