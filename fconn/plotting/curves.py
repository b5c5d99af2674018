"""Functions of time: signals, one edge's covariance, and the cross-validation curve."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fconn.atlas import find_name
from fconn.covariance.base import ThresholdedCovariance
from fconn.curves import Curves
from fconn.errors import InputError
from fconn.inference import phrases
from fconn.inference.findings import CouplingComparison
from fconn.inference.question import SCORE
from fconn.inference.result import Comparison
from fconn.plotting import lines, style
from fconn.plotting.values import label_edge, tested_edge

_HEIGHT = 2.4


def plot_curves(
    curves: Curves,
    subject: int | str = 0,
    regions: slice | Sequence[int | str] = slice(5),
    ax: Axes | None = None,
    *,
    events: pd.DataFrame | None = None,
) -> Axes:
    """Draw one subject's signals, one above another, with gaps where volumes are censored.

    Parameters
    ----------
    curves : Curves
    subject : int or str
    regions : slice, or sequence of positions or names
    ax : matplotlib.axes.Axes, optional
    events : pandas.DataFrame, optional
        With the columns onset, duration and trial_type, to draw underneath.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = style.axes(ax, _HEIGHT)
    chosen = curves.select([subject], regions)
    signals = chosen.scale("subject").values[0].T
    for place, signal in enumerate(signals):
        ax.plot(chosen.times, signal / 5 - place, linewidth=0.8, color=style.line_colour(place))
    short = dict(zip(curves.regions, style.region_names(curves.regions, 18), strict=True))
    names = [short[region] for region in chosen.regions]
    ax.set_yticks(-np.arange(len(signals)), list(map(style.literal, names)))
    ax.margins(x=0)
    lines.add_events(ax, events)
    return style.chart(ax, f"Subject {chosen.subjects[0]}", "Time" + _unit(curves.t_r))


def plot_surface(
    fit: ThresholdedCovariance,
    j: int | str,
    k: int | str,
    ax: Axes | None = None,
    *,
    vmax: float | None = None,
) -> Axes:
    """Draw the covariance of region `j` at one time with `k` at another, before thresholding.

    Parameters
    ----------
    fit : a fitted estimator other than the lag estimator
    j, k : int or str
        The two regions, by position or name.
    ax : matplotlib.axes.Axes, optional
    vmax : float, optional
        The value that gets the deepest colour.

    Returns
    -------
    matplotlib.axes.Axes
    """
    surface, grid, (first, second) = _edge(fit, j, k, surface=True)
    ax = style.axes(ax, 2.9)
    limit = vmax or np.abs(surface).max() or 1
    mesh = ax.pcolormesh(
        grid, grid, surface, cmap=style.SIGNED_COLOURS, vmin=-limit, vmax=limit, rasterized=True
    )
    ax.set_aspect("equal")
    style.add_colour_bar(mesh, ax, fit.quantity.capitalize())
    unit = _unit(fit.t_r_)
    return style.label(ax, x=f"Time in {second}{unit}", y=f"Time in {first}{unit}")


