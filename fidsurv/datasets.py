"""Two small data sets on which the Cox MLE is infinite. Neither holds a real patient's record."""

from __future__ import annotations

from importlib import resources as _resources

import pandas as pd

__all__ = ["load_dose_trial", "load_malawi"]


def load_dose_trial() -> pd.DataFrame:
    """Return a simulated trial of 120 patients, chosen because its high-dose arm has no event.

    The true log hazard ratios are -0.7 (low dose), -3 (high dose), 0.4 (site B), -0.2 (site C) and 0.02 a year of age.

    Returns
    -------
    DataFrame
        `time` in days, `event`, `dose` (placebo, low, high), `site` (A, B, C) and `age`.

    Examples
    --------
    >>> import fidsurv
    >>> df = fidsurv.datasets.load_dose_trial()
    >>> df.groupby("dose", observed=True)["event"].sum().to_dict()
    {'placebo': 13, 'low': 11, 'high': 0}
    """
    with (_resources.files("fidsurv") / "_data" / "dose_trial.csv").open() as file:
        data = pd.read_csv(file)
    data["dose"] = pd.Categorical(data["dose"], ["placebo", "low", "high"])
    data.attrs["source"] = "Simulated data"
    return data


def load_malawi() -> pd.DataFrame:
    """Return the Malawi subgroup that Cui, Hannig and Edlefsen analyse, rebuilt from its risk-set counts.

    Of 180 people in the Antibody Mediated Prevention trials, 59 had placebo and 121 the antibody VRC01. There were
    two events, both on placebo: on day 26 (59 and 118 at risk) and on day 191 (56 and 109). Those counts fix the
    partial likelihood, and so the coefficient. The censoring times are invented, so survival curves mean nothing.

    Returns
    -------
    DataFrame
        `time` in days, `event`, and `treated` (1 for VRC01).

    References
    ----------
    Cui, Y., Hannig, J. and Edlefsen, P. (2024). Semiparametric fiducial inference for Cox models. arXiv:2404.18779.

    Examples
    --------
    >>> import fidsurv
    >>> df = fidsurv.datasets.load_malawi()
    >>> df.groupby("treated")["event"].sum().to_dict()
    {0: 2, 1: 0}
    """
    placebo = [(26, 1, 0, 1), (100, 0, 0, 2), (191, 1, 0, 1), (560, 0, 0, 55)]
    treated = [(10, 0, 1, 3), (100, 0, 1, 9), (560, 0, 1, 109)]
    counts = pd.DataFrame(placebo + treated, columns=["time", "event", "treated", "count"])
    data = counts.loc[counts.index.repeat(counts.pop("count"))].reset_index(drop=True)
    data.attrs["source"] = "Rebuilt from risk-set counts, with invented censoring times"
    return data
