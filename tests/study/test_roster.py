"""Who is in a study and what is asked of them: models, visits, families and baselines."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fconn
from fconn import FconnWarning, InputError
from fconn.io.sources.scan import Scan
from fconn.study.options import StudyOptions
from fconn.study.read_cohort import Survey
from fconn.study.roster import make_roster
from tests.validation.scenarios import coupled

N = 16
PEOPLE = pd.DataFrame(
    {
        "participant_id": [f"sub-{i:02d}" for i in range(N)],
        "arm": ["placebo", "drug"] * (N // 2),
        "age": 20 + np.arange(N) ** 2 % 11 + 0.5,
        "home": [f"h{i // 4}{i % 2}" for i in range(N)],  # Siblings share an arm.
        "site": np.repeat(["north", "south"], N // 2),
    }
)
MISSED = ("00", "01")  # They have no second visit.
TABLES = {"t_r": 2, "layout": "regions-in-columns"}
TRIAL = {"model": "arm * session", "effect": "arm:session"}


def save(table, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")


@pytest.fixture
def trial(tmp_path, rng):
    """On the drug, regions 0 and 1 come together by the second visit."""
    save(PEOPLE, tmp_path / "in/participants.tsv")
    for name, arm in PEOPLE[["participant_id", "arm"]].to_numpy():
        for session in ["pre", "post"][: 2 - (name[4:] in MISSED)]:
            signals = coupled(rng, 1, 2.0 * ((arm, session) == ("drug", "post")), p=4)[0]
            np.save(tmp_path / f"in/{name}_ses-{session}_task-rest_timeseries.npy", signals)
    return tmp_path / "in"


def roster_of(folder, **flags):
    survey = Survey(StudyOptions([str(folder)], folder.parent / "out", **TABLES, **flags))
    survey.problems.stop_if_any()
    return survey.roster


def design_of(roster):
    return roster.design(list(roster.groups.index))


def by_visit(**columns):
    """A row per person and session; each column is a function of the two."""
    rows = [(i, session) for i in range(N) for session in ("post", "pre")]
    table = pd.DataFrame({name: [own(*row) for row in rows] for name, own in columns.items()})
    table.insert(0, "session_id", [f"ses-{session}" for _, session in rows])
    table.insert(0, "participant_id", [f"sub-{i:02d}" for i, _ in rows])
    return table


def drug(person, session):
    return "active" if (person % 3 == 0) == (session == "pre") else "sham"


@pytest.mark.usefixtures("no_figures")
def test_a_trial_from_the_command_line_equals_the_same_model_in_python(cli, trial):
    out = trial.parent / "out"
    flags = ["--model", "arm * session + age", "--effect", "arm:session", "--blocks", "site"]
    flags += ["--t-r", 2, "--tests", "coupling", "--permutations", 199, "--no-sensitivity"]
    cli("run", trial, "-o", out, "--layout", TABLES["layout"], *flags)
    study = fconn.load(out)
    sizes = {name: group["n_subjects"] for name, group in study.summary["groups"].items()}
    assert sizes == {"placebo pre": 8, "placebo post": 7, "drug pre": 8, "drug post": 7}
    assert not study.summary["excluded"]
    names = [name.split("_ses-") for name in study.curves.subjects]
    table = PEOPLE.iloc[[int(person) for person, _ in names]].reset_index(drop=True)
    table["session"] = [session for _, session in names]
    roles = {"people": "participant_id", "sites": "site", "n_permutations": 199}
    direct = fconn.compare(study.curves, table, *flags[1:4:2], **roles)
    test = study.tests["comparison-coupling"]
    assert test.estimate[0, 1] > 0.5
    assert np.allclose(test.estimate, direct.estimate, equal_nan=True)
    assert test.p_global == direct.p_global <= 0.02


@pytest.mark.usefixtures("no_figures")
@pytest.mark.filterwarnings("ignore::fconn.FconnWarning")
def test_a_model_of_a_task_contrast(tmp_path, rng):
    """After the drug, regions 0 and 1 come together during the task's blocks."""
    onsets = np.arange(20, 240, 60)
    events = pd.DataFrame({"onset": onsets, "duration": 30, "trial_type": "go"})
    during = np.isin(np.arange(120) * 2, onsets[:, None] + np.arange(4, 34))
    values = rng.normal(size=(N, 2, 120, 4))
    values[1::2, 1, :, 1] += during * values[1::2, 1, :, 0]
    names = [f"{i:02d}_ses-{session}" for i in range(N) for session in ("pre", "post")]
    curves = fconn.Curves(values.reshape(-1, 120, 4), subjects=names, t_r=2)
    flags = {"events": events, "contrast": "go - baseline", "tests": "pearson", **TRIAL}
    study = fconn.run_study(
        curves, tmp_path / "out", participants=PEOPLE, permutations=199, sensitivity=False, **flags
    )
    test = study.tests[study.summary["primary_test"]]
    assert test.ci_low[0, 1] > 0.2
    assert test.p_fwe[0, 1] <= 0.02 < test.p_fwe[2, 3]
    assert (study.summary["counts"]["scans"], study.summary["counts"]["people"]) == (2 * N, N)


