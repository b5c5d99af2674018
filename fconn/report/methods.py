"""The methods paragraphs: what this run did, with its sources."""

from typing import Any

from fconn.coupling.kinds import ALL_COSINES, SLOW_COSINES, WEIGHTS
from fconn.errors import counted, listing
from fconn.inference.findings import CouplingComparison
from fconn.inference.result import Comparison
from fconn.plotting import significance
from fconn.report.overview import Overview
from fconn.report.prose import DELAYS, in_words, name_of

PAPER = "Fang, Guo and Qiao, 2023"
_REFERENCES = {
    "Abraham et al., 2014": "Machine learning for neuroimaging with scikit-learn. Frontiers in "
    "Neuroinformatics.",
    "Benjamini and Hochberg, 1995": "Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society, Series B.",
    "Cole et al., 2019": "Task activations produce spurious but systematic inflation of task "
    "functional connectivity estimates. NeuroImage.",
    PAPER: "Adaptive functional thresholding for sparse covariance function estimation in high "
    "dimensions. Journal of the American Statistical Association. "
    "doi:10.1080/01621459.2023.2200522",
    "Harris et al., 2020": "Array programming with NumPy. Nature.",
    "MacKinnon and White, 1985": "Some heteroskedasticity-consistent covariance matrix estimators "
    "with improved finite sample properties. Journal of Econometrics.",
    "Virtanen et al., 2020": "SciPy 1.0: fundamental algorithms for scientific computing in "
    "Python. Nature Methods.",
    "Westfall and Young, 1993": "Resampling-Based Multiple Testing. Wiley.",
    "Zalesky, Fornito and Bullmore, 2010": "Network-based statistic: identifying differences in "
    "brain networks. NeuroImage.",
}
_SCALINGS = {
    "none": "signals were not scaled",
    "subject": "each curve was demeaned, and each subject's curves were divided by their joint "
    "root mean square",
    "zscore": "each curve was z-scored",
}
_RULES = {"scad": "SCAD (a = 3.7)", "adaptive_lasso": "adaptive lasso (eta = 3)"}


def paragraphs(study: Overview, redrawn: float | None = None) -> list[str]:
    """The data, the tests, the networks and the software."""
    summary, versions = study.summary, study.summary["versions"]
    software = (
        f"Analyses used fconn {versions['fconn']}, with NumPy {versions['numpy']} (Harris et al., "
        f"2020), SciPy {versions['scipy']} (Virtanen et al., 2020) and nilearn "
        f"{versions['nilearn']} (Abraham et al., 2014)."
    )
    parts = (_data(summary), _tests(study), _networks(study, redrawn), [software])
    return [text for part in parts if (text := " ".join(filter(None, part)))]


def references(texts: list[str]) -> list[str]:
    """Those that the texts cite."""
    whole = " ".join(texts)
    return [f"{key}. {rest}" for key, rest in _REFERENCES.items() if key in whole]


def _data(summary: dict[str, Any]) -> list[str]:
    atlas, people = summary["atlas"], summary["subjects"] + summary["uncropped_subjects"]
    n_regions = len(summary["regions"]) - len(summary["excluded_regions"])
    source = f" of the {atlas['name']} atlas" if atlas else ""
    source += f" ({atlas['citation']})" if atlas and atlas["citation"] else ""
    if summary["options"].get("grouping") == "lobes":
        source += (
            ", grouped by lobe"
            + " (model-labelled)" * (summary["options"]["atlas"] == "aal116")
            + ","
        )
    groups = [person["group"] for person in people]
    sizes = "; ".join(f"{name}, n = {groups.count(name):,}" for name in summary["groups"])
    sizes = f" ({sizes})" * (len(summary["groups"]) > 1)
    sites = f" at {len(summary['sites'])} sites" * (len(summary["sites"]) > 1)
    unit = "scans" if summary["options"]["paired"] else "subjects"
    left_out = len(summary["excluded"]) - len(summary["uncropped_subjects"])
    lost = [f"{left_out:,} other {unit[: -1 if left_out == 1 else None]}"] * (left_out > 0)
    if dropped := len(summary["excluded_regions"]):
        lost.append(counted(dropped, "other region"))
    return [
        f"Signals from {n_regions:,} regions{source} were analysed in {len(people):,} "
        f"{unit}{sites}{sizes}" + f", leaving out {in_words(lost)}" * bool(lost) + ".",
        *_timing(summary, people),
        "Each subject's runs were demeaned and joined." * summary["options"]["combine_runs"],
        _cleaning(summary),
    ]


