"""Who is in which group, settled before any scan is read."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from fconn.errors import InputError, listing, warn
from fconn.inference.designs import Design, make_design
from fconn.inference.designs.base import MIN_GROUP
from fconn.io.cohort.participants import assign_groups, read_participants
from fconn.io.cohort.table_joins import SITE
from fconn.io.cohort.variables import as_name, column_in_use, covariate_coding
from fconn.io.sources.discovery import Scan
from fconn.study.options import StudyOptions

MOTION = "motion"  # a covariate that comes from the confounds if no column has that name
MIN_CROSS_VALIDATED = 6
MAX_FAMILY = 3
_SITE = re.compile(r"site([ _]?(id|name))?", re.IGNORECASE)


@dataclass
class Roster:
    """All indexed by subject; in a paired study, by subject and condition."""

    scans: list[Scan]
    groups: pd.Series
    covariates: pd.DataFrame
    score: pd.Series | None = None
    blocks: pd.Series | None = None
    excluded: dict[str, str] = field(default_factory=dict)
    table: pd.DataFrame = field(default_factory=pd.DataFrame)  # the participants' rows
    sites: pd.Series | None = None
    reading: dict[str, str] = field(default_factory=dict)  # what was read, for the user to check
    people: pd.Series | None = None  # only if someone has several scans
    families: pd.Series | None = None
    motion: pd.Series | None = None  # from the table

    def design(self, subjects: Sequence[str]) -> Design | None:
        """What is asked of these scans, in their order; None if nothing is compared."""
        if self.score is None and self.groups.nunique() < 2:
            return None
        labels = (self.groups if self.score is None else self.score)[list(subjects)]
        return make_design(
            tuple(subjects), labels, *self._adjusters(subjects), self.score is not None
        )

    def one_sample(self, subjects: Sequence[str]) -> Design:
        """The test of these scans' mean."""
        return make_design(tuple(subjects), None, *self._adjusters(subjects))

    def _adjusters(self, subjects: Sequence[str]) -> tuple[pd.DataFrame | None, pd.Series | None]:
        covariates = self.covariates.loc[list(subjects)] if len(self.covariates.columns) else None
        return covariates, None if self.blocks is None else self.blocks[list(subjects)]


def make_roster(scans: list[Scan], options: StudyOptions) -> Roster:
    subjects = list(dict.fromkeys(scan.subject for scan in scans))
    table = participants_of(subjects, options)
    groups = assign_groups(
        table, dict(options.group), group_by=options.group_by, where=options.where
    )
    excluded = groups.attrs.pop("excluded")
    if "sub" not in options.filters:
        excluded |= dict.fromkeys(
            table.attrs.get("without_scan", ()), "in the participants table, but has no scan"
        )
    if strangers := table.attrs.get("not_in_table"):
        warn(f"{len(strangers)} subjects are not in the participants table: {listing(strangers)}.")
    reading = dict(table.attrs.get("reading", {}))
    # pandas copies attrs at every step, and these lists are as long as the cohort.
    table.attrs = {key: table.attrs[key] for key in ("source", "doubts") if key in table.attrs}
    names = [name for name in dict.fromkeys(options.covariates) if name != MOTION or name in table]
    table = table.loc[groups.index]
    used = [*names, *filter(None, [options.score, options.blocks])]
    columns = pd.DataFrame({name: column_in_use(table, name) for name in used}, table.index)
    for subject, missing in zip(columns.index, columns.isna().to_numpy(dtype=bool), strict=True):
        if missing.any():
            excluded[subject] = f"missing value in {listing(columns.columns[missing])}"
    kept = groups.index[~groups.index.isin(excluded)]
    roster = Roster(
        [scan for scan in scans if scan.subject in kept],
        groups[kept],
        columns.loc[kept, names],
        columns.loc[kept, options.score] if options.score else None,
        columns.loc[kept, options.blocks] if options.blocks else None,
        excluded,
        table.loc[kept],
        reading=reading,
    )
    roster.sites = _sites(roster)
    roster = _by_condition(roster, options.paired) if options.paired else roster
    check_group_sizes(roster.groups, options)
    for name in names:
        reading[f"Covariate {name}"] = covariate_coding(columns.loc[kept, name], name)
    if MOTION in options.covariates and MOTION not in names:
        reading[f"Covariate {MOTION}"] = "a number: mean framewise displacement, from the confounds"
    return roster


def _sites(roster: Roster) -> pd.Series | None:
    """From a column so named, else from blocks that are too large to be pairs or families."""
    named = [column for name, column in roster.table.items() if _SITE.fullmatch(str(name))]
    named.sort(key=lambda column: str(column.name).lower() != SITE)
    if roster.blocks is not None and roster.blocks.value_counts().median() > MAX_FAMILY:
        named.append(roster.blocks)
    for column in named:
        if column.notna().any():
            return column.map(as_name, na_action="ignore").astype(object).fillna("n/a")
    return None


def check_group_sizes(groups: pd.Series, options: StudyOptions) -> None:
    counts = groups.value_counts(sort=False)
    cross_validated = options.threshold == "cv" and options.sparsity is None
    minimum = MIN_CROSS_VALIDATED if cross_validated else MIN_GROUP
    if counts.empty or counts.min() < minimum:
        found = listing((f"{name}: {count}" for name, count in counts.items()), 20) or "no group"
        raise InputError(
            f"Too few subjects ({found}). Each group needs at least {MIN_CROSS_VALIDATED}, "
            f"or {MIN_GROUP} with --sparsity or --threshold."
        )


def participants_of(subjects: list[str], options: StudyOptions) -> pd.DataFrame:
    """The subjects' rows of the participants table; no columns if the study needs none."""
    columns = [name for name in options.covariates if name != MOTION]
    grouped = options.group or options.group_by or options.where or options.score
    path = options.participants
    if path is None and (grouped or options.blocks or columns or isinstance(options.t_r, str)):
        # fMRIPrep's folder is often <study>/derivatives/fmriprep, with the table in <study>.
        roots = [Path(item).resolve() for item in options.inputs if Path(item).is_dir()]
        roots += [root.parents[1] for root in roots if root.parent.name == "derivatives"]
        path = next(filter(os.path.lexists, (root / "participants.tsv" for root in roots)), None)
        if path is None:
            raise InputError("Options that name a column need a table: give --participants.")
    if path is None:
        return pd.DataFrame(index=subjects)
    return read_participants(
        path,
        subjects,
        id_column=options.id_column,
        na_values=options.na_values,
        sheet=options.participants_sheet,
        where=options.where,
    )


def _by_condition(roster: Roster, entity: str) -> Roster:
    """Each person's scans become the members of one block, one in each group."""
    key = {"session": "ses"}.get(entity, entity)
    if lacking := [scan.path.name for scan in roster.scans if key not in scan.entities]:
        raise InputError(f"--paired {entity}: these names have no {key}: {listing(lacking)}.")
    scans = [
        replace(scan, subject=f"{scan.subject}_{key}-{scan.entities[key]}") for scan in roster.scans
    ]
    units = {new.subject: old for new, old in zip(scans, roster.scans, strict=True)}
    people = pd.Series({name: scan.subject for name, scan in units.items()})
    groups = pd.Series({name: scan.entities[key] for name, scan in units.items()}, dtype="category")
    covariates = roster.covariates.loc[people].set_axis(people.index)
    table = roster.table.loc[people].set_axis(people.index)
    sites = None if roster.sites is None else roster.sites[people].set_axis(people.index)
    return Roster(
        scans,
        groups,
        covariates,
        None,
        people,
        roster.excluded,
        table,
        sites,
        roster.reading,
        people,
    )
