"""Opening images safely, and reading their volumes one at a time."""

import bz2
import gzip
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from fconn.errors import InputError
from fconn.io.formats.foreign import placeholder
from fconn.io.formats.surfaces import open_cifti
from fconn.io.formats.text import check_system_error, missing_file
from fconn.resources import MAX_VOLUMES, MAX_VOXELS

try:
    from isal import igzip as fast_gzip
    from isal import isal_zlib

    InflateError: Any = isal_zlib.error
except ImportError:  # isal has no wheel for every processor.
    fast_gzip, InflateError = gzip, zlib.error  # type: ignore[misc]

MAX_DEFLATE_RATIO = 1032
_SECONDS = {"msec": 1e-3, "usec": 1e-6}
_TIME_BITS = 0x38  # of xyzt_units, whose other bits may hold anything
_BRIK_MILLISECONDS = 77001  # a unit code of TAXIS_NUMS
_READ = re.compile(r"\.(nii|img|hdr|mg[hz]|head|brik|mnc)(\.gz|\.bz2)?$", re.IGNORECASE)
_SURFACES = (".gii", ".gii.gz", ".annot", ".dset")


@contextmanager
def reading_image(path: object) -> Iterator[None]:
    """Turn the many ways in which a damaged image fails into one that names the file."""
    try:
        yield
    except InputError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        zlib.error,
        InflateError,
        nibabel.filebasedimages.ImageFileError,
        nibabel.spatialimages.HeaderDataError,
        nibabel.spatialimages.ImageDataError,
    ) as error:
        check_system_error(path, error)
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: not a readable image, or truncated ({cause}).") from None


def open_image(source: Any) -> Any:
    """The image with only its header read, once that is known to be believable."""
    if hasattr(source, "dataobj"):
        return _past_header(source)
    if isinstance(source, tuple):
        return VolumeSeries(source)
    path = Path(source)
    _check_format(path)
    with reading_image(path):
        try:
            image: Any = open_cifti(path) or nibabel.load(path)
        except KeyError as error:
            raise ValueError(f"its header lacks {error}") from None
    shape = tuple(map(int, image.shape))
    n_bytes = math.prod(shape) * image.get_data_dtype().itemsize
    claim = f"{path}: the header claims shape {shape}, or {n_bytes / 1e9:,.2f} GB"
    if (
        math.prod(shape[:3]) > MAX_VOXELS * (4 if len(shape) == 2 else 1)
        or math.prod(shape[3:]) > MAX_VOLUMES
    ):
        raise InputError(f"{claim}; the limit is {MAX_VOXELS:,} voxels by {MAX_VOLUMES:,} volumes.")
    if not (data := Path(image.file_map["image"].filename)).is_file():
        raise missing_file(data)
    ratio = {".gz": MAX_DEFLATE_RATIO, ".mgz": MAX_DEFLATE_RATIO, ".bz2": math.inf}
    if n_bytes > data.stat().st_size * ratio.get(data.suffix.lower(), 1):
        raise InputError(f"{claim}, more than the file can hold. It is truncated or damaged.")
    if image.get_data_dtype().kind not in "fiu":
        raise InputError(f"{path}: its voxels are {image.get_data_dtype()}, not real numbers.")
    return _past_header(image)


def _past_header(image: Any) -> Any:
    """In a .nii file an offset of 0 means just after the header, which nibabel reads as voxels."""
    proxy = image.dataobj
    if not isinstance(image, nibabel.Nifti1Image) or getattr(proxy, "offset", None) != 0:
        return image
    layout = proxy.shape, proxy.dtype, image.header.single_vox_offset, proxy.slope, proxy.inter
    voxels = nibabel.arrayproxy.ArrayProxy(proxy.file_like, layout)
    return type(image)(voxels, image.affine, image.header, file_map=image.file_map)


def image_files(path: Path) -> list[Path]:
    """The file, and any others that hold part of its image."""
    if path.suffix.upper() == ".HEAD":
        parts = open_image(path).file_map
    elif path.name.lower().endswith((".img", ".img.gz")):
        parts = nibabel.Spm2AnalyzeImage.filespec_to_file_map(path)
    else:
        return [path]
    return [file for part in parts.values() if (file := Path(part.filename)).exists()]


def _check_format(path: Path) -> None:
    if not path.is_file():
        raise missing_file(path)
    if path.name.lower().endswith(_SURFACES):
        raise InputError(
            f"{path}: GIFTI and other files of one hemisphere are not read, and CIFTI is. Join the "
            "hemispheres with Workbench's -cifti-create-dense-timeseries or -cifti-create-label."
        )
    with path.open("rb") as file:
        start = file.read(400)
    if cause := placeholder(start):
        raise InputError(f"{path}: {cause}")
    if not _READ.search(path.name):
        raise InputError(
            f"{path}: fconn does not read this kind of image. Convert it to NIfTI; CIFTI, "
            "BRIK/HEAD, MGZ and Analyze are read too."
        )
    if path.suffix.lower() == ".nii" and start.startswith(b"\x1f\x8b"):
        raise InputError(f"{path}: it is compressed, so its name must end in .nii.gz.")
    if path.suffix.lower() == ".gz" and start[344:347] == b"n+1":
        raise InputError(f"{path}: it is not compressed, so its name must end in .nii.")
    if path.suffix == ".img" and not (header := path.with_suffix(".hdr")).is_file():
        raise missing_file(header)


