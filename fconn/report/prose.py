"""The findings and the methods paragraph, in words."""

from typing import Any

import numpy as np

from fconn.errors import listing
from fconn.inference.result import Comparison
from fconn.io.store.results import BASELINE, MAIN, Results

PAPER = (
    "Fang, Guo and Qiao, Adaptive Functional Thresholding for Sparse Covariance Function "
    "Estimation in High Dimensions"
)
_SCALINGS = {
    "none": "Signals were not scaled.",
    "subject": (
        "Each curve was demeaned, and each subject's curves were divided by their joint root "
        "mean square."
    ),
    "zscore": "Each curve was z-scored.",
}
_RULES = {"scad": "SCAD (a = 3.7)", "adaptive_lasso": "adaptive lasso (eta = 3)"}
_TESTED = {
    "surface": "covariance functions",
    "lag": "lagged covariance",
    "pearson": "Pearson correlation",
}


def findings(results: Results) -> list[str]:
    sentences = [
        f"{name}: {len(fit.subjects_)} subjects, {np.triu(fit.support_, 1).sum():,} edges, "
        f"{fit.sparsity_:.1%} zeros."
        for name, fit in results.fits.items()
    ]
    if any(fit.sparsity is None and fit.sparsity_ < 0.1 for fit in results.fits.values()):
        sentences.append(
            "Nearly every edge is kept, so read their strengths, or draw the clearest alone with "
            "'fconn report FOLDER --sparsity 0.85'."
        )
    options = results.summary["options"]
    if MAIN in results.tests:
        sentences.append(_verdict(results.tests[MAIN], options))
        sentences.append("As a baseline: " + _verdict(results.tests[BASELINE], options))
    elif len(results.fits) > 1:
        sentences.append("The groups were not compared, and their numbers of edges are no test.")
    rows = results.summary["smoothing_sensitivity"]
    zeros = np.array([list(row["sparsity"].values()) for row in rows])
    if rows and np.ptp(zeros, axis=0).max() > 0.1:
        sentences.append(
            "The number of edges depends on smoothing: over the amounts tried, "
            f"zeros range from {zeros.min():.0%} to {zeros.max():.0%}."
        )
    return sentences


def _verdict(test: Comparison, options: dict[str, Any]) -> str:
    alpha, measure = options["alpha"], _TESTED[test.estimator]
    contrast = (
        f"with {options['score']}"
        if test.continuous
        else f"between {listing(test.levels).replace(', ', ' and ', len(test.levels) == 2)}"
    )
    effect = f"{'an association of' if test.continuous else 'a difference in'} {measure} {contrast}"
    overall = "finds" if test.p_global <= alpha else "finds no evidence of"
    fdr, fwe = test.count("q_edges", alpha), test.count("p_fwe", alpha)
    edges = f"Single edges at {alpha:g}: {fdr} by false discovery rate, {fwe} by family-wise error."
    if not fdr + fwe:
        edges = "No single edge survives correction."
    if len(test.module_names) > 1:
        found = test.module_table().loc[lambda table: table["q"] <= alpha]
        pairs = zip(found["module_1"], found["module_2"], strict=True)
        names = [f"within {a}" if a == b else f"between {a} and {b}" for a, b in pairs]
        edges += f" Among modules, by false discovery rate: {listing(names, 4)}." * bool(names)
    if test.p_nbs.min() <= alpha:
        size = test.count("p_nbs", test.p_nbs.min())
        edges += f" A connected set of {size} edges stands out (p = {test.p_nbs.min():.2g})."
    return f"The whole-network test {overall} {effect} (p = {test.p_global:.2g}). {edges}"


