"""The pattern test, from curves to its result."""

import numpy as np

from fconn.errors import InputError
from fconn.inference.contrast import contrasted
from fconn.inference.corrections import p_values
from fconn.inference.data import TestData
from fconn.inference.designs import Design
from fconn.inference.overall import shared_surprise, surprise
from fconn.inference.pattern import held_out
from fconn.inference.pattern.accuracy import accuracy
from fconn.inference.pattern.result import PatternComparison
from fconn.inference.pattern.statistic import PatternJob
from fconn.inference.pattern.values import DELAYED, PLAIN, REGIONAL, SHARES, STEADY, PatternValues
from fconn.inference.permutations import Permutations
from fconn.inference.permute import permute
from fconn.inference.question import Question, of_contrast
from fconn.inference.weighting import related_design
from fconn.parallel import run_tasks
from fconn.resources import check_memory

TOGETHER = "together"
# Of the error rate. A large difference in one small part would be lost in the sum.
ALONE = {TOGETHER: 0.85, PLAIN: 0.1, DELAYED: 0.025, REGIONAL: 0.025}
PROBED_VALUES = 500
BYTES_FOR_THREADS = 250e6  # Each thread whitens a copy, so larger studies get only one.


def check_pattern(data: TestData, design: Design) -> None:
    if design.one_group and not data.contrast:
        raise InputError("The pattern test needs groups, a score, a term or a task contrast.")
    n, _, p = data.curves.values.shape
    copies = 3 + (data.contrast is not None or data.edges is not None)
    check_memory(
        4.0 * n * (copies * p * p + 4 * n),
        f"The pattern test of {n:,} scans and {p:,} regions",
        "Use fewer regions, or leave this test out.",
    )


def pattern_test(data: TestData, design: Design, permutations: Permutations) -> PatternComparison:
    check_pattern(data, design)
    if data.contrast:
        own = contrasted(data, design, label_free=True)
        data, design, values = own.data, own.design, PatternValues.of_contrast(own.data, own.values)
        question = of_contrast(design.question(), own.names)
    else:
        values, question = PatternValues.of_scans(data, design), design.question()
    n_jobs = permutations.n_jobs if values.correlations.nbytes < BYTES_FOR_THREADS else 1
    parts = _part_scores(values, design, data.weights, permutations, n_jobs)
    together = np.sum([SHARES[name] * part for name, part in parts.items()], axis=0)
    alone = {name: part for name, part in parts.items() if name in ALONE}
    null = shared_surprise({TOGETHER: together} | alone, ALONE)

    folds = held_out.unit_folds(design, np.random.default_rng(permutations.random_state))
    predicted = _predicted(values, design, folds, n_jobs)
    axis, found = _leading_axis(predicted), accuracy(predicted, design)
    at_new_sites = {}
    if design.sites.max() > 0:
        by_site = held_out.site_folds(design, max((folds.max() + 1) // 2, 2))
        elsewhere = _predicted(values, design, by_site, n_jobs)
        _, value, interval = accuracy(elsewhere, design)
        at_new_sites = {
            "site_held_out": elsewhere @ axis,
            "site_accuracy": value,
            "site_accuracy_interval": interval,
        }
    tempered = {"tempered": values.can_temper(design)}
    return PatternComparison(
        question=question,
        levels=design.levels,
        subjects=data.curves.subjects,
        null=null,
        parts={name: float(p_values(part)) for name, part in parts.items()},
        carried_by=_carrier(parts),
        held_out=predicted @ axis,
        observed=_observed(design, question),
        folds=folds,
        accuracy=found.value,
        accuracy_interval=found.interval,
        accuracy_name=found.name,
        adjusted=bool(design.covariates.size or design.sites.max()),
        notes=values.notes,
        preparation=data.preparation(values.shared_response) | tempered,
        **at_new_sites,
    )


def _part_scores(
    values: PatternValues,
    design: Design,
    weights: bool,
    permutations: Permutations,
    n_jobs: int | None,
) -> dict[str, np.ndarray]:
    n, p, _ = values.correlations.shape
    parts = values.parts(np.ones(n, dtype=bool), values.can_temper(design))
    probed = parts[STEADY][:, None, :: -(-parts[STEADY].shape[1] // PROBED_VALUES)]
    design = related_design(design, values.precisions if weights else np.ones(n), probed)
    families, _ = permute(
        PatternJob(design, permutations.draw(design, p)), [*parts.items()], n_jobs
    )
    return {name: family.scores[0] for name, family in families.items()}


def _carrier(parts: dict[str, np.ndarray]) -> str:
    """Leads and amplitudes move with steady coupling, so they are named only if they beat it."""
    evidence = {name: surprise(part)[0] for name, part in parts.items()}
    strongest = max(evidence, key=lambda name: evidence[name] + np.log(SHARES[name]))
    return STEADY if strongest == PLAIN else strongest


def _predicted(
    values: PatternValues, design: Design, folds: np.ndarray, n_jobs: int | None
) -> np.ndarray:
    tests = [folds == fold for fold in np.unique(folds)]
    each = run_tasks(held_out.predict, (values, design), tests, n_jobs=n_jobs, label="Held out")
    return np.concatenate(each)[np.argsort(np.argsort(folds, kind="stable"))]


def _leading_axis(predicted: np.ndarray) -> np.ndarray:
    """Along which the predictions spread most; it points to the last level."""
    axis = np.linalg.eigh(predicted.T @ predicted)[1][:, -1]
    return axis * np.copysign(1 / np.abs(axis).max(), axis[-1])


def _observed(design: Design, question: Question) -> np.ndarray:
    own = design.subject_levels if question.positions is None else question.positions
    return design.null_residuals(1.0 * own) + own.mean() if question.drawing == "score" else own
