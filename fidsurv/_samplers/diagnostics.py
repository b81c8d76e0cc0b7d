"""Effective sizes, R-hat and Monte Carlo errors. All are rank-based, so infinite draws count.

Arrays of draws are (iterations, chains).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from fidsurv._types import Array, Index

# Distinct starts: the usual four chains of R-hat.
N_FAMILIES = 4
# Up to this lag, a product for each costs less than a Fourier transform, and it is rare that more are needed.
_DIRECT_LAGS = 32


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
    order = np.argsort(draws, axis=None)
    ordered, scores = draws.ravel()[order], np.empty(draws.size)
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    ranks = (edges[:-1] + edges[1:] + 1) / 2
    scores[order] = np.repeat(special.ndtri((ranks - 0.375) / (draws.size + 0.25)), np.diff(edges))
    return scores.reshape(draws.shape)


def _autocovariance(centred: Array) -> Array:
    """Return sums of products by lag, at least as far as the first pair of lags whose sum is not positive."""
    (length, n_chains), flat, found = centred.shape, centred.ravel(), []
    for lag in range(min(length, _DIRECT_LAGS)):
        found.append(flat[: flat.size - lag * n_chains] @ flat[lag * n_chains :])
        if lag == length - 1 or (lag % 2 and found[-1] + found[-2] <= 0):
            return np.array(found)
    size = fft.next_fast_len(2 * length, real=True)
    return fft.irfft((np.abs(fft.rfft(centred, size, axis=0)) ** 2).sum(axis=1), size)[:length]


def effective_size(draws: Array) -> float:
    """Return the effective size of finite values by Geyer's initial monotone sequence, at most their number."""
    # Centring on the grand mean lets differences between chains count as correlation, and avoids short-chain bias.
    centred = draws - draws.mean()
    if not centred.any() or len(draws) < 2:
        return float(draws.size)
    covariance = _autocovariance(centred)
    pairs = np.add.reduceat(covariance / covariance[0], np.arange(0, len(covariance), 2))
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1
    return float(draws.size / max(time, 1))


def tail_size(values: Array) -> float:
    """Return the number of independent values that would place the 5% quantile as well as these do.

    They are (iterations, chains, values of a state). A state's two ends, pooled, can be worth more than one value.
    """
    rank = (values.size - 1) // 20
    below = (values <= np.partition(values, rank, axis=None)[rank]).mean(axis=2)
    share, variance = below.mean(), below.var()
    return float(effective_size(below) * share * (1 - share) / variance) if variance else float(values.size)


def nested_r_hat(draws: Array) -> float:
    """Compare families of chains, after Margossian and others; with few chains, compare their halves too."""
    families, halved = chain_families(draws.shape[1]), draws.shape[1] < 2 * N_FAMILIES and len(draws) > 1
    chains = np.ascontiguousarray(draws.T)
    groups = [chains[families == family] for family in range(families.max() + 1)]
    if halved:
        groups = [half for group in groups for half in np.array_split(group, 2, axis=1)]
    if len(groups) < 2 or np.ptp(draws) == 0:
        return 1.0
    means = np.array([group.sum() / group.size for group in groups])
    within = np.mean([np.square(group - mean).sum() / group.size for group, mean in zip(groups, means, strict=True)])
    return float(np.sqrt(1 + means.var(ddof=1) / within)) if within > 0 else np.inf


def diagnose(draws: Array) -> Diagnostics:
    """Summarise the mixing of one quantity."""
    scores = normal_scores(draws)
    tail = min(tail_size(sign * scores[:, :, None]) for sign in (1, -1))
    return Diagnostics(effective_size(scores), tail, nested_r_hat(scores))


def median_error(draws: Array) -> float:
    """Return the Monte Carlo standard error of the median of the finite draws."""
    finite = np.isfinite(draws)
    values = draws[finite]
    side = np.where(finite, (draws <= np.median(values)) - 0.5, 0)
    level_error = min(0.5, np.sqrt(0.25 / len(values) * draws.size / effective_size(side)))
    low, high = np.quantile(values, [0.5 - level_error, 0.5 + level_error])
    return float(high - low) / 2
