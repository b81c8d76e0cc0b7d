import numpy as np
import pytest
from oracles import assert_level

from fidsurv import simulate

X = np.tile([[0.0], [1.0]], (750, 1))


@pytest.mark.parametrize(
    "arguments,cumulative",
    [
        (dict(baseline=0.7), lambda t: 0.7 * t),
        (dict(baseline=lambda t: t**2, jumps={0.5: 0.4}), lambda t: t**2 + 0.4 * (t >= 0.5)),
        (dict(baseline=lambda t: 0.3 * np.floor(2 * t)), lambda t: 0.3 * np.floor(2 * t)),
    ],
)
def test_it_agrees_with_drawing_each_subject_alone(arguments, cumulative):
    rng, grid = np.random.default_rng(1), np.arange(0, 3001) / 1000
    data = simulate(covariates=X, coefficients=[0.8], censoring=lambda rng, n: rng.integers(1, 7, n) / 2, **arguments)
    for x, rows in data.groupby("x1"):
        failure = np.append(grid, np.inf)[
            np.searchsorted(cumulative(grid), rng.exponential(size=50000) / np.exp(0.8 * x))
        ]
        alone = np.where(failure <= rng.integers(1, 7, 50000) / 2, failure, np.inf)
        for time in (0.5, 0.9, 1, 3):
            assert_level(
                rows["time"].where(rows["status"] == 1, np.inf), len(rows), time, np.mean(alone <= time), 50000
            )


def test_subjects_at_a_jump_fail_independently():
    # Two subjects, each with chance 1 - e^-0.5: the count of failures is binomial.
    counts = [
        simulate(2, [0], baseline=0, jumps={1: 0.5}, censoring=1, seed=seed)["status"].sum() for seed in range(600)
    ]
    assert_level(counts, 600, 0, np.exp(-1))
    assert_level(counts, 600, 1, 1 - np.expm1(-0.5) ** 2)


def test_bad_arguments():
    for arguments, message in [
        (dict(baseline=0), "never fail"),
        (dict(censoring=-1), "censoring"),
        (dict(covariates=X), "do not match"),
    ]:
        with pytest.raises(ValueError, match=message):
            simulate(5, [0], **arguments)
