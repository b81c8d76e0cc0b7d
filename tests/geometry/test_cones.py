import numpy as np
import pandas as pd
import pytest
from samples import fit
from scipy.optimize import linprog

from fidsurv._geometry.cones import Cone


@pytest.mark.filterwarnings("ignore::fidsurv.SamplingWarning")
@pytest.mark.parametrize("seed", range(25))
def test_separation_agrees_with_a_linear_program_on_all_pairs(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.permutation(14) < 3, rng.permutation(14) < 6, rng.normal(size=14)]).astype(float)
    data = pd.DataFrame(x, columns=list("abc")).assign(time=rng.integers(1, 9, 14), status=np.arange(14) < 3)
    data.loc[0, "time"] = 1
    pairs = np.vstack([x[data["time"] >= data["time"][i]] - x[i] for i in range(3)])
    expected = {}
    for name, axis in zip("abc", np.eye(3), strict=True):
        down, up = (linprog(sign * axis, pairs, np.zeros(len(pairs)), bounds=(-1, 1)).fun < -1e-7 for sign in (1, -1))
        if down or up:
            expected[name] = "either" if down and up else "-inf" if down else "+inf"
    assert fit("time ~ a + b + c", data, n_draws=32).separation == expected


@pytest.mark.parametrize("seed", range(6))
def test_a_few_rows_among_thousands_decide_the_cone(seed):
    # Three columns vary freely. The fourth is marked with both signs, the fifth with one, and the sixth never.
    rng = np.random.default_rng(seed)
    rows = np.pad(rng.normal(size=(5000, 3)), ((0, 0), (0, 3)))
    first, second, third = rng.choice(len(rows), 3, replace=False)
    rows[[first, second, third], [3, 3, 4]] = 1, -1, 1
    rotation = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    cone = Cone.from_rows(np.split(rows @ rotation, 1 + seed % 2), 6)
    assert cone.dim == 2
    rises = [[cone.rises_along(sign * axis) for axis in rotation] for sign in (-1, 1)]
    assert rises == [[False] * 4 + [True, True], [False] * 5 + [True]]
