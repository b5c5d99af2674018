"""A network as a matrix: the paper's black and white, and with strengths and signs."""

import numpy as np
from matplotlib.axes import Axes

from fconn.covariance.base import ThresholdedCovariance
from fconn.inference.result import Comparison
from fconn.plotting import style
from fconn.plotting.differences import plot_difference
from fconn.plotting.edges import signed_strength, strength_title
from fconn.plotting.grids import colour_limit, draw_matrix

MOSTLY = 0.5  # of the edges
STRONGEST = 0.15  # of the edges, drawn in black when most are kept


def mostly_kept(fit: ThresholdedCovariance) -> bool:
    p = len(fit.support_)
    return bool(np.triu(fit.support_, 1).sum() > MOSTLY * p * (p - 1) / 2)


def plot_sparsity(
    fit: ThresholdedCovariance,
    ax: Axes | None = None,
    *,
    title: str = "",
    graded: bool | None = None,
) -> Axes:
    """Draw the support: black where the estimate is not zero.

    When most edges are kept that would be nearly a black square. Then only the 15%
    with the largest statistic are black and the rest are grey, as the title says.

    Parameters
    ----------
    fit : a fitted estimator
    ax : matplotlib.axes.Axes, optional
    title : str
    graded : bool, optional
        Whether to use grey as well, however many edges are kept. Panels that are to be compared
        need the same choice.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = style.axes(ax, square=True)
    shown, heading = fit.support_, f"{title}{': ' if title else ''}{fit.sparsity_:.1%} zeros"
    if mostly_kept(fit) if graded is None else graded:
        cutoff = np.quantile(fit.statistic_[np.triu_indices(len(shown), 1)], 1 - STRONGEST)
        shown = shown * np.where(
            (fit.statistic_ >= cutoff) | np.eye(len(shown), dtype=bool), 1, 0.2
        )
        heading += f"\n(strongest {STRONGEST:.0%} in black, others grey)"
    draw_matrix(ax, shown, fit.regions_, fit.modules_, cmap="gray_r", vmin=0, vmax=1)
    return style.label(ax, heading)


def plot_matrix(
    fit: ThresholdedCovariance | Comparison,
    ax: Axes | None = None,
    *,
    debiased: bool = True,
    vmax: float | None = None,
    title: str = "",
    alpha: float = 0.05,
) -> Axes:
    """Draw each edge's strength with its sign: red if positive, blue if negative, white if zero.

    Parameters
    ----------
    fit : a fitted estimator or a Comparison
        A comparison is drawn by `plot_difference`.
    ax : matplotlib.axes.Axes, optional
    debiased : bool
        As in `plot_strength`.
    vmax : float, optional
        The strength that gets the deepest colour.
    title : str
    alpha : float
        For a comparison, the level of significance.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(fit, Comparison):
        return style.label(plot_difference(fit, ax, alpha=alpha), title)
    ax = style.axes(ax, 3.1, square=True)
    shown = signed_strength(fit, debiased)
    shown[~fit.support_ | np.eye(len(shown), dtype=bool)] = np.nan
    limit = vmax or colour_limit(shown)
    image = draw_matrix(
        ax, shown, fit.regions_, fit.modules_, cmap=style.SIGNED_COLOURS, vmin=-limit, vmax=limit
    )
    style.add_colour_bar(image, ax, strength_title(debiased))
    return style.label(ax, title)
