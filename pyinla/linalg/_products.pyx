# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False, cdivision=True
"""Products with sparse matrices whose pattern is fixed and whose values change."""

import numpy as np

from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport qsort

from pyinla.linalg._trees import checked_indices, grouped
from pyinla.linalg.threads import map_threads


cdef check(int64_t given, int64_t needed):
    if given != needed:
        raise ValueError(f"an array has length {given}, where {needed} is needed")


cdef class SymmetricPattern:
    """The entries (rows, columns) of one triangle of a symmetric matrix."""

    cdef const int32_t[::1] rows, columns
    cdef int64_t size

    def __cinit__(self, int64_t size, rows, columns):
        self.size, self.rows, self.columns = size, checked_indices(rows, size), checked_indices(columns, size)
        check(self.rows.shape[0], self.columns.shape[0])

    def __reduce__(self):
        return SymmetricPattern, (self.size, np.asarray(self.rows), np.asarray(self.columns))

    def multiply(self, const double[::1] values, const double[::1] x):
        check(values.shape[0], self.rows.shape[0])
        check(x.shape[0], self.size)
        result = np.zeros(self.size)
        cdef double[::1] product = result
        cdef const int32_t[::1] rows = self.rows, columns = self.columns
        cdef int64_t e
        cdef int32_t i, j
        with nogil:
            for e in range(values.shape[0]):
                i, j = rows[e], columns[e]
                product[i] += values[e] * x[j]
                if i != j:
                    product[j] += values[e] * x[i]
        return result