def _timing(summary: dict[str, Any], people: list[dict[str, Any]]) -> list[str]:
    t_r = summary["t_r"]
    lengths = sorted({person["n_volumes"] for person in people} - {None})
    rates = sorted({person["t_r"] for person in people} - {None}) or [t_r] * bool(t_r)
    rate = "at an unknown repetition time, so times and lags count volumes"
    if rates:
        rate = f"at a repetition time of {_span(rates)} s"
    # Release 0.1 did not record subjects' own lengths.
    start = (
        f"Scans had {_span(lengths)}"
        if lengths
        else f"The analysis used up to {summary['n_times']}"
    )
    sentences = [f"{start} volumes, {rate}."]
    if rates and rates[-1] > rates[0] * (1 + 1e-4):
        count = sum(person["t_r"] < t_r for person in people)
        sentences.append(
            f"Faster scans (n = {count:,}) were resampled every {t_r:g} s by cubic spline."
        )
    return sentences


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:g}" for value in (values[0], values[-1])))


def _cleaning(summary: dict[str, Any]) -> str:
    steps = []
    for done in summary["processing"]:
        described = {
            "dummy_scans": f"removal of the first {done['dummy_scans']} volumes",
            "fd_threshold": f"censoring above {done['fd_threshold']} mm framewise displacement",
            "detrend": "linear detrending",
            "high_pass": f"a {done['high_pass']} Hz Butterworth high-pass filter",
            "low_pass": f"a {done['low_pass']} Hz Butterworth low-pass filter",
            "denoise": f"regression of nilearn's {done['denoise']!r} confound set"
            + " with the global signal" * done["global_signal"],
        }
        steps += [text for key, text in described.items() if done[key]]
        if done["own_confounds"] and not done["denoise"]:
            steps.append("regression of the supplied confounds")
    text = f"Cleaning comprised {in_words(steps)}." if steps else "fconn applied no cleaning."
    censoring = summary["reading"].get("Censoring", "none")
    if not censoring.startswith("none"):
        text += (
            f" Censored volumes ({censoring.split(':')[0]}) were treated as missing, and the "
            "others kept their true times."
        )
    return text


def _tests(study: Overview) -> list[str]:
    if (primary := study.primary) is None:
        return []
    options, others = study.summary["options"], list(study.tests.values())[1:]
    sentences = [f"The primary test was the {name_of(primary)}.", *_described(study, primary)]
    within = "person" if options["paired"] else options["blocks"]
    flipped = significance.within_subjects(primary)
    sentences.append(
        f"{_hypothesis(study, primary)} was tested with a studentized statistic and "
        f"{primary.n_permutations:,} {'sign flips' if flipped else 'permutations'}"
        + f" within {within}" * bool(within and not flipped)
        + f", adjusting for {in_words(options['covariates'])}" * bool(options["covariates"])
        + f" (seed {options['seed']})."
    )
    pooled = isinstance(primary, CouplingComparison)
    sentences += [
        "The whole-network p-value combined the largest edge score with sums over edges, and "
        "edges' p-values came from a null distribution pooled over edges." * pooled,
        f"Edges were corrected at {study.alpha:g} for the false discovery rate (Benjamini and "
        "Hochberg, 1995) and for family-wise error by the maximum statistic (Westfall and Young, "
        "1993). The network-based statistic (Zalesky, Fornito and Bullmore, 2010) counted "
        f"connected edges with p ≤ {primary.nbs_threshold:g}.",
        "Pairs of modules were corrected for the false discovery rate."
        * (len(primary.module_names) > 1),
        "Intervals use HC2 standard errors (MacKinnon and White, 1985) and are not corrected over "
        "edges." * (pooled and not flipped),
    ]
    if others:
        names = in_words([f"the {name_of(test)}" for test in others])
        verb = "were secondary, and were" if len(others) > 1 else "was secondary, and was"
        sentences.append(f"{significance.capital(names)} {verb} not corrected for the other tests.")
        sentences += [sentence for test in others for sentence in _described(study, test)]
    return list(dict.fromkeys(sentences))


def _hypothesis(study: Overview, test: Comparison) -> str:
    if test.continuous:
        return f"Association with {study.score}"
    if significance.within_subjects(test):
        return "The mean contrast" if significance.contrast(test) else "The mean change"
    return "The difference between groups"


