"""Maps, spheres, masks, surfaces and subjects' own atlases, each beside nilearn's values."""

import nibabel
import numpy as np
import pandas as pd
import pytest
from nibabel import gifti
from nilearn import maskers, surface
from numpy.testing import assert_allclose

import fconn
from fconn import FconnWarning, InputError, extract_curves, load_atlas
from fconn.extraction.settings import ExtractionSettings
from tests.builders import AFFINE, LABELS, QUICK, REGIONS, bold, label_image, write_atlas

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:nilearn")
FINER = nibabel.affines.from_matvec(np.diag([-1.3, 1.5, 1.5]), [15.1, -1, -1])
SEEDS = pd.DataFrame({"name": list("cab"), "x": [12, 2.5, 7], "y": [3, 4, 9.2], "z": [3, 2, 8]})
PLAIN = {"standardize": None, "reports": False}


@pytest.fixture
def scan(rng):
    image = bold(rng.normal(100, 5, size=(14, 9, 9, 30)), affine=FINER)
    image.header["sform_code"] = 4
    return image


def saved(data, path, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.Nifti1Image(data, affine).to_filename(path)
    return path


def blobs(width=3.0):
    """Four maps that overlap."""
    centres = np.array([1, 3, 5, 6.5])
    x, y, z, k = np.indices((8, 6, 6, 4))
    maps = np.exp(-((x - centres[k]) ** 2 + (y - 2.4) ** 2 + (z - 2.6) ** 2) / width)
    return np.where(maps > 0.3, maps, 0)


def masks(folder):
    labels = np.asarray(label_image().dataobj)
    for name, label in (("roi10", 3), ("roi2", 10), ("roi1", 40)):
        saved((labels == label) * 255.0, folder / f"{name}.nii.gz")
    return folder


def write_gifti(path, columns, names=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = gifti.GiftiImage(darrays=[gifti.GiftiDataArray(column) for column in columns])
    for key, name in (names or {}).items():
        image.labeltable.labels.append(gifti.GiftiLabel(key))
        image.labeltable.labels[-1].label = name
    image.to_filename(path)
    return path


@pytest.mark.parametrize("width", [0.7, 30.0])
@pytest.mark.parametrize("is_masked", [False, True])
def test_maps_equal_nilearn(tmp_path, scan, rng, width, is_masked):
    path = saved(blobs(width), tmp_path / "mine_probseg.nii.gz")
    pd.DataFrame({"name": REGIONS, "module": list("AABB")}).to_csv(tmp_path / "mine_probseg.csv")
    inside = (rng.random(scan.shape[:3]) < 0.8).astype(np.uint8)
    mask = nibabel.Nifti1Image(inside, FINER) if is_masked else None
    expected = maskers.NiftiMapsMasker(path, mask_img=mask, **PLAIN).fit_transform(scan)
    curves = extract_curves(scan, path, mask=mask)
    assert list(curves.regions) == REGIONS
    assert_allclose(curves.values[0], expected, rtol=1e-6)
    assert_allclose(curves.coords[:2], [[2, 4, 6], [6, 4, 6]])
    # The other maps stay in the fit, so that choosing modules changes no signal.
    part = extract_curves(scan, load_atlas(path, modules="B"), mask=mask)
    assert_allclose(part.values, curves.values[:, :, 2:])


def test_maps_recover_their_signals_around_censored_and_absent_voxels(tmp_path, rng):
    signals = rng.normal(size=(30, 4))
    data = blobs(3.0) @ signals.T
    data[..., 0], data[2, 2, 2, 7], data[6:] = 1e6, np.nan, 0
    with pytest.warns(FconnWarning, match="lack these regions.*4"):
        curves = extract_curves(bold(data), saved(blobs(), tmp_path / "a.nii"), dummy_scans=1)
    assert_allclose(curves.values[0, 1:, :3], signals[1:, :3])
    assert np.isnan(curves.values[0, 0]).all()
    assert curves.coverage[0, 3] < 0.5 < curves.coverage[0, 2] < 1


@pytest.mark.parametrize(
    "labels", [REGIONS, ["Background", *REGIONS], pd.DataFrame({"difumo_names": REGIONS})]
)
def test_nilearns_probabilistic_atlases_keep_their_names(labels):
    atlas = load_atlas({"maps": nibabel.Nifti1Image(blobs(), AFFINE), "labels": labels})
    assert (atlas.kind, list(atlas.regions)) == ("maps", REGIONS)


def test_a_scan_is_no_set_of_maps(scan):
    with pytest.raises(InputError, match="a scan or several parcellations"):
        load_atlas(scan)


@pytest.mark.filterwarnings("ignore:The regions.*share voxels")
@pytest.mark.parametrize("radius", [0.5, 2.9, 4.5])
def test_spheres_equal_nilearn(tmp_path, scan, radius):
    seeds = SEEDS[["x", "y", "z"]].to_numpy() if radius > 1 else [[8.5, 2, 2], [2, 5, 8]]
    pd.DataFrame(seeds, columns=["X (mm)", "Y (mm)", "Z (mm)"]).to_csv(tmp_path / "seeds.csv")
    masker = maskers.NiftiSpheresMasker(seeds, radius, allow_overlap=True, **PLAIN)
    curves = extract_curves(scan, load_atlas(tmp_path / "seeds.csv", radius=radius))
    assert_allclose(curves.values[0], masker.fit_transform(scan))


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y,z,voxels,t\nc,12,3,3,80,9\na,-2.5,4,2,15,7\n",
        "ROI\tlabel\tMNI_X\tMNI_Y\tMNI_Z\n0\tc\t12\t3\t3\n1\ta\t-2.5\t4\t2\n",
        "ROI Label,ROI Name,R,A,S\n1,c,12,3,3\n2,a,-2.5,4,2\n",
        "c 12 3 3\na -2.5 4 2\n",
        "12 3 3 c\n-2.5 4 2 a\n",
        "12 3 3\n-2.5 4 2\n",
    ],
)
def test_tables_of_coordinates_keep_their_order(tmp_path, text):
    (tmp_path / "seeds.txt").write_text(text)
    atlas = load_atlas(tmp_path / "seeds.txt", radius=4)
    assert atlas.regions == (("c", "a") if "c" in text else ("1", "2"))
    assert atlas.coords.tolist() == [[12, 3, 3], [-2.5, 4, 2]]


