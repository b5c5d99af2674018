"""Draw the README's figure: python docs/figures/nyu_age.py NYU_FOLDER"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import fconn
from fconn import plotting

folder = Path(sys.argv[1])
atlas = fconn.load_atlas("aal116", grouping="lobes")
curves = fconn.read_curves(folder / "*/sfnwmrda*_rest_1_*.1D", atlas, t_r=2)
people = fconn.read_participants(folder / "NYU_phenotypic.csv", curves.subjects, na_values=[-999])
people = people[people["QC_Rest_1"] == 1]
curves = curves[people.index].scale()
test = fconn.compare_groups(curves, people["Age"], people[["Gender"]], estimator="coupling")
pearson = fconn.compare_groups(curves, people["Age"], people[["Gender"]], estimator="pearson")

found = test.table().query("q_edges <= 0.05")
delayed = [row[:2] for row in found.query("kind == 'delayed'").itertuples(index=False)]
unseen = [edge for edge in delayed if pearson.matrix("q_edges").loc[edge] > 0.05]

figure = plt.figure(figsize=(8.2, 3.1), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=[5.6, 2.6])
plotting.plot_glass_brain(test, left.subplots(), max_edges=40, score="age")
plotting.plot_lag_profile(test, *unseen[0], right.subplots(), score="Age")
figure.savefig(Path(__file__).with_name("nyu-age.png"), dpi=180)
