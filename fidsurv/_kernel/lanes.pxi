# The functions f_k of sums.pxi at several points at once, each in a lane of the processor's vectors.

cdef extern from "lanes.h" nogil:
    ctypedef double lanes
    const Py_ssize_t N_LANES
    const bint LANES_PAY
    lanes all_of(double x)
    lanes larger(lanes a, lanes b)
    lanes smaller(lanes a, lanes b)
    lanes root(lanes a)
    void expand_widely(void *batch)
    void step_widely(void *batch)


cdef inline double *lane(lanes *x, Py_ssize_t which) noexcept nogil:
    return <double *> x + which


cdef inline void fill(lanes *out, double x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = all_of(x)


cdef inline void put(lanes *out, Py_ssize_t which, const double *x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        lane(out + i, which)[0] = x[i]


cdef inline void add_dot(lanes *out, lanes *a, lanes *b, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef lanes even = out[0], odd = a[n - 1] * b[n - 1] if n & 1 else all_of(0)
    for i in range(n >> 1):
        even, odd = even + a[2 * i] * b[2 * i], odd + a[2 * i + 1] * b[2 * i + 1]
    out[0] = even + odd


cdef inline void add_plain_dot(lanes *out, lanes *a, const double *b, Py_ssize_t n) noexcept nogil:
    """Do so where every lane has the same b, and n is a multiple of 4."""
    cdef Py_ssize_t i
    cdef lanes total = out[0]
    for i in range(0, n, 4):
        total += (a[i] * all_of(b[i]) + a[i + 1] * all_of(b[i + 1])) + (
            a[i + 2] * all_of(b[i + 2]) + a[i + 3] * all_of(b[i + 3])
        )
    out[0] = total


cdef inline void add_gram(
    lanes *matrix, lanes *weights, lanes *columns, Py_ssize_t count, Py_ssize_t n, lanes *spare
) noexcept nogil:
    """Add the weighted products of `count` columns of length n to a lower triangle."""
    cdef Py_ssize_t i, j
    for i in range(count):
        for j in range(n):
            spare[j] = weights[j] * columns[i * n + j]
        for j in range(i + 1):
            add_dot(matrix + i * count + j, spare, columns + j * n, n)


cdef lanes *reserve(list owner, Py_ssize_t count) except NULL:
    """Return room for some numbers in each lane, which lasts as long as its owner."""
    cdef double[::1] room = aligned((count + 1) * LANES)
    owner.append(room)
    return <lanes *> &room[0]


@cython.final
cdef class LaneSums:
    """Each lane has its own point and its own reduction. Its risks share one scale: see `least_total`."""

    cdef RiskSums one
    cdef list owner
    # For each entry, but `share` for each part.
    cdef lanes *offset
    cdef lanes *joins
    cdef lanes *share
    cdef lanes *risk
    cdef lanes *pull
    cdef lanes *spare
    # For each term. `mean` has a column for each coordinate.
    cdef lanes *inverse
    cdef lanes *log_total
    cdef lanes *weight
    cdef lanes *mean
    cdef lanes *least_total

    def __init__(self, RiskSums one):
        cdef Py_ssize_t which, n = one.n_entries, n_terms = padded(one.n_terms)
        self.one, self.owner = one, []
        self.offset = reserve(self.owner, 4 * n + max(n, n_terms))
        self.joins, self.risk = self.offset + n, self.offset + 2 * n
        self.pull, self.spare = self.offset + 3 * n, self.offset + 4 * n
        self.inverse = reserve(self.owner, (3 + one.dim) * n_terms)
        self.log_total, self.weight = self.inverse + n_terms, self.inverse + 2 * n_terms
        self.mean = self.inverse + 3 * n_terms
        self.share, self.least_total = reserve(self.owner, len(one.part_entry)), reserve(self.owner, 1)
        for which in range(N_LANES):
            self.adopt_reduction(which)

    cdef void adopt_reduction(self, Py_ssize_t which) noexcept nogil:
        put(self.offset, which, &self.one.live_offset[0], self.one.n_entries)
        put(self.joins, which, &self.one.live_joins[0], self.one.n_entries)
        put(self.share, which, &self.one.live_weight[0], self.one.live_weight.shape[0])

    cdef inline void add_up(self, const double *column, lanes *out) noexcept nogil:
        """Write each term's total of the risks times a column."""
        cdef Py_ssize_t e, t, i
        cdef lanes running = all_of(0), one, both
        # Two entries at a time halve the chain of operations that must wait for one another.
        for e in range(0, self.one.n_entries, 2):
            one = self.risk[e] * all_of(column[e])
            both = self.joins[e + 1] * one + self.risk[e + 1] * all_of(column[e + 1])
            self.spare[e] = self.joins[e] * running + one
            running = self.joins[e] * self.joins[e + 1] * running + both
            self.spare[e + 1] = running
        for t in range(self.one.n_terms):
            i = self.one.term_parts[t]
            running = self.share[i] * self.spare[self.one.part_entry[i]]
            for i in range(i + 1, self.one.term_parts[t + 1]):
                running += self.share[i] * self.spare[self.one.part_entry[i]]
            out[t] = running

    cdef inline void evaluate(self, lanes *z) noexcept nogil:
        """Move to z, and find each term's mean row and the logarithm of its total."""
        cdef Py_ssize_t e, t, j, n = self.one.n_entries, n_terms = self.one.n_terms
        cdef lanes peak = all_of(-INFINITY), least = all_of(INFINITY), low, high
        for e in range(0, n, 2):
            low, high = self.offset[e], self.offset[e + 1]
            for j in range(self.one.dim):
                low += z[j] * all_of(self.one.columns[j, e])
                high += z[j] * all_of(self.one.columns[j, e + 1])
            self.spare[e], self.spare[e + 1], peak = low, high, larger(larger(low, high), peak)
        for e in range(n):
            self.spare[e] -= peak
        exponentials(<double *> self.risk, <double *> self.spare, 0, n * N_LANES)
        self.add_up(&self.one.ones[0], self.weight)
        logarithms(<double *> self.log_total, <double *> self.weight, 0, padded(n_terms * N_LANES))
        for t in range(n_terms):
            self.log_total[t] += peak
            self.inverse[t], least = all_of(1) / self.weight[t], smaller(self.weight[t], least)
        self.least_total[0] = least
        for j in range(self.one.dim):
            self.add_up(&self.one.columns[j, 0], self.mean + j * n_terms)
            for t in range(n_terms):
                self.mean[j * n_terms + t] *= self.inverse[t]

    cdef inline void by_event(self, lanes *terms, const double *own, lanes *out) noexcept nogil:
        """Write the mean over each event's terms, less its own row's number."""
        cdef Py_ssize_t k, t, g = -1
        cdef lanes mean = all_of(0)
        for k in range(self.one.n_events):
            if self.one.event_group[k] != g:
                g = self.one.event_group[k]
                mean = terms[self.one.group_terms[g]]
                if self.one.group_terms[g + 1] > self.one.group_terms[g] + 1:
                    for t in range(self.one.group_terms[g] + 1, self.one.group_terms[g + 1]):
                        mean += terms[t]
                    mean /= all_of(self.one.group_terms[g + 1] - self.one.group_terms[g])
            out[k] = mean - all_of(own[k])

    cdef inline void expand(self, lanes *z, lanes *values, lanes *gradients, Py_ssize_t length) noexcept nogil:
        """Write each f_k at z, and its gradient into columns of some length."""
        cdef Py_ssize_t k, j
        self.evaluate(z)
        self.by_event(self.log_total, &self.one.own_offset[0], values)
        for j in range(self.one.dim):
            self.by_event(self.mean + j * self.one.n_terms, &self.one.own_columns[j, 0], gradients + j * length)
            for k in range(self.one.n_events):
                values[k] -= z[j] * all_of(self.one.own_columns[j, k])

    cdef inline void add_curvature(self, lanes *weights, lanes *matrix) noexcept nogil:
        """Add sum_k weights_k H_k to a lower triangle."""
        cdef Py_ssize_t k, g, t, i, j, e, n = self.one.n_entries, dim = self.one.dim
        cdef lanes carried = all_of(0)
        fill(self.pull, 0, n)
        fill(self.spare, 0, self.one.n_terms)
        for k in range(self.one.n_events):
            self.spare[self.one.event_group[k]] += weights[k]
        for g in range(self.one.group_terms.shape[0] - 1):
            for t in range(self.one.group_terms[g], self.one.group_terms[g + 1]):
                self.weight[t] = self.spare[g] * all_of(1.0 / (self.one.group_terms[g] - self.one.group_terms[g + 1]))
                for i in range(self.one.term_parts[t], self.one.term_parts[t + 1]):
                    self.pull[self.one.part_entry[i]] -= self.weight[t] * self.share[i] * self.inverse[t]
        add_gram(matrix, self.weight, self.mean, dim, self.one.n_terms, self.spare)
        for e in range(n - 1, -1, -1):
            carried += self.pull[e]
            self.pull[e], carried = carried * self.risk[e], carried * self.joins[e]
        for i in range(dim):
            for e in range(n):
                self.spare[e] = self.pull[e] * all_of(self.one.columns[i, e])
            for j in range(i + 1):
                add_plain_dot(matrix + i * dim + j, self.spare, &self.one.columns[j, 0], n)