cdef class RowPattern:
    """The entries (rows, columns) of a matrix A, sorted by row and then by column, each once.

    `pair_rows` and `pair_columns` are a sorted lower triangle that holds AᵀA and the `extra` entries, which lie at
    `extra_places` in it. The pairs of an entry with a run of adjacent columns in its row are adjacent there, so one
    place is kept per run: dense blocks of A cost no more memory than their entries.
    """

    cdef const int64_t[::1] row_start, run_start
    cdef const int32_t[::1] columns, run_length
    cdef int64_t[::1] pair_start
    cdef int32_t[::1] partners, run_place
    cdef int64_t height, width
    cdef list parts, summed_parts
    cdef readonly object extra_places

    def __cinit__(self, int64_t height, int64_t width, rows, columns, extra_rows, extra_columns):
        rows, columns = checked_indices(rows, height), checked_indices(columns, width)
        check(len(rows), len(columns))
        check(len(extra_rows), len(extra_columns))
        self.height, self.width, self.columns = height, width, columns
        self.row_start = starts = np.append(0, np.cumsum(np.bincount(rows, minlength=height)))
        first_run = self.find_runs(rows)
        self.run_start = first_run[starts]
        self.run_place = np.empty(first_run[len(rows)], np.int32)
        self.find_pairs(rows, first_run, checked_indices(extra_rows, width), extra_columns)
        # The parts depend on the size alone, so that sums do not depend on the number of threads.
        self.parts = self.split(min(len(rows) // 150_000, 4))
        self.summed_parts = self.split(min(len(self.parts), len(self.run_place) // (2 * len(self.partners) + 1)))

    cdef list split(self, int count):
        count = max(count - count % 2, 1)
        return [(self.height * k // count, self.height * (k + 1) // count) for k in range(count)]

    cdef find_runs(self, const int32_t[::1] rows):
        """Sets the length of the run from each entry on. Gives where each entry's places begin in `run_place`."""
        cdef int64_t count = rows.shape[0], e
        firsts = np.zeros(count + 1, np.int64)
        cdef int64_t[::1] runs = firsts[1:]  # from each entry to the end of its row
        cdef int32_t[::1] length = np.ones(count, np.int32)
        for e in range(count - 1, -1, -1):
            if e + 1 == count or rows[e] < rows[e + 1]:
                runs[e] = 1
            elif rows[e] > rows[e + 1] or self.columns[e] >= self.columns[e + 1]:
                raise ValueError("the entries must be sorted and distinct")
            elif self.columns[e] + 1 == self.columns[e + 1]:
                runs[e], length[e] = runs[e + 1], length[e + 1] + 1
            else:
                runs[e] = runs[e + 1] + 1
        self.run_length = length
        return np.cumsum(firsts, out=firsts)

    cdef find_pairs(self, const int32_t[::1] rows, const int64_t[::1] first_run, const int32_t[::1] extra_rows,
                    extra_columns):
        cdef const int64_t[::1] extra_start, extra, column_start, by_column
        extra_start, extra = grouped(extra_columns, self.width)
        column_start, by_column = grouped(self.columns, self.width)
        self.extra_places = np.empty(extra.shape[0], np.int64)
        self.pair_start = np.zeros(self.width + 1, np.int64)
        self.partners = np.empty(0, np.int32)
        cdef int64_t[::1] extra_places = self.extra_places, place = np.full(self.width, -1, np.int64)
        cdef int64_t j, p, e, end, at, begin, found = 0
        cdef int32_t k
        for j in range(self.width):
            if found + self.width > self.partners.shape[0]:
                if found + self.width >= 2**31:
                    raise MemoryError("the precision matrix would have more than 2³¹ entries")
                self.partners = np.resize(self.partners, 2 * found + 2 * self.width)
            begin = found
            for p in range(extra_start[j], extra_start[j + 1]):
                k = extra_rows[extra[p]]
                if place[k] < begin:
                    place[k], self.partners[found], found = found, k, found + 1
            for p in range(column_start[j], column_start[j + 1]):
                for e in range(by_column[p], self.row_start[rows[by_column[p]] + 1]):
                    k = self.columns[e]
                    if place[k] < begin:
                        place[k], self.partners[found], found = found, k, found + 1
            qsort(&self.partners[begin], found - begin, sizeof(int32_t), ascending)
            for p in range(begin, found):
                place[self.partners[p]] = p
            for p in range(extra_start[j], extra_start[j + 1]):
                extra_places[extra[p]] = place[extra_rows[extra[p]]]
            for p in range(column_start[j], column_start[j + 1]):
                e = by_column[p]
                at, end = first_run[e], self.row_start[rows[e] + 1]
                while e < end:
                    self.run_place[at] = place[self.columns[e]]
                    at, e = at + 1, e + self.run_length[e]
            self.pair_start[j + 1] = found
        self.partners = np.array(self.partners[:found])

    @property
    def pair_rows(self):
        return np.array(self.partners)

    @property
    def pair_columns(self):
        return np.repeat(np.arange(self.width, dtype=np.int32), np.diff(self.pair_start))

    cdef each(self, job, list parts):
        return [job(parts[0])] if len(parts) == 1 else map_threads(job, parts)

    cdef total(self, job, list parts):
        result, *others = self.each(job, parts)
        for other in others:
            result += other
        return result

    def multiply(self, const double[::1] values, const double[::1] x):
        """Ax"""
        check(values.shape[0], self.columns.shape[0])
        check(x.shape[0], self.width)
        result = np.empty(self.height)
        cdef double[::1] product = result

        def job(part):
            cdef int64_t i, e, first = part[0], last = part[1]
            cdef double total
            with nogil:
                for i in range(first, last):
                    total = 0
                    for e in range(self.row_start[i], self.row_start[i + 1]):
                        total += values[e] * x[self.columns[e]]
                    product[i] = total

        self.each(job, self.parts)
        return result

    def multiply_transposed(self, const double[::1] values, const double[::1] y):
        """Aᵀy"""
        check(values.shape[0], self.columns.shape[0])
        check(y.shape[0], self.height)

        def job(part):
            result = np.zeros(self.width)
            cdef double[::1] product = result
            cdef int64_t i, e, first = part[0], last = part[1]
            cdef double factor
            with nogil:
                for i in range(first, last):
                    factor = y[i]
                    for e in range(self.row_start[i], self.row_start[i + 1]):
                        product[self.columns[e]] += values[e] * factor
            return result

        return self.total(job, self.summed_parts)

    def gram(self, const double[::1] values, const double[::1] weights, const double[::1] base):
        """base + Aᵀ diag(weights) A, on the pairs."""
        check(values.shape[0], self.columns.shape[0])
        check(weights.shape[0], self.height)
        check(base.shape[0], self.partners.shape[0])

        def job(part):
            cdef int64_t i, first = part[0], last = part[1]
            result = np.zeros(base.shape[0]) if first else np.array(base)
            cdef double[::1] product = result
            with nogil:
                for i in range(first, last):
                    add_outer(self.row_start[i], self.row_start[i + 1], &values[0], &self.run_length[0],
                              &self.run_place[0] + self.run_start[i], weights[i], &product[0])
            return result

        return self.total(job, self.summed_parts)

    def sandwich(self, const double[::1] values, const double[::1] symmetric):
        """AS at the entries of A, and the diagonal of ASAᵀ, for a symmetric S given on the pairs."""
        check(values.shape[0], self.columns.shape[0])
        check(symmetric.shape[0], self.partners.shape[0])
        entries, diagonal = np.empty(values.shape[0]), np.empty(self.height)
        cdef double[::1] product = entries, quadratic = diagonal

        def job(part):
            cdef int64_t i, first = part[0], last = part[1]
            with nogil:
                for i in range(first, last):
                    quadratic[i] = quadratic_form(self.row_start[i], self.row_start[i + 1], &values[0],
                                                  &self.run_length[0], &self.run_place[0] + self.run_start[i],
                                                  &symmetric[0], &product[0])

        self.each(job, self.parts)
        return entries, diagonal


cdef int ascending(const void *a, const void *b) noexcept nogil:
    return (<const int32_t *>a)[0] - (<const int32_t *>b)[0]


cdef inline void add_outer(int64_t begin, int64_t end, const double *values, const int32_t *run_length,
                           const int32_t *place, double weight, double *product) noexcept nogil:
    cdef int64_t own, e
    cdef int32_t k
    cdef double factor
    for own in range(begin, end):
        factor, e = weight * values[own], own
        while e < end:
            product[place[0]] += factor * values[e]
            for k in range(1, run_length[e]):
                product[place[0] + k] += factor * values[e + k]
            e, place = e + run_length[e], place + 1


cdef inline double quadratic_form(int64_t begin, int64_t end, const double *values, const int32_t *run_length,
                                  const int32_t *place, const double *symmetric, double *product) noexcept nogil:
    cdef int64_t own, e
    cdef int32_t k
    cdef double value, total, form = 0
    for own in range(begin, end):
        product[own] = 0
    for own in range(begin, end):
        value, total, e = values[own], product[own], own
        while e < end:
            for k in range(run_length[e]):
                total += values[e + k] * symmetric[place[0] + k]
                product[e + k] += value * symmetric[place[0] + k]
            e, place = e + run_length[e], place + 1
        product[own] = total
        form += value * total
    return form
