"""Grambsch and Therneau's check of proportional hazards, as the score test that R's cox.zph makes."""

from __future__ import annotations

import numpy as np
from scipy import stats

from fidsurv._geometry.events import CoxEvents
from fidsurv._geometry.risksets import RiskSets, locate_rows
from fidsurv._inference.breslow import frequencies
from fidsurv._inference.observed import weight_before
from fidsurv._types import Array, Index, Mask, SurvivalData

TRANSFORMS = ("km", "rank", "identity", "log")


def _transformed(data: SurvivalData, times: Array, transform: str) -> Array:
    counts = frequencies(data)

    if transform == "km":
        distinct, place = np.unique(data.time[data.status], return_inverse=True)
        entered = weight_before(data.start, counts, distinct, data.start_inclusive)
        at_risk = entered - weight_before(data.time, counts, distinct, False)
        survival = np.cumprod(1 - np.bincount(place, counts[data.status]) / at_risk)
        return 1 - np.append(1, survival)[np.searchsorted(distinct, times)]
    if transform == "rank":
        return (weight_before(data.time, counts, times, False) + weight_before(data.time, counts, times, True) + 1) / 2
    if transform == "log" and times.min() <= 0:
        raise ValueError("transform='log' needs positive event times, and there is an event at time 0. Use 'km'.")
    return np.log(times) if transform == "log" else times


def trend_tests(data: SurvivalData, params: Array, kept: Mask, sets: list[Index], transform: str) -> Array:
    """Test, for each set of columns, for a trend of their residuals in time. Returns (sets, [chi-square, df, p])."""
    risk = RiskSets.from_data(data).centred()
    scale = np.eye(len(params))[:, kept] / np.ptp(risk.x[:, kept], axis=0)
    _, gradient, curvature = CoxEvents(risk, params, scale).expand(np.zeros((1, kept.sum())))
    trend = _transformed(data, locate_rows(data)[1][risk.group], transform)
    trend = (trend - trend.mean()) / (trend.std() or 1)
    plain, cross, square = (curvature(trend[None] ** power)[0] for power in range(3))
    # The efficient score: removing the part explained by the coefficients keeps the test valid away from the MLE.
    explained = cross @ np.linalg.pinv(plain, hermitian=True)
    score, variance = trend @ gradient[0] - explained @ gradient[0].sum(axis=0), square - explained @ cross
    table = np.full((len(sets), 3), np.nan)
    for row, columns in zip(table, sets, strict=True):
        place = np.flatnonzero(np.isin(np.flatnonzero(kept), columns))
        eigenvalues, axes = np.linalg.eigh(variance[np.ix_(place, place)])
        if (real := eigenvalues > 1e-10 * np.trace(plain)).any():
            statistic = ((score[place] @ axes[:, real]) ** 2 / eigenvalues[real]).sum()
            row[:] = statistic, real.sum(), stats.chi2.sf(statistic, real.sum())
    return table
