"""
The paper's HCP study
=====================

The paper compares people of low and high fluid intelligence in the Human Connectome Project (HCP),
within three modules of the brain. This tutorial repeats those steps. ::

    python tutorials/3_hcp.py OUT --participants behavioural.csv --images \\
        "HCP/*/MNINonLinear/Results/rfMRI_REST1_LR/rfMRI_REST1_LR_hp2000_clean.nii.gz"

The images are the ICA-FIX cleaned resting runs of HCP Young Adult. You get them and the behavioural
table through https://www.humanconnectome.org, after accepting its terms of use.

Without ``--images`` the script runs on a **synthetic** stand-in, whose differences are planted and
say nothing about intelligence. The output on this page is from that stand-in, with ``--quick``.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import signal

import fconn
from fconn import plotting

parser = argparse.ArgumentParser(description="The paper's HCP study, or a synthetic stand-in.")
parser.add_argument("out", type=Path)
parser.add_argument("--images", help="a glob of one resting run per subject")
parser.add_argument("--participants", help="HCP's behavioural table")
parser.add_argument(
    "--score", default="PMAT24_A_CR", help="its column of correct answers out of 24"
)
parser.add_argument("--quick", action="store_true", help="a smaller stand-in, few permutations")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

# %%
# The data
# --------
# The ``finn83`` atlas holds the medial frontal, frontoparietal and default mode regions. The low
# group answered at most 8 of 24 reasoning problems correctly, and the high group at least 23. In
# the stand-in, the first two modules are more tightly coupled in the high group, and the third in
# the low group.


def from_hcp():
    curves = fconn.extract_curves(args.images, "finn83", t_r=0.72, high_pass=0.01, low_pass=0.08)
    people = fconn.read_participants(args.participants, curves.subjects)
    conditions = {"low": f"`{args.score}` <= 8", "high": f"`{args.score}` >= 23"}
    groups = fconn.assign_groups(people, conditions)
    curves = curves[groups.index].drop_missing()
    return curves, groups[list(curves.subjects)].to_numpy()


def stand_in():
    groups = np.repeat(["low", "high"], (20, 20) if args.quick else (73, 85))
    names, sizes = ["Medial frontal", "Frontoparietal", "Default mode"], [29, 34, 20]
    module, rng = np.repeat(range(3), sizes), np.random.default_rng(0)
    shape = (len(groups), 100 if args.quick else 1200)
    coupling = np.where(groups[:, None] == "high", [1.0, 1.0, 0.8], [0.8, 0.8, 1.0])
    loadings = coupling[:, None, module] * rng.uniform(0.3, 1.3, 83)
    values = rng.normal(size=(*shape, 83)) + loadings * rng.normal(size=(*shape, 3))[:, :, module]
    band = signal.butter(5, [0.01, 0.08], "band", fs=1 / 0.72, output="sos")
    values = signal.sosfiltfilt(band, values, axis=1)
    return fconn.Curves(values, t_r=0.72, modules=np.repeat(names, sizes)), groups


def save(axes, name):
    if not args.images:
        axes[0].figure.suptitle("Synthetic stand-in", fontsize=8)
    axes[0].figure.savefig(args.out / f"{name}.png", dpi=300)


print("HCP data" if args.images else "SYNTHETIC stand-in: the differences below were planted")
curves, groups = from_hcp() if args.images else stand_in()
curves = curves.scale("subject")

# %%
# Each group's network
# --------------------
# Band-passed curves have more time points than they need, and ``n_grid="auto"`` finds how few will
# do. The first figure has the cross-validated networks. The next two give both groups the same
# share of zeros, 70% and then 85%, so that only the places of their edges can differ.

fits = {
    name: fconn.SparseCovariance(n_grid="auto").fit(curves[groups == name])
    for name in ("low", "high")
}
save(plotting.plot_groups(fits, "sparsity"), "sparsity-cv")
for percent in (70, 85):
    matched = {name: fit.rethreshold(sparsity=percent / 100) for name, fit in fits.items()}
    save(plotting.plot_groups(matched, "sparsity"), f"sparsity-{percent}")

# %%
# Strength within each module
# ---------------------------
# An edge's strength runs from 0 to 1, like an absolute correlation. The figures show the networks
# with 85% zeros, and the printed means are over all of a module's pairs. Both use debiased
# strength, because the paper's form would favour the smaller group.

for module in dict.fromkeys(curves.modules):
    save(plotting.plot_groups(matched, module=module), f"strength-{module.replace(' ', '-')}")
    inside = np.array(curves.modules) == module
    pairs = np.triu(np.outer(inside, inside), 1)
    means = {
        n: f.rethreshold(threshold=0).strength(debiased=True)[pairs].mean() for n, f in fits.items()
    }
    print(f"{module}: mean strength {means['low']:.2f} in low, {means['high']:.2f} in high")

# %%
# A test
# ------
# Pictures and means are not evidence of a difference. The lag test, which suits resting scans,
# gives a p-value for the whole network and for each pair of modules. The column ``q`` is corrected
# over those pairs.

test = fconn.compare_groups(
    curves, groups, n_permutations=99 if args.quick else 5000, estimator="lag"
)
print(test, test.module_table(), sep="\n")