def test_spheres_need_a_radius_and_say_if_they_overlap(tmp_path, scan):
    SEEDS.to_csv(path := tmp_path / "seeds.csv", index=False)
    with pytest.raises(InputError, match="give --radius"):
        extract_curves(scan, path)
    with pytest.raises(InputError, match="--radius goes with a table of coordinates"):
        load_atlas(write_atlas(tmp_path), radius=4)
    SEEDS.assign(radius=[5, 5, 1]).to_csv(path, index=False)
    assert load_atlas(path).shapes == (5, 5, 1)
    with pytest.warns(FconnWarning, match="regions c, a share voxels"):
        extract_curves(scan, path, min_coverage=0)
    SEEDS.assign(y=[1, np.nan, 2]).to_csv(path, index=False)
    with pytest.raises(InputError, match="needs x, y and z.*Check a"):
        load_atlas(path, radius=4)


def test_masks_equal_nilearn(tmp_path, scan):
    folder = masks(tmp_path / "rois")
    saved(
        np.pad(np.ones((3, 3, 3)), 1),
        folder / "roi3.nii",
        nibabel.affines.from_matvec(np.eye(3), [6, 8, 8]),
    )
    (folder / "notes.txt").write_text("Drawn in March.")
    curves = extract_curves(scan, folder)
    assert curves.regions == ("roi1", "roi2", "roi3", "roi10")
    for name, values in zip(curves.regions, curves.values[0].T, strict=True):
        masker = maskers.NiftiLabelsMasker(next(folder.glob(f"{name}.*")), **PLAIN)
        assert_allclose(values, masker.fit_transform(scan)[:, 0])
    assert load_atlas(folder / "roi?.nii.gz").regions == ("roi1", "roi2")
    saved(blobs()[..., 0], folder / "soft.nii")
    with pytest.raises(InputError, match="soft.nii: a mask holds 0 and one other value"):
        load_atlas(folder)


