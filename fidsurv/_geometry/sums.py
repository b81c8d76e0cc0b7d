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

# Small fits take 1.1 to 1.2 times as long without a dense matrix.
# A dense product does about this many multiplications in the time that a sparse one does one.
_DENSE_ADVANTAGE = 8
# Up to this many cells, the factors take longer to build (1 ms) than they can save.
_ALWAYS_DENSE = 2_000


def _cover(first: Index, last: Index, leaves: int) -> tuple[Index, Index]:
    """Return (node, range) pairs such that the nodes paired with a range tile it."""
    low = first + leaves
    high = last + 1 + leaves
    item = np.arange(len(first))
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
        self.shape = n_terms, n_patterns = len(term_group), tied.shape[1]
        used = first <= last
        self._spells = pattern, first, last, count = pattern[used], first[used], last[used], count[used]
        self._terms = term_group, tied_share, tied
        self._dense: Array | None = None
        if n_terms * n_patterns <= _ALWAYS_DENSE and count.dtype.kind == "i":
            # Counts are whole numbers, so here subtraction loses nothing.
            size = (tied.shape[0] + 1) * n_patterns
            come, go = (np.bincount(at * n_patterns + pattern, count, size) for at in (first, last + 1))
            self._dense = np.cumsum((come - go).reshape(-1, n_patterns), axis=0, dtype=float)[term_group]
            if tied.nnz:
                self._dense += tied_share[:, None] * tied.toarray()[term_group]
        elif n_terms * n_patterns <= _DENSE_ADVANTAGE * sum(factor.nnz for factor in self.factors):
            gather, cover, path = self.factors
            self._dense = (path @ (cover @ gather)).toarray()

    @cached_property
    def factors(self) -> tuple[sparse.csr_array, ...]:
        """The maps from patterns to ranges of groups, from those to nodes, and from nodes to terms."""
        pattern, first, last, count = self._spells
        term_group, tied_share, tied = self._terms
        n_groups, n_patterns = tied.shape
        n_terms, depth = len(term_group), int(n_groups - 1).bit_length()
        keys, item = np.unique(first * n_groups + last, return_inverse=True)
        gather = sparse.csr_array((count.astype(float), (item, pattern)), shape=(len(keys), n_patterns))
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
        return gather, cover, path

    @cached_property
    def _transposed(self) -> tuple[sparse.csc_array, ...]:
        return tuple(factor.T for factor in self.factors[::-1])

    def total(self, values: Array) -> Array:
        """Map (points, patterns) to (points, terms)."""
        if self._dense is not None:
            return values @ self._dense.T
        gather, cover, path = self.factors
        return (path @ (cover @ (gather @ values.T))).T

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
        gather, cover, path = self.factors
        return ((path[terms] @ cover).toarray()) @ gather

    def moments(self, features: Array) -> Callable[[Array], Array]:
        """Return the map from risks (points, patterns) to totals of risk * features (points, terms, features)."""
        n_terms, width = self.shape[0], features.shape[1]
        if self._dense is not None:
            table = (self._dense.T[:, :, None] * features[:, None, :]).reshape(len(features), -1)
            return lambda risk: (risk @ table).reshape(len(risk), n_terms, width)
        gather, cover, path = self.factors
        entries = gather.tocsc()
        n_ranges, n_patterns = entries.shape
        row = entries.indices[:, None].astype(np.intp) * width + np.arange(width)
        values = entries.data[:, None] * np.repeat(features, np.diff(entries.indptr), axis=0)
        starts = entries.indptr.astype(np.intp) * width
        weighted = sparse.csc_array((values.ravel(), row.ravel(), starts), shape=(n_ranges * width, n_patterns))

        def totals(risk: Array) -> Array:
            ranges = (weighted @ risk.T).reshape(n_ranges, width * len(risk))
            return (path @ (cover @ ranges)).reshape(n_terms, width, len(risk)).transpose(2, 0, 1)

        return totals
