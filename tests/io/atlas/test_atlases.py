import shutil
import threading
from collections import Counter
from http.server import HTTPServer, SimpleHTTPRequestHandler

import nibabel
import numpy as np
import pandas as pd
import pytest
from nilearn.image import resample_to_img
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils import Bunch

from fconn import FconnWarning, InputError, load_atlas
from fconn.extraction.volumes import template_of
from tests.builders import AFFINE, LABELS, REGIONS, label_image


@pytest.mark.parametrize(
    ("name", "left", "sizes"), [("aal116", "_L", 2), ("schaefer200", "_LH_", 7)]
)
def test_bundled_atlases(name, left, sizes):
    atlas = load_atlas(name)
    assert len(set(atlas.modules)) == sizes
    on_left = [
        region.endswith(left) or (left[2:] == "H_" and left in region) for region in atlas.regions
    ]
    assert sum(on_left) > 50
    assert (atlas.coords[on_left, 0] < 0).all()
    for space in atlas.images:
        assert_allclose(load_atlas(atlas.image(space)).coords, atlas.coords, atol=4)


def test_schaefer_template_follows_the_input():
    atlas, image = load_atlas("schaefer200"), label_image()
    assert atlas.image(template_of(image, "MNI152NLin2009cAsym")).shape == (193, 229, 193)
    assert atlas.image(template_of(image, None)).shape == (182, 218, 182)


def test_aal_equals_its_authors_image(data):
    ours, theirs = load_atlas("aal116"), load_atlas(data / "aal116-spm/ROI_MNI_V4.nii.gz")
    assert (theirs.regions, theirs.labels) == (ours.regions, ours.codes)
    resampled = resample_to_img(ours.image(), theirs.image(), interpolation="nearest")
    assert_array_equal(np.r_[0, ours.codes][np.asarray(resampled.dataobj)], theirs.image().dataobj)


@pytest.mark.parametrize(
    "line",
    [
        "{value} {name} 20{value}",
        "AB\t{name}\t{value}",
        "{value}   {name}  12 200 3 0  # a note",
        "{value},{name}",
    ],
)
def test_text_forms_of_label_tables(tmp_path, line):
    names = [region.replace(" ", "-") for region in REGIONS]
    rows = [*zip(LABELS, names, strict=True), (0, "Unknown")][::-1]
    text = "\n".join(line.format(value=value, name=name) for value, name in rows)
    (tmp_path / "lut.txt").write_text("# a comment\n\n" + text)
    atlas = load_atlas(label_image(), tmp_path / "lut.txt")
    assert (atlas.regions, atlas.labels) == (tuple(names), tuple(LABELS))


def test_label_without_a_row_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("index,name\n3,a\n10,b\n11,c\n")
    with pytest.raises(InputError, match="t.csv.*label values 40"):
        load_atlas(label_image(), tmp_path / "t.csv")


def test_float_labels_are_rounded_and_fractions_refused():
    data = label_image().get_fdata()
    assert load_atlas(nibabel.Nifti1Image(data * 0.99997, AFFINE)).labels == tuple(LABELS)
    with pytest.raises(InputError, match="fractional"):
        load_atlas(nibabel.Nifti1Image(data * 0.85, AFFINE))


def test_nilearn_atlas_objects():
    by_index = Bunch(maps=label_image(), labels=REGIONS, indices=list(map(str, LABELS)))
    assert load_atlas(by_index).regions == tuple(REGIONS)
    with pytest.raises(InputError, match="do not match"):
        load_atlas(Bunch(maps=label_image(), labels=["Background", *REGIONS]))


