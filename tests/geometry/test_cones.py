import numpy as np
import pandas as pd
import pytest
from samples import fit
from scipy.optimize import linprog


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