class VolumeSeries:
    """3D files as one 4D image, with as much of an image's interface as extraction uses."""

    def __init__(self, paths: tuple[Path, ...]) -> None:
        self.dataobj = images = [open_image(path) for path in paths]
        self.affine, self.header = images[0].affine, images[0].header
        self.shape = (*images[0].shape[:3], len(paths))
        for path, image in zip(paths, images, strict=True):
            is_in_place = np.allclose(image.affine, self.affine, atol=1e-3)
            if image.shape != images[0].shape or not is_in_place:
                raise InputError(
                    f"{path} is not on the grid of {paths[0].name}, the first of its series. "
                    "Give the resliced or normalized images."
                )

    def whole(self) -> Any:
        volumes = [np.reshape(image.dataobj, self.shape[:3]) for image in self.dataobj]
        return nibabel.Nifti1Image(np.stack(volumes, axis=-1), self.affine)


def count_volumes(image: Any) -> int:
    return image.shape[0 if isinstance(image, nibabel.Cifti2Image) else 3]


def header_t_r(image: Any) -> float | None:
    """In seconds; None if absent, or nibabel's default of 1 with no unit."""
    if isinstance(image, VolumeSeries):
        return None
    header = image.header
    if isinstance(image, nibabel.Cifti2Image):
        return float(header.get_axis(0).step)
    step = float(str(header.get_zooms()[3]))  # 0.72, not the float32 nearest to it
    code = int(header["xyzt_units"]) & _TIME_BITS if hasattr(header, "get_xyzt_units") else 0
    unit = str(nibabel.nifti1.unit_codes.label.get(code, "unknown"))
    if isinstance(image, nibabel.MGHImage) and step > 30:
        unit = "msec"  # as the format says; some programs write seconds, which are never so many
    elif isinstance(image, nibabel.brikhead.AFNIImage):
        in_milliseconds = _BRIK_MILLISECONDS in np.ravel(header.info.get("TAXIS_NUMS", ()))[2:3]
        unit = "msec" if in_milliseconds else "sec"
    if not step > 0 or (step == 1 and unit == "unknown"):
        return None
    return round(step * _SECONDS.get(unit, 1), 9)


def header_space(image: Any) -> int:
    """The NIfTI code of the space that the header claims: 1 scanner, 3 Talairach, 4 MNI; else 0."""
    header = image.header
    if isinstance(image, nibabel.brikhead.AFNIImage):
        template = str(header.info.get("TEMPLATE_SPACE", "")).upper()
        return 4 if template.startswith("MNI") else 3 if template.startswith(("TLRC", "TT_")) else 1
    return int(header["sform_code"] or header["qform_code"]) if hasattr(header, "get_sform") else 0


def stream_voxels(image: Any, voxels: np.ndarray) -> Iterator[np.ndarray]:
    """For each volume, the scaled float64 values at `voxels` (flat indices in Fortran order)."""
    proxy = image.dataobj
    if not (isinstance(proxy, nibabel.arrayproxy.ArrayProxy) and isinstance(proxy.file_like, str)):
        for volume in range(image.shape[3]):
            grid = proxy[volume].dataobj if isinstance(image, VolumeSeries) else proxy[..., volume]
            yield np.ravel(grid, order="F").take(voxels).astype(float)
        return
    buffer = np.empty(math.prod(image.shape[:3]), proxy.dtype)
    openers: dict[str, Any] = {".gz": fast_gzip.open, ".mgz": fast_gzip.open, ".bz2": bz2.open}
    factors = getattr(proxy, "scaling", None)  # A BRIK has one per volume.
    with openers.get(Path(proxy.file_like).suffix.lower(), open)(proxy.file_like, "rb") as file:
        file.read(proxy.offset)
        for volume in range(image.shape[3]):
            if file.readinto(buffer.view(np.uint8).data) != buffer.nbytes:
                raise EOFError("the data end early")
            values = buffer.take(voxels).astype(float)
            if (proxy.slope, proxy.inter) != (1, 0):
                values = values * proxy.slope + proxy.inter
                if buffer.dtype.kind != "f":  # An intercept can leave background just off zero.
                    values[np.abs(values) <= 0.501 * abs(proxy.slope)] = 0
            yield values if factors is None else values * factors[volume]
        file.read(1)  # At the end of the stream gzip verifies its checksum.
