# The log partial likelihood of one data set, with its derivatives. It needs no other .pxi file.

from libc.math cimport INFINITY, exp, fabs, log, log1p
from libc.string cimport memset

from .vectors cimport add_scaled, combine, exponentials, padded, set_scaled, weighted_dots

import numpy as np

from fidsurv._kernel.layout import aligned

# Log risks within this of 0 need no shift: sums and ratios of their exponentials stay far from overflow.
cdef double PLAIN_RANGE = 200


cdef inline double log_add(double a, double b) noexcept nogil:
    return max(a, b) if min(a, b) == -INFINITY else max(a, b) + log1p(exp(-fabs(a - b)))


cdef inline double log_ways(Py_ssize_t rows, Py_ssize_t j) noexcept nogil:
    """Return the log of C(rows, j) / C(rows, j - 1)."""
    return 0 if rows == 1 else log((rows - j + 1.0) / j)


cdef class Likelihood:
    """A data set as pieces: `weight` rows of one cell, at risk from the start of a run up to the piece's group.

    Going back through a run only adds pieces, so no total is ever found by subtraction.
    """

    cdef Py_ssize_t dim, n_cells, width, n_spells, n_groups, n_events, max_tied
    cdef bint efron, exact
    cdef const double[:, ::1] x, columns
    cdef const double[::1] offset
    cdef const Py_ssize_t[::1] pattern, first, cell_base, run_end, event_group, event_start
    cdef Py_ssize_t[::1] last, count, chosen, piece_start, piece_cell, n_tied
    cdef double[::1] eta, risk, expected, piece_weight, piece_risk, shift, hazard, tied_hazard
    cdef double[::1] total, tied, mean, subset_log
    cdef double[:, ::1] subset_mean, subset_spread

    def __init__(self, design):
        self.x = design.x
        self.width = padded(len(design.x))
        columns = aligned(design.x.shape[1], self.width)
        columns[:, : len(design.x)] = design.x.T
        self.columns = columns
        self.offset = np.pad(design.offset, (0, self.width - len(design.x)))
        self.pattern = design.pattern
        self.first = design.first
        self.cell_base = design.cell_base
        self.run_end, self.event_group = design.run_end, design.event_group
        self.n_cells, self.dim = design.x.shape
        self.n_spells = len(design.size)
        self.n_groups = len(design.run_end)
        self.n_events = len(design.failed)
        self.efron, self.exact = design.ties == "efron", design.ties == "exact"
        self.event_start = np.searchsorted(design.event_group, np.arange(self.n_groups + 1))
        self.max_tied = np.diff(self.event_start).max()
        self.last = design.last.copy()
        self.count = design.size.copy()
        self.chosen = design.failed.copy()
        # Any row that fails in the data may be at risk in every run of its stratum, and so may any that fails instead.
        run = np.unique(design.run_end, return_inverse=True)[1]
        stratum_runs = np.bincount(design.begin[np.unique(design.run_end)])[design.begin[design.event_group]]
        n_pieces = (run[design.last] - run[design.first] + 1).sum() + (not design.held) * 2 * stratum_runs.sum()
        self.piece_cell = np.empty(n_pieces, np.intp)
        self.piece_weight, self.piece_risk = np.empty((2, n_pieces))
        self.piece_start, self.n_tied = np.empty((2, self.n_groups + 2), np.intp)
        self.eta, self.risk, self.expected = aligned(3, self.width)
        self.shift, self.hazard, self.tied_hazard = np.empty((3, self.n_groups))
        self.total, self.tied, self.mean = np.empty((3, self.dim))
        size = self.exact * self.max_tied + 1
        self.subset_log = np.empty(size)
        self.subset_mean, self.subset_spread = np.empty((size, self.dim)), np.empty((size, self.dim**2))

    cdef inline void place(self, Py_ssize_t s, Py_ssize_t last, Py_ssize_t rows, bint write) noexcept nogil:
        cdef Py_ssize_t at, g = self.first[s]
        while rows and g <= last:
            g = min(last, self.run_end[g])
            if write:
                at = self.piece_start[g + 1]
                self.piece_cell[at], self.piece_weight[at] = self.cell_base[g] + self.pattern[s], rows
            self.piece_start[g + 2 - write] += 1
            g += 1

    cdef void arrange(self, bint failures_left) noexcept nogil:
        """Sort the pieces by group, by counting. Failures that have left their spells are pieces of their own."""
        cdef Py_ssize_t write, s, k, g
        self.piece_start[:] = 0
        self.n_tied[:] = 0
        for k in range(self.n_events):
            self.n_tied[self.event_group[k]] += self.chosen[k] >= 0
        for write in range(2):
            for s in range(self.n_spells):
                self.place(s, self.last[s], self.count[s], write)
            for k in range(self.n_events if failures_left else 0):
                if self.chosen[k] >= 0:
                    self.place(self.chosen[k], self.event_group[k], 1, write)
            for g in range(0 if write else self.n_groups):
                self.piece_start[g + 2] += self.piece_start[g + 1]

    cdef bint set_eta(self, const double* z) noexcept nogil:
        """Find the log risks, and tell whether they are all in the plain range."""
        cdef Py_ssize_t j
        cdef bint plain = True
        combine(&self.eta[0], &self.offset[0], &self.columns[0, 0], z, self.dim, self.width)
        for j in range(self.n_cells):
            plain &= fabs(self.eta[j]) < PLAIN_RANGE
        return plain

    cdef inline Py_ssize_t own(self, Py_ssize_t k) noexcept nogil:
        return self.cell_base[self.event_group[k]] + self.pattern[self.chosen[k]]

    cdef double evaluate(self, const double* z, Py_ssize_t n, double* gradient, double* hessian) noexcept nogil:
        """Return -log L, with its gradient and the lower triangle of its Hessian in the first n coordinates."""
        cdef bint plain = self.set_eta(z), apart
        cdef Py_ssize_t g, i, j, k, cell, d, terms
        cdef double loss = 0, risk, level = 0, size = 0, tied_size, share, inverse, weight, hazard, tied_hazard
        cdef double* total = &self.total[0]
        cdef double* tied = &self.tied[0]
        cdef double* mean = &self.mean[0]
        memset(gradient, 0, n * sizeof(double))
        memset(hessian, 0, n * n * sizeof(double))
        if plain:
            exponentials(&self.risk[0], &self.eta[0], 0, self.width)
        for g in range(self.n_groups - 1, -1, -1):
            d = self.n_tied[g]
            hazard = 0
            tied_hazard = 0
            if self.run_end[g] == g:
                level, size = 0 if plain else -INFINITY, 0
                memset(total, 0, n * sizeof(double))
            if not plain:
                risk = level
                for i in range(self.piece_start[g], self.piece_start[g + 1]):
                    level = max(level, self.eta[self.piece_cell[i]])
                if level > risk:
                    size *= exp(risk - level)
                    set_scaled(total, exp(risk - level), total, n)
            for i in range(self.piece_start[g], self.piece_start[g + 1]):
                cell = self.piece_cell[i]
                risk = self.piece_weight[i] * (self.risk[cell] if plain else exp(self.eta[cell] - level))
                self.piece_risk[i] = risk
                size += risk
                add_scaled(total, risk, &self.x[cell, 0], n)
            apart, tied_size = self.efron and d > 1, 0
            if apart:
                memset(tied, 0, n * sizeof(double))
            for k in range(self.event_start[g], self.event_start[g] + d):
                cell = self.own(k)
                loss += level - self.eta[cell]
                add_scaled(gradient, -1, &self.x[cell, 0], n)
                if apart:
                    risk = exp(self.eta[cell] - level)
                    tied_size += risk
                    add_scaled(tied, risk, &self.x[cell, 0], n)
            terms, weight = d if apart else d > 0, 1 if apart else d
            if self.exact and d > 1:
                terms = 0
                loss += self.subset_term(g, level, n, gradient, hessian)
            for k in range(terms):
                share = <double>k / d
                inverse = 1 / (size - share * tied_size)
                loss -= weight * log(inverse)
                hazard += weight * inverse
                tied_hazard += share * inverse
                for j in range(n):
                    mean[j] = (total[j] - share * tied[j] if apart else total[j]) * inverse
                    gradient[j] += weight * mean[j]
                    add_scaled(hessian + j * n, -weight * mean[j], mean, j + 1)
            self.shift[g] = level
            self.hazard[g] = hazard
            self.tied_hazard[g] = tied_hazard
        if n:
            self.add_second_moments(plain, n, hessian)
        return loss

    cdef void add_second_moments(self, bint plain, Py_ssize_t n, double* hessian) noexcept nogil:
        """Add x x' times each cell's expected number of events."""
        cdef Py_ssize_t g, i, j, k
        cdef double cumulative = 0
        self.expected[:] = 0
        for g in range(self.n_groups):
            if g and self.run_end[g - 1] < g:
                cumulative = 0
            elif cumulative and not plain:
                cumulative *= exp(self.shift[g] - self.shift[g - 1])
            cumulative += self.hazard[g]
            for i in range(self.piece_start[g], self.piece_start[g + 1]):
                self.expected[self.piece_cell[i]] += cumulative * self.piece_risk[i]
            for k in range(self.event_start[g], self.event_start[g] + (self.n_tied[g] if self.tied_hazard[g] else 0)):
                self.expected[self.own(k)] -= self.tied_hazard[g] * exp(self.eta[self.own(k)] - self.shift[g])
        for j in range(n):
            weighted_dots(&self.mean[0], &self.columns[j, 0], &self.expected[0], &self.columns[0, 0], j + 1, self.width)
            add_scaled(hessian + j * n, 1, &self.mean[0], j + 1)

    cdef double subset_term(
        self, Py_ssize_t g, double level, Py_ssize_t n, double* gradient, double* hessian
    ) noexcept nogil:
        """Return the log total risk of the subsets that could have failed, and add the moments of their sum of x.

        For each size k it keeps the log total, mean and covariance, and mixes in the subsets that hold each new piece.
        """
        cdef Py_ssize_t d = self.n_tied[g], i, j, k, a, b, rows, cell, seen = 0
        cdef double ways, term, odds, share
        cdef double* gap = &self.mean[0]
        cdef double* spread
        self.subset_log[:] = -INFINITY
        self.subset_mean[:, :] = 0
        self.subset_spread[:, :] = 0
        self.subset_log[0] = 0
        for i in range(self.piece_start[g], self.piece_start[self.run_end[g] + 1]):
            cell, rows = self.piece_cell[i], <Py_ssize_t>self.piece_weight[i]
            seen += rows
            for k in range(min(d, seen), 0, -1):
                ways, spread = 0, &self.subset_spread[k, 0]
                for j in range(1, min(rows, k) + 1):
                    ways += self.eta[cell] - level + log_ways(rows, j)
                    term = ways + self.subset_log[k - j]
                    if term == -INFINITY:
                        continue
                    odds = exp(-fabs(term - self.subset_log[k]))
                    share = (1 if term > self.subset_log[k] else odds) / (1 + odds)
                    self.subset_log[k] = max(term, self.subset_log[k]) + log1p(odds)
                    for a in range(n):
                        gap[a] = self.subset_mean[k - j, a] + j * self.x[cell, a] - self.subset_mean[k, a]
                        self.subset_mean[k, a] += share * gap[a]
                        for b in range(a + 1):
                            spread[a * n + b] += share * (
                                self.subset_spread[k - j, a * n + b] - spread[a * n + b] + (1 - share) * gap[a] * gap[b]
                            )
        add_scaled(gradient, 1, &self.subset_mean[d, 0], n)
        add_scaled(hessian, 1, &self.subset_spread[d, 0], n * n)
        return self.subset_log[d]