@pytest.mark.parametrize("place", ["own files", "sessions.tsv", "phenotype/dosing.tsv", "given"])
def test_a_crossovers_drug_comes_from_a_table(trial, place):
    table, flags = by_visit(drug=drug), {}
    if place == "own files":
        for name, rows in table.groupby("participant_id"):
            save(rows.iloc[:, 1:], trial / name / f"{name}_sessions.tsv")
    elif place == "given":
        flags = {"participants": table.merge(PEOPLE)}
    else:
        save(table, trial / place)
    roster = roster_of(trial, model="drug + session + arm", effect="drug", **flags)
    expected = {name: drug(int(name[:2]), name[7:]) for name in roster.groups.index}
    assert roster.groups.to_dict() == expected
    assert len(expected) == 2 * N - len(MISSED)
    assert design_of(roster).levels == ("sham", "active")


def test_the_released_flags_take_the_row_of_the_chosen_session(trial):
    table = by_visit(mood=lambda person, session: person + 100 * (session == "post"))
    roster = roster_of(trial, participants=table, score="mood", session="post")
    assert roster.score.to_dict() == {f"{i:02d}": 100 + i for i in range(2, N)}


def test_a_column_in_two_tables_is_never_guessed(trial):
    save(by_visit(age=lambda person, session: person + 0.5 * len(session)), trial / "sessions.tsv")
    with pytest.raises(InputError, match="participants_age or sessions_age"):
        roster_of(trial, model="arm + age", effect="arm")
    roster = roster_of(trial, model="arm + sessions_age", effect="arm")
    assert roster.covariates.loc["03_ses-post", "sessions_age"] == 5
    roster = roster_of(trial, group_by="arm", covariates="age", session="pre")
    assert roster.covariates["age"].tolist() == PEOPLE["age"].tolist()


def test_sessions_are_those_of_the_names(trial):
    for path in list(trial.glob("*.npy")):
        padding = "0" * path.name.startswith("sub-1")
        path.rename(
            path.with_name(path.name.replace("pre", f"{padding}1").replace("post", f"{padding}2"))
        )
    assert design_of(roster_of(trial, model="session")).levels == ("1", "2")
    with (
        pytest.warns(FconnWarning, match="another session"),
        pytest.raises(InputError, match="'Session' disagrees"),
    ):
        roster_of(trial, participants=PEOPLE.assign(Session=1), **TRIAL)


def test_whoever_lacks_a_value_is_left_out_on_record(trial):
    mood = by_visit(mood=lambda i, session: np.nan if (i, session) == (4, "post") else i + 0.5)
    people = PEOPLE.assign(arm=PEOPLE["arm"].mask(PEOPLE.index == 3)).drop(index=6)
    with pytest.warns(FconnWarning, match="1 subjects are not in the participants table: 06"):
        roster = roster_of(
            trial, participants=[people, mood.drop(index=[12, 13])], covariates="mood", **TRIAL
        )
    assert roster.excluded == {
        "03_ses-post": "missing value in arm",
        "03_ses-pre": "missing value in arm",
        "04_ses-post": "missing value in mood",
        "06_ses-post": "not in the participants table",
        "06_ses-pre": "not in the participants table",
    }
    assert "04_ses-pre" in roster.people
    roster = roster_of(trial, participants=PEOPLE, paired="session", where="age > 21")
    assert roster.excluded == dict.fromkeys(["00", "11"], "does not satisfy age > 21")


@pytest.mark.parametrize(
    ("flags", "levels"),
    [
        ({"paired": "session"}, ("post", "pre")),
        ({"paired": "session", "reference": "pre"}, ("pre", "post")),
        ({"paired": "session", "families": "home"}, ("post", "pre")),
        ({"model": "session"}, ("pre", "post")),
        ({"model": "session", "reference": "ses-post"}, ("post", "pre")),
        ({"model": "arm", "reference": {"arm": "drug"}}, ("drug", "placebo")),
        ({"group_by": "arm", "session": "pre"}, ("drug", "placebo")),
        ({"group_by": "arm", "session": "pre", "families": "home"}, ("drug", "placebo")),
        ({"group_by": "arm", "session": "pre", "reference": "arm=placebo"}, ("placebo", "drug")),
        ({"group": {"old": "age > 24", "hc": "age < 24"}, "model": "group"}, ("hc", "old")),
    ],
)
def test_the_baseline(trial, flags, levels):
    roster = roster_of(trial, sparsity=0.5, **flags)
    complete = [name for name in roster.groups.index if not name.startswith(MISSED)]
    assert roster.design(complete).levels == tuple(roster.groups.cat.categories) == levels


