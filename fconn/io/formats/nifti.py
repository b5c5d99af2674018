"""Opening images safely, and reading their volumes one at a time."""

import gzip
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from fconn.errors import InputError, MissingFileError
from fconn.resources import MAX_VOLUMES, MAX_VOXELS

try:
    from isal import igzip as fast_gzip
    from isal import isal_zlib

    InflateError: Any = isal_zlib.error
except ImportError:  # isal has no wheel for every processor.
    fast_gzip, InflateError = gzip, zlib.error  # type: ignore[misc]

MAX_DEFLATE_RATIO = 1032
_SECONDS = {"msec": 1e-3, "usec": 1e-6}


@contextmanager
def reading(path: object) -> Iterator[None]:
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
    ) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: not a readable image, or truncated ({cause}).") from None


def open_image(source: Any) -> Any:
    """The image with only its header read, once that is known to be believable."""
    if hasattr(source, "dataobj"):
        return source
    path = Path(source)
    if not path.is_file():
        raise MissingFileError(f"{path}: no such file.")
    with reading(path):
        image: Any = nibabel.load(path)
    shape = tuple(map(int, image.shape))
    n_bytes = math.prod(shape) * image.get_data_dtype().itemsize
    claim = f"{path}: the header claims shape {shape}, or {n_bytes / 1e9:,.2f} GB"
    if (
        math.prod(shape[:3]) > MAX_VOXELS * (4 if len(shape) == 2 else 1)
        or math.prod(shape[3:]) > MAX_VOLUMES
    ):
        raise InputError(f"{claim}; the limit is {MAX_VOXELS:,} voxels by {MAX_VOLUMES:,} volumes.")
    stored = Path(image.file_map["image"].filename).stat().st_size
    if n_bytes > stored * (MAX_DEFLATE_RATIO if path.suffix in (".gz", ".mgz") else 1):
        raise InputError(f"{claim}, more than the file can hold. It is truncated or damaged.")
    if image.get_data_dtype().kind not in "fiu":
        raise InputError(f"{path}: its voxels are {image.get_data_dtype()}, not real numbers.")
    return image


def header_t_r(image: Any) -> float | None:
    """In seconds; None if absent, or nibabel's default of 1 with no unit."""
    if isinstance(image, nibabel.Cifti2Image):
        return float(image.header.get_axis(0).step)
    step = float(str(image.header.get_zooms()[3]))  # 0.72, not the float32 nearest to it
    unit = (
        image.header.get_xyzt_units()[1] if hasattr(image.header, "get_xyzt_units") else "unknown"
    )
    if not step > 0 or (step == 1 and unit == "unknown"):
        return None
    return step * _SECONDS.get(unit, 1)


def stream_voxels(image: Any, voxels: np.ndarray) -> Iterator[np.ndarray]:
    """For each volume, the scaled float64 values at `voxels` (flat indices in Fortran order)."""
    proxy = image.dataobj
    if not (
        isinstance(image, nibabel.Nifti1Image)
        and isinstance(getattr(proxy, "file_like", None), str)
    ):
        for volume in range(image.shape[3]):
            yield np.ravel(proxy[..., volume], order="F").take(voxels).astype(float)
        return
    buffer = np.empty(math.prod(image.shape[:3]), proxy.dtype)
    opener: Any = fast_gzip.open if proxy.file_like.endswith(".gz") else open
    with opener(proxy.file_like, "rb") as file:
        file.read(proxy.offset)
        for _ in range(image.shape[3]):
            if file.readinto(buffer.view(np.uint8).data) != buffer.nbytes:
                raise EOFError("the data end early")
            values = buffer.take(voxels).astype(float)
            if (proxy.slope, proxy.inter) != (1, 0):
                values = values * proxy.slope + proxy.inter
                if buffer.dtype.kind != "f":  # An intercept can leave background just off zero.
                    values[np.abs(values) <= 0.501 * abs(proxy.slope)] = 0
            yield values
        file.read(1)  # At the end of the stream gzip verifies its checksum.
