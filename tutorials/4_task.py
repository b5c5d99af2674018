"""
Tasks and films: coupling that changes
======================================

A correlation over the whole scan cannot see coupling that comes and goes. This tutorial first
plants such a change in synthetic data. It then asks the same of people watching a real film, and
checks how far the answer can be trusted. ::

    python tutorials/4_task.py OUT
    python tutorials/4_task.py OUT --movie FOLDER

The film's data are 151 unrelated adolescents of the Queensland Twin Adolescent Brain project
(OpenNeuro ds004146, CC0) watching *Partly Cloudy*. The cleaned Shen-268 curves and the labels of
the scenes come from https://github.com/nomcomm/partlycloudy2 (commit a79e83dd). FOLDER holds one
``sub-ID_task-movie_timeseries.npy`` per subject (380 volumes by 268 regions, one twin per family),
and ``task-movie_events.tsv`` with the columns onset, duration and trial_type.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

import fconn
from fconn import plotting

parser = argparse.ArgumentParser(description="Tasks and films: coupling that changes.")
parser.add_argument("out", type=Path)
parser.add_argument("--movie", type=Path, help="the folder of the film's curves and events")
parser.add_argument("--atlas-dir", help="a folder with the Shen atlas, to save its download")
parser.add_argument("--quick", action="store_true", help="every 20th region, few permutations")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

# %%
# A planted change
# ----------------
# These data are synthetic. In learners, regions A and B move together in the first half of the
# task and against each other in the second. Over the whole scan that averages to no correlation at
# all. Everyone also has the same response to the task, which is a mean and not a coupling.

rng = np.random.default_rng(0)
groups = np.repeat(["controls", "learners"], 50)
values = gaussian_filter1d(rng.normal(size=(100, 80, 8)), 1.5, axis=1, mode="wrap")
coupling = 0.7 * np.repeat([1, -1], 40)
values[50:, :, 1] = coupling * values[50:, :, 0] + np.sqrt(1 - coupling**2) * values[50:, :, 1]
values += 0.2 * np.sin(np.arange(80) / 3)[:, None]
curves = fconn.Curves(values, regions=list("ABCDEFGH"), t_r=2).scale("subject")

for estimator in ("pearson", "lag", "surface"):
    test = fconn.compare_groups(curves, groups, estimator=estimator)
    print(f"{estimator:8} A-B: family-wise p = {test.matrix('p_fwe').loc['A', 'B']:.2g}")

# %%
# Of these three, only the test of whole surfaces sees it. So does the coupling test, which also
# names the kind of difference and says when the groups differ.

test = fconn.compare_groups(curves, groups, estimator="coupling")
print(test.table().head(2)[["region_1", "region_2", "kind", "p_fwe"]])
print(test.intervals()[["start", "end", "difference"]].round(2))

# %%
# Each group's covariance function shows the same. Its diagonal, on the first figure, is the
# coupling at each moment.

fits = {
    name: fconn.SparseCovariance().fit(curves[groups == name]) for name in ("controls", "learners")
}
ax = None
for name, fit in fits.items():
    ax = plotting.plot_time_course(fit, "A", "B", ax, label=name)
ax.figure.savefig(args.out / "time-course.png", dpi=300)
plotting.plot_surface(fits["learners"], "A", "B").figure.savefig(args.out / "surface.png", dpi=300)

# %%
# A real film
# -----------
# The rest runs only with ``--movie``. Building the manual does not run it, so the text gives what
# it prints for all 268 regions, with 1,000 permutations a test. One subject is flat in one region
# and is left out, which leaves 150.
#
# First, did everyone follow the film? A region's inter-subject correlation (ISC) compares each
# person's curve with the mean of the others'. **The scans are clearly time-locked**: 259 of the 268
# regions follow a shared time course. The median ISC is 0.33, and the highest is 0.68, in the right
# parietal lobe.

if args.movie:
    atlas = fconn.load_atlas("shen268", data_dir=args.atlas_dir)
    film = fconn.read_curves(args.movie / "sub-*_timeseries.npy", atlas, t_r=0.8).drop_missing()
    film = film.select(regions=slice(None, None, 20 if args.quick else 1))
    events = pd.read_csv(args.movie / "task-movie_events.tsv", sep="\t")
    shared = fconn.intersubject(film)
    print(film, shared.describe(), f"Median ISC: {shared.isc.median():.2f}", sep="\n")

# %%
# What changes
# ------------
# Two tests look beyond that shared response, which they remove first. The contrast asks whether
# coupling differs between scenes about the characters' thoughts (*mental*, 43 s in all) and scenes
# of physical *pain* (26 s). The test over time uses no labels: it asks whether an edge's
# correlation rises and falls at the same moments in everyone. There are 35,778 edges.
#
# ================ =============== ================== ==================
# test             whole-network p edges at FDR 0.05  edges at FWE 0.05
# ================ =============== ================== ==================
# mental - pain    0.07            0                  0
# change over time 0.001           1,635              97
# ================ =============== ================== ==================
#
# A p of 0.001 is the least that 1,000 permutations can give. The contrast gives no clear evidence:
# about a minute of labelled film leaves each person a very noisy value. The change over time is
# clear.
#
# The figure shows the change over time. In its clearest edge (panel c), the correlation falls from
# about 0.55 early in the film to about 0.25 near 110 s.
#
# .. image:: /figures/film-over-time.png
#    :alt: The edges whose correlation changes over the film, and two of their time courses


def both_tests(curves):
    permutations = 99 if args.quick else 1000
    return {
        "contrast": fconn.compare_conditions(
            curves, events, "mental - pain", n_permutations=permutations
        ),
        "over-time": fconn.coupling_over_time(curves, n_permutations=permutations),
    }


if args.movie:
    for name, test in both_tests(film).items():
        print(f"{name}: {test}")
        print(test.table().head(3)[["region_1", "region_2", "estimate", "ci_low", "ci_high"]])
        figure = plotting.plot_finding(test, events=events)[0].get_figure(root=True)
        figure.savefig(args.out / f"film-{name}.png", dpi=300)

# %%
# A control that should find nothing
# ----------------------------------
# Keep the group's mean response in place, but turn the rest of each subject's scan round by a
# random number of volumes, the same for all regions. Each person keeps their own connectivity and
# noise. Only its tie to the film is cut, so whatever the tests now find is false.
#
# **They find nothing.** No edge passes FDR or FWE in either test, and the whole-network p is 0.61
# for the contrast and 0.37 over time.

if args.movie:
    rng = np.random.default_rng(0)
    mean = film.values.mean(axis=0)
    shifted = [mean + np.roll(scan - mean, rng.integers(len(scan)), axis=0) for scan in film.values]
    for name, test in both_tests(replace(film, values=shifted)).items():
        print(f"{name}, shifted: {test}")

# %%
# Would another sample agree?
# ---------------------------
# Split the subjects at random, and test each half alone. For the contrast, the estimates are each
# edge's difference in correlation. For change over time, they are each edge's course less its
# average. A finding of one half (FDR 0.05) *recurs* if the other half has the same direction and an
# uncorrected p below 0.05, which chance alone would give to 2.5% of them.
#
# ================ ======================== ================= ==============
# test             correlation of estimates findings per half recur in other
# ================ ======================== ================= ==============
# mental - pain    0.17                     0 and 7           0 and 1
# change over time 0.15                     21 and 24         14 and 13
# ================ ======================== ================= ==============
#
# **Little of the contrast survives.** One half finds no edge, and of the other's 7 only one
# recurs. Seven edges from one sample would have looked like a finding.
#
# **Change over time holds up better.** Of the 45 findings, 27 recur, although only 2 edges pass FDR
# in both halves. The low correlations say that most edges' estimates are mainly noise. These
# figures come from one split, into halves of 75 that have less power than the whole.


def estimates(test):
    """One row per edge: the contrast, or the course about its average."""
    j, k = np.triu_indices(len(test.regions), 1)
    if test.conditions:
        return test.estimate[j, k][:, None]
    courses = test.details["course"][np.lexsort(test.details["pairs"].T[::-1]), 0]
    return courses - courses.mean(axis=1, keepdims=True)


if args.movie:
    order, edges = rng.permutation(len(film)), np.triu_indices(len(film.regions), 1)
    halves = [both_tests(film[np.sort(half)]) for half in np.array_split(order, 2)]
    for name in halves[0]:
        tests = [half[name] for half in halves]
        first, second = map(estimates, tests)
        agreement = np.corrcoef(first.ravel(), second.ravel())[0, 1]
        print(f"{name}: the halves' estimates correlate at {agreement:.2f}")
        same_direction = (first * second).sum(axis=1) > 0
        for one, other in (tests, tests[::-1]):
            found = one.q_edges[edges] <= 0.05
            recur = found & same_direction & (other.p_edges[edges] < 0.05)
            again = recur & (other.q_edges[edges] <= 0.05)
            print(f"  of {found.sum()} found, {recur.sum()} recur and {again.sum()} pass FDR again")
