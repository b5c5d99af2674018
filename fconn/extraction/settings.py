"""The options of an extraction, and what all its scans share: the atlas on their grid."""

import hashlib
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from fconn.atlas import Atlas
from fconn.errors import check_number
from fconn.extraction.cleaning import Cleaning
from fconn.extraction.grids import Grid
from fconn.extraction.maskers import masker_digest
from fconn.extraction.per_scan import path_for
from fconn.extraction.volumes import template_of
from fconn.io.atlas.shapes import each_map, read_mask
from fconn.io.sources.scan import ReadRequest, Scan

MAX_GRIDS = 8


@dataclass
class ExtractionSettings:
    """See `extract_curves`. `t_r`, `confounds` and `mask` are as the user gave them."""

    atlas: Any = None  # an Atlas, a masker, or None for tables
    cleaning: Cleaning = field(default_factory=Cleaning)
    t_r: Any = None
    confounds: Any = None
    mask: Any = None
    min_coverage: float = 0.5
    assume_aligned: bool = False
    request: ReadRequest = field(default_factory=ReadRequest)
    _grids: dict[Any, Grid] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        check_number("min_coverage", self.min_coverage, 0, 1)

    @property
    def named(self) -> Atlas | None:
        """The atlas, unless it is a masker."""
        return self.atlas if isinstance(self.atlas, Atlas) else None

    def atlas_of(self, scan: Scan) -> Any:
        return self.atlas.of_subject(partial(path_for, scan)) if self.named else self.atlas

    def grid(self, scan: Scan, image: Any, atlas: Atlas) -> Grid:
        """An atlas that all share is resampled once per grid, which for most studies is once."""
        key = (
            template_of(image, scan.entities.get("space")),
            image.shape[:3],
            image.affine.tobytes(),
        )
        grid = self._grids.get(key) or Grid(atlas, *key[:2], image.affine)
        if atlas is self.atlas and len(self._grids) < MAX_GRIDS:
            self._grids[key] = grid
        return grid

    @cached_property
    def description(self) -> dict[str, Any]:
        atlas, regions = self.named, {}
        if atlas and (atlas.kind != "labels" or atlas.is_individual):
            regions = {"atlas_kind": atlas.kind, "individual_atlas": atlas.is_individual}
            regions |= {"radii": sorted(set(atlas.shapes))} if atlas.kind == "spheres" else {}
        return {
            "atlas": getattr(self.atlas, "name", None),
            **asdict(self.cleaning),
            "own_confounds": self.confounds is not None,
            "min_coverage": self.min_coverage,
            **regions,
        }

    @cached_property
    def atlas_digest(self) -> str:
        if self.atlas is None:
            return ""
        return digest_of(self.atlas) if self.named else masker_digest(self.atlas)


def digest_of(atlas: Atlas) -> str:
    coords = None if atlas.coords is None else atlas.coords.tolist()
    digest = hashlib.sha256(repr((atlas.regions, atlas.labels, atlas.modules, coords)).encode())
    if atlas.kind == "spheres":
        digest.update(repr(atlas.shapes).encode())
    elif atlas.kind == "masks":
        for inside, affine in map(read_mask, atlas.shapes):
            digest.update(np.flatnonzero(inside).tobytes() + affine.tobytes())
    elif atlas.kind == "maps":
        for values in each_map(atlas.image()):
            digest.update(values.tobytes("F") + atlas.image().affine.tobytes())
    else:
        for image in atlas.images.values():
            digest.update(image.read_bytes() if isinstance(image, Path) else image.to_bytes())
    return digest.hexdigest()
