"""
ADHD against controls
=====================

This tutorial compares 90 children with ADHD and 87 controls at rest, in the cohort that the paper
analysed. It shows how much of the paper reproduces, and then tests whether the groups differ. ::

    python tutorials/2_adhd.py NYU_FOLDER OUT

NYU_FOLDER is the NYU part of ``ADHD200_AAL_TCs_filtfix``, from the ADHD-200 Preprocessed project on
NITRC. It has one folder per subject, and ``NYU_phenotypic.csv``. The data are the ADHD-200
Consortium's, preprocessed by the Neuro Bureau's Athena pipeline (Bellec et al. 2017), and are for
non-commercial research.

This page has output only if the manual was built with those data. That output is from ``--quick``,
which takes **every sixth region**. :doc:`/validation` has the results for all 116.
"""

import argparse
from pathlib import Path

import fconn
from fconn import plotting

parser = argparse.ArgumentParser(description="ADHD against controls in the NYU cohort of ADHD-200.")
parser.add_argument("folder", type=Path)
parser.add_argument("out", type=Path)
parser.add_argument("--quick", action="store_true", help="every sixth region, few permutations")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

# %%
# Curves and groups
# -----------------
# The release has several files per subject, so the pattern picks the band-passed first run. The
# files do not state their repetition time, which is 2 s. Groups are conditions on the participants'
# table; TDC stands for typically developing controls.

curves = fconn.read_curves(args.folder / "*/sfnwmrda*_rest_1_*.1D", "aal116", t_r=2)
people = fconn.read_participants(
    args.folder / "NYU_phenotypic.csv", curves.subjects, na_values=[-999]
)
groups = fconn.assign_groups(people, {"ADHD": "DX != 0", "TDC": "DX == 0"}, where="QC_Rest_1 == 1")
curves = curves.select(groups.index, slice(None, None, 6 if args.quick else 1))
print(curves, groups.value_counts().to_dict())

# %%
# The paper's networks
# --------------------
# The paper draws each group's network by two thresholds. The *universal* one is the same for all
# pairs, and so favours regions with large signals. The *adaptive* one judges each pair against its
# own noise. Black cells are edges.


def fit_groups(curves):
    return {name: fconn.SparseCovariance().fit(curves[groups == name]) for name in ("ADHD", "TDC")}


def zeros(fits, method):
    return " / ".join(f"{fit.rethreshold(method=method).sparsity_:.1%}" for fit in fits.values())


fits = fit_groups(curves)
plotting.plot_methods(fits)[0, 0].figure.savefig(args.out / "adaptive-vs-universal.png", dpi=300)

# %%
# With all regions, the universal estimator reproduces the paper. The adaptive one depends on how
# much the curves are smoothed first, which the paper does not state. With enough smoothing, almost
# any share of zeros can be had.

print(f"{len(curves.regions)} regions here, and 116 in the paper")
print("Zeros, ADHD / TDC     universal        adaptive")
print("paper                 98.9% / 98.9%    57.5% / 71.2%")
print(f"no smoothing          {zeros(fits, 'universal')}    {zeros(fits, 'adaptive')}")
for seconds in (3.4, 7, 14):
    smoothed = fconn.smooth_curves(curves, seconds)
    fits = fit_groups(smoothed)
    print(f"smoothed by {seconds:4} s    {zeros(fits, 'universal')}    {zeros(fits, 'adaptive')}")
plotting.plot_curves(fconn.smooth_curves(curves, 3.4)).figure.savefig(
    args.out / "curves.png", dpi=300
)

# %%
# Do the groups differ?
# ---------------------
# The paper reads more edges in ADHD as a finding, but two edge counts are not a test. The
# :doc:`coupling test </comparing-groups>` is one. For each pair of regions it compares steady,
# delayed and changing coupling, and corrects over all pairs and kinds. The groups differ in age and
# sex, so adjust for both.

covariates = people.loc[groups.index, ["Age", "Gender"]].dropna()
scaled = curves[covariates.index].scale("subject")
permutations = 199 if args.quick else 5000
test = fconn.compare_groups(scaled, groups, covariates, None, permutations, estimator="coupling")
print(test)
print(test.table().head(3)[["region_1", "region_2", "kind", "estimate", "p_fwe"]].to_string())

# %%
# The table always has a first row, so read its corrected p-value before its name. When no edge
# passes, the useful number is how large a difference the study could have missed, and the figure
# shows that in place of edges.

print(f"A steady difference in r of {test.detectable:.2f} would be found in four studies of five.")
# sphinx_gallery_thumbnail_number = 3
plotting.plot_finding(test)[0].get_figure(root=True).savefig(args.out / "finding.png", dpi=300)

# %%
# The other tests compare whole surfaces, profiles by lag and plain correlations. Choose your
# primary test before you see the data, and report the rest as secondary.

for estimator in ("surface", "lag", "pearson"):
    print(fconn.compare_groups(scaled, groups, covariates, None, permutations, estimator=estimator))
