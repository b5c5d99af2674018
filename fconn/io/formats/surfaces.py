"""CIFTI files; and GIFTI and FreeSurfer's hemispheres, joined as if they were one such file."""

import re
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

import nibabel
import numpy as np
from nibabel.cifti2 import BrainModelAxis, Cifti2Extension, SeriesAxis

from fconn.errors import InputError
from fconn.io.formats.text import check_file, read_text

_SIDES = {"L": "R", "lh": "rh", "LH": "RH", "left": "right", "Left": "Right"}
_OTHER = _SIDES | {right: left for left, right in _SIDES.items()}
_SIDE = re.compile(rf"(?<![a-zA-Z\d])({'|'.join(_OTHER)})(?![a-zA-Z\d])")
_CIFTI_INTENTS = range(3000, 3100)
_MESH_INTENTS = (1008, 1009)  # points and triangles


def open_cifti(path: Path) -> Any:
    """The CIFTI image, or None for any other file.

    nibabel 5.5 refuses those whose unused voxel sizes are 0, as Workbench has written them.
    """
    if not path.name.lower().endswith(".nii"):
        return None
    with path.open("rb") as file:
        start = file.read(nibabel.Nifti2Header.sizeof_hdr)
        if not nibabel.Nifti2Header.may_contain_header(start):
            return None
        file.seek(0)
        header: Any = nibabel.Nifti2Header.from_fileobj(file, check=False)
    axes = [item.get_content() for item in header.extensions if isinstance(item, Cifti2Extension)]
    if not axes or header["intent_code"] not in _CIFTI_INTENTS:
        return None
    values = nibabel.arrayproxy.ArrayProxy(str(path), header).reshape(header.get_data_shape()[4:])
    files = nibabel.Cifti2Image.filespec_to_file_map(path)
    return nibabel.Cifti2Image(values, axes[0], file_map=files)


def is_surface(path: Path) -> bool:
    return path.name.lower().endswith((".gii", ".gii.gz", ".annot"))


def hemispheres(path: Path) -> list[Path]:
    """The file, and any beside it whose name differs only in the side. The left comes first."""
    for side in _SIDE.finditer(path.name):
        name = path.name[: side.start()] + _OTHER[side[0]] + path.name[side.end() :]
        if (other := path.with_name(name)).exists() or other.is_symlink():
            return [path, other] if side[0] in _SIDES else [other, path]
    return [path]


def open_series(path: Path) -> Any:
    """Both hemispheres' time series. The step is 0 if the files do not give it."""
    parts, models = [], []
    for file in hemispheres(path):
        image = _load(file)
        parts.append(np.column_stack([array.data for array in image.darrays]).T)
        if not 1 < len(parts[-1]) == len(parts[0]):
            lengths = " and ".join(str(len(part)) for part in parts)
            raise InputError(
                f"{file}: a time series needs several time points, and as many in each "
                f"hemisphere; found {lengths}."
            )
        models.append(_model(file, image, parts[-1].shape[1]))
    step = float(image.darrays[0].meta.get("TimeStep") or image.meta.get("TimeStep") or 0)
    # FreeSurfer writes milliseconds, and other programs seconds, which are never so many.
    series = SeriesAxis(0, step / 1000 if step > 30 else step, len(parts[0]))
    return nibabel.Cifti2Image(np.hstack(parts), (series, join_models(models, path)))


def read_hemisphere(path: Path) -> tuple[np.ndarray, dict[int, str], Any]:
    """A label file's value for each vertex, the values' names, and its CIFTI brain model."""
    image = _load(path)
    if path.suffix.lower() == ".annot":
        values, _, names = image
        named = dict(enumerate(name.decode(errors="replace") for name in names))
        return values, named, _model(path, None, len(values))
    values = np.squeeze(image.darrays[0].data)
    if len(image.darrays) > 1 or values.ndim > 1 or not np.array_equal(values, values.round()):
        raise InputError(f"{path}: a GIFTI atlas must hold one map, of whole-number labels.")
    names = {label.key: getattr(label, "label", "") or "" for label in image.labeltable.labels}
    return values.astype(int), names, _model(path, image, len(values))


def join_models(models: list[Any], path: Path) -> Any:
    if len({model.name[0] for model in models}) < len(models):
        raise InputError(f"{path} and the file of the other hemisphere hold the same hemisphere.")
    return sum(models[1:], models[0])


def _load(path: Path) -> Any:
    check_file(path)
    try:
        if path.suffix.lower() == ".annot":
            return nibabel.freesurfer.read_annot(path)
        try:
            image = nibabel.GiftiImage.from_filename(path)
        except ExpatError:  # Resaved in another encoding than it declares?
            text = re.sub(r"^\s*<\?xml.*?>", "", read_text(path))
            image = nibabel.GiftiImage.from_bytes(text.encode())
    except InputError:
        raise
    except Exception as error:  # These parsers fail in many ways on a damaged file.
        raise InputError(f"{path}: not a readable surface file, or truncated ({error}).") from None
    if image is None or not image.darrays:
        raise InputError(f"{path}: it holds no GIFTI data.")
    if any(array.intent in _MESH_INTENTS for array in image.darrays):
        raise InputError(f"{path}: it holds the shape of a surface, and not values on one.")
    return image


def _model(path: Path, image: Any, n_vertices: int) -> Any:
    """Both hemispheres have the same number of vertices, so the side has to be stated."""
    sides = {"left" if side in _SIDES else "right" for side in _SIDE.findall(path.name)}
    for meta in (image.meta, image.darrays[0].meta) if image else ():
        structure = meta.get("AnatomicalStructurePrimary", "")
        sides |= set(re.findall("^cortex_?(left|right)$", structure.lower()))
    if len(sides) != 1:
        cause = "its name and header give both sides" if sides else "nothing gives its side"
        raise InputError(
            f"{path}: {cause}. Its name should hold one of hemi-L and hemi-R, or of lh and rh."
        )
    return BrainModelAxis.from_surface(np.arange(n_vertices), n_vertices, f"cortex_{sides.pop()}")
