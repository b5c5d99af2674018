"""
A trial: did one arm change more than the other?
================================================

People are scanned before and after treatment, and some never come back. The question is an
interaction: whether the change from the first visit to the second differs between the arms. This
tutorial asks it of a synthetic trial with a planted effect, and then of a real one. ::

    python tutorials/7_trial_with_visits.py OUT
    python tutorials/7_trial_with_visits.py OUT --stages FOLDER

The real data are from the STAGES trial of people with a first psychosis (Pope et al. 2025,
doi 10.1016/j.bpsgos.2025.100589), at https://github.com/izachp/psychosis-FC-prediction (commit
411a2cad, Apache-2.0). FOLDER holds one ``sub-ID_ses-N_task-rest_timeseries.npy`` per scan (234
volumes by 332 regions), and ``participants.tsv`` with the columns participant_id and arm.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

import fconn
from fconn import plotting

parser = argparse.ArgumentParser(description="A trial: did one arm change more than the other?")
parser.add_argument("out", type=Path)
parser.add_argument("--stages", type=Path, help="the folder of the real trial's curves")
args = parser.parse_args()

# %%
# A synthetic trial
# -----------------
# These data are synthetic. Forty people are scanned, and every fifth misses the second visit.
# Regions A and B come together by the second visit in both arms, as they might with practice or
# recovery. Regions C and D do so only on the drug.
#
# The files' names give each scan's person and session, and ``participants.tsv`` gives the arm.

rng = np.random.default_rng(0)
folder = args.out / "synthetic"
folder.mkdir(parents=True, exist_ok=True)
arms = {f"sub-{number:02d}": ["placebo", "drug"][number % 2] for number in range(1, 41)}
for number, (person, arm) in enumerate(arms.items(), 1):
    own = rng.uniform(0, 0.6, 2)
    for session in ["pre", "post"] if number % 5 else ["pre"]:
        values = gaussian_filter1d(rng.normal(size=(150, 8)), 1, axis=0)
        gain = 0.4 * (session == "post") * np.array([1, arm == "drug"])
        values[:, [1, 3]] += (own + gain) * values[:, [0, 2]]
        table = pd.DataFrame(values, columns=list("ABCDEFGH"))
        table.to_csv(folder / f"{person}_ses-{session}_timeseries.tsv", sep="\t", index=False)
pd.Series(arms, name="arm").rename_axis("participant_id").to_csv(
    folder / "participants.tsv", sep="\t"
)

# %%
# One command
# -----------
# The model names everything that may act on connectivity, and the effect names the term to test.
# On the command line this is::
#
#     fconn run synthetic -o results --t-r 2 --model "arm * session" --effect arm:session \
#         --estimator auto
#
# fconn takes ``placebo`` and ``pre`` as the baselines, and says so. ``--reference`` chooses others.
# ``--estimator auto`` picks the networks that suit scans at rest.

question = {"model": "arm * session", "effect": "arm:session", "estimator": "auto"}
study = fconn.run_study(folder, args.out / "results", t_r=2, **question)
print(study.summary["reading"]["Model"])
print(study.summary["counts"])

# %%
# Everyone's scans are used. Someone with one visit shows no change, but still helps to estimate
# where their arm began. The estimate is the drug's change in correlation minus the placebo's.

test = study.tests["comparison-coupling"]
columns = ["region_1", "region_2", "kind", "estimate", "ci_low", "ci_high", "p_fwe"]
print(test.table().head(3)[columns].round(3))

# %%
# Each thin line is a person, and the thick lines join the means. A and B change too, but alike in
# both arms, so they are no finding.

for j, k in ("CD", "AB"):
    plotting.plot_values(test, j, k).figure.savefig(args.out / f"{j}-{k}.png", dpi=150)

# %%
# Other questions of the same scans
# ---------------------------------
# In Python, :func:`fconn.compare` takes a table with a row per scan. The term ``session`` is the
# change averaged over both arms, so it finds A and B, and a part of the change in C and D.

scans = fconn.read_participants(folder / "participants.tsv", study.curves.subjects)
scans["session"] = scans.index.str.split("_ses-").str[1]
change = fconn.compare(study.curves, scans, "arm * session", "session", people="participant_id")
print(change.table().head(3)[columns].round(3))

# %%
# A real trial
# ------------
# STAGES compared medication with a placebo. Of the 55 people here, 37 were scanned again after
# three months. The tables have no headings, so ``--layout`` says which way round they are. They do
# not state the repetition time, which we take to be 2 s. ::
#
#     fconn run stages -o results --model "arm * session" --effect arm:session \
#         --layout regions-in-columns --estimator auto --t-r 2
#
# **It finds nothing.** Six people are left out because their arm is not known, which leaves 86
# scans of 49 people. There is no evidence that the change differs between the arms (overall
# p = 0.25), and no region or edge passes correction.
#
# That does not show that the medication does nothing. With 14 people on placebo and 54,946 edges,
# a difference in the change in correlation had to be about 0.6 to be found four times in five.
# Naming a few regions beforehand, with ``--edges-of``, would lower that. And the 12 of the 49 who
# lack a second scan are all in the medication arm. The model uses their first scans, but it cannot
# know whether they would have changed as those who came back did.

if args.stages:
    study = fconn.run_study(
        args.stages, args.out / "stages", layout="regions-in-columns", t_r=2, **question
    )
    print(study.summary["counts"], f"overall p = {study.summary['overall']['p']:.2f}")
