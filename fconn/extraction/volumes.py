"""Mean signal per atlas region from a 4D image, in the memory of one volume."""

from typing import Any

import nibabel
import numpy as np

from fconn.atlas import Atlas
from fconn.errors import InputError
from fconn.io.formats.nifti import header_space, stream_voxels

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
_ADULT_MNI = ("MNI152", "MNI305", "MNIColin")
_SCANNER, _TALAIRACH, _MNI = 1, 3, 4  # NIfTI transform codes


class LabelGrid:
    """The atlas on one image grid."""

    def __init__(
        self, atlas: Atlas, space: str, shape: tuple[int, ...], affine: np.ndarray
    ) -> None:
        from nilearn.image import resample_img

        source = atlas.image(space)
        data = np.asarray(source.dataobj)
        inside = np.nonzero(data)
        owners = region_positions(data[inside], atlas)
        to_grid = np.linalg.inv(affine) @ source.affine
        visible = owners >= 0
        for row, length in zip(to_grid[:3].astype(np.float32), shape, strict=True):
            position = (
                sum(
                    step * index.astype(np.float32)
                    for step, index in zip(row, inside, strict=False)
                )
                + row[3]
            )
            visible &= (position > -0.5) & (position < length - 0.5)
        totals = np.bincount(owners + 1, minlength=len(atlas) + 1)[1:]
        self.in_view = np.bincount(owners[visible], minlength=len(atlas)) / np.maximum(totals, 1)
        if not visible.any():
            raise InputError(f"it does not overlap atlas {atlas.name}: is it in native space?")
        on_grid = resample_img(
            nibabel.Nifti1Image(data, source.affine), affine, shape, interpolation="nearest"
        )
        regions = region_positions(np.ravel(on_grid.dataobj, order="F"), atlas)
        voxels = np.flatnonzero(regions >= 0)
        self.voxels = voxels[np.argsort(regions[voxels], kind="stable")]
        self.regions = regions[self.voxels]


def region_positions(labels: np.ndarray, atlas: Atlas) -> np.ndarray:
    """Each label value's position among the atlas's regions, or -1."""
    order = np.argsort(atlas.labels).astype(np.int32)
    values = np.asarray(atlas.labels)[order]
    found = np.minimum(np.searchsorted(values, labels), len(values) - 1)
    return np.where(values[found] == labels, order[found], -1)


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


def check_space(image: Any, stated: str | None, atlas: Atlas, grid: LabelGrid) -> list[str]:
    """Refuse an image that is evidently not in the atlas's space; note a doubt."""
    advice = "Normalize it first, or pass --assume-aligned (assume_aligned=True) if it is aligned."
    if "" in atlas.images:  # The user's own atlas may be in any space, unless its name gives one.
        if not (stated and atlas.space) or stated == atlas.space:
            return []
        if stated not in NATIVE_SPACES or atlas.space in NATIVE_SPACES:
            return [f"The images are in space {stated}, and atlas {atlas.name} in {atlas.space}"]
    if stated in NATIVE_SPACES:
        raise InputError(
            f"it is in native space ({stated}), and {atlas.name} is in "
            f"{atlas.space or 'MNI'} space. {advice}"
        )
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
    image: Any, grid: LabelGrid, mask: Any, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(n_times, n_regions) means over valid voxels, and each region's coverage.

    A voxel is valid if it is in the mask, finite in every kept volume and not always zero.
    Volumes that are censored, or empty throughout, come back as NaN and decide nothing.
    """
    p = len(grid.in_view)
    chosen = np.ones(len(grid.voxels), dtype=bool)
    if mask is not None:
        chosen = _on_grid(mask, image).take(grid.voxels) > 0
    while True:
        regions = grid.regions[chosen]
        present, starts = np.unique(regions, return_index=True)
        sums = np.full((len(kept), p), np.nan)
        has_signal, has_nan = np.zeros((2, len(regions)), dtype=bool)
        for volume, values in enumerate(stream_voxels(image, grid.voxels[chosen])):
            if not kept[volume]:
                continue
            broken = ~np.isfinite(values)
            values[broken] = 0
            if (signal := values != 0).any():
                has_signal |= signal
                has_nan |= broken
                sums[volume, present] = np.add.reduceat(values, starts)
        if not (has_signal & has_nan).any():
            break
        # Voxels that come and go would make the mean jump, so read again without them.
        chosen[chosen] = ~has_nan
    counts = np.bincount(regions[has_signal], minlength=p)
    coverage = grid.in_view * counts / np.maximum(np.bincount(grid.regions, minlength=p), 1)
    return sums / np.where(counts > 0, counts, np.nan), coverage


def _on_grid(mask: Any, image: Any) -> np.ndarray:
    from nilearn.image import resample_img

    data = (np.nan_to_num(np.reshape(mask.dataobj, mask.shape[:3])) > 0).astype(np.uint8)
    on_grid = resample_img(
        nibabel.Nifti1Image(data, mask.affine),
        image.affine,
        image.shape[:3],
        interpolation="nearest",
    )
    return np.ravel(on_grid.dataobj, order="F")
