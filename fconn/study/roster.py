"""Who is in a study and what is asked of them, settled before any scan is read."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from fconn.errors import InputError, listing, warn
from fconn.inference.designs import Design, make_design
from fconn.inference.designs.base import MIN_GROUP, MIN_SITE
from fconn.inference.designs.relations import FAMILY_HEADING
from fconn.io.cohort.participants import assign_groups
from fconn.io.cohort.row_filters import columns_in
from fconn.io.cohort.table_joins import SITE
from fconn.io.cohort.variables import as_name, column_in_use, covariate_coding
from fconn.io.sources.scan import Scan
from fconn.study.options import StudyOptions
from fconn.study.scan_table import MOTION, ScanTable, scan_table
from fconn.study.study_model import MEAN, StudyModel, model_terms, study_model, with_reference_first

MIN_CROSS_VALIDATED = 6
MAX_FAMILY = 3
MAX_FD = 50  # mm; anything larger, or negative, is a code for missing
_SITE = re.compile(r"site([ _]?(id|name))?", re.IGNORECASE)
_MEAN_FD = re.compile(r"(func_)?mean[ _]?(fd|framewise_displacement)|fd[ _]?mean", re.IGNORECASE)


@dataclass(kw_only=True)
class Roster:
    """All indexed by subject; where a person's scans count apart, by names such as `01_ses-2`."""

    scans: list[Scan]
    groups: pd.Series  # Each has a network.
    covariates: pd.DataFrame
    score: pd.Series | None
    blocks: pd.Series | None
    excluded: dict[str, str]
    table: pd.DataFrame  # the participants' rows
    sites: pd.Series | None
    reading: dict[str, str]  # what was read, for the user to check
    people: pd.Series | None  # only if someone has several scans
    families: pd.Series | None
    motion: pd.Series | None  # from the table
    awaits_motion: bool  # The tests need it, and the confounds will give it.
    model: StudyModel | None  # with --model or --families

    def design(self, subjects: Sequence[str]) -> Design | None:
        """What is asked of these scans, in their order; None if nothing is compared."""
        if self.model:
            return self.model.design(subjects) if self.model.tested else None
        if self.score is not None:
            return self._design(subjects, self.score)
        return self._design(subjects, self.groups) if self.groups.nunique() > 1 else None

    def one_sample(self, subjects: Sequence[str]) -> Design:
        """The test of these scans' mean."""
        return self.model.design(subjects, MEAN) if self.model else self._design(subjects, None)

    def _design(self, subjects: Sequence[str], labels: pd.Series | None) -> Design:
        rows = list(subjects)
        return make_design(
            tuple(rows),
            None if labels is None else labels[rows],
            self.covariates.loc[rows] if len(self.covariates.columns) else None,
            None if self.blocks is None else self.blocks[rows],
            self.score is not None,
        )

    def settle(
        self, subjects: Sequence[str], motion: pd.Series | None, options: StudyOptions
    ) -> None:
        """Once the scans are read: `subjects` are left for the networks."""
        if not options.motion and motion is not None and motion.notna().any():
            self.motion = None
        if self.awaits_motion:
            if motion is None or motion.isna().any():
                raise InputError(
                    f"The {_role_of_motion(options)} motion needs confounds for every scan, or a "
                    "column of that name, or --motion."
                )
            if options.score == MOTION:
                self.score = motion
            else:
                self.covariates[MOTION] = motion
            if self.model:
                self.model.table[MOTION] = motion
        if self.model and options.model:
            self.groups = self.model.cells(subjects, _smallest_group(options))
        _check_group_sizes(self.groups[list(subjects)], options)


