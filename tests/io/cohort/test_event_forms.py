"""Events as labs have them, and the runs that they go with."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import fconn
from fconn import FconnWarning, InputError
from fconn.io.cohort.event_tables import MAX_EVENTS
from fconn.io.cohort.events import read_events
from fconn.io.sources.bids import Neighbours
from fconn.io.sources.events import find_events
from fconn.io.sources.scan import Scan
from tests.builders import write_tables
from tests.io.cohort.test_events import ONE_RUN, TWO_RUNS, bids, design, frame, fsl, read

BLOCKS = [(4, 12, "go"), (22, 12, "stop"), (40, 12, "go"), (78, 12, "stop")]


def scans(*runs):
    """Three subjects, each with runs of 100 s that have these labels."""
    curves = ONE_RUN if len(runs) == 1 else TWO_RUNS
    return replace(curves, run_labels=(runs,) * 3)


def texts(folder, ending=".1D", **conditions):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in conditions.items():
        (folder / f"{name}{ending}").write_text(text)
    return folder


def cells(*items):
    array = np.empty((1, len(items)), dtype=object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def spm(path, step=1, **further):
    onsets = cells(np.array([4, 40]) / step, np.array([[22], [78]]) / step)
    durations = cells(12 / step, np.array([12, 12]) / step)
    variables = {"names": cells("go", "stop"), "onsets": onsets, "durations": durations}
    savemat(path, variables | further)
    return path


@pytest.mark.parametrize(
    ("headings", "option"),
    [
        (["condition", "response_time"], None),
        (["trial_type", "TrialType"], None),
        (["Trial Type", "condition"], None),
        (["Stim Kind", "trial_type"], "stim_kind"),
        (["run", "trial_type"], "run"),
    ],
)
def test_the_column_of_conditions(headings, option):
    table = (
        frame(BLOCKS).assign(other=[0, 1, 1, 0]).set_axis(["onset", "duration", *headings], axis=1)
    )
    events = read_events(table, ONE_RUN, condition_column=option)[0]
    assert events.iloc[:, :3].to_numpy().tolist() == list(map(list, BLOCKS))


def test_a_doubtful_column_of_conditions_is_asked_for():
    table = frame(BLOCKS).rename(columns={"trial_type": "stimulus"})
    for doubtful in (table, table.assign(TrialType="a", Trial_Type="b")):
        with pytest.raises(InputError, match="--condition-column"):
            read(doubtful)
    with pytest.raises(InputError, match="no column 'kind' of conditions, only .*stimulus"):
        read_events(table, ONE_RUN, condition_column="kind")


def test_odd_rows_are_passed_over_on_record(tmp_path):
    with pytest.warns(FconnWarning, match="onset is missing.*events.tsv"):
        assert read(bids(tmp_path / "events.tsv", [*BLOCKS, (np.nan, np.nan, "go")]))[0] == BLOCKS
    assert read(frame([*BLOCKS, (90, -0.0004, "go")]))[0] == [*BLOCKS, (90, 0, "go")]
    many = [(5 * n, 1, "go") for n in range(12)]
    with pytest.warns(FconnWarning, match="duration is negative"):
        assert read(frame([*many, (90, -1, "go")]))[0] == many


def test_a_table_without_rows_is_a_run_without_events(tmp_path):
    for subject, rows in zip(ONE_RUN.subjects, (BLOCKS, [], BLOCKS), strict=True):
        bids(tmp_path / f"sub-{subject}_events.tsv", rows)
    with pytest.warns(FconnWarning, match="no events for a run.*sub-02"):
        assert read(tmp_path) == [BLOCKS, [], BLOCKS]


def test_too_many_events_are_refused(tmp_path):
    rows = "1\t1\t1\n" * (MAX_EVENTS + 1)
    for name, header in (("events.tsv", "onset\tduration\ttrial_type\n"), ("go.txt", "")):
        (tmp_path / name).write_text(header + rows)
        with pytest.raises(InputError, match=f"{name}: 20,001 events are over the limit"):
            read(tmp_path / name)


def test_further_numbers_are_kept_with_their_events():
    first = frame(BLOCKS).assign(rt=[0.5, np.nan, 0.7, 0.8], key=list("LRLR"))[::-1]
    events = read_events([[first, frame(BLOCKS).assign(gain=2)]] * 3, TWO_RUNS)[0]
    assert list(events) == ["onset", "duration", "trial_type", "rt", "gain"]
    np.testing.assert_array_equal(events["rt"], [0.5, np.nan, 0.7, 0.8, *[np.nan] * 4])
    np.testing.assert_array_equal(events["gain"], [*[np.nan] * 4, 2, 2, 2, 2])


@pytest.mark.parametrize("name", ["weight", "modulation"])
def test_weights_are_kept_and_said_not_to_count(name):
    with pytest.warns(FconnWarning, match=f"Weights.*column {name}"):
        events = read_events(frame(BLOCKS).assign(**{name: [-0.5, -1, 0, 2]}), ONE_RUN)[0]
    assert events[name].tolist() == [-0.5, -1, 0, 2]


def test_a_parametric_file_of_fsl_is_a_column(tmp_path):
    fsl(tmp_path, BLOCKS)
    (tmp_path / "speed.txt").write_text("4 12 -0.3\n40 12 0\n78 12 0.3\n")
    with pytest.warns(FconnWarning, match="speed gives weights"):
        events = read_events(tmp_path, ONE_RUN)[0]
    assert events["trial_type"].tolist() == ["go", "stop"] * 2
    np.testing.assert_array_equal(events["speed"], [-0.3, np.nan, 0, 0.3])


def test_afni_rows_are_runs_by_number(tmp_path):
    folder = texts(tmp_path, go="4:12 40:12\n*\n7:1 *\n", stop="22:12 78:12\n9:2\n-1:1\n")
    assert read(folder, scans("run-1", "run-3"))[0] == [*BLOCKS, (107, 1, "go")]
    assert read(folder, scans("run-02"))[0] == [(9, 2, "stop")]
    with pytest.raises(InputError, match="none for run-4"):
        read(folder, scans("run-4"))
    with pytest.raises(InputError, match="1 run, but events for 3"):
        read(folder)
    with pytest.raises(InputError, match="one session .* or of several"):
        read(folder, scans("ses-2_run-1"))


def test_afni_amplitudes_instants_and_joined_times(tmp_path):
    with pytest.warns(FconnWarning, match="Weights"):
        events = read_events(texts(tmp_path / "a", go="4*2,-3:5 60*1*7:0\n"), ONE_RUN)[0]
    assert events.to_numpy().tolist() == [[4, 5, "go", 2, -3], [60, 0, "go", 1, 7]]
    with pytest.warns(FconnWarning, match="AFNI timing files give no durations"):
        events = read(texts(tmp_path / "b", go="4 28 52\n"))[0]
    assert events == [(4, 0, "go"), (28, 0, "go"), (52, 0, "go")]
    joined = texts(tmp_path / "c", go="4:1\n110:1\n")
    assert read(joined, TWO_RUNS)[0] == [(4, 1, "go"), (110, 1, "go")]
    with pytest.raises(InputError, match="has only the runs 1, 3"):
        read(joined, scans("run-1", "run-3"))


@pytest.mark.parametrize(
    ("ending", "files", "message"),
    [
        (".txt", {"go": "4 28 52\n"}, "as in FSL, or three onsets, as in AFNI"),
        (".1D", {"go": "4 28\n5 9\n", "stop": "16 40\n"}, "numbers of runs differ"),
        (".1D", {"go": "0\n1\n1\n0\n0\n"}, "marks volumes with 0 and 1"),
        (".1D", {"go": "4:12 40:x\n"}, "go.1D, line 1, '40:x'"),
        (".txt", {"go": "4:1 8:1\n", "stop": "22 12 1\n"}, "cannot be mixed"),
    ],
)
def test_doubtful_timing_files_are_refused(tmp_path, ending, files, message):
    with pytest.raises(InputError, match=message):
        read(texts(tmp_path, ending, **files))


def test_spm_conditions_in_seconds_or_scans(tmp_path):
    seconds, volumes = spm(tmp_path / "a.mat"), spm(tmp_path / "b.mat", step=2)
    assert read(seconds) == [BLOCKS] * 3
    with pytest.raises(InputError, match="seconds or scans.*--event-units"):
        read(volumes)
    events = read_events(volumes, ONE_RUN, event_units="scans")[0]
    assert list(events.itertuples(index=False, name=None)) == BLOCKS
    fast = fconn.Curves(np.ones((3, 200, 2)), t_r=0.5)
    with pytest.warns(FconnWarning, match="taken to be in seconds"):
        assert read(seconds, fast)[0] == BLOCKS
    savemat(volumes, {"names": cells("go"), "onsets": cells([4, 80]), "durations": cells(0)})
    assert read(volumes)[0] == [(4, 0, "go"), (80, 0, "go")]
    savemat(volumes, {"names": cells("go"), "onsets": cells([4, 8, 9]), "durations": cells([1, 2])})
    with pytest.raises(InputError, match="'go' has 3 onsets, but 2 durations"):
        read(volumes)


@pytest.mark.parametrize("of_each", [False, True])
def test_spm_modulators_stay_with_their_condition(tmp_path, of_each):
    pmod = np.empty((1, 1 + of_each), dtype=[("name", object), ("param", object)])
    if of_each:
        pmod[0] = [(cells("rt"), cells([1, 2])), (cells("gain"), cells([3, 4]))]
    else:
        pmod[0, 0] = cells("rt", "gain"), cells([1, 2], [3, 4])
    events = read_events(spm(tmp_path / "a.mat", pmod=pmod), ONE_RUN)[0].fillna(0)
    assert events["rt"].tolist() == [1, 0, 2, 0]
    assert events["gain"].tolist() == ([0, 3, 0, 4] if of_each else [3, 0, 4, 0])


def test_the_hcps_folders_as_they_are(tmp_path):
    for subject in ONE_RUN.subjects:
        for direction, shift in (("LR", 0), ("RL", 3)):
            folder = tmp_path / subject / f"tfMRI_WM_{direction}" / "EVs"
            fsl(folder, design(shift))
            (folder / "Sync.txt").write_text("21.5\n")
            (folder / "WM_Stats.csv").write_text("Value,ConditionName,Measure\n0.75,GO,ACC\n")
    for ending in ("tfMRI_WM_{dir}/EVs/[gs]*.txt", "tfMRI_WM_{run}/EVs", "*/EVs", "*/EVs/*.txt"):
        source = tmp_path / "{subject}" / ending
        assert read(source, scans("task-WM_dir-LR", "task-WM_dir-RL"))[0] == design() + design(103)
        assert read(source, scans("task-WM_dir-RL"))[0] == design(3)
    with pytest.raises(InputError, match="none for task-WM_dir-RL"):
        read(tmp_path / "{subject}/tfMRI_WM_LR/EVs", scans("task-WM_dir-RL"))
    assert find_events(Scan(folder.with_name("tfMRI_WM_RL.nii.gz"), "03"), Neighbours()) == folder
    (folder / "0bk_cor.txt").write_text("13 2.5 1\n")
    with pytest.warns(FconnWarning, match="single trials cover the same times"):
        assert len(read(folder)[0]) == 4


def test_notes_among_timing_files_are_passed_over_on_record(tmp_path):
    fsl(tmp_path, BLOCKS)
    (tmp_path / "README.txt").write_text("Made in March.\n")
    with pytest.warns(FconnWarning, match="hold no events.*README"):
        assert read(tmp_path)[0] == BLOCKS


def test_a_folder_with_one_subjects_events_draws_a_warning(tmp_path):
    table = bids(tmp_path / "sub-01_events.tsv", BLOCKS)
    with pytest.warns(FconnWarning, match="one subject's, and are used for all"):
        assert read(tmp_path) == read(table) == [BLOCKS] * 3


def test_events_go_with_scans_by_session_run_and_task(tmp_path):
    shifts = {"ses-pre_task-a_run-1": 0, "ses-pre_task-a_run-2": 1, "ses-post_task-a_run-1": 2}
    long = []
    for subject in ONE_RUN.subjects:
        (tmp_path / f"sub-{subject}_ses-pre_task-b_run-1_events.tsv").write_text("not\ta table\n")
        for name, shift in shifts.items():
            bids(tmp_path / f"sub-{subject}_{name}_events.tsv", design(shift))
            labels = {"subject": subject, "session": name.split("_")[0], "run": int(name[-1])}
            long.append(frame(design(shift)).assign(**labels))
    for source in (
        tmp_path,
        tmp_path / "sub-{subject}_*",
        tmp_path / "sub-{subject}_ses-{session}_task-{task}_run-{run}_events.tsv",
        pd.concat(long),
    ):
        assert read(source, scans("ses-pre_task-a_run-02")) == [design(1)] * 3
        joined = scans("ses-pre_task-a_run-2", "ses-post_task-a_run-1")
        assert read(source, joined) == [design(1) + design(102)] * 3
        with pytest.raises(InputError, match="none for ses-pre_task-a_run-3"):
            read(source, scans("ses-pre_task-a_run-1", "ses-pre_task-a_run-3"))
        visits = replace(
            ONE_RUN,
            subjects=("01_ses-pre", "01_ses-post", "02_ses-post"),
            run_labels=(("task-a_run-1",),) * 3,
        )
        assert read(source, visits) == [design(), design(2), design(2)]


def test_a_run_number_beats_a_position_and_a_named_file_beats_both(tmp_path):
    files = [bids(tmp_path / f"run-{run}_events.tsv", design(run)) for run in (2, 1, 3)]
    assert read(files[:2], scans("run-1", "run-2"))[0] == design(1) + design(102)
    assert read(files, scans("run-1")) == [design(1)] * 3
    assert read(files[1::-1], scans("ses-1", "ses-2"))[0] == design(1) + design(102)
    with pytest.raises(InputError, match="named by its session and run"):
        read(files[:2], scans("ses-post", "ses-pre"))
    with pytest.warns(FconnWarning, match="another run or task"):
        assert read(files[0], scans("run-1"))[0] == design(2)


def test_a_scans_own_name_beats_its_persons(tmp_path):
    visits = replace(ONE_RUN, subjects=("100307_ses-1", "100307_ses-2", "100408_ses-1"))
    for shift, name in enumerate(visits.subjects):
        bids(tmp_path / f"{name}.tsv", design(shift))
    by_name = {name: tmp_path / f"{name}.tsv" for name in visits.subjects}
    for source in (tmp_path / "{subject}.tsv", by_name):
        assert read(source, visits) == [design(0), design(1), design(2)]


def test_curves_that_were_read_know_their_runs(tmp_path, rng):
    for run in (1, 3):
        write_tables(tmp_path / "in", rng.normal(size=(2, 50, 4)), name=f"sub-{{}}_run-{run}.tsv")
    for run in (1, 2):
        bids(tmp_path / f"run-{run}_events.tsv", design(run))
    curves = fconn.read_curves(tmp_path / "in", t_r=2, combine_runs=True)
    with pytest.raises(InputError, match="none for run-3"):
        read(tmp_path / "run-{run}_events.tsv", curves)
    bids(tmp_path / "run-3_events.tsv", design(3))
    assert read(tmp_path / "run-{run}_events.tsv", curves) == [design(1) + design(103)] * 2


def test_events_are_found_in_rawbids(tmp_path):
    table = bids(tmp_path / "rawbids/sub-01/func/sub-01_task-x_events.tsv", BLOCKS)
    scan = Scan(tmp_path / "derivatives/xcpd/sub-01/func/sub-01_task-x_timeseries.tsv", "01")
    assert find_events(scan, Neighbours()) == table


def long_table(shift=0):
    return pd.concat([frame(design(n + shift)).assign(subject=f"0{n}") for n in (3, 1, 2)])


def test_a_list_of_long_tables_gives_each_subject_their_own_rows():
    expected = [design(n) + design(104 + n) for n in (1, 2, 3)]
    assert read([long_table(), long_table(4)], TWO_RUNS) == expected


def test_an_entry_whose_subject_column_names_another_draws_a_warning():
    entries = [rows for _, rows in long_table().groupby("subject", sort=False)]
    with pytest.warns(FconnWarning, match="names 03, but all its events are used for subject 01"):
        read(entries)
    assert read(entries[1:] + entries[:1]) == [design(n) for n in (1, 2, 3)]


def test_a_series_that_is_indexed_by_the_subjects_numbers_is_matched_by_them(tmp_path):
    paths = pd.Series({n: bids(tmp_path / f"{n}.tsv", design(n)) for n in (3, 1, 2)})
    assert read(paths) == [design(n) for n in (1, 2, 3)]
    assert read(paths.reset_index(drop=True)) == [design(n) for n in (3, 1, 2)]


@pytest.mark.parametrize("owner", ["subject", "session", "run"])
def test_events_that_lack_their_owner_are_never_lost_in_silence(owner):
    curves = scans("ses-1_run-1").select(["01"])
    rows = [(5.0 * n, 1.0, "go") for n in range(12)]
    with pytest.raises(InputError, match=f"11 of 12 events have no {owner}"):  # merged cells
        read(frame(rows).assign(**{owner: [1] + [None] * 11}), curves)
    with pytest.warns(FconnWarning, match=f"whose {owner} is missing are passed over"):
        assert read(frame(rows).assign(**{owner: [None] + [1] * 11}), curves) == [rows[1:]]


def test_empty_or_ragged_events_are_refused_by_name(tmp_path):
    savemat(tmp_path / "none.mat", dict.fromkeys(["names", "onsets", "durations"], cells()))
    with pytest.raises(InputError, match="none.mat: it names no condition"):
        read(tmp_path / "none.mat")
    with pytest.raises(InputError, match="a value per event"):
        read({"onset": [1, 2], "duration": [1], "trial_type": ["a", "b"]})


def test_keys_that_name_subjects_and_could_name_conditions(tmp_path):
    alike = {s: texts(tmp_path / s, go=f"{s}0:5") / "go.1D" for s in ("03", "01", "02")}
    assert read(alike) == [[(10 * n, 5, "go")] for n in (1, 2, 3)]
    with pytest.raises(InputError, match="could be subjects or conditions"):
        read(alike | {"01": texts(tmp_path, stop="10:5") / "stop.1D"})
