"""A study's networks, from the last run in its folder where that had the same ones."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import fconn
from fconn.covariance.base import ThresholdedCovariance
from fconn.curves import Curves
from fconn.errors import InputError
from fconn.inference.stability import edge_stability
from fconn.io.store import archive
from fconn.io.store.results import read_summary
from fconn.study import costs, network_estimator, unlikely_options
from fconn.study.cohort import Cohort
from fconn.study.plan import Plan
from fconn.study.progress import Progress
from fconn.study.roster import MIN_CROSS_VALIDATED


@dataclass
class Networks:
    fits: dict[str, ThresholdedCovariance] = field(default_factory=dict)  # by group, as all are
    fingerprints: dict[str, str] = field(default_factory=dict)  # of all that a fit depends on
    stability: dict[str, np.ndarray] = field(default_factory=dict)
    sensitivity: list[dict[str, Any]] = field(default_factory=list)


def estimate_networks(
    curves: Curves,
    cohort: Cohort,
    smoothing: float,
    plan: Plan,
    progress: Progress,
    time_locked: bool,
) -> Networks:
    """`curves` are the cohort's, after any `smoothing`."""
    progress.action, options = "networks", plan.options
    networks, earlier = Networks(), _earlier_summary(options.output)
    estimator = network_estimator.make_estimator(curves, options)
    saved = {group.get("fingerprint"): group["folder"] for group in earlier["groups"].values()}
    lag_would_do = not time_locked and options.estimator != "lag"
    for name, members, own in network_estimator.by_group(estimator, curves, cohort.roster):
        key = networks.fingerprints[name] = _fingerprint(members, own, smoothing)
        if key in saved and (fit := _saved_fit(options.output / saved[key], members, own)):
            progress.say(f"The network of {name} is that of the last run.")
            networks.fits[name] = fit
            continue
        progress.begin(
            "Estimating the network of {}: {:,} scans, {} time points, {} regions".format(
                name, *members.values.shape
            ),
            "networks",
            costs.of_fits(members, options),
            "--estimator lag is quicker, and suits these scans." if lag_would_do else "",
        )
        networks.fits[name] = own.fit(members)
    fits = networks.fits
    unlikely_options.warn_of_fits(options, fits)
    if options.sensitivity and min(len(f.subjects_) for f in fits.values()) >= MIN_CROSS_VALIDATED:
        before = {name: group.get("fingerprint") for name, group in earlier["groups"].items()}
        if before == networks.fingerprints and earlier["smoothing_sensitivity"]:
            networks.sensitivity = earlier["smoothing_sensitivity"]
        elif obstacle := network_estimator.sensitivity_obstacle(cohort.curves, options):
            plan.skip("sensitivity", obstacle)
        else:
            progress.begin(
                "Refitting at other amounts of smoothing",
                "networks",
                costs.of_refits(curves, options),
                "To do without this, give --no-sensitivity.",
            )
            networks.sensitivity = network_estimator.smoothing_sensitivity(
                cohort.curves, cohort.roster, estimator, fits, smoothing
            )
    if options.stability:
        seconds = costs.of_fits(curves, options) * options.stability / 2
        progress.begin("Refitting on random halves", "networks", seconds)
        for name, fit in fits.items():
            networks.stability[name] = edge_stability(
                fit, options.stability, random_state=options.seed
            )
    return networks


def _earlier_summary(folder: Path) -> dict[str, Any]:
    try:
        return read_summary(folder)
    except InputError:
        return {"groups": {}}


def _fingerprint(members: Curves, estimator: ThresholdedCovariance, smoothing: float) -> str:
    parameters = sorted((estimator.get_params() | {"n_jobs": None}).items())
    labels = (members.subjects, members.regions, members.modules, members.t_r, members.values.shape)
    facts = (fconn.__version__, type(estimator).__name__, parameters, smoothing, labels)
    digest = hashlib.sha256(repr(facts).encode())
    for array in (*members.values, members.times, () if members.coords is None else members.coords):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _saved_fit(
    folder: Path, members: Curves, estimator: ThresholdedCovariance
) -> ThresholdedCovariance | None:
    """None if the file is gone or damaged, or if another was put in its place."""
    with suppress(InputError):
        fit = archive.load(folder / "fit.npz")
        if type(fit) is type(estimator) and fit.subjects_ == members.subjects:
            fit.set_params(n_jobs=estimator.n_jobs)
            return fit if fit.get_params() == estimator.get_params() else None
    return None
