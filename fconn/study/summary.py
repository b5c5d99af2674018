"""The content of summary.json."""

import json
import platform
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np

import fconn
from fconn.covariance.base import ThresholdedCovariance
from fconn.inference.result import Comparison
from fconn.io.store.results import FORMAT_VERSION, file_labels
from fconn.study.gathering import Cohort
from fconn.study.options.analysis import StudyOptions

_LIBRARIES = (
    "numpy",
    "scipy",
    "scikit-learn",
    "pandas",
    "nilearn",
    "nibabel",
    "networkx",
    "matplotlib",
)


def summarise(
    options: StudyOptions,
    cohort: Cohort,
    fits: dict[str, ThresholdedCovariance],
    tests: dict[str, Comparison],
    smoothing: float,
) -> dict[str, Any]:
    curves, atlas = cohort.curves, cohort.atlas
    chosen = asdict(options)
    chosen |= chosen.pop("cleaning")
    read = cohort.as_read.select(curves.subjects)
    observed = read.observed
    censored = bool((~curves.observed).any())
    labels = file_labels(fits)
    summary = {
        "format_version": FORMAT_VERSION,
        "command": chosen.pop("command"),
        "estimator": {
            "name": options.estimator,
            "description": describe_estimator(options.estimator, censored),
            "smoothing": smoothing,
            "strength": "debiased",
        },
        "groups": {
            name: {
                "n_subjects": len(fit.subjects_),
                "threshold": fit.threshold_,
                "sparsity": fit.sparsity_,
                "n_edges": int(np.triu(fit.support_, 1).sum()),
                "n_grid": len(fit.covariance_.grid),
                "folds": fit.cv,
                "bandwidth": getattr(fit, "bandwidth", None),
                "folder": f"group-{labels[name]}",
            }
            for name, fit in fits.items()
        },
        "tests": {
            folder: {
                "estimator": test.estimator,
                "p_global": test.p_global,
                "n_edges_fdr": test.count("q_edges", options.alpha),
                "n_edges_fwe": test.count("p_fwe", options.alpha),
                "p_nbs": float(test.p_nbs.min()),
            }
            for folder, test in tests.items()
        },
        "excluded": [{"subject": s, "reason": why} for s, why in curves.excluded.items()],
        "excluded_regions": [
            {"region": r, "reason": why} for r, why in curves.excluded_regions.items()
        ],
        "warnings": [],
        "smoothing_sensitivity": [],
        "t_r": curves.t_r,
        "n_times": len(curves.times),
        "atlas": atlas and {"name": atlas.name, "citation": atlas.citation},
        "processing": cohort.processing,
        "regions": read.regions,
        "subjects": [
            {
                "subject": subject,
                "group": cohort.roster.groups[subject],
                "retained_volumes": int(observed[i].sum()),
                "mean_fd": None
                if read.motion is None or np.isnan(read.motion[i])
                else read.motion[i],
                "min_coverage": None if curves.coverage is None else curves.coverage[i].min(),
            }
            for i, subject in enumerate(curves.subjects)
        ],
        "options": chosen,
        "versions": {"fconn": fconn.__version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
    }
    return json.loads(json.dumps(summary, default=str))


def describe_estimator(name: str, censored: bool) -> str:
    if name == "smoothed":
        return "local linear surface smoother over the observed volumes"
    if name == "lag":
        return "mean cross-covariance by lag" + ", over pairs of uncensored volumes" * censored
    return "sample covariance function" + ", with censored volumes counted as absent" * censored
