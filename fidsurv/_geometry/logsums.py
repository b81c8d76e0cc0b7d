"""Risk totals with a shift for every partial sum, so that their cost does not grow with the spread of the risks.

Ordinary fits take 2 to 7 times as long with these as with `BandedTotals`' one shift. Fits to nearly separated
continuous data take up to 12 times as long without them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from fidsurv._types import Array

_NEGLIGIBLE = -300  # Risks below e^-300 of the largest add nothing, and are slow to compute.


def shifted_totals(
    factors: Sequence[sparse.csr_array], eta: Array, features: Array
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Apply non-negative sparse factors in turn to ``exp(eta) * features``, for finite eta (points, patterns).

    Returns
    -------
    shift, totals, spread
        The totals (points, terms, features) are scaled by ``exp(-shift)``. `spread` maps a weight on each of
        them to the scaled risk that each pattern adds to the weighted sum.
    """
    shift = eta.T
    totals = features[:, :, None]
    stages = []
    for factor in factors:
        sizes = np.diff(factor.indptr)
        # Row i of `add` sums the entries in row i of the factor.
        add = sparse.csr_array((factor.data, np.arange(factor.nnz), factor.indptr), shape=(len(sizes), factor.nnz))
        entries, shift = shift[factor.indices], np.full((len(sizes), len(eta)), np.finfo(float).min / 2)
        shift[sizes > 0] = np.maximum.reduceat(entries, factor.indptr[:-1][sizes > 0])
        entries -= np.repeat(shift, sizes, axis=0)
        np.exp(np.maximum(entries, _NEGLIGIBLE, out=entries), out=entries)
        terms = entries[:, None, :] * totals[factor.indices]
        totals = (add @ terms.reshape(factor.nnz, -1)).reshape(len(sizes), -1, len(eta))
        stages.append((factor, add, entries))

    def spread(weights: Array) -> Array:
        weights = weights.T
        for factor, add, entries in stages[::-1]:
            parts, weights = (add.T @ weights) * entries, np.zeros((factor.shape[1], len(eta)))
            np.add.at(weights, factor.indices, parts)
        return weights.T

    return shift.T, totals.transpose(2, 0, 1), spread
