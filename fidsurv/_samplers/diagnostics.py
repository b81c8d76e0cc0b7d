"""Effective sizes, R-hat and Monte Carlo errors for many short chains. All are rank-based, so infinite draws count.

Arrays of draws are (iterations, chains).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from fidsurv._types import Array, Index

# Distinct starts: the usual four chains of R-hat.
N_FAMILIES = 4


class Diagnostics(NamedTuple):
    """Effective sizes for the centre and for the 5% tails, and nested R-hat."""

    ess_bulk: float
    ess_tail: float
    r_hat: float


def chain_families(n_chains: int) -> Index:
    """Assign chains to the families that share a start."""
    return np.arange(n_chains) % N_FAMILIES


def normal_scores(draws: Array) -> Array:
    """Replace values by the normal quantiles of their ranks."""
    return special.ndtri((stats.rankdata(draws).reshape(draws.shape) - 0.375) / (draws.size + 0.25))


def effective_size(draws: Array) -> float:
    """Return the effective size of finite values by Geyer's initial monotone sequence, at most their number."""
    length = len(draws)
    # Centring on the grand mean lets differences between chains count as correlation, and avoids short-chain bias.
    centred = draws - draws.mean()
    if not centred.any() or length < 2:
        return float(draws.size)
    spectrum = (np.abs(np.fft.rfft(centred, 2 * length, axis=0)) ** 2).sum(axis=1)
    covariance = np.fft.irfft(spectrum, 2 * length)[:length]
    pairs = np.add.reduceat(covariance / covariance[0], np.arange(0, length, 2))
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1
    return float(draws.size / max(time, 1))


def nested_r_hat(draws: Array) -> float:
    """Compare families of chains, after Margossian and others; with few chains, compare their halves too."""
    families = chain_families(draws.shape[1])
    groups = [draws[:, families == family] for family in np.unique(families)]
    if draws.shape[1] < 2 * N_FAMILIES and len(draws) > 1:
        groups = [half for group in groups for half in np.array_split(group, 2)]
    within = np.mean([group.var() for group in groups])
    if len(groups) < 2 or np.ptp(draws) == 0:
        return 1.0
    return float(np.sqrt(1 + np.var([group.mean() for group in groups], ddof=1) / within)) if within > 0 else np.inf


def diagnose(draws: Array) -> Diagnostics:
    """Summarise the mixing of one quantity."""
    scores = normal_scores(draws)
    low, high = np.quantile(scores, [0.05, 0.95])
    tail = min(effective_size((scores <= low) * 1.0), effective_size((scores >= high) * 1.0))
    return Diagnostics(effective_size(scores), tail, nested_r_hat(scores))


def median_error(draws: Array) -> float:
    """Return the Monte Carlo standard error of the median of the finite draws."""
    finite = np.isfinite(draws)
    values = draws[finite]
    side = np.where(finite, (draws <= np.median(values)) - 0.5, 0)
    level_error = min(0.5, np.sqrt(0.25 / len(values) * draws.size / effective_size(side)))
    low, high = np.quantile(values, [0.5 - level_error, 0.5 + level_error])
    return float(high - low) / 2