def make_roster(scans: list[Scan], options: StudyOptions) -> Roster:
    terms = model_terms(options)
    roles = [name for name in (options.paired, options.blocks, options.families) if name]
    listed = scan_table(scans, options, [*terms, *roles, *_other_columns(options)])
    table, groups, excluded = _grouped(listed, options)
    motion = _motion(table, options.motion)
    awaits_motion = MOTION in terms and not options.motion and MOTION not in table
    if awaits_motion:
        terms.remove(MOTION)
    given = dict(table[listed.entities].items()) | ({MOTION: motion} if options.motion else {})
    columns = pd.DataFrame(
        {n: given[n] if n in given else column_in_use(table, n) for n in (*terms, *roles)},
        table.index,
    )
    for subject, missing in zip(columns.index, columns.isna().to_numpy(dtype=bool), strict=True):
        if missing.any():
            excluded[subject] = f"missing value in {listing(columns.columns[missing])}"

    kept = groups.index[~groups.index.isin(excluded)]
    columns, people = columns.loc[kept], listed.people[kept]
    table = table.loc[kept].drop(columns=listed.entities)
    groups = columns[options.paired].astype("category") if options.paired else groups[kept]
    if not options.model:
        groups = with_reference_first(groups, options)
        excluded = _by_person(excluded, listed.found_as)
    if kept.empty or not options.model:
        _check_group_sizes(groups, options, excluded)
    model, asked, reading = None, [options.score], listed.table.attrs.get("reading", {})
    if options.model or options.families:
        model = study_model(options, columns, groups, people)
        reading |= model.describe()
        if options.model:
            groups, asked = model.cells(list(kept), 0), [*model.tested, *listed.entities]
    roster = Roster(
        scans=[scan for scan in listed.scans if scan.subject in kept],
        groups=groups,
        covariates=columns[[name for name in terms if name not in asked]].copy(),
        score=columns.get(options.score),
        blocks=people if options.paired else columns.get(options.blocks),
        excluded=excluded,
        table=table,
        sites=_sites(table, columns.get(options.blocks)),
        reading=reading,
        people=None if people.is_unique else people,
        families=columns.get(options.families),
        motion=None if motion is None else motion[kept],
        awaits_motion=awaits_motion,
        model=model,
    )
    _warn_of_relatives(roster, people)
    roster.reading |= _codings(roster, options)
    return roster


def _other_columns(options: StudyOptions) -> list[str]:
    """Those that the options name, and that are no part of the design."""
    conditions = [*filter(None, [options.where]), *(text for _, text in options.group)]
    named = [n for n in (options.group_by, options.motion, options.t_r) if isinstance(n, str)]
    return named + [name for text in conditions for name in columns_in(text)]


def _codings(roster: Roster, options: StudyOptions) -> dict[str, str]:
    """How the covariates and head motion were read. A model has said so of its own terms."""
    reading = {
        f"Covariate {name}": covariate_coding(roster.covariates[name], name)
        for name in roster.covariates
        if name in options.covariates or not roster.model or roster.model.is_plain_text(name)
    }
    if roster.motion is not None:
        unless = "" if options.motion else ", unless confounds give it"
        reading["Head motion"] = f"column {roster.motion.name}{unless}"
    if roster.awaits_motion:
        heading = f"{_role_of_motion(options).capitalize()} {MOTION}"
        reading[heading] = "a number: mean framewise displacement, from the confounds"
    return reading


def _role_of_motion(options: StudyOptions) -> str:
    return "score" if options.score == MOTION else "covariate"


def _grouped(
    listed: ScanTable, options: StudyOptions
) -> tuple[pd.DataFrame, pd.Series, dict[str, str]]:
    """The rows of those who are in a group, their groups, and why the others are in none."""
    table, facts = listed.table.copy(), listed.table.attrs
    groups = assign_groups(
        table, dict(options.group), group_by=options.group_by, where=options.where
    )
    excluded = groups.attrs.pop("excluded")
    if "sub" not in options.filters:
        excluded |= dict.fromkeys(
            facts.get("without_scan", ()), "in the participants table, but has no scan"
        )
    if strangers := dict.fromkeys(listed.found_as[name] for name in facts.get("not_in_table", ())):
        warn(
            f"{len(strangers)} subjects are not in the participants table: {listing(strangers)}.",
            "report",
        )
    # pandas copies attrs at every step, and the others are lists as long as the cohort.
    table.attrs = {key: facts[key] for key in ("source", "doubts", "conflicts") if key in facts}
    return table.loc[groups.index], groups, excluded


