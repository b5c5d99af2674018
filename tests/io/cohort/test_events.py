from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fconn import Curves, FconnWarning, InputError
from fconn.io.cohort.events import read_events

ONE_RUN = Curves(np.ones((3, 50, 2)), subjects=("01", "02", "03"), t_r=2.0)
TWO_RUNS = Curves(
    np.ones((3, 100, 2)), subjects=ONE_RUN.subjects, t_r=2.0, run_starts=((0.0, 100.0),) * 3
)


def design(shift=0.0):
    return [(10 + shift, 5.0, "go"), (40.5 + shift, 0.0, "stop"), (80 + shift, 5.0, "go")]


def frame(rows):
    return pd.DataFrame(rows, columns=["onset", "duration", "trial_type"])


def read(source, curves=ONE_RUN):
    return [list(f.itertuples(index=False, name=None)) for f in read_events(source, curves)]


def bids(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame(rows).to_csv(path, sep="\t", index=False, na_rep="n/a")
    return path


def fsl(folder, rows, prefix=""):
    folder.mkdir(parents=True, exist_ok=True)
    files = {name: folder / f"{prefix}{name}.txt" for _, _, name in rows}
    for name, path in files.items():
        path.write_text("".join(f"{o:g}  {d:g}\t1\n" for o, d, kind in rows if kind == name))
    return files


def test_one_design_for_all(tmp_path):
    folder = tmp_path / "study [v2]"
    files = fsl(folder, design())
    (folder / "never.txt").write_text("")
    (folder / "dummy.txt").write_text("0 0 0\n")
    table = bids(tmp_path / "task-a_events.tsv", design()[::-1])
    for source in (table, frame(design()), files, [*files.values()], folder, f"{folder}/*.txt"):
        assert read(source) == [design()] * 3


def test_one_design_per_subject(tmp_path):
    designs = {subject: design(int(subject)) for subject in ("03", "01", "02")}
    files = [bids(tmp_path / f"sub-{s}_events.tsv", rows) for s, rows in designs.items()]
    timings = {s: fsl(tmp_path / "ev", rows, f"{s}_") for s, rows in designs.items()}
    for source in (
        files,
        tmp_path,
        tmp_path / "sub-{subject}_events.tsv",
        tmp_path / "ev/{subject}_*.txt",
        {name: tmp_path / f"ev/{{subject}}_{name}.txt" for name in ("go", "stop")},
        timings,
        [frame(designs[s]) for s in ONE_RUN.subjects],
        {f"sub-{s}": frame(rows) for s, rows in designs.items()},
        pd.concat([frame(rows).assign(subject=int(s)) for s, rows in designs.items()]),
    ):
        assert read(source) == [design(1), design(2), design(3)]


def test_each_run_is_shifted_by_its_start(tmp_path):
    runs = {2: design(), 10: design(3)}
    for subject in TWO_RUNS.subjects:
        for run, rows in runs.items():
            bids(tmp_path / f"sub-{subject}_run-{run}_events.tsv", rows)
            fsl(tmp_path / f"ev/{subject}/{run}", rows)
    by_run = pd.concat([frame(rows).assign(run=run) for run, rows in runs.items()])
    for source in (
        tmp_path / "sub-{subject}_run-{run}_events.tsv",
        tmp_path / "sub-*_events.tsv",
        tmp_path / "ev/{subject}/{run}",
        [[frame(rows) for rows in runs.values()]] * 3,
        by_run,
        pd.concat([by_run.assign(participant_id=s) for s in TWO_RUNS.subjects]),
        frame(design() + design(103)),
    ):
        assert read(source, TWO_RUNS) == [design() + design(103)] * 3
    with pytest.raises(InputError, match="2 runs, but events for 1"):
        read(tmp_path / "sub-{subject}_run-2_events.tsv", TWO_RUNS)
    with pytest.raises(InputError, match="1 run, but events for 2"):
        read(by_run)


def test_one_table_for_several_runs_is_repeated_only_if_nothing_else_fits():
    assert read(frame(design()), TWO_RUNS) == [design() + design(100)] * 3
    with pytest.raises(InputError, match="each run, one run, or the joined runs"):
        read(frame(design(25)), TWO_RUNS)
    with pytest.raises(InputError, match="each run, one run, or the joined runs"):
        read(frame(design()), replace(TWO_RUNS, run_starts=((0.0, 140.0),) * 3))
    uneven = replace(TWO_RUNS, run_starts=((0.0, 100.0), (0.0, 100.0), (0.0, 90.0)))
    with pytest.raises(InputError, match="begin at different times"):
        read(frame(design() + design(100)), uneven)


def test_a_run_that_stopped_early_does_not_spill_into_the_next():
    values = TWO_RUNS.values.copy()
    values[0, 56:] = np.nan
    curves = replace(TWO_RUNS, values=values, run_starts=((0.0, 12.0), *TWO_RUNS.run_starts[1:]))
    assert read(frame(design()), curves)[0] == [(10, 2, "go"), *design(12)]


def test_conditions_stay_text_and_missing_durations_are_impulses(tmp_path):
    rows = [(1, np.nan, "1"), (20, 0, "NA"), (30, 1, "go-left"), (40, 1, "01")]
    assert read(bids(tmp_path / "events.tsv", rows))[0] == [(1, 0, "1"), *rows[1:]]
    assert read(frame([(1, 1, 1.0), (50, 1, 2.0)]))[0] == [(1, 1, "1"), (50, 1, "2")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset\tduration\n1\t2", "trial_type is missing"),
        ("onset\tduration\ttrial_type\nn/a\t2\ta", "line 2: the onset is missing"),
        ("onset\tduration\ttrial_type\n1\t-2\ta", "negative"),
        ("onset\tduration\ttrial_type\n1 s\t2\ta", "line 2, onset: '1 s' is not a number"),
        ("10 5 1\n400 5 1", "beyond the end of the scan.*repetition time"),
        ("10000 5000 1\n80000 5000 1", "milliseconds"),
        ("10 500 1\n80 500 1", "milliseconds"),
        ("10 5 1\n80 5 -1", "negative weight"),
        ("10 5 1\n80 5", "line 2: 2 numbers"),
    ],
)
def test_faults_name_the_file(tmp_path, text, message):
    (tmp_path / "mine.txt").write_text(text)
    with pytest.raises(InputError, match=f"mine.txt.*{message}"):
        read(tmp_path / "mine.txt")


