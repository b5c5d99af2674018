"""Draw one of the README's pictures: python docs/figures/readme.py networks|finding RESULTS

The results are those of `fconn run`. The networks are of ADHD-200's NYU cohort, by default options.
The finding is of ABIDE I, with --estimator auto --group-by diagnosis --blocks site --covariates age
sex mean_fd. The data's terms allow group-level results only, so no subject gets a dot.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fconn
from fconn import plotting
from fconn.plotting import style
from fconn.plotting.edges import legend_entries, strength_scale
from fconn.plotting.graphs import choose_edges
from fconn.plotting.legends import add_legend
from fconn.report.images import journal_style

LOBES = fconn.load_atlas("aal116").lobes


def save(figure, name, credit):
    figure.supxlabel(credit, size=6, color=style.FAINT)
    figure.savefig(Path(__file__).with_name(name), dpi=200)


def networks(nyu):
    for fit in nyu.fits.values():
        fit.modules_ = LOBES
    figure = plt.figure(figsize=(5.6, 5.2), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[2.75, 2.85])
    heatmaps = plotting.plot_groups(nyu.fits, "sparsity", left.subplots(2))
    heatmaps[0].tick_params(labelbottom=False)
    graph = right.subplots()
    plotting.plot_strength(nyu.fits["TDC"], graph, title="TDC", max_edges=150, keys=False)
    edges = choose_edges(nyu.fits["TDC"], None, True, None, 150)
    bar = right.colorbar(
        strength_scale(edges.limits), ax=graph, location="bottom", shrink=0.6, pad=0.02
    )
    style.label(bar.ax, x="Signed strength")
    add_legend(right, legend_entries(edges), 190, loc="outside lower center")
    save(figure, "readme-networks.png", "Data: ADHD-200 Consortium (NYU), from the Neuro Bureau")


def finding(abide):
    pattern, test = abide.pattern, abide.tests[abide.summary["primary_test"]]
    figure = plt.figure(figsize=(5.6, 5.2), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[3, 2.2])
    plotting.plot_regions(abide.regions, top.subplots())
    left, right = (part.subplots() for part in bottom.subfigures(1, 2))
    bins = np.linspace(*np.quantile(pattern.held_out, [0.005, 0.995]), 20)
    for level, name in enumerate(pattern.levels):
        scores = pattern.held_out[test.subject_levels == level]
        left.hist(scores, bins, color=style.line_colour(level), alpha=0.6, label=name)
    left.margins(y=0.2)
    add_legend(left, left.get_legend_handles_labels()[0], 150, loc="upper right")
    size = "ROC area {:.2f} ({:.2f} to {:.2f})".format(pattern.accuracy, *pattern.accuracy_interval)
    style.chart(left, f"Whole network\n{size}", "Held-out score", "People", style.SMALL)
    edge = test.table().iloc[0]
    plotting.plot_lag_profile(test, edge.region_1, edge.region_2, right)
    save(figure, "readme-finding.png", "Data: ABIDE I, from the Preprocessed Connectomes Project")


picture, folder = sys.argv[1:]
with journal_style([]):
    {"networks": networks, "finding": finding}[picture](fconn.load(folder))
