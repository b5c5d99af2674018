import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fconn
from fconn.plotting.held_out import plot_held_out
from tests.plotting.legibility import faults
from tests.validation.scenarios import coupled


@pytest.mark.parametrize("effect", ["arm", "age", "arm:visit"])
def test_every_scan_is_drawn_legibly(rng, effect):
    people = np.repeat(range(12), 2)
    arms = np.array(["a long name " * (5 if effect == "arm" else 0) + end for end in "ab"])[
        people % 2
    ]
    table = pd.DataFrame({"person": people, "arm": arms, "visit": ["pre", "post"] * 12})
    table["age"] = rng.normal(size=12)[people]
    options = {"people": "person", "estimator": "pattern", "n_permutations": 9, "n_jobs": 1}
    test = fconn.compare(coupled(rng, 24), table, "arm * visit + age", effect, **options)
    figure, ax = plt.subplots(figsize=(2.3, 2.3), layout="constrained")
    plot_held_out(test, ax)
    dots = np.concatenate(
        [own.get_offsets() for own in ax.collections if hasattr(own, "get_sizes")]
    )
    assert_allclose(np.sort(dots[:, 1]), np.sort(test.held_out))
    assert f"{abs(test.accuracy):.2f}" in ax.get_title()
    assert not faults(figure)
    plt.close(figure)
