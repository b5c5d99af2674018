"""A small cohort with one plain difference of each kind, for figures and the report."""

import numpy as np
import pandas as pd

import fconn

REGIONS = ["<b>x</b>", "</script><i>y", "$z^$", "d", "e", "f", "g", "h" * 60]
# In group B: more coupling, less coupling, region d ahead of $z^$, and coupling that comes late.
HIGHER, LOWER, DELAYED, CHANGING = (0, 1), (6, 7), (2, 3), (4, 5)
EVENTS = pd.DataFrame({"onset": [10, 50, 90, 130], "duration": 16, "trial_type": ["go", "$^$"] * 2})


def cohort(n=40, size=1.0, n_times=80):
    """Curves, and their participants table."""
    rng = np.random.default_rng(0)
    x, in_b = rng.normal(size=(n, n_times, len(REGIONS))), np.arange(n) % 2 == 1
    x[in_b, :, 1] += 0.6 * size * x[in_b, :, 0]
    x[in_b, :, 7] -= 0.5 * size * x[in_b, :, 6]
    x[in_b, 1:, 2] += 0.7 * size * x[in_b, :-1, 3]
    x[in_b, :, 5] += size * np.linspace(-1, 1, n_times) * x[in_b, :, 4]
    curves = fconn.Curves(
        x,
        subjects=[f"s{i}" for i in range(n)],
        regions=REGIONS,
        modules=list("mnnmmnmn"),
        coords=rng.uniform(-45, 45, (len(REGIONS), 3)),
        t_r=2,
    )
    people = pd.DataFrame(
        {
            "participant_id": curves.subjects,
            "group": np.where(in_b, "B", "A"),
            "dose": in_b + rng.uniform(0, 0.5, n),
            "site": np.where(np.arange(n) < n // 2, "x", "y"),
        }
    )
    return curves, people


def with_long_names(n=48, n_idle=32):
    """The same among idle regions, with names as long as some atlases and tables have."""
    curves, people = cohort(n, size=1.3)
    rng, p = np.random.default_rng(1), len(REGIONS) + n_idle
    values = np.dstack([curves.values, rng.normal(size=(*curves.values.shape[:2], n_idle))])
    lobes = ["Inferior Frontal Gyrus, pars triangularis", "Temporal Occipital Fusiform Cortex"]
    curves = fconn.Curves(
        values,
        subjects=curves.subjects,
        regions=[f"{lobes[j % 2]}, {('left', 'right')[j % 4 // 2]} part {j}" for j in range(p)],
        modules=[f"Salience and ventral attention network {'AAABBC'[j % 6]}" for j in range(p)],
        coords=rng.uniform(-45, 45, (p, 3)),
        t_r=2,
    )
    names = {"A": "typically developing controls, matched", "B": "attention_deficit_disorder_$2$"}
    return curves, people.assign(
        group=people["group"].map(names),
        site=[f"University Hospital of Somewhere, scanner {i // 2 % 3}" for i in range(n)],
        mean_fd=rng.gamma(4, 0.04, n),
        **{"total score on the social responsiveness scale (raw)": people["dose"]},
    )