def test_each_subject_has_their_own_parcellation(tmp_path, scan):
    table, labels = write_atlas(tmp_path).with_name("mine_dseg.tsv"), label_image().get_fdata()
    own = {"01": np.where(labels == 40, 0, labels), "02": labels[::-1].copy()}
    for subject, data in own.items():
        saved(data, tmp_path / f"in/{subject}/parcels.nii")
        scan.to_filename(tmp_path / f"in/{subject}/sub-{subject}_bold.nii")
    atlas = load_atlas(tmp_path / "in/{subject}/parcels.nii", table)
    with pytest.warns(FconnWarning, match="lack these regions.*Right B"):
        curves = extract_curves(tmp_path / "in", atlas)
    assert (list(curves.regions), curves.modules) == (REGIONS, tuple("AABB"))
    for subject, values in zip(own, curves.values, strict=True):
        masker = maskers.NiftiLabelsMasker(tmp_path / f"in/{subject}/parcels.nii", **PLAIN)
        assert_allclose(values[:, ~np.isnan(values[0])], masker.fit_transform(scan))
    assert_allclose(
        extract_curves(tmp_path / "in", atlas.select("A")).values, curves.values[..., :2]
    )
    scan.to_filename(standard := tmp_path / "sub-02_space-MNI152NLin6Asym_bold.nii")
    with pytest.warns(FconnWarning, match="own atlases name no space"):
        extract_curves(standard, atlas)
    (tmp_path / "in/02/parcels.nii").unlink()
    with pytest.raises(InputError, match="subject 02.*parcels.nii: no such file"):
        extract_curves(tmp_path / "in", atlas)


@pytest.mark.parametrize("form", ["label.gii", "annot"])
def test_surfaces_equal_nilearn(tmp_path, rng, form):
    labels, names = np.repeat(np.int32([0, 2, 1]), 4), {0: "Unknown", 1: "front", 2: "back"}
    data = {side: rng.normal(size=(12, 30)).astype(np.float32) for side in ("left", "right")}
    for side, values in data.items():
        name = f"sub-01_task-rest_hemi-{side[0].upper()}_space-fsnative_bold.func.gii"
        write_gifti(tmp_path / "in/sub-01/func" / name, values.T)
        path = tmp_path / f"{side[0]}h.mine.{form}"
        if form == "annot":
            colours = np.arange(1, 13).reshape(3, 4)
            nibabel.freesurfer.write_annot(path, labels, colours, list(names.values()))
        else:
            write_gifti(path, [labels], names)
    curves = extract_curves(tmp_path / "in", path, t_r=2)
    assert curves.regions == ("L_front", "L_back", "R_front", "R_back")
    mesh = dict.fromkeys(data, surface.InMemoryMesh(rng.random((12, 3)), np.array([[0, 1, 2]])))
    apart = surface.SurfaceImage(mesh, {"left": labels, "right": np.where(labels, labels + 2, 0)})
    masker = maskers.SurfaceLabelsMasker(apart, **PLAIN)
    expected = masker.fit_transform(surface.SurfaceImage(mesh, data))
    assert_allclose(curves.values[0], expected, atol=1e-6)


def test_hemispheres_are_never_guessed(tmp_path, rng):
    labels = np.repeat(np.int32([1, 2]), 6)
    with pytest.raises(InputError, match="nothing gives its side"):
        load_atlas(write_gifti(tmp_path / "mine.label.gii", [labels]))
    atlas = write_gifti(tmp_path / "lh.mine.label.gii", [labels])
    atlas.write_text(atlas.read_text(), encoding="utf-16")
    right = write_gifti(tmp_path / "s1.R.func.gii", rng.random((30, 12), np.float32))
    with pytest.raises(InputError, match="shares no grayordinate"):
        extract_curves(right, atlas, t_r=2)
    left = write_gifti(tmp_path / "s1.L.func.gii", rng.random((30, 12), np.float32))
    with pytest.warns(FconnWarning, match="only one of the hemispheres"):
        assert len(extract_curves([left, right], atlas, t_r=2)) == 1
    left.write_bytes(left.read_bytes()[:900])
    with pytest.raises(InputError, match="s1.L.func.gii.*truncated"):
        extract_curves(left, atlas, t_r=2)


