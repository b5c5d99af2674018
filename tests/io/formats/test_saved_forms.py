"""The same signals, as other programs save them in images, MATLAB files and text."""

import gzip
import struct

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fconn
from fconn import InputError, extract_curves, read_curves
from tests.builders import AFFINE, REGIONS, bold, label_image, paint, write_atlas
from tests.pipelines import put


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    return fconn.load_atlas(write_atlas(tmp_path_factory.mktemp("atlas")))


@pytest.fixture
def signals(rng):
    return 10 + rng.normal(size=(30, 4))


def patched(image, offset, form, value):
    content = bytearray(image.to_bytes())
    struct.pack_into(form, content, offset, value)
    return bytes(content)


@pytest.mark.parametrize(("name", "pack"), [("s.nii", bytes), ("s.nii.gz", gzip.compress)])
def test_a_voxel_offset_of_zero_means_just_after_the_header(tmp_path, atlas, signals, name, pack):
    path, labels = tmp_path / name, tmp_path / f"label{name}"
    path.write_bytes(pack(patched(bold(paint(signals)), 108, "<f", 0)))
    labels.write_bytes(pack(patched(label_image(), 108, "<f", 0)))
    for image, regions in ((path, atlas), (nibabel.load(path), atlas), (path, labels)):
        assert_allclose(extract_curves(image, regions).values[0], signals)


def test_an_unknown_unit_of_length_leaves_that_of_time(tmp_path, atlas, signals):
    (tmp_path / "s.nii").write_bytes(patched(bold(paint(signals), 720), 123, "B", 16 + 7))
    assert extract_curves(tmp_path, atlas).t_r == 0.72


def test_a_compressed_pair_of_files_is_one_scan(tmp_path, atlas, signals):
    nibabel.Nifti1Pair(paint(signals), AFFINE).to_filename(tmp_path / "s.img.gz")
    assert_allclose(extract_curves(tmp_path / "*", atlas, t_r=2).values[0], signals)


@pytest.mark.parametrize("arrange", [np.asarray, np.transpose])
def test_names_in_a_scans_matlab_file_join_the_atlas(tmp_path, atlas, signals, arrange):
    content = {"ts": arrange(signals[:, ::-1]), "rois": np.array(REGIONS[::-1], object)}
    assert_array_equal(read_curves(put(tmp_path / "s1.mat", content), atlas).values[0], signals)
    content["rois"] = np.array(list("wxyz"), object)
    by_position = read_curves(put(tmp_path / "s1.mat", content), atlas)
    assert_array_equal(by_position.values[0], signals[:, ::-1])


def test_a_cohorts_region_names_are_found_beside_other_labels(tmp_path, atlas, rng):
    cohort = rng.normal(size=(6, 30, 4)).cumsum(axis=1)
    names = {"roi_names": np.array(REGIONS[::-1], object), "labels": np.array(list("aaabbb"))}
    path = put(tmp_path / "all.mat", {"ts": cohort[:, :, ::-1], **names})
    assert_array_equal(read_curves(path, atlas, layout="subjects,time,regions").values, cohort)


def test_an_intact_matlab_file_is_refused_for_its_true_cause(tmp_path, signals):
    for content, cause in ((sparse.csc_array(signals), "sparse"), (1j * signals, "complex")):
        with pytest.raises(InputError, match=f"found ts .*{cause}"):
            read_curves(put(tmp_path / "s1.mat", {"ts": content}))
    path = put(tmp_path / "s1.mat", {"ts": signals})
    path.write_bytes(gzip.compress(path.read_bytes()))
    with pytest.raises(InputError, match="compressed archive"):
        read_curves(path)


@pytest.mark.parametrize("cell", ["inf", "-Inf", "#DIV/0!", "None", "-nan", "-nan(ind)"])
@pytest.mark.filterwarnings("ignore:Some subjects lack")
def test_a_failed_region_does_not_renumber_the_others(tmp_path, signals, cell):
    path = put(tmp_path / "s1.txt", "".join(f"{cell} {b} {c} {d}\n" for _, b, c, d in signals))
    if "nan" in cell:
        values = read_curves(path, layout="regions-in-columns").values[0]
        assert_array_equal(values, signals + np.array([np.nan, 0, 0, 0]))
    else:
        with pytest.raises(InputError, match="line 1, column 1"):
            read_curves(path, layout="regions-in-columns")
