"""Images to curves."""

import tempfile
from pathlib import Path

import nibabel
import numpy as np

import fconn
from tests.benchmarks.sections.measuring import alone, best_time, row, size


def write_run(path, n_volumes):
    """A float32 run on the 2 mm grid, noisy inside a head and zero outside, as fMRIPrep's are."""
    from isal import igzip

    affine = nibabel.affines.from_matvec(np.diag([-2.0, 2, 2]), [90, -126, -72])
    header = nibabel.Nifti1Image(np.zeros((91, 109, 91, 1), np.float32), affine).header
    header.set_data_shape((91, 109, 91, n_volumes))
    header.set_zooms((2, 2, 2, 2))
    header.set_data_offset(352)
    x, y, z = np.ogrid[-1:1:91j, -1:1:109j, -1:1:91j]
    head, rng = (x**2 + y**2 + z**2 < 1.05).ravel(order="F"), np.random.default_rng(0)
    with igzip.open(path, "wb", compresslevel=2) as file:
        file.write(header.binaryblock + bytes(4))
        for _ in range(n_volumes):
            file.write((head * (1000 + 20 * rng.standard_normal(head.size, np.float32))).tobytes())


def time_extraction(path, ours):
    from nilearn.maskers import NiftiLabelsMasker

    atlas, extract = fconn.load_atlas("aal116"), fconn.extract_curves
    if ours:
        return best_time(lambda: extract(path, atlas).values[0], 2)
    return best_time(
        lambda: NiftiLabelsMasker(atlas.image(), standardize=None).fit_transform(path), 2
    )


def extraction(settings):
    """A gzipped run to region curves, beside nilearn's masker."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "run.nii.gz"))
        write_run(path, size(200, 3))
        (quick, ours, small), (slow, theirs, large) = (
            alone(time_extraction, path, o) for o in (1, 0)
        )
        row(
            "2 mm gzipped run of 200 volumes to AAL",
            f"{quick:.2f} s, {small:.0f} MB; median difference "
            f"{np.median(np.abs(ours / theirs - 1)):.0e}",
            f"`NiftiLabelsMasker`: {slow:.1f} s, {large:.0f} MB",
            f"{slow / quick:.1f}x faster, 1/{large / small:.1f} the memory",
            "3x; 1/5",
        )
        write_run(path, size(1200, 4))
        seconds, _, peak = alone(time_extraction, path, True)
        row(
            "1,200 volumes",
            f"{seconds:.1f} s, {peak:.0f} MB",
            f"200 volumes: {small:.0f} MB",
            f"{peak / small:.2f}x the memory",
            "flat",
        )