def _described(study: Overview, test: Comparison) -> list[str]:
    options = study.summary["options"]
    if not isinstance(test, CouplingComparison):
        what = {
            "surface": "unthresholded covariance functions",
            "lag": f"cross-covariances at lags of up to {options['max_lag']} volumes",
            "pearson": "Fisher-transformed correlations",
        }[test.estimator]
        return [f"The {name_of(test)} read {what}, from the same curves as the networks."]
    course = (
        f"the first {SLOW_COSINES}, and up to {ALL_COSINES}, cosine coefficients of the "
        "correlation over time, after removing the mean response, changes in amplitude and filter "
        "transients"
    )
    if test.estimator == "time":
        return [f"The {name_of(test)} read, for each subject and edge, {course}."]
    if test.estimator == "conditions":
        left_out = len(test.details.get("left_out", ()))
        return [
            "Each subject's evoked response was regressed out on a flexible spline basis (Cole et "
            "al., 2019), and changes in amplitude were divided out. What each volume adds to an "
            "edge's correlation was then regressed on the conditions, convolved with the canonical "
            f"haemodynamic response, giving each subject's {significance.contrast(test)} contrast.",
            f"Subjects with too few volumes for it were left out (n = {left_out})."
            * bool(left_out),
        ]
    lags = "2, 4 and 6 s" if test.time_unit == "s" else "1, 2 and 3 volumes"
    return [
        f"For each subject and edge, the {name_of(test)} read three kinds of coupling from "
        "z-scored curves: steady (the Fisher-transformed correlation), delayed (the asymmetry of "
        f"the cross-correlation at {lags}) and changing ({course}). The kinds were tested "
        f"together, with {in_words([f'{w:.0%}' for w in WEIGHTS.values()])} of the error rate.",
        "The scans shared a mean response, which was removed for every kind."
        if test.response_removed
        else "No shared response was detected, so steady coupling is Pearson's correlation.",
        "Steady and delayed coupling used every volume of every scan; changing coupling used the "
        "time for which at least half of each group was scanned." * _unequal(study.summary),
        DELAYS,
    ]


def _unequal(summary: dict[str, Any]) -> bool:
    people = summary["subjects"] + summary["uncropped_subjects"]
    return len({(person["n_volumes"], person["t_r"]) for person in people}) > 1


def _networks(study: Overview, redrawn: float | None) -> list[str]:
    summary = study.summary
    options, groups = summary["options"], list(summary["groups"].values())
    sentences = [f"For the networks, {_SCALINGS[options['scale']]}."]
    if _unequal(summary) and options["estimator"] == "lag":
        sentences.append("Scans kept their own lengths.")
    elif _unequal(summary):
        short = len(summary["uncropped_subjects"])
        sentences.append(
            f"Scans were cropped to their first {summary['n_times']} volumes"
            + f", and shorter ones were left out (n = {short:,})" * bool(short)
            + "."
        )
    if smoothing := summary["estimator"]["smoothing"]:
        sentences.append(
            "Curves were pre-smoothed by local linear regression (Gaussian kernel, "
            f"bandwidth {smoothing:.3g} s)."
        )
    detail = f"{listing({group['n_grid']: 0 for group in groups})} grid points"
    if options["estimator"] == "lag":
        detail = f"lags up to {options['max_lag']} volumes"
    elif options["estimator"] == "precision":
        counts = {getattr(fit, "n_components_", 0): 0 for fit in study.fits.values()}
        detail = f"from {listing(counts).replace(', ', ' or ')} pooled principal components"
    elif options["estimator"] == "smoothed":
        detail = f"Gaussian kernel, bandwidth {groups[0]['bandwidth'] or 0:.3g}, {detail}"
    whose = "Each group's" if len(groups) > 1 else "The"
    sentences += [
        f"{whose} network came from its {summary['estimator']['description']} ({detail})"
        f"{_selection(summary)}.",
        {
            "lag": "Thresholding over lags is fconn's extension of that method.",
            "shrunk": "Shrinking within blocks is fconn's extension of that method.",
            "precision": "The precision estimate is fconn's implementation of a proposal in "
            "section 2.3 of that paper.",
        }.get(options["estimator"], ""),
        "Strength is that of the partial correlation function."
        if options["estimator"] == "precision"
        else "Strength was standardized by the marginal covariances, from unbiased estimates of "
        "the squared norms.",
    ]
    if redrawn is not None:
        sentences.append(f"For display, networks were thresholded again to {redrawn:.1%} zeros.")
    return sentences


def _selection(summary: dict[str, Any]) -> str:
    options = summary["options"]
    if options["threshold"] == "fdr":
        return (
            f", keeping the edges found non-zero at a false discovery rate of {options['alpha']:g} "
            f"in place of functional thresholding ({PAPER})"
        )
    if options["sparsity"] is not None:
        choice = f"set to give {options['sparsity']:.1%} zeros"
    elif options["threshold"] == "cv":
        folds = listing({group["folds"]: 0 for group in summary["groups"].values()})
        choice = f"chosen by {folds}-fold cross-validation"
    else:
        choice = f"fixed at {options['threshold']:g}"
    norm = "supremum" if options["norm"] == "sup" else "Hilbert-Schmidt"
    return (
        f", by {options['method']} functional thresholding ({PAPER}), with the "
        f"{_RULES.get(options['rule'], options['rule'])} rule, the {norm} norm and a threshold "
        f"{choice}"
    )
