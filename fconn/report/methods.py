"""The facts of what a run did, for templates/methods.txt to word, and their sources."""

from collections import Counter
from typing import Any

from fconn.coupling.measures import MEASURES
from fconn.inference import phrases, sentences, significance
from fconn.inference.registry import TESTS
from fconn.inference.weighting import FEWEST_REGIONS
from fconn.report.overview import Overview

_REFERENCES = {
    "Abraham et al., 2014": "Machine learning for neuroimaging with scikit-learn. Frontiers in "
    "Neuroinformatics.",
    "Bartlett, 1935": "Some aspects of the time-correlation problem in regard to tests of "
    "significance. Journal of the Royal Statistical Society.",
    "Benjamini and Hochberg, 1995": "Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society, Series B.",
    "Cole et al., 2019": "Task activations produce spurious but systematic inflation of task "
    "functional connectivity estimates. NeuroImage.",
    "Fang, Guo and Qiao, 2023": "Adaptive functional thresholding for sparse covariance function "
    "estimation in high dimensions. Journal of the American Statistical Association. "
    "doi:10.1080/01621459.2023.2200522",
    "Harris et al., 2020": "Array programming with NumPy. Nature.",
    "MacKinnon and White, 1985": "Some heteroskedasticity-consistent covariance matrix estimators "
    "with improved finite sample properties. Journal of Econometrics.",
    "Virtanen et al., 2020": "SciPy 1.0: fundamental algorithms for scientific computing in "
    "Python. Nature Methods.",
    "Westfall and Young, 1993": "Resampling-Based Multiple Testing. Wiley.",
    "Winkler et al., 2014": "Permutation inference for the general linear model. NeuroImage.",
    "Woolrich, Behrens and Smith, 2004": "Constrained linear basis sets for HRF modelling using "
    "Variational Bayes. NeuroImage.",
    "Zalesky, Fornito and Bullmore, 2010": "Network-based statistic: identifying differences in "
    "brain networks. NeuroImage.",
}


def methods(study: Overview) -> tuple[list[str], list[str]]:
    """Paragraphs on the data, the tests, the networks and the software; and what they cite."""
    summary, cited = study.summary, set()

    def cite(source: str) -> str:
        cited.add(source)
        return source

    def phrase(test: Any, words: str) -> str:
        """A measure's own words, with the test's facts in their blanks."""
        cited.update(source for measure in test.measures for source in measure.sources)
        return phrases.filled(
            words,
            lags="2, 4 and 6 s" if summary["t_r"] else "1, 2 and 3 volumes",
            max_lag=str(summary["options"]["max_lag"]),
            contrast=" − ".join(getattr(test, "conditions", ())),
        )

    paragraphs = sentences.passages(
        "report/templates/methods.txt",
        "paragraphs",
        summary=summary,
        tests=list(study.tests.values()),
        shares={measure.name: measure.share for measure in MEASURES},
        redrawn=study.sparsity,
        first=study.first,
        checks=[check for check in study.results.checks.values() if check.made],
        whole_scans=lambda test: test.estimator in TESTS and TESTS[test.estimator].whole_scans,
        name_of=significance.name_of,
        counts_volumes=len(study.results.curves.regions) < FEWEST_REGIONS,
        cite=cite,
        phrase=phrase,
        **_scans(study),
    )
    return paragraphs, [f"{key}. {rest}" for key, rest in _REFERENCES.items() if key in cited]


def _scans(study: Overview) -> dict[str, Any]:
    summary = study.summary
    people, t_r = summary["subjects"] + summary["uncropped_subjects"], summary["t_r"]
    sizes = Counter(person["group"] for person in people)
    rates = sorted({person["t_r"] for person in people} - {None}) or ([t_r] if t_r else [])
    mixed = rates and rates[-1] > rates[0] * (1 + 1e-4)
    return {
        "sizes": {study.name(group): sizes[group] for group in summary["groups"]},
        "left_out": len(summary["excluded"]) - len(summary["uncropped_subjects"]),
        "lengths": sorted({person["n_volumes"] for person in people} - {None}),
        "rates": rates,
        "resampled": sum(person["t_r"] < t_r for person in people) if mixed else 0,
        "unequal": len({(person["n_volumes"], person["t_r"]) for person in people}) > 1,
    }