def test_unknown_names():
    with pytest.raises(InputError, match="aal116, schaefer200"):
        load_atlas("aal")
    with pytest.raises(InputError, match="'Cerebrum', 'Cerebellum'; got 'Cortex'"):
        load_atlas("aal116", modules="Cortex")


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves a folder on loopback; yields it and the list of requests."""
    folder, requests = tmp_path / "served", []
    (folder / "atlases").mkdir(parents=True)

    class Handler(SimpleHTTPRequestHandler):
        def __init__(self, *arguments):
            super().__init__(*arguments, directory=folder)

        def log_request(self, *_):
            requests.append(self.path)

    with HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        monkeypatch.setenv("FCONN_ATLAS_URL", f"http://127.0.0.1:{httpd.server_port}")
        monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
        yield folder, requests
        httpd.shutdown()


def test_shen_is_downloaded_once(data, server):
    folder, requests = server
    shutil.copytree(data / "shen268", folder / "atlases", dirs_exist_ok=True)
    for file in (data / "shen268").iterdir():
        shutil.copy(file, folder)
    assert len(load_atlas("shen268")) == 268
    sizes = Counter(load_atlas("finn83").modules)
    assert sizes == {"Medial frontal": 29, "Frontoparietal": 34, "Default mode": 20}
    assert len(requests) == 3


@pytest.mark.parametrize("content", [None, b"something else"])
def test_failed_download_says_what_to_put_where(server, tmp_path, content):
    if content:
        (server[0] / "gray_highres_groupncut150_right5_left1_emily_reord_new.nii.gz").write_bytes(
            content
        )
    with pytest.raises(InputError, match="(?s)Put these files in .*shen268.*shen.json.*humanmni"):
        load_atlas("finn83")
    assert not list((tmp_path / "cache").rglob("*.*"))


def test_shen_agrees_with_the_2mm_image(data):
    folder = data / "shen268"
    ours = load_atlas("shen268", data_dir=folder)
    theirs = load_atlas(
        folder / "shen_2mm_268_parcellation.nii.gz",
        folder / "shen_268_parcellation_networklabels.csv",
    )
    assert_allclose(load_atlas(ours.image()).coords, theirs.coords, atol=1)
    assert len(set(zip(ours.modules, theirs.modules, strict=True))) == 8
    assert [name[0] == "L" for name in ours.regions] == list(theirs.coords[:, 0] < 0)


NAMES = ["Frontal Pole", "Gyrus, left part", "Area 44", "Insula"]


def counted_image():
    data = np.searchsorted([0, *LABELS], np.asarray(label_image().dataobj))
    return nibabel.Nifti1Image(data.astype(np.int16), AFFINE)


def lines(line, first=1):
    return "".join(line.format(value, name) + "\n" for value, name in enumerate(NAMES, first))


def xml(kind, labels):
    return f"<atlas><header><type>{kind}</type></header><data>{labels}</data></atlas>"


@pytest.mark.parametrize(
    "text",
    [
        xml("Probabalistic", lines('<label index="{}" x="1" y="2" z="3">{}</label>', 0)),
        xml("Label", lines('<label index="{}" x="1" y="2" z="3">{}</label>')),
        xml("Label", lines("<label><index>{}</index><name>{}</name></label>")),
        lines("{1}\n{0} 255 0 12 255"),
        lines("{1}"),
        "Background\n" + lines("{1}"),
        lines("{} {}"),
        lines("{0} {1} 200{0}"),
        lines('{} 255 0 0 1 1 1 "{}"'),
        "No\tIntensity\tName\n" + "".join(f"{i + 1}\t{4 - i}\t{NAMES[3 - i]}\n" for i in range(4)),
    ],
)
def test_label_files_of_other_tools(tmp_path, text):
    (tmp_path / "labels").write_text(text)
    assert list(load_atlas(counted_image(), tmp_path / "labels").regions) == NAMES


def test_aal3_keeps_rows_for_retired_labels(tmp_path):
    (tmp_path / "t.txt").write_text("3 a 3\n4 old \n10 b 10\n11 c 11\n40 d 40\n")
    with pytest.warns(FconnWarning, match="labels 4 are not in the image"):
        assert load_atlas(label_image(), tmp_path / "t.txt").regions == tuple("abcd")


@pytest.mark.parametrize("minus", ["-", "\u2212", "\u2013", "- "])
def test_brainnetome_has_both_hemispheres_in_a_row(tmp_path, minus):
    table = {
        "Lobe": ["Frontal Lobe ", None],
        "Left and Right Hemisphere": ["SFG_L(R)_2_1", "SFG_L(R)_2_2"],
        "Label ID.L": [1, 3],
        "Label ID.R": [2, 4],
        "lh.MNI(X,Y,Z)": ["-5 ,15, 54", f"{minus}18, 24, 53"],
        "rh.MNI(X,Y,Z)": ["7, 16, 54", "22, 26, 51"],
    }
    pd.DataFrame(table).to_excel(tmp_path / "t.xlsx", index=False)
    atlas = load_atlas(tmp_path / "t.xlsx")
    assert atlas.regions == ("SFG_L_2_1", "SFG_R_2_1", "SFG_L_2_2", "SFG_R_2_2")
    assert atlas.modules == ("Frontal Lobe",) * 4
    assert atlas.coords[:, 0].tolist() == [-5, 7, -18, 22]


@pytest.mark.parametrize(
    "text",
    ["name,x,y,z\nb,9,1,2\na,4,5,3", "b 9 -1 2\na 4 5 3", ",name,voxels\n0,b,90\n1,a,20"],
)
def test_other_numbers_never_reorder_a_table(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    assert load_atlas(tmp_path / "t.csv").regions == ("b", "a")


def test_two_columns_of_values_are_refused_until_one_is_named(tmp_path):
    (tmp_path / "t.csv").write_text("id,value,name,net\n1,4,d,x\n2,3,c,x\n3,2,b,y\n4,1,a,y")
    with pytest.raises(InputError, match="'id', 'value' could each.*--atlas-columns"):
        load_atlas(counted_image(), tmp_path / "t.csv")
    atlas = load_atlas(counted_image(), tmp_path / "t.csv", columns=["value=value", "module=4"])
    assert (atlas.regions, atlas.modules) == (tuple("abcd"), tuple("yyxx"))


def test_templateflow_names(tmp_path):
    image = tmp_path / "tpl-MNI152NLin2009cAsym_res-02_atlas-A_desc-4_dseg.nii.gz"
    label_image().to_filename(image)
    (tmp_path / "tpl-MNI152NLin2009cAsym_dseg.tsv").write_text("index\tname\n1\tCSF")
    assert load_atlas(image).regions == tuple(map(str, LABELS))
    table = tmp_path / "tpl-MNI152NLin2009cAsym_atlas-A_desc-4_dseg.tsv"
    table.symlink_to(tmp_path / "content")
    with pytest.raises(InputError, match="link whose target is absent"):
        load_atlas(image)
    pd.DataFrame({"index": LABELS, "name": REGIONS}).to_csv(table, sep="\t", index=False)
    atlas = load_atlas(image)
    assert (atlas.regions, atlas.space) == (tuple(REGIONS), "MNI152NLin2009cAsym")


def test_lobes_are_a_second_grouping():
    assert set(load_atlas("aal116").modules) == {"Cerebrum", "Cerebellum"}
    insula = load_atlas("aal116", grouping="lobes", modules="Insula")
    assert insula.regions == ("Insula_L", "Insula_R")
    assert Counter(insula.whole.modules)["Frontal"] == 30
    assert "2 regions (Insula_L, Insula_R)" in repr(insula)
    with pytest.raises(InputError, match="no lobes"):
        load_atlas("schaefer200", grouping="lobes")


SEEDS = "name,x,y,z\na,1,-2,3\nb,4,5,6\nc,-9,2,2\n"


@pytest.mark.parametrize("row", ["Total,0,1,2", "mean:,-1.3,1.7,3.7", ",-4,5,11", "Summe,-4,5,11"])
def test_a_summary_row_is_no_sphere(tmp_path, row):
    (tmp_path / "t.csv").write_text(SEEDS + row)
    with pytest.raises(InputError, match="t.csv: the row .* seems to sum up the others"):
        load_atlas(tmp_path / "t.csv", radius=5)


@pytest.mark.parametrize(
    ("text", "radius"),
    [
        ("x,y,z,network\n1,-2,3,unknown\n4,5,6,A\n-9,2,2,A", 5),
        (SEEDS.replace("\na,", "\n?,"), 5),
        (SEEDS.replace("\na,", "\nBackground,0,0,0\na,"), 5),
        ("name,x,y,z,network\na,1,-2,3,unknown\nb,4,5,6,A\nc,-9,2,2,A", None),
        ("name,also,x,y,z\nBG,Background,0,0,0\na,A,1,-2,3\nb,B,4,5,6\nc,C,-9,2,2", None),
    ],
)
def test_only_its_name_makes_the_first_row_background(tmp_path, text, radius):
    (tmp_path / "t.csv").write_text(text)
    assert load_atlas(tmp_path / "t.csv", radius=radius).coords[:, 0].tolist() == [1, 4, -9]


def test_two_sets_of_coordinates_are_refused_until_one_is_named(tmp_path):
    (tmp_path / "t.csv").write_text("name,x,y,z,x,y,z\na,1,2,3,-1,2,3\nb,4,5,6,-4,5,6")
    with pytest.raises(InputError, match="columns 2, 5 could each hold the same coordinate"):
        load_atlas(tmp_path / "t.csv", radius=5)
    atlas = load_atlas(tmp_path / "t.csv", radius=5, columns={"x": 5, "y": 6, "z": 7})
    assert atlas.coords.tolist() == [[-1, 2, 3], [-4, 5, 6]]


def test_a_table_is_used_or_said_to_have_no_effect(tmp_path):
    table, other = tmp_path / "t.txt", tmp_path / "seeds.csv"
    table.write_text(lines("{1}"))
    other.write_text(SEEDS)
    assert list(load_atlas(Bunch(maps=counted_image(), labels=["a"]), table).regions) == NAMES
    for atlas in (load_atlas(counted_image()), other):
        with pytest.warns(FconnWarning, match=r"--atlas-table \(table\) had no effect"):
            load_atlas(atlas, table)
    with pytest.warns(FconnWarning, match="no table, so --atlas-columns"):
        load_atlas(counted_image(), columns={"module": "net"})


@pytest.mark.parametrize("value", [np.inf, -np.inf, 2.0**32])
def test_values_too_large_for_labels_are_refused(value):
    data = label_image().get_fdata()
    data[0, 0, 0] = value
    with pytest.raises(InputError, match="not a label image"):
        load_atlas(nibabel.Nifti1Image(data, AFFINE))


@pytest.mark.parametrize(
    "text",
    [
        "My atlas\n" + lines("{} {}"),
        "index name\n" + lines("{} {}"),
        "\t".join(NAMES),
        '<?xml version="1.0" encoding="UTF-16"?>'
        + xml("Label", lines('<label index="{}">{}</label>')),
    ],
    ids=["title", "header", "one line", "resaved"],
)
def test_label_files_as_people_save_them(tmp_path, text):
    (tmp_path / "labels").write_text(text)
    assert list(load_atlas(counted_image(), tmp_path / "labels").regions) == NAMES


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# nothing", "holds no labels"),
        ("<atlas><label", "not valid XML"),
        (xml("Label", "<label>a</label>"), "lacks a whole-number index"),
        (xml("", '<label index="1">a</label>'), "no known <type>"),
        (lines("{1}\n{0} 255 0 12 255") + "Cut", "Is it truncated"),
        (lines("{} {}") + "stray", "'stray' has no label value"),
        ("index,name\n1,a\n2.5,b\n3,c", "line 3: '2.5' in column 'index'"),
        ("index,name\n1,a\n1,b\n3,c", "repeated: 1"),
        ("index,name\n0,a\n1,b\n2,c\n3,d", "values 4. If its rows are the labels 1, 2"),
        ("a\nb\nc", "3 names do not fit the image's 4 labels"),
    ],
)
def test_faulty_label_files_are_named_with_the_cause(tmp_path, text, cause):
    (tmp_path / "labels").write_text(text)
    with pytest.raises(InputError, match=f"labels.*{cause}"):
        load_atlas(counted_image(), tmp_path / "labels")


def test_a_table_names_the_labels_of_both_hemispheres(tmp_path):
    colours = np.array([[0, 0, 0, 0], [9, 0, 0, 0], [0, 9, 0, 0]]) + 1
    for side in ("lh", "rh"):
        path, vertices = tmp_path / f"{side}.mine.annot", np.array([0, 2, 1, 2])
        nibabel.freesurfer.write_annot(path, vertices, colours, ["unknown", "one", "two"])
    (tmp_path / "t.csv").write_text("index,name,module\n2,b,Y\n1,a,X")
    atlas = load_atlas(path, tmp_path / "t.csv")
    assert (atlas.regions, atlas.modules) == (("L_a", "L_b", "R_a", "R_b"), tuple("XYXY"))
    assert atlas.image().get_fdata().tolist() == [[0, 2, 1, 2, 0, 4, 3, 4]]