@pytest.mark.parametrize(
    ("flags", "n_units"),
    [
        (TRIAL, N),
        (TRIAL | {"families": "home"}, N // 2),
        ({"score": "age", "session": "pre", "families": "home"}, N // 2),
        ({"session": "pre", "families": "home"}, N // 2),
        ({"model": "1"}, N),
    ],
)
def test_who_is_independent(trial, flags, n_units):
    roster = roster_of(trial, **flags)
    mean = roster.one_sample(list(roster.groups.index))
    assert {len(set(design.units)) for design in (design_of(roster) or mean, mean)} == {n_units}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"model": "arm", "group_by": "arm"}, "takes the place of"),
        ({"effect": "arm"}, "give --model too"),
        ({"model": "arm * sesion"}, "sesion"),
        ({"model": "arm + age"}, "which term"),
        ({"model": "arm + site", "effect": "site", "blocks": "site"}, "site cannot be tested"),
        ({"model": "arm + home", "effect": "arm"}, "arm cannot be tested.*home"),
        (TRIAL | {"reference": "baseline"}, "fits no level.*arm=placebo"),
        (TRIAL | {"reference": ["drug", "placebo"]}, "two baselines"),
        (TRIAL | {"group": {"a": "age > 0"}}, "--model does not use"),
        ({"score": "age", "session": "pre", "reference": "1"}, "baseline among groups"),
        ({"score": "arm", "session": "pre", "families": "home"}, "arm must be numbers"),
        ({"paired": "arm"}, "have no arm.*use --model"),
        ({"model": "arm", "where": "age > 99"}, r"Left out: does not satisfy age > 99 \(30\)"),
        ({"model": "arm", "motion": "site"}, "must hold mean displacements"),
    ],
)
def test_the_dry_run_refuses_what_the_run_would(trial, flags, message):
    with pytest.raises(InputError, match=message):
        fconn.run_study(trial, trial.parent / "out", check=True, **TABLES, **flags)


def test_runs_are_rows_unless_they_are_joined(trial):
    for path in list(trial.glob("*.npy")):
        for run in "12":
            np.save(str(path).replace("rest", f"rest_run-{run}"), np.load(path))
        path.unlink()
    assert roster_of(trial, **TRIAL).people["02_ses-post_run-2"] == "02"
    joined = roster_of(trial, combine_runs=True, **TRIAL)
    assert [scan.subject for scan in joined.scans].count("02_ses-post") == 2
    with pytest.raises(InputError, match="--combine-runs joins"):
        roster_of(trial, combine_runs=True, model="run")


def test_tasks_are_not_pooled_unasked(trial):
    for path in list(trial.glob("*ses-post*")):
        path.rename(str(path).replace("ses-post_task-rest", "ses-pre_task-film"))
    with pytest.raises(InputError, match="they differ in task"):
        roster_of(trial, model="arm")
    assert design_of(roster_of(trial, model="task")).levels == ("film", "rest")


def test_cells_too_small_for_a_network_are_pooled(trial):
    roster = roster_of(trial, **TRIAL)
    left = [name for name in roster.groups.index if name not in ("02_ses-post", "04_ses-post")]
    with pytest.warns(FconnWarning, match="networks are by arm alone"):
        roster.settle(left, None, StudyOptions([], trial, **TRIAL))
    assert roster.groups.value_counts().to_dict() == {"placebo": 15, "drug": 15}


def test_motion_in_a_model_comes_from_the_confounds_or_a_column(trial):
    flags = {"model": "arm + motion", "effect": "arm"}
    roster = roster_of(trial, **flags)
    motion = pd.Series(np.arange(len(roster.groups)) ** 0.5, roster.groups.index)
    with pytest.raises(InputError, match="no column named 'motion'"):
        design_of(roster)
    with pytest.raises(InputError, match="needs confounds"):
        roster.settle(motion.index, None, StudyOptions([], trial, **flags))
    roster.settle(motion.index, motion, StudyOptions([], trial, **flags))
    assert np.corrcoef(design_of(roster).covariates[:, 0], motion)[0, 1] == pytest.approx(1)
    roster = roster_of(trial, motion="age", **flags)
    assert roster.covariates["motion"].equals(roster.motion)


@pytest.mark.parametrize("families", [None, "home"])
def test_motion_from_the_confounds_can_be_the_score(trial, families):
    flags = {"score": "motion", "session": "pre", "families": families}
    roster = roster_of(trial, **flags)
    motion = pd.Series(np.arange(N) ** 0.5, roster.groups.index)
    roster.settle(motion.index, motion, StudyOptions([], trial, **flags))
    design = design_of(roster)
    assert design.subject_levels.tolist() == motion.tolist()
    assert not design.covariates.size


