"""
Predicting a score
==================

A test asks whether coupling goes with a score in this sample. Prediction asks how well it tells the
score of somebody new. `fconn.Coupling` turns each subject's curves into features, so that any
scikit-learn model can answer that. ::

    python tutorials/6_predict_a_score.py OUT
    python tutorials/6_predict_a_score.py OUT --nyu NYU_FOLDER

With ``--nyu`` the score is age in the NYU cohort of ADHD-200 (ADHD-200 Consortium; preprocessed by
the Neuro Bureau). :doc:`2_adhd` says where to get it. Without, the data are **synthetic**. The
output and the figure say which was used.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter1d
from sklearn.linear_model import RidgeCV
from sklearn.metrics import mean_absolute_error, r2_score
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fconn

parser = argparse.ArgumentParser(description="Predict a score from coupling.")
parser.add_argument("out", type=Path)
parser.add_argument("--nyu", type=Path, help="the NYU folder of ADHD-200; default: synthetic data")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

# %%
# The data
# --------
# In the synthetic cohort, the score is the sum of two independent traits. One sets how strongly
# regions A and B are coupled at the same moment. The other sets how strongly D follows C after 4 s,
# which a plain correlation hardly sees.


def nyu():
    curves = fconn.read_curves(args.nyu / "*/sfnwmrda*_rest_1_*.1D", "aal116", t_r=2)
    people = fconn.read_participants(
        args.nyu / "NYU_phenotypic.csv", curves.subjects, na_values=[-999]
    )
    age = people.loc[people["QC_Rest_1"] == 1, "Age"].dropna()
    return curves[age.index], age.to_numpy(float)


def synthetic():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 150, 1))
    values = gaussian_filter1d(rng.normal(size=(150, 150, 5)), 1, axis=1, mode="wrap")
    values[:, :, 1] += (0.4 + 0.3 * first) * values[:, :, 0]
    values[:, :, 3] += (0.4 + 0.3 * second) * np.roll(values[:, :, 2], 2, axis=1)
    return fconn.Curves(values, regions=list("ABCDE"), t_r=2), (first + second).ravel()


curves, score = nyu() if args.nyu else synthetic()
title = "Age in years, NYU cohort" if args.nyu else "A planted score, SYNTHETIC data"
print(title, curves, sep="\n")

# %%
# One pipeline, cross-validated
# -----------------------------
# Everything that learns from data belongs inside the pipeline: the features, their scaling and the
# ridge penalty. Each fold then learns from its training subjects alone, and nothing leaks from the
# people whom it predicts. If your subjects are related or come from several sites, split them by
# family or site with ``GroupKFold``.
#
# Steady coupling is Pearson's correlation, so the first model is the usual baseline. The second
# adds delayed coupling, and takes both between curves that are whitened across regions, as
# :doc:`the pattern test </whole-network>` does. Whitening evens out the few strong ways in which
# people differ, so that many small differences can add up. Whitened features are already on one
# scale, and need no scaler. R² is the share of the score's variance that is predicted; a model that
# has learned nothing gets 0 or less. For age in the NYU cohort, whitening puts people in a better
# order (a higher r), but pulls the predictions further towards the mean (a lower R²).

folds = KFold(5, shuffle=True, random_state=0)
ridge = RidgeCV(np.logspace(-2, 6, 17))
models = {
    "steady": make_pipeline(fconn.Coupling("steady"), StandardScaler(), ridge),
    "whitened": make_pipeline(fconn.Coupling(["steady", "delayed"], whiten=True), ridge),
}
predictions = {}
for name, model in models.items():
    predictions[name] = predicted = cross_val_predict(model, curves, score, cv=folds)
    error = mean_absolute_error(score, predicted)
    r, r2 = np.corrcoef(score, predicted)[0, 1], r2_score(score, predicted)
    print(f"{name:8} r = {r:.2f}, R² = {r2:.2f}, mean absolute error {error:.2f}")

# %%
# Each dot is a subject, predicted by a model that never saw them. Ridge regression pulls its
# predictions towards the mean, so the cloud is flatter than the line of perfect prediction.

figure, axes = plt.subplots(1, 2, figsize=(7, 3.6), sharey=True, layout="constrained")
for ax, (name, predicted) in zip(axes, predictions.items(), strict=True):
    ax.plot([score.min(), score.max()], [score.min(), score.max()], color="grey", lw=0.8)
    ax.scatter(score, predicted, s=12, color="#0072B2", alpha=0.7, lw=0)
    ax.set(title=name.capitalize(), xlabel="Observed")
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("Predicted")
figure.suptitle(title)
figure.savefig(args.out / "prediction.png", dpi=300)

# %%
# Is it more than chance?
# -----------------------
# The pattern test gives a p-value, and held-out scores of its own with an interval for their
# accuracy. It also takes covariates and sites, and removes them inside each fold. That matters,
# because a model uses whatever goes with the score, such as head motion with age.

pattern = fconn.compare_groups(curves, score, estimator="pattern", n_permutations=999)
print(pattern, *pattern.findings(), sep="\n")

# %%
# What the model uses
# -------------------
# The features have names, so the weights can be read. Read them without whitening, since a whitened
# feature mixes many regions. They are not tests: to say which edges go with the score, give it to
# `fconn.compare_groups` with ``estimator="coupling"``.

model = make_pipeline(fconn.Coupling(["steady", "delayed"]), StandardScaler(), ridge)
model.fit(curves, score)
names, weights = model[0].get_feature_names_out(), model[-1].coef_
for index in np.argsort(-np.abs(weights))[:5]:
    print(f"{weights[index]:+.4f}  {names[index]}")