def test_cifti_whose_voxel_sizes_are_zero(tmp_path, rng):
    places = nibabel.cifti2.BrainModelAxis.from_surface(np.arange(4), 4, "cortex_left")
    names = {key: (name, (0, 0, 0, 1)) for key, name in enumerate(["???", "a", "b"])}
    values = rng.normal(size=(30, 4))
    for name, data, axis in (
        ("mine.dlabel.nii", np.array([[1.0, 1, 2, 2]]), nibabel.cifti2.LabelAxis(["x"], names)),
        ("s1.dtseries.nii", values, nibabel.cifti2.SeriesAxis(0, 2, 30)),
    ):
        nibabel.Cifti2Image(data, (axis, places)).to_filename(tmp_path / name)
        with (tmp_path / name).open("r+b") as file:
            file.seek(nibabel.Nifti2Header.template_dtype.fields["pixdim"][1])
            file.write(bytes(64))
    curves = extract_curves(tmp_path / "s1.dtseries.nii", tmp_path / "mine.dlabel.nii")
    assert curves.regions == ("a", "b")
    assert_allclose(curves.values[0], values.reshape(30, 2, 2).mean(axis=2))


def test_the_cache_tells_atlases_apart(tmp_path):
    SEEDS.to_csv(seeds := tmp_path / "seeds.csv", index=False)
    folder, image = masks(tmp_path / "rois"), write_atlas(tmp_path)

    def digests():
        atlases = [
            load_atlas(folder),
            load_atlas(tmp_path / "maps.nii"),
            maskers.NiftiLabelsMasker(image),
            maskers.NiftiLabelsMasker(nibabel.load(image)),
        ]
        return [ExtractionSettings(atlas).atlas_digest for atlas in atlases]

    saved(blobs(3.0), tmp_path / "maps.nii")
    before = digests()
    assert digests() == before
    saved(blobs(4.0), tmp_path / "maps.nii")  # The peaks and the masks' centres stay as they were.
    shell = label_image().get_fdata() == 40
    shell[:, 2:4, 2:4] = False
    saved(shell * 1.0, folder / "roi1.nii.gz")
    saved(label_image().get_fdata()[::-1].copy(), image)
    spheres = [load_atlas(seeds, radius=size) for size in (2, 3)]
    spheres += [maskers.NiftiSpheresMasker([(1, 2, 3)], size) for size in (2, 3)]
    assert len({*before, *digests(), *(ExtractionSettings(s).atlas_digest for s in spheres)}) == 12


@pytest.mark.filterwarnings("ignore:With only 6 subjects")
@pytest.mark.usefixtures("no_figures")
def test_studies_take_maskers_spheres_and_own_atlases(tmp_path, rng, cli):
    images = [bold(rng.normal(100, 5, size=(8, 6, 6, 30))) for _ in range(6)]
    for number, image in enumerate(images):
        image.header["sform_code"] = 4
        saved(np.asarray(label_image().dataobj), tmp_path / f"in/own-{number}.nii")
        image.to_filename(tmp_path / f"in/sub-{number}_bold.nii")
    SEEDS.to_csv(tmp_path / "seeds.csv", index=False)

    def first_scan():
        return fconn.load(tmp_path / "out/curves.npz").values[0]

    quick = {"permutations": 0, "scale": "none", "no_sensitivity": True}
    masker = maskers.NiftiSpheresMasker(SEEDS[["x", "y", "z"]].to_numpy(), 3, **PLAIN)
    fconn.run_study(tmp_path / "in", tmp_path / "out", atlas=masker, **quick)
    assert_allclose(first_scan(), masker.fit_transform(images[0]))
    run = ["run", tmp_path / "in", "-o", tmp_path / "out", "--scale", "none", *QUICK, "--atlas"]
    assert "radius of 2.5 mm" in cli(*run, tmp_path / "seeds.csv", "--radius", 2.5)
    assert_allclose(first_scan(), masker.set_params(radius=2.5).fit_transform(images[0]))
    cli(*run, tmp_path / "in/own-{subject}.nii")
    before = first_scan()
    saved(np.asarray(label_image().dataobj)[::-1], tmp_path / "in/own-0.nii")
    cli(*run, tmp_path / "in/own-{subject}.nii")
    assert before.shape[1] == len(LABELS)
    assert_allclose(first_scan(), before[:, ::-1])