@pytest.mark.parametrize(
    ("text", "message", "count"),
    [
        ("10 5 1\n80 5 0.5", "Weights", 2),
        ("10 5 1\n104 5 1", "beyond the end", 1),
        ("onset,duration,trial_type\n10,1,a\n20,1,n/a", "trial_type is missing", 1),
    ],
)
def test_nothing_is_lost_in_silence(tmp_path, text, message, count):
    (tmp_path / "mine.txt").write_text(text)
    with pytest.warns(FconnWarning, match=f"{message}.*mine.txt"):
        assert len(read(tmp_path / "mine.txt")[0]) == count


def test_conditions_spelled_alike_draw_a_warning():
    with pytest.warns(FconnWarning, match="count apart: go, Go"):
        read(frame([(1, 1, "go"), (50, 1, "Go")]))


def test_events_must_fit_the_cohort(tmp_path):
    bids(tmp_path / "sub-01_events.tsv", design())
    with pytest.raises(InputError, match="not those of subjects 01, 02, 03"):
        read(tmp_path / "sub-*_events.tsv")
    with pytest.raises(InputError, match="repetition time"):
        read(frame(design()), replace(ONE_RUN, t_r=None))
    with pytest.raises(InputError, match="2 tables of events for 3 subjects"):
        read([frame(design())] * 2)
    with pytest.raises(InputError, match="no events for subjects 02, 03"):
        read({"01": frame(design())})
    with pytest.raises(InputError, match="No events were found for a run of subject 02"):
        read([[frame(design())], [None], [frame(design())]])
