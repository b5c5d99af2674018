"""What a nilearn user would write for ABIDE: correlations, and one permutation test of them.

python nilearn_script.py FOLDER PERMUTATIONS [SITE ...]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from nilearn.connectome import ConnectivityMeasure
from nilearn.mass_univariate import permuted_ols


def main(folder, permutations, *sites):
    people = pd.read_csv(Path(folder, "participants.tsv"), sep="\t")
    people = people[people["site"].isin(sites or people["site"])]
    paths = (Path(folder, f"{name}_task-rest_timeseries.npy") for name in people["participant_id"])
    series = [np.load(path).astype(float) for path in paths]
    whole = [scan.std(axis=0).all() for scan in series]
    people, series = people[whole], [scan for scan, ok in zip(series, whole, strict=True) if ok]
    measure = ConnectivityMeasure(kind="correlation", vectorize=True, discard_diagonal=True)
    edges = np.arctanh(measure.fit_transform(series))
    covariates = pd.get_dummies(people[["age", "sex", "mean_fd", "site"]], drop_first=True)
    result = permuted_ols(
        (people[["diagnosis"]] == "autism").to_numpy(float),
        edges,
        covariates.to_numpy(float),
        n_perm=int(permutations),
        random_state=0,
        n_jobs=1 if sites else -1,
    )
    print(f"{np.sum(result['logp_max_t'] >= -np.log10(0.05))} edges pass FWE.", file=sys.stderr)


if __name__ == "__main__":
    main(*sys.argv[1:])
