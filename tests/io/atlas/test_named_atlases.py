"""Schaefer's atlas by name, and names that look like more than names."""

import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import nibabel
import numpy as np
import pytest
from nilearn.datasets import fetch_atlas_schaefer_2018
from nilearn.maskers import NiftiLabelsMasker
from numpy.testing import assert_allclose

from fconn import FconnWarning, InputError, extract_curves, load_atlas
from tests.builders import AFFINE, bold


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """nilearn's folders, all empty. The address that conftest sets leads nowhere."""
    for name in ("HOME", "USERPROFILE", "NILEARN_DATA"):
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.delenv("NILEARN_SHARED_DATA", raising=False)
    return tmp_path / "NILEARN_DATA/schaefer_2018"


def write_schaefer(folder, size=100, networks=7, mm=1):
    folder.mkdir(parents=True, exist_ok=True)
    stem, data = (
        f"Schaefer2018_{size}Parcels_{networks}Networks_order",
        np.arange(-50, 2 * size) // 2,
    )
    image = nibabel.Nifti1Image((data + 1.0).clip(0).reshape(5, 5, -1), AFFINE)
    image.to_filename(folder / f"{stem}_FSLMNI152_{mm}mm.nii.gz")
    names = (f"{networks}Networks_LH_{'Default_PFC' if n % 2 else 'Vis'}_{n}" for n in range(size))
    rows = (f"{n}\t{name}\t120\t18\t{n % 255}\t0\n" for n, name in enumerate(names, 1))
    (folder / f"{stem}.txt").write_text("".join(rows))
    return folder


@pytest.mark.filterwarnings("ignore::FutureWarning:nilearn")
def test_schaefer_from_nilearns_cache_equals_nilearn(cache, rng, tmp_path):
    write_schaefer(cache, 300, 17)
    scan = bold(rng.normal(size=(5, 5, 26, 20)))
    curves = extract_curves(scan, "schaefer300x17", assume_aligned=True)
    theirs = fetch_atlas_schaefer_2018(300, 17, base_url="unset://no-network/", verbose=0)
    masker = NiftiLabelsMasker(theirs.maps, standardize=None, reports=False)
    assert_allclose(curves.values[0], masker.fit_transform(scan))
    assert list(curves.regions) == theirs.labels[1:]
    assert curves.modules[:2] == ("Vis", "Default")
    scan.to_filename(path := tmp_path / "sub-1_space-MNI152NLin2009cAsym_bold.nii")
    with pytest.warns(FconnWarning, match="in the older MNI152NLin6Asym"):
        extract_curves(path, "schaefer300x17")


def test_schaefer_is_downloaded_once(tmp_path, monkeypatch, cache):
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    handler = partial(Handler, directory=write_schaefer(tmp_path / "mirror"))
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("FCONN_ATLAS_URL", f"http://127.0.0.1:{server.server_port}")
        sizes = [len(load_atlas("schaefer100")) for _ in range(2)]
        server.shutdown()
    assert (sizes, len(requests), len(list(cache.glob("Schaefer*")))) == ([100, 100], 2, 2)


def test_offline_the_message_says_what_to_copy_where(tmp_path, cache):
    with pytest.raises(InputError, match="downloading it failed") as error:
        load_atlas("schaefer400")
    for part in (f"Put these files in {cache}", "400Parcels_7Networks_order.txt", "1mm.nii.gz"):
        assert part in str(error.value)
    with pytest.raises(InputError, match="its files are missing"):
        load_atlas("schaefer400", data_dir=tmp_path)
    assert len(load_atlas("schaefer400", data_dir=write_schaefer(tmp_path, 400, mm=2))) == 400
    with pytest.raises(InputError, match="100, 200, ... 1000 regions"):
        load_atlas("schaefer250")
    assert load_atlas("schaefer200x7").name == "schaefer200"


NAMES = ["Net (-20,+31,3) a r", "Net (1,55,-3) b l", "Net (7,10,18) c r", "Net (4,-5,6) d l"]
SPACED = ["IFG (Frontal, pars a)", "PCC [1, -61, 38]", "Insula", "MPFC (1, 55, -3)"]
NUMBERED = ["1 (L). First Area", "1 (R). First Area", "10 (L). Pole", "10 (R). Pole"]


@pytest.mark.parametrize(
    ("lines", "names"),
    [
        (NAMES, NAMES),
        (SPACED, SPACED),
        (NUMBERED, NUMBERED),
        ([f"{n} {name}" for n, name in enumerate(NAMES, 1)], NAMES),
        (["index,name", *(f"{n},{name}" for n, name in enumerate(NAMES, 1))], NAMES),
        (
            [f'{n} 9 9 9 1 1 1 "{name}"' for n, name in enumerate(["Clear Label", *NAMES])],
            NAMES,
        ),
    ],
)
def test_names_stay_whole(tmp_path, lines, names):
    (tmp_path / "names.txt").write_text("\n".join(lines))
    image = nibabel.Nifti1Image(np.arange(8.0).reshape(2, 2, 2) % 5, AFFINE)
    assert list(load_atlas(image, tmp_path / "names.txt").regions) == names
