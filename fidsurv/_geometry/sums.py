"""Totals over risk sets, by additions only.

Subtracting the rows that have not yet entered from a running total loses every digit once risks differ by
e^37. Here each spell is added to the few nodes of a segment tree that cover it, and a risk set is the sum of the
nodes above its leaf. Both steps are sparse products, which also run several times faster than `numpy.cumsum`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from fidsurv._types import Array, Index

# A dense product does about this many multiplications in the time that a sparse one does one.
_DENSE_ADVANTAGE = 8


def _cover(first: Index, last: Index, leaves: int) -> tuple[Index, Index]:
    """Return (node, range) pairs such that the nodes paired with a range tile it."""
    low, high, item = first + leaves, last + 1 + leaves, np.arange(len(first))
    nodes, items = [item[:0]], [item[:0]]
    while (alive := low < high).any():
        left, right = alive & (low % 2 == 1), alive & (high % 2 == 1)
        nodes += [low[left], high[right] - 1]
        items += [item[left], item[right]]
        low, high = (low + 1) // 2, high // 2
    return np.concatenate(nodes), np.concatenate(items)


class RiskSums:
    """A non-negative matrix, terms by patterns, kept as a short product of sparse factors.

    Term t holds `count` of `pattern` for each spell with ``first <= term_group[t] <= last``,
    plus ``tied_share[t]`` times its group's row of `tied`.
    """

    def __init__(
        self,
        pattern: Index,
        first: Index,
        last: Index,
        count: Index | Array,
        term_group: Index,
        tied_share: Array,
        tied: sparse.csr_array,
    ) -> None:
        n_groups, n_patterns = tied.shape
        n_terms, depth = len(term_group), int(n_groups - 1).bit_length()
        self.shape = (n_terms, n_patterns)
        used = first <= last
        keys, item = np.unique(first[used] * n_groups + last[used], return_inverse=True)
        gather = sparse.csr_array((count[used].astype(float), (item, pattern[used])), shape=(len(keys), n_patterns))
        node, item = _cover(keys // n_groups, keys % n_groups, 2**depth)
        nodes, node = np.unique(node, return_inverse=True)
        cover = sparse.csr_array((np.ones(len(node)), (node, item)), shape=(len(nodes), len(keys)))
        ancestors = (term_group[:, None] + 2**depth) >> np.arange(depth + 1)
        term, height = np.nonzero(np.isin(ancestors, nodes))
        place = np.searchsorted(nodes, ancestors[term, height])
        path = sparse.csr_array((np.ones(len(term)), (term, place)), shape=(n_terms, len(nodes)))
        if tied.nnz:
            share = sparse.csr_array((tied_share, (np.arange(n_terms), term_group)), shape=(n_terms, n_groups))
            gather = sparse.vstack([gather, tied], format="csr")
            cover = sparse.block_diag([cover, sparse.eye_array(n_groups)], format="csr")
            path = sparse.hstack([path, share], format="csr")
        self._gather, self._cover, self._path = gather, cover, path
        self._dense: Array | None = None
        if n_terms * n_patterns <= _DENSE_ADVANTAGE * (gather.nnz + cover.nnz + path.nnz):
            self._dense = (path @ (cover @ gather)).toarray()

    @cached_property
    def _transposed(self) -> tuple[sparse.csc_array, ...]:
        return self._path.T, self._cover.T, self._gather.T

    def total(self, values: Array) -> Array:
        """Map (points, patterns) to (points, terms)."""
        if self._dense is not None:
            return values @ self._dense.T
        return (self._path @ (self._cover @ (self._gather @ values.T))).T

    def spread(self, weights: Array) -> Array:
        """Map (points, terms) to (points, patterns): the transpose of `total`."""
        if self._dense is not None:
            return weights @ self._dense
        path, cover, gather = self._transposed
        return (gather @ (cover @ (path @ weights.T))).T

    def rows(self, terms: Index) -> Array:
        """Return some rows of the matrix, dense."""
        if self._dense is not None:
            return self._dense[terms]
        return ((self._path[terms] @ self._cover).toarray()) @ self._gather

    def moments(self, features: Array) -> Callable[[Array], Array]:
        """Return the map from risks (points, patterns) to totals of risk * features (points, terms, features)."""
        n_terms, width = self.shape[0], features.shape[1]
        if self._dense is not None:
            table = (self._dense.T[:, :, None] * features[:, None, :]).reshape(len(features), -1)
            return lambda risk: (risk @ table).reshape(len(risk), n_terms, width)
        entries = self._gather.tocoo()
        row = (entries.row[:, None].astype(np.intp) * width + np.arange(width)).ravel()
        values = (entries.data[:, None] * features[entries.col]).ravel()
        shape = (entries.shape[0] * width, entries.shape[1])
        weighted = sparse.csr_array((values, (row, np.repeat(entries.col, width))), shape=shape)

        def totals(risk: Array) -> Array:
            ranges = (weighted @ risk.T).reshape(entries.shape[0], width * len(risk))
            return (self._path @ (self._cover @ ranges)).reshape(n_terms, width, len(risk)).transpose(2, 0, 1)

        return totals