def plot_time_course(
    fit: ThresholdedCovariance | CouplingComparison,
    j: int | str,
    k: int | str,
    ax: Axes | None = None,
    *,
    label: str = "",
    events: pd.DataFrame | None = None,
    alpha: float = 0.05,
    score: str = SCORE,
) -> Axes:
    """Draw one edge over the scan.

    Of a fit, this is the covariance at equal times, before thresholding; call again with the same
    axes to add a group. Of a coupling test, it is each group's correlation with a pointwise 95%
    band, and the times at which they differ are shaded.

    Parameters
    ----------
    fit : a fitted estimator or a CouplingComparison
    j, k : int or str
        The two regions, by position or name.
    ax : matplotlib.axes.Axes, optional
    label : str
        A fit's name in the legend.
    events : pandas.DataFrame, optional
        With the columns onset, duration and trial_type, to draw underneath.
    alpha : float
        The family-wise error rate of the shaded times.
    score : str
        What to call a continuous score.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(fit, Comparison):
        test, j, k = tested_edge(fit, j, k, score)
        ax = style.axes(ax, _HEIGHT)
        lines.add_bands(ax, test.time_course(j, k), "time", phrases.level_names(test))
        for row in test.intervals(alpha).itertuples():
            if {row.region_1, row.region_2} == {test.regions[j], test.regions[k]}:
                ax.axvspan(row.start, row.end, color="0.9", linewidth=0, zorder=0)
        label_edge(ax, test, j, k, f"Time ({test.time_unit})", phrases.curve_name(test))
    else:
        surface, grid, names = _edge(fit, j, k, surface=True)
        ax = lines.add_line(style.axes(ax, _HEIGHT), grid, np.diag(surface), label)
        style.chart(ax, " and ".join(names), "Time" + _unit(fit.t_r_), fit.quantity.capitalize())
    lines.add_events(ax, events)
    return ax


def plot_lag_profile(
    fit: ThresholdedCovariance | CouplingComparison,
    j: int | str,
    k: int | str,
    ax: Axes | None = None,
    *,
    label: str = "",
    max_lag: float | None = None,
    score: str = SCORE,
) -> Axes:
    """Draw one edge by lag. A peak to the right of 0 means that region `j` leads.

    Of a fit, this is the covariance before thresholding (of a surface, the mean along each
    diagonal); call again with the same axes to add a group. Of a coupling test, it is each group's
    correlation with a pointwise 95% band. Blood transit and slice timing cause delays too, so a
    lead need not be neural.

    Parameters
    ----------
    fit : a fitted estimator or a CouplingComparison
    j, k : int or str
        The two regions, by position or name.
    ax : matplotlib.axes.Axes, optional
    label : str
        A fit's name in the legend.
    max_lag : float, optional
        In the units of the times.
    score : str
        What to call a continuous score.

    Returns
    -------
    matplotlib.axes.Axes
    """
    reach = np.inf if max_lag is None else max_lag
    if isinstance(fit, Comparison):
        test, j, k = tested_edge(fit, j, k, score)
        table, ax = test.lag_profile(j, k), style.axes(ax, _HEIGHT)
        lines.add_bands(ax, table[table["lag"].abs() <= reach], "lag", phrases.level_names(test))
        ax.axvline(0, ymax=0.85, color="0.7", linewidth=0.6, zorder=0)
        x = f"Lag ({test.time_unit}); + if {style.region_names(test.regions, 22)[j]} leads"
        return label_edge(ax, test, j, k, x, phrases.curve_name(test))
    profile, lags, names = _edge(fit, j, k, surface=False)
    if profile.ndim == 2:
        profile, lags = _diagonal_means(profile, lags, max_lag)
    shown = np.abs(lags) <= reach
    ax = lines.add_line(style.axes(ax, _HEIGHT), lags[shown], profile[shown], label)
    x = f"Lag{_unit(fit.t_r_)}; positive if {names[0]} leads"
    return style.chart(ax, " and ".join(names), x, fit.quantity.capitalize())


def plot_cross_validation(
    fit: ThresholdedCovariance, ax: Axes | None = None, *, title: str = ""
) -> Axes:
    """Draw held-out error against the share of zeros that each threshold gives, and the choice.

    Parameters
    ----------
    fit : a fitted estimator whose threshold was cross-validated
    ax : matplotlib.axes.Axes, optional
    title : str

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not hasattr(fit, "cv_errors_"):
        raise InputError("This fit was not cross-validated: use fit.rethreshold(threshold='cv').")
    ax = style.axes(ax, _HEIGHT)
    p = len(fit.statistic_)
    ranked = np.sort(fit.statistic_[np.triu_indices(p, 1)])
    zeros = 200 * np.searchsorted(ranked, fit.cv_thresholds_, side="right") / p**2
    # Many thresholds lie below every statistic and only shrink: show the best at each sparsity.
    levels, starts = np.unique(zeros, return_index=True)
    excess = 100 * (np.minimum.reduceat(fit.cv_errors_, starts) / fit.cv_errors_.min() - 1)
    ax.plot(levels, excess, color=style.COLOURS[0], linewidth=1.2)
    ax.plot(100 * fit.sparsity_, 0, "o", color=style.COLOURS[5], markersize=4)
    heading = f"{title}{': ' if title else ''}threshold {fit.threshold_:.3g}"
    return style.chart(ax, heading, "Zeros (%)", "Error above the minimum (%)")


def _edge(
    fit: ThresholdedCovariance, j: int | str, k: int | str, surface: bool
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    block = fit.covariance_.block(j, k, thresholded=False)
    if surface and block.ndim == 1:
        raise InputError("The lag estimator has no surface or time course: use plot_lag_profile.")
    short = style.region_names(fit.regions_)
    names = [short[find_name("region", fit.regions_, key)] for key in (j, k)]
    return block, fit.covariance_.grid, names


def _diagonal_means(
    block: np.ndarray, times: np.ndarray, max_lag: float | None
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.interpolate import RegularGridInterpolator

    even = np.linspace(times[0], times[-1], len(times))
    cells = tuple(np.meshgrid(even, even, indexing="ij"))
    surface, step = RegularGridInterpolator((times, times), block)(cells), even[1] - even[0]
    reach = min(len(even) - 1, min(10, len(even) // 2) if max_lag is None else int(max_lag / step))
    offsets = np.arange(-reach, reach + 1)
    return np.array([np.diag(surface, d).mean() for d in offsets.tolist()]), offsets * step


def _unit(t_r: float | None) -> str:
    return " (s)" if t_r else ""