def methods(summary: dict[str, Any]) -> str:
    options, atlas, groups = summary["options"], summary["atlas"], summary["groups"]
    n_regions = len(summary["regions"]) - len(summary["excluded_regions"])
    source = f" of the {atlas['name']} atlas" if atlas else ""
    source += f" ({atlas['citation']})" if atlas and atlas["citation"] else ""
    timing = f", TR {summary['t_r']:g} s" if summary["t_r"] else ""
    sizes = listing((f"{name}, n = {group['n_subjects']}" for name, group in groups.items()), 99)
    sentences = [
        f"Signals from {n_regions} regions{source} ({summary['n_times']} volumes{timing}) "
        "were analysed "
        f"with fconn {summary['versions']['fconn']} ({sizes}).",
        _cleaning(summary),
        _SCALINGS[options["scale"]],
    ]
    if smoothing := summary["estimator"]["smoothing"]:
        sentences.append(
            "Curves were pre-smoothed by local linear regression (Gaussian kernel, "
            f"bandwidth {smoothing:.3g} s)."
        )
    sentences.append(_estimate(summary))
    sentences.append(
        "Connectivity strength was standardized by the marginal covariances, "
        "from unbiased estimates of the squared norms."
    )
    if summary["tests"]:
        adjusted = (
            f", adjusting for {listing(options['covariates'], 99)}" if options["covariates"] else ""
        )
        within = "person" if options["paired"] else options["blocks"]
        sentences.append(
            f"{'Association with ' + options['score'] if options['score'] else 'Equality'} of the "
            "unthresholded "
            f"{_TESTED[summary['tests'][MAIN]['estimator']]} was tested with a studentized "
            "statistic and "
            f"{options['permutations']:,} "
            f"permutations{f' within {within}' if within else ''}{adjusted} "
            f"(seed {options['seed']}). Edges were corrected by the false discovery rate "
            "(Benjamini and Hochberg, 1995) "
            "and by the maximum statistic; the network-based statistic (Zalesky, "
            "Fornito and Bullmore, 2010) "
            "counted edges with p <= 0.01. Fisher-transformed Pearson correlations were tested "
            "in the same way."
        )
    return " ".join(filter(None, sentences))


def _cleaning(summary: dict[str, Any]) -> str:
    steps = []
    for done in summary["processing"]:
        strategy = (
            f"regression of the {done['denoise']!r} confound set of nilearn "
            f"{summary['versions']['nilearn']}"
        )
        described = {
            "dummy_scans": f"removal of the first {done['dummy_scans']} volumes",
            "fd_threshold": f"censoring above {done['fd_threshold']} mm framewise displacement",
            "detrend": "linear detrending",
            "high_pass": f"a {done['high_pass']} Hz Butterworth high-pass filter",
            "low_pass": f"a {done['low_pass']} Hz Butterworth low-pass filter",
            "denoise": strategy + " with the global signal" * done["global_signal"],
        }
        steps += [text for key, text in described.items() if done[key]]
        steps += ["regression of the supplied confounds"] * (
            done["own_confounds"] and not done["denoise"]
        )
    return f"Cleaning comprised {listing(steps, 99)}." if steps else "fconn applied no cleaning."


def _estimate(summary: dict[str, Any]) -> str:
    options, groups = summary["options"], list(summary["groups"].values())
    details = {
        "lag": f"lags up to {options['max_lag']} volumes",
        "smoothed": (
            f"Gaussian kernel, bandwidth {groups[0]['bandwidth'] or 0:.3g}, "
            f"{groups[0]['n_grid']} grid points"
        ),
        "surface": f"{listing({group['n_grid']: 0 for group in groups})} grid points",
    }
    start = (
        f"Each group's network came from its {summary['estimator']['description']} "
        f"({details[options['estimator']]})"
    )
    if options["threshold"] == "fdr":
        return (
            f"{start}, keeping the edges found non-zero at a false discovery rate of "
            f"{options['alpha']:g}."
        )
    if options["sparsity"] is not None:
        choice = f"set to give {options['sparsity']:.1%} zeros"
    elif options["threshold"] == "cv":
        choice = (
            f"chosen by {listing({group['folds']: 0 for group in groups})}-fold cross-validation"
        )
    else:
        choice = f"fixed at {options['threshold']:g}"
    norm = "supremum" if options["norm"] == "sup" else "Hilbert-Schmidt"
    return (
        f"{start} by {options['method']} functional thresholding ({PAPER}), with the "
        f"{_RULES.get(options['rule'], options['rule'])} rule, "
        f"the {norm} norm and a threshold {choice}."
    )
