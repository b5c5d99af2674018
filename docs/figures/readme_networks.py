"""Draw the README's networks: python docs/figures/readme_networks.py NYU_FOLDER"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import fconn
from fconn import plotting

folder = Path(sys.argv[1])
curves = fconn.read_curves(folder / "*/sfnwmrda*_rest_1_*.1D", "aal116", t_r=2)
people = fconn.read_participants(folder / "NYU_phenotypic.csv", curves.subjects, na_values=[-999])
people = people[people["QC_Rest_1"] == 1]
groups = {"ADHD": people[people["DX"] != 0], "Controls": people[people["DX"] == 0]}
fits = {
    name: fconn.SparseCovariance(n_jobs=1).fit(curves[rows.index].scale())
    for name, rows in groups.items()
}

figure = plt.figure(figsize=(8.2, 3.1), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=[5.2, 3])
plotting.plot_groups(fits, "sparsity", left.subplots(1, 2))
plotting.plot_strength(fits["Controls"], right.subplots(), title="Controls")
figure.savefig(Path(__file__).with_name("readme-networks.png"), dpi=180)
