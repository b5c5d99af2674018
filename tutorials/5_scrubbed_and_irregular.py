"""
Scrubbed volumes and irregular times
====================================

Real scans have gaps where the head moved, and some signals are not sampled on a common clock at
all. This tutorial shows what each costs. The data are **synthetic**, so the truth is known. ::

    python tutorials/5_scrubbed_and_irregular.py OUT
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import fconn
from fconn import plotting
from fconn.simulation import losses, simulate, support_rates

parser = argparse.ArgumentParser(description="Scrubbed volumes, and curves at irregular times.")
parser.add_argument("out", type=Path)
out = parser.parse_args().out
out.mkdir(parents=True, exist_ok=True)

# %%
# Each fit is scored by its *loss*, the distance from the true covariance functions, and by the
# shares of true edges and of non-edges that it keeps.


def describe(name, fit, truth):
    found, false = support_rates(fit, truth)
    print(
        f"{name:24} loss {losses(fit, truth)[0]:.2f}; {found:.0%} of edges, "
        f"{false:.0%} of non-edges"
    )


# %%
# Scrubbing
# ---------
# A censored volume is NaN and keeps its place, so nothing is shifted or made up. Each pair of times
# uses the subjects who were observed at both. Here everyone loses two stretches of five volumes out
# of 60, and the loss rises as it would with fewer subjects.

truth = simulate(n_regions=20, n_grid=60)
scrubbed, rng = truth.values.copy(), np.random.default_rng(0)
for subject in scrubbed:
    for start in rng.integers(0, 56, size=2):
        subject[start : start + 5] = np.nan
describe("complete", fconn.SparseCovariance().fit(truth.values), truth)
describe("scrubbed", fconn.SparseCovariance().fit(fconn.Curves(scrubbed)), truth)
plotting.plot_curves(fconn.Curves(scrubbed)).figure.savefig(out / "scrubbed.png", dpi=300)

# %%
# Irregular times
# ---------------
# Now each curve has only eight noisy values, at times of its own. Such data go in as a long table,
# with one row per value.

truth = simulate(n_regions=20, n_observed=8, own_times=True)
subject, _, region = np.indices(truth.values.shape).reshape(3, -1)
table = pd.DataFrame(
    {
        "subject": subject,
        "region": [f"region {j}" for j in region],
        "time": truth.times.ravel(),
        "value": truth.values.ravel(),
    }
)
print(table.head(3))

# %%
# There are two ways to fill in between the times. `fconn.SmoothedSparseCovariance` smooths the
# covariance, and so pools all subjects. `fconn.smooth_curves` smooths each curve first, and with
# eight values has too little to go on.

# sphinx_gallery_thumbnail_number = 2
pooled = fconn.SmoothedSparseCovariance().fit(table)
describe("smoothed covariance", pooled, truth)
describe("pre-smoothed curves", fconn.SparseCovariance().fit(fconn.smooth_curves(table)), truth)
print(f"Bandwidth chosen from the data: {pooled.bandwidth_[0, 1]:.2f}")
plotting.plot_surface(pooled, 0, 1).figure.savefig(out / "surface.png", dpi=300)