def _by_person(excluded: dict[str, str], subjects: dict[str, str]) -> dict[str, str]:
    """In a paired study, one entry for someone whose scans are all left out for one reason."""
    reasons: dict[str, set[str | None]] = {}
    for name, subject in subjects.items():
        reasons.setdefault(subject, set()).add(excluded.get(name))
    whole = {name: subject for name, subject in subjects.items() if len(reasons[subject]) == 1}
    return {whole.get(name, name): why for name, why in excluded.items()}


def _motion(table: pd.DataFrame, name: str | None) -> pd.Series | None:
    if name is None:
        usual = [column for heading, column in table.items() if _MEAN_FD.fullmatch(str(heading))]
        is_plain = len(usual) == 1 and usual[0].dtype == float
        return usual[0].where(usual[0].between(0, MAX_FD)) if is_plain else None
    column = column_in_use(table, name)
    if column.dtype != float or (column < 0).any():
        raise InputError(
            f"--motion {name}: the column must hold mean displacements in mm, and holds "
            f"{listing(column.dropna().sort_values().unique(), 3)}."
        )
    return column


def _warn_of_relatives(roster: Roster, people: pd.Series) -> None:
    """Scans that the design takes to be independent, and that their names or table say are not."""

    def are_apart(units: pd.Series) -> bool:
        blocks = roster.blocks
        if blocks is None or blocks.value_counts().median() >= MIN_SITE:
            return not units.is_unique
        return bool((blocks.groupby(units).nunique() > 1).any())

    if not roster.model and are_apart(people):
        first = people.index[people == people[people.duplicated()].iloc[0]]
        warn(
            f"There are {len(people)} scans of {people.nunique()} people, such as {listing(first)}"
            ", and every scan counts as independent, so p-values may be too small. Give --model, "
            "which allows for repeated scans.",
            "interpret",
        )
    for name, column in roster.table.items():
        is_unused = roster.families is None and FAMILY_HEADING.fullmatch(str(name))
        if is_unused and are_apart(column[~people.duplicated()].dropna()):
            warn(
                f"Column {name!r} says that some people are related, and they count as "
                f"independent, so p-values may be too small. Give --families {name}.",
                "interpret",
            )


def _sites(table: pd.DataFrame, blocks: pd.Series | None) -> pd.Series | None:
    """From a column so named, else from blocks that are too large to be pairs or families."""
    named = [column for name, column in table.items() if _SITE.fullmatch(str(name))]
    named.sort(key=lambda column: str(column.name).lower() != SITE)
    if blocks is not None and blocks.value_counts().median() > MAX_FAMILY:
        named.append(blocks)
    for column in named:
        if column.notna().any():
            return column.map(as_name, na_action="ignore").astype(object).fillna("n/a")
    return None


def _smallest_group(options: StudyOptions) -> int:
    cross_validated = options.threshold == "cv" and options.sparsity is None
    return MIN_CROSS_VALIDATED if cross_validated else MIN_GROUP


def _check_group_sizes(
    groups: pd.Series, options: StudyOptions, excluded: dict[str, str] | None = None
) -> None:
    counts = groups.value_counts(sort=False)
    if counts.empty or counts.min() < _smallest_group(options):
        found = listing((f"{name}: {count}" for name, count in counts.items()), 20) or "no group"
        reasons = [f"{why} ({n})" for why, n in Counter((excluded or {}).values()).most_common(3)]
        raise InputError(
            f"Too few subjects ({found}). Each group needs at least {MIN_CROSS_VALIDATED}, "
            f"or {MIN_GROUP} with --sparsity or --threshold."
            + (f" Left out: {'; '.join(reasons)}." if reasons else "")
        )
