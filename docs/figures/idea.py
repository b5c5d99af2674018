"""Draw the pictures of idea.md from synthetic data: python docs/figures/idea.py"""

from itertools import combinations
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter1d

import fconn

T_R, N_VOLUMES, N_SUBJECTS, DELAY = 2, 60, 500, 3  # The delay is in volumes.
MARGIN = 15  # volumes beyond each end of a scan, so that neither end shows in the other
TIMES = T_R * np.arange(N_VOLUMES)
SURFACE = {"cmap": "RdBu_r", "origin": "lower", "interpolation": "nearest"}
BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#C1272D", "#555555"
STYLE = {"font.size": 10, "axes.titlesize": 10, "figure.constrained_layout.use": True}


def signals(rng, n, smoothness=1.5, length=N_VOLUMES):
    values = gaussian_filter1d(rng.normal(size=(n, length + 2 * MARGIN)), smoothness, mode="wrap")
    return values / values.std()


def scanned(values):
    return values[:, MARGIN:-MARGIN]


def follower(source, own, r, delay=0):
    """A signal whose correlation with `source`, `delay` volumes earlier, is `r` at each time."""
    return r * scanned(np.roll(source, delay, axis=1)) + np.sqrt(1 - np.square(r)) * scanned(own)


def pair(rng, r, delay=0):
    a = signals(rng, N_SUBJECTS)
    return scanned(a), follower(a, signals(rng, N_SUBJECTS), r, delay)


def draw_surface(ax, a, b, title, limit=0.8):
    ends = [-T_R / 2, TIMES[-1] + T_R / 2]
    image = ax.imshow(a.T @ b / len(a), vmin=-limit, vmax=limit, extent=ends * 2, **SURFACE)
    ax.plot(ends, ends, ":", color="black", lw=0.9)
    ax.set(title=title, xlabel="Time in B (s)", ylabel="Time in A (s)")
    ax.set(xticks=[0, 50, 100], yticks=[0, 50, 100])
    ax.figure.colorbar(image, ax.inset_axes((1.04, 0.15, 0.05, 0.7)), ticks=[-limit, 0, limit])


def save(figure, name):
    figure.savefig(Path(__file__).with_name(f"idea-{name}.png"), dpi=120)
    plt.close(figure)


def product(rng):
    a, b = (x - x.mean(axis=1, keepdims=True) for x in pair(rng, 0.6))
    a, b = (x / x.std(axis=1, keepdims=True) for x in (a, b))
    figure, ((curves, one), (few, many)) = plt.subplots(2, 2, figsize=(6.6, 5.8))
    figure.get_layout_engine().set(hspace=0.08)
    curves.plot(TIMES, a[0], color=BLUE, label="A")
    curves.plot(TIMES, b[0], color=ORANGE, label="B")
    curves.set(title="One subject's signals", xlabel="Time (s)", ylabel="Signal", ylim=(-3, 4))
    curves.legend(ncols=2, frameon=False, loc="upper center")
    curves.spines[["top", "right"]].set_visible(False)
    draw_surface(one, a[:1], b[:1], "Their product surface", limit=4)
    draw_surface(few, a[:20], b[:20], "Mean of 20 subjects")
    draw_surface(many, a, b, f"Mean of {N_SUBJECTS} subjects")
    save(figure, "product")


def surface_and_chart(a, b, title):
    figure, (surface, chart) = plt.subplots(1, 2, figsize=(6.6, 2.8))
    draw_surface(surface, a, b, title)
    chart.axhline(0, color=GREY, lw=0.6)
    chart.set(ylabel="Mean product", ylim=(-0.9, 1), yticks=[-0.5, 0, 0.5])
    chart.spines[["top", "right"]].set_visible(False)
    return figure, chart


def along_diagonal(name, title, a, b, task=None):
    figure, chart = surface_and_chart(a, b, title)
    course = (a * b).mean(axis=0)
    chart.plot(TIMES, course, color=RED)
    chart.set(title="Along the diagonal", xlabel="Time (s)")
    if task is None:
        chart.axhline(course.mean(), color="black", ls="--", label=f"Mean: {course.mean():z.2f}")
    else:
        label = f"Task {course[task].mean():z.2f}, rest {course[~task].mean():z.2f}"
        chart.fill_between(TIMES, -1, 1, where=task, color=ORANGE, alpha=0.2, lw=0, label=label)
    chart.legend(loc="lower left", frameon=task is not None)
    save(figure, name)


def delayed(rng):
    a, b = pair(rng, 0.6, DELAY)
    figure, chart = surface_and_chart(a, b, "Delayed coupling")
    lags = np.arange(-10, 11)
    profile = np.array([np.diagonal(a.T @ b, lag).mean() for lag in lags]) / len(a)
    tested = np.isin(np.abs(T_R * lags), (2, 4, 6))
    chart.axvline(0, color="black", ls=":", lw=0.9)
    chart.plot(T_R * lags, profile, color=RED)
    chart.plot(T_R * lags[tested], profile[tested], "o", color="black", ms=4, label="Lags tested")
    chart.set(title="Across the diagonal", xlabel="Lag (s); A leads to the right of 0")
    chart.legend(loc="lower left", frameon=False, handletextpad=0, borderaxespad=0)
    save(figure, "delayed")


def threshold(rng):
    a, b, c, d, e = (signals(rng, 100, smoothness=2, length=30) for _ in range(5))
    b, d = follower(a, b, 0.7), follower(c, d, 0.7, delay=5)
    e = follower(a, e, 0.8 * np.tanh(np.linspace(5, -5, 30)))
    names = "ABCDE"
    curves = fconn.Curves(
        np.dstack([scanned(a), b, scanned(c), d, e]), regions=list(names), t_r=T_R
    )
    fit = fconn.SparseCovariance(rule="hard").fit(curves)
    figure = plt.figure(figsize=(6.6, 3.4))
    for side, thresholded in zip(figure.subfigures(1, 2, wspace=0.08), (False, True), strict=True):
        side.suptitle(f"{'After' if thresholded else 'Before'} thresholding", size=10)
        grid = side.add_gridspec(4, 4)
        for j, k in combinations(range(5), 2):
            ax = side.add_subplot(grid[k - 1, j], xticks=[], yticks=[])
            block = fit.covariance_.block(k, j, thresholded=thresholded)
            ax.imshow(block, vmin=-0.8, vmax=0.8, **SURFACE)
            if not block.any():
                ax.text(0.5, 0.5, "0", color=GREY, ha="center", va="center", transform=ax.transAxes)
            ax.set_xlabel(names[j] * (k == 4))
            ax.set_ylabel(names[k] * (j == 0), rotation=0, va="center", labelpad=8)
    save(figure, "threshold")


def main():
    plt.rcParams.update(STYLE)
    rng = np.random.default_rng(0)
    product(rng)
    along_diagonal("steady", "Steady coupling", *pair(rng, 0.6))
    delayed(rng)
    swing = 0.6 * np.tanh(np.linspace(4, -4, N_VOLUMES))
    along_diagonal("changing", "Changing coupling", *pair(rng, swing))
    task = TIMES // 24 % 2 == 1
    along_diagonal("task", "Coupling during a task", *pair(rng, 0.6 * task), task)
    threshold(rng)


if __name__ == "__main__":
    main()
