"""Regions with their names, label values, modules and coordinates."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fconn.errors import InputError, check_choice, check_names, listing
from fconn.resources import MAX_REGIONS

GROUPINGS = ("modules", "lobes")


@dataclass(frozen=True, eq=False, repr=False)
class Atlas:
    """A parcellation. Get one from `load_atlas`.

    Attributes
    ----------
    name : str
        A short name for the atlas.
    regions : tuple of str
        The regions' names. The five attributes that follow run in parallel with them.
    labels : tuple of int
        Each region's value in the label image.
    modules : tuple of str or None
        The grouping of regions that tests and figures use.
    lobes : tuple of str or None
        A second grouping, by anatomy. See `grouped_by`.
    coords : ndarray of shape (n_regions, 3) or None
        Each region's centre, in mm.
    codes : tuple of int or None
        Other numbers by which tables know the regions.
    citation : str
        The source to cite for a built-in atlas.
    space : str or None
        The template that the ``space-`` or ``tpl-`` in your own atlas's file name states.
    reading : str
        For your own atlas, the table and columns from which its names were read.
    kind : {"labels", "maps", "masks", "spheres", "surface"}
        What the regions are: the labels of a volume or a CIFTI file, the volumes of a 4D image,
        one image each, spheres around `coords`, or the labels of two hemispheres' files.
    shapes : tuple
        Each sphere's radius in mm, or each mask's path. Empty for the other kinds.
    files : tuple of Path
        The files of your own atlas.
    """

    name: str
    regions: tuple[str, ...]
    labels: tuple[int, ...]
    modules: tuple[str, ...] | None = None
    coords: np.ndarray | None = None
    codes: tuple[int, ...] | None = None
    citation: str = ""
    _images: Mapping[str, Any] = field(default_factory=dict)  # by template; "" if unknown
    _whole: "Atlas | None" = None
    lobes: tuple[str, ...] | None = field(default=None, kw_only=True)
    space: str | None = field(default=None, kw_only=True)
    reading: str = field(default="", kw_only=True)
    kind: str = field(default="labels", kw_only=True)
    shapes: tuple[Any, ...] = field(default=(), kw_only=True)
    files: tuple[Path, ...] = field(default=(), kw_only=True)
    _each: Any = field(default=None, kw_only=True)  # loads a subject's own, if each has one

    def __post_init__(self) -> None:
        check_names(f"Atlas {self.name}: region", self.regions)
        check_names(f"Atlas {self.name}: label", self.labels)
        check_names(f"Atlas {self.name}: module", set(self.modules or ()))
        if not 2 <= len(self) <= MAX_REGIONS:
            raise InputError(
                f"Atlas {self.name} has {len(self):,} regions; fconn takes 2 to {MAX_REGIONS:,}."
            )

    def __len__(self) -> int:
        return len(self.regions)

    def __repr__(self) -> str:
        parts = [f"{len(self)} regions ({listing(self.regions, 2)})"]
        if self.modules:
            modules = dict.fromkeys(self.modules)
            parts.append(f"{len(modules)} modules ({listing(modules, 3)})")
        if self.lobes and self.lobes != self.modules:
            parts.append(f"{len(set(self.lobes))} lobes")
        spaces = listing(filter(None, [self.space, *self._images]))
        form = f"image in {spaces or 'an unstated space'}" if self._images else "no image"
        parts.append(form if self.kind == "labels" else self.kind)
        return f"<Atlas {self.name}: {'; '.join(parts)}>"

    @property
    def images(self) -> Mapping[str, Any]:
        """The label images, or their paths, by template; under "" if the template is unknown."""
        return self._images

    @property
    def reads(self) -> str:
        """The kind of scan that it divides: "volume", "cifti" or "surface"; else "table"."""
        if self.kind != "labels":
            return "surface" if self.kind == "surface" else "volume"
        if not self._images:
            return "table"
        return "cifti" if hasattr(self._images.get(""), "nifti_header") else "volume"

    @property
    def is_individual(self) -> bool:
        """Whether each subject has their own. The attributes are then those of the first."""
        return self._each is not None

    def of_subject(self, fill: Callable[[str], str]) -> "Atlas":
        """A subject's own, grouped and selected as this one is. `fill` completes their paths."""
        if self._each is None:
            return self
        own: Atlas = self._each(fill)
        own = own.grouped_by("lobes") if self.lobes and self.lobes == self.modules else own
        if self._whole is not None:
            own = own.select(set(self.modules or ()) & set(own.modules or ()))
        return replace(own, name=self.name, _each=self._each)

    @property
    def whole(self) -> "Atlas":
        """The atlas of which this is a selection, or this one itself."""
        return self._whole or self

    def image(self, space: str | None = None) -> Any:
        """The label image, in the template `space` where the atlas has one for it."""
        import nibabel

        if not self._images:
            raise InputError(f"Atlas {self.name} has no label image.")
        source = self._images.get(space or "", next(iter(self._images.values())))
        return source if hasattr(source, "dataobj") else nibabel.load(source)

    def grouped_by(self, grouping: str) -> "Atlas":
        """The same regions, with their "lobes" or their present "modules" as the modules."""
        check_choice("The grouping", grouping, GROUPINGS)
        if grouping == "modules":
            return self
        if self.lobes is None:
            raise InputError(f"Atlas {self.name} has no lobes: give a table with a lobe column.")
        whole = None if self._whole is None else self._whole.grouped_by(grouping)
        return replace(self, modules=self.lobes, _whole=whole)

    def select(self, modules: str | Iterable[str]) -> "Atlas":
        """Only the regions of these modules, in the atlas's own order."""
        if self.modules is None:
            raise InputError(f"Atlas {self.name} has no modules: add a module column to its table.")
        wanted = [modules] if isinstance(modules, str) else list(modules)
        for module in wanted:
            check_choice(f"A module of {self.name}", module, dict.fromkeys(self.modules))
        kept = [index for index, module in enumerate(self.modules) if module in wanted]
        return replace(
            self,
            regions=pick(self.regions, kept),
            labels=pick(self.labels, kept),
            modules=pick(self.modules, kept),
            lobes=pick(self.lobes, kept),
            codes=pick(self.codes, kept),
            coords=pick(self.coords, kept),
            shapes=self.shapes and pick(self.shapes, kept),
            _whole=self._whole or self,
        )


def pick(items: Any, indices: Iterable[int]) -> Any:
    """Index a tuple or an array alike, passing None through."""
    if items is None:
        return None
    if isinstance(items, np.ndarray):
        return items[list(indices)]
    return tuple(items[index] for index in indices)


def find_name(kind: str, names: tuple[str, ...], key: Any) -> int:
    """The position of a region or subject given by position or by name."""
    from difflib import get_close_matches

    if isinstance(key, str):
        if key in names:
            return names.index(key)
        close = get_close_matches(key, names, n=3)
        hint = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
        raise InputError(f"There is no {kind} named {key!r}.{hint}")
    if not isinstance(key, int | np.integer) or not -len(names) <= key < len(names):
        raise InputError(f"A {kind} is a name or an index from 0 to {len(names) - 1}; got {key!r}.")
    return int(key) % len(names)