def test_a_column_of_mean_displacement_serves_where_confounds_do_not(trial):
    roster = roster_of(trial, participants=PEOPLE.assign(mean_fd=[-999, 0.2] * (N // 2)), **TRIAL)
    assert roster.motion[["02_ses-pre", "03_ses-pre"]].fillna(0).tolist() == [0, 0.2]
    assert roster.reading["Head motion"].startswith("column mean_fd")
    confounds = pd.Series(0.1, roster.groups.index)
    roster.settle(confounds.index, confounds, StudyOptions([], trial, **TRIAL))
    assert roster.motion is None


def test_relatives_whom_the_design_ignores_draw_a_warning(trial):
    with pytest.warns(FconnWarning, match="30 scans of 16 people.*counts as independent"):
        roster_of(trial, id_pattern=r"sub-(\d+_ses-[a-z]+)", group_by="arm")
    people = PEOPLE.rename(columns={"home": "Family_ID"})
    with pytest.warns(FconnWarning, match="--families Family_ID"):
        roster_of(trial, participants=people, **TRIAL)
    roster_of(trial, participants=people, families="Family_ID", **TRIAL)
    with pytest.warns(FconnWarning, match="--families family"):
        roster_of(trial, participants=PEOPLE.rename(columns={"home": "family"}), **TRIAL)


def test_curves_in_memory_name_their_people_and_sessions(tmp_path):
    names = [f"{i:02d}_ses-{session}" for i in range(N) for session in ("pre", "post")]
    options = StudyOptions([], tmp_path, participants=PEOPLE, **TRIAL)
    roster = make_roster([Scan(tmp_path / name, name) for name in names], options)
    assert [scan.subject for scan in roster.scans] == names
    assert roster.groups["03_ses-post"] == "drug post"


@pytest.mark.parametrize(
    ("stems", "ids"),
    [
        ([f"con_{i:02d}" for i in range(6)] + [f"sub_0{i}1_fl" for i in range(6)], "{}"),
        ([f"con_{i:02d}" for i in range(6)] + [f"sub_0{i}1_fl" for i in range(6)], "{}.npy"),
        ([f"sub-NDARINV{i:02d}XY" for i in range(12)], "NDAR_INV{:02d}XY"),
    ],
)
def test_ids_as_tables_spell_them(tmp_path, rng, stems, ids):
    (tmp_path / "in").mkdir()
    for stem in stems:
        np.save(tmp_path / f"in/{stem}.npy", rng.normal(size=(30, 4)))
    names = [ids.format(i if "02d" in ids else stem) for i, stem in enumerate(stems)]
    table = pd.DataFrame({"ID": names, "x": np.arange(12)})[::-1]
    roster = roster_of(tmp_path / "in", participants=table, score="x")
    assert [stems[int(roster.score[scan.subject])] for scan in roster.scans] == stems


def test_a_counter_beside_the_ids_renames_nobody(tmp_path):
    table = PEOPLE.assign(ID=np.roll(np.arange(N), 1))
    scans = [Scan(tmp_path / f"{name}.tsv", name[4:]) for name in PEOPLE["participant_id"]]
    roster = make_roster(scans, StudyOptions([], tmp_path, participants=table, score="age"))
    assert roster.score.to_dict() == {f"{i:02d}": age for i, age in enumerate(PEOPLE["age"])}


def test_files_that_the_table_lists_apart_are_different_people(tmp_path, rng):
    (tmp_path / "in").mkdir()
    stems = [f"s{i}_{ending}" for i in range(6) for ending in "ab"]
    for stem in stems:
        np.save(tmp_path / f"in/{stem}.npy", rng.normal(size=(30, 4)))
    table = pd.DataFrame({"ID": stems, "x": np.arange(12)})
    with pytest.warns(FconnWarning, match="different people: s0_a and s0_b"):
        roster = roster_of(tmp_path / "in", participants=table, score="x")
    assert roster.score.to_dict() == dict(zip(stems, range(12), strict=True))


@pytest.mark.usefixtures("no_figures")
@pytest.mark.filterwarnings("ignore::fconn.FconnWarning")
def test_the_tutorial_finds_what_it_says(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", ["tutorial", str(tmp_path)])
    script = Path(__file__).parents[2] / "tutorials/7_trial_with_visits.py"
    made = runpy.run_path(str(script), run_name="__main__")
    assert made["test"].table().query("p_fwe < 0.05")["region_1"].tolist() == ["C"]
    assert made["change"].matrix("p_fwe").loc["A", "B"] < 0.01
