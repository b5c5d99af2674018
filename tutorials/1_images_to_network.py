"""
From images to a network
========================

This tutorial goes from a folder of 4D images to one group's network, a step at a time. The output
on this page is from the demo's **synthetic** images, in which three networks are planted. ::

    fconn demo demo
    python tutorials/1_images_to_network.py demo/synthetic-data OUT

Any folder of preprocessed images in MNI space will do. For fMRIPrep's, add ``--denoise scrubbing``.
"""

import argparse
from pathlib import Path

import networkx as nx

import fconn
from fconn import network, plotting

parser = argparse.ArgumentParser(description="From fMRI images to a network.")
parser.add_argument("images", type=Path)
parser.add_argument("out", type=Path)
parser.add_argument("--denoise", help="a cleaning strategy, such as scrubbing; default: none")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

# %%
# One curve per region
# --------------------
# The atlas divides the brain into regions, and the mean of each region's voxels over time is its
# *curve*. Nothing is cleaned unless you ask.

curves = fconn.extract_curves(args.images, "aal116", denoise=args.denoise)
print(curves)

# %%
# A scan can miss part of the brain, so first settle the regions that some subjects lack. Then put
# all subjects on one scale, or those with the largest signals would decide the result.

curves = curves.drop_missing().scale("subject")
print("Left out:", curves.excluded, curves.excluded_regions)

# %%
# The network
# -----------
# The estimator keeps the pairs of regions whose :doc:`covariance surface </idea>` is above a
# threshold, and sets the rest to zero. Cross-validation chooses that threshold. Another choice,
# such as a false discovery rate (FDR), needs no second fit. For scans at rest, use
# `fconn.LagSparseCovariance` in the same way.

fit = fconn.SparseCovariance().fit(curves)
stricter = fit.rethreshold(threshold="fdr", alpha=0.01)
print(f"Zeros: {fit.sparsity_:.1%} by cross-validation, {stricter.sparsity_:.1%} at 1% FDR")

# %%
# Hubs
# ----
# The network becomes a NetworkX graph. A region's *degree* is its number of edges, and its
# *strength* is the sum of their strengths.

graph = network.to_graph(fit)
print(network.node_measures(graph).nlargest(5, "strength"))

# %%
# Files and figures
# -----------------
# GraphML opens in Gephi and Cytoscape, and `fconn.load` reads the saved fit. In the matrix, each
# black cell is an edge. The glass brain shows where the strongest edges lie.
#
# A network describes one group. To ask whether two groups differ, go on to :doc:`2_adhd`.

# sphinx_gallery_thumbnail_number = 2
nx.write_graphml(graph, args.out / "network.graphml")
fconn.save(fit, args.out / "fit.npz")
plotting.plot_sparsity(fit).figure.savefig(args.out / "sparsity.png", dpi=300)
plotting.plot_glass_brain(fit).figure.savefig(args.out / "glass-brain.png", dpi=300)
