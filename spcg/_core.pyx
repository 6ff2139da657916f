# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Bindings of the C kernels: check shapes and strides, then call without the GIL."""

import sys

import numpy as np

from cpython.buffer cimport (
    PyBUF_RECORDS, PyBUF_RECORDS_RO, PyBUF_WRITABLE, PyBuffer_IsContiguous, PyBuffer_Release,
    PyObject_GetBuffer)
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t, uintptr_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset, strchr, strcmp, strlen, strspn


cdef extern from "spcg.h" nogil:
    ctypedef enum spcg_status:
        SPCG_OK, SPCG_NO_MEMORY, SPCG_BAD_INDEX, SPCG_NOT_FINITE

    ctypedef enum spcg_type:
        SPCG_BITS

    enum: SPCG_RUN, SPCG_REFERENCE, SPCG_MISSING, SPCG_CORRUPT, SPCG_LEVEL_IS_FITTED
    enum: SPCG_HAS_SETTLED

    ctypedef struct spcg_matrix:
        const void *data
        int64_t rows, cols, row_stride, col_stride
        int single

    ctypedef struct spcg_output:
        double *data
        int64_t row_stride, col_stride

    ctypedef struct spcg_column:
        const void *data
        int64_t stride, first_bit, place, levels
        spcg_type type
        const uint8_t *valid
        const uint8_t *missing
        const int32_t *places
        bint is_regular

    ctypedef struct spcg_table:
        const spcg_column *columns
        int64_t numbers, factors, offset

    ctypedef struct spcg_block:
        spcg_matrix x, y, w
        const void *indptr
        const void *indices
        spcg_table table
        int64_t stored, first_row
        int wide_indices, intercept, omit
        const double *x_shift
        const double *y_shift
        const double *y_scale

    ctypedef struct spcg_operator:
        uint64_t key
        int64_t rows, nonzeros

    ctypedef struct spcg_folding:
        const int64_t *runs
        int64_t run_count, fold
        uint64_t key

    ctypedef struct spcg_read:
        const double *vectors
        int64_t count
        bint targets
        double *gradients
        double *squares
        spcg_output residuals
        const spcg_folding *fold

    ctypedef enum spcg_method:
        SPCG_HOUSEHOLDER, SPCG_CENTRED, SPCG_GRAM

    ctypedef struct spcg_triangle:
        pass

    ctypedef struct spcg_counts:
        int64_t rows, omitted
        double weight

    ctypedef struct spcg_qr:
        double *triangle
        double *projections
        double *residual_norms
        double *shift
        double *means
        spcg_counts *counts

    ctypedef struct spcg_small_fit:
        double *coef
        double *residual_norms
        double *norms
        double least_norm, largest_norm, largest_target, condition

    ctypedef struct spcg_groups:
        const int32_t *of_row
        int64_t count

    ctypedef struct spcg_sums:
        double *recent
        double *settled
        uint16_t *terms
        int64_t width

    ctypedef struct spcg_effects:
        const double *of_groups
        const double *of_dummies

    ctypedef struct spcg_fwht_stage:
        void *data
        int64_t slabs, length, width, strip
        double scale

    ctypedef struct spcg_mixing:
        double *out
        uint64_t key
        int bits

    ctypedef struct spcg_blocks:
        const spcg_block *blocks
        const int64_t *edges
        int64_t count

    ctypedef struct spcg_order:
        const void *rows
        bint is_wide

    ctypedef struct spcg_source:
        spcg_blocks x, y, w
        spcg_order order
        const int64_t *edges
        bint omit

    ctypedef struct spcg_model:
        int64_t columns, targets, least_rows
        bint intercept
        double ridge, rcond
        const double *ulps

    ctypedef struct spcg_fits:
        double *coef
        double *errors
        double *intercept
        double *intercept_errors
        double *rss
        double *tss
        int64_t *rows
        int64_t *rank

    ctypedef struct spcg_windows:
        int64_t length
        double halflife
        int64_t begin, end, group, position, origin
        double *workspace

    ctypedef struct spcg_kernels:
        spcg_status product(const spcg_block *, const spcg_read *) nogil
        spcg_status add_row_squares(const spcg_block *, const spcg_matrix *, double *) nogil
        spcg_status add_column_sums(const spcg_block *, double *) nogil
        spcg_status sketch(
            const spcg_block *, const spcg_operator *, spcg_output, int64_t, int64_t, int) nogil
        spcg_triangle *triangle_open(spcg_method, int64_t, int64_t) nogil
        void triangle_close(spcg_triangle *) nogil
        void triangle_load(spcg_triangle *, const spcg_matrix *, const spcg_matrix *) nogil
        spcg_status triangle_add(spcg_triangle *, const spcg_block *) nogil
        void triangle_read(const spcg_triangle *, const spcg_qr *) nogil
        void solve_small(spcg_triangle *, bint, spcg_small_fit *) nogil
        spcg_status fold(
            spcg_triangle *, spcg_triangle *, const spcg_block *, const spcg_read *) nogil
        spcg_status sparse_gram(const spcg_block *, const spcg_sums *, spcg_counts *) nogil
        int64_t screen(const spcg_block *, int64_t, int64_t, double *) nogil
        bint read_codes(const spcg_block *, int64_t, int64_t, int64_t, int32_t *) nogil
        spcg_status flag_levels(const spcg_block *, uint8_t *) nogil
        spcg_status sum_by_group(
            const spcg_block *, spcg_groups, const spcg_sums *, const spcg_sums *,
            spcg_triangle *, spcg_counts *) nogil
        spcg_status subtract_by_group(
            spcg_triangle *, const spcg_block *, spcg_groups, const spcg_effects *,
            const spcg_sums *) nogil
        bint is_nested(spcg_groups, const int32_t *, const double *, int64_t, int32_t *) nogil
        spcg_status expand(
            const spcg_block *, const int64_t *, int64_t, spcg_output, double *) nogil
        void fwht_double(const spcg_fwht_stage *, int64_t, int64_t) nogil
        void fwht_float(const spcg_fwht_stage *, int64_t, int64_t) nogil
        void gather(const spcg_block *, const spcg_mixing *, int64_t, int64_t) nogil
        spcg_status scatter(const spcg_block *, const spcg_mixing *) nogil
        int64_t choose_rows(uint64_t, int64_t, int64_t, int64_t *, int64_t *) nogil
        void swap_rows(double *, int64_t, const int64_t *, const int64_t *, int64_t) nogil
        void take_rows(const spcg_blocks *, spcg_order, int64_t, int64_t, double *, int64_t) nogil
        spcg_status fit_triangle(
            const spcg_model *, const spcg_qr *, const spcg_fits *, int64_t) nogil
        spcg_status fit_groups(
            const spcg_model *, const spcg_source *, int64_t, int64_t, const spcg_fits *) nogil
        int64_t windows_bytes(const spcg_model *, int64_t) nogil
        spcg_status fit_windows(
            const spcg_model *, const spcg_source *, spcg_windows *, int64_t,
            const spcg_fits *) nogil

    ctypedef struct spcg_instruction_set:
        const char *name
        const spcg_kernels *kernels

    enum: SPCG_MAX_INSTRUCTION_SETS
    int spcg_instruction_sets(spcg_instruction_set *)


RUN = SPCG_RUN
REFERENCE = SPCG_REFERENCE
MISSING = SPCG_MISSING
CORRUPT = SPCG_CORRUPT
LEVEL_IS_FITTED = SPCG_LEVEL_IS_FITTED
HAS_SETTLED = SPCG_HAS_SETTLED
HOUSEHOLDER = SPCG_HOUSEHOLDER
CENTRED = SPCG_CENTRED
GRAM = SPCG_GRAM

# In the order of spcg_type.
COLUMN_TYPES = ("f8", "f4", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")

cdef object ndarray = np.ndarray
cdef bytes NATIVE_ORDER = b"@=<" if sys.byteorder == "little" else b"@=>"

cdef spcg_instruction_set available[SPCG_MAX_INSTRUCTION_SETS]
cdef int available_count = spcg_instruction_sets(available)
cdef spcg_instruction_set active = available[available_count - 1]


def instruction_sets():
    return [available[i].name.decode() for i in range(available_count)]


def instruction_set():
    return active.name.decode()


def use_instruction_set(name):
    global active
    active = available[<int>instruction_sets().index(name)]


cdef int require(bint condition, str message) except -1:
    if not condition:
        raise ValueError(message)
    return 0


cdef int check(spcg_status status) except -1:
    if status == SPCG_NO_MEMORY:
        raise MemoryError("a kernel could not allocate its workspace")
    require(status != SPCG_NOT_FINITE, "a fit is not finite")
    return require(status == SPCG_OK,
                   "X is corrupt: a sparse index or a category's code is out of range")


cdef class View:
    """Holds an aligned, native 1-D or 2-D buffer whose type code is one of `codes`."""

    cdef Py_buffer buffer
    cdef spcg_matrix matrix

    def __cinit__(self, array, bytes codes, bint writable=False):
        PyObject_GetBuffer(array, &self.buffer, PyBUF_RECORDS if writable else PyBUF_RECORDS_RO)
        cdef const char *code = self.buffer.format + strspn(self.buffer.format, NATIVE_ORDER)
        cdef Py_ssize_t size = self.buffer.itemsize
        require(strlen(code) == 1 and strchr(codes, code[0]) != NULL,
                "the kernels cannot read this dtype in place")
        require(1 <= self.buffer.ndim <= 2, "the kernels take 1-D or 2-D arrays")
        cdef bint flat = self.buffer.ndim == 1
        self.matrix.data = self.buffer.buf
        self.matrix.single = size == 4
        self.matrix.rows = self.buffer.shape[0]
        self.matrix.cols = 1 if flat else self.buffer.shape[1]
        cdef Py_ssize_t down = self.buffer.strides[0] if self.matrix.rows > 1 else size
        cdef Py_ssize_t across = self.buffer.strides[1] if self.matrix.cols > 1 else size
        require((<uintptr_t>self.buffer.buf | down | across) % size == 0, "unaligned array")
        self.matrix.row_stride = down // size
        self.matrix.col_stride = across // size

    def __dealloc__(self):
        PyBuffer_Release(&self.buffer)


cdef class Holder:
    """Keeps alive the buffers that a C struct points into."""

    cdef list views

    def __cinit__(self, *arguments):
        self.views = []

    cdef spcg_matrix hold(self, array, bytes codes) except *:
        cdef View view = View(array, codes)
        self.views.append(view)
        return view.matrix

    cdef spcg_matrix hold_contiguous(self, array, bytes codes) except *:
        cdef spcg_matrix vector = self.hold(array, codes)
        require(vector.cols == 1 and vector.row_stride == 1, "expected a contiguous vector")
        return vector

    cdef const void *hold_vector(self, array, bytes codes, int64_t length) except? NULL:
        if array is None:
            return NULL
        cdef spcg_matrix vector = self.hold_contiguous(array, codes)
        require(vector.rows >= length, "a vector is too short")
        return vector.data


cdef bint is_regular(const int32_t *places, int64_t levels) noexcept:
    if levels < 2:
        return False
    cdef int32_t step = places[levels] > places[2]
    cdef bint is_even = True
    cdef int64_t at
    for at in range(2, levels):
        is_even &= <int64_t>places[at] + step == places[at + 1]
    return is_even


cdef class Places(Holder):
    """The column of each of a factor's codes, from -1 on. They are checked once for all chunks."""

    cdef const int32_t *places
    cdef int64_t levels, highest
    cdef bint is_regular

    def __cinit__(self, places):
        cdef spcg_matrix held = self.hold_contiguous(places, b"il")
        require(held.single and held.rows > 0, "a factor's places must be int32")
        require(places.min() >= SPCG_CORRUPT, "a level is out of place")
        self.places = <const int32_t *>held.data
        self.levels = held.rows - 1
        self.highest = places.max()
        self.is_regular = is_regular(self.places, self.levels)


cdef class BoundTable(Holder):
    """Columns as the kernels see them; see `spcg_column`.

    Each is ``(values, packed, valid, first_bit, missing, place)``. A factor has `Places`.
    """

    cdef spcg_column *columns
    cdef int64_t rows, cols, numbers, factors
    cdef list given  # which keeps the places alive

    def __cinit__(self, int64_t rows, int64_t cols, list numbers, list factors):
        self.rows = rows
        self.cols = cols
        self.numbers = len(numbers)
        self.factors = len(factors)
        self.given = [tuple(column) for column in factors]
        require(rows >= 0 and 0 <= cols < 2 ** 31 - 2, "bad table shape")
        self.columns = <spcg_column *>calloc(self.numbers + self.factors + 1, sizeof(spcg_column))
        check(SPCG_OK if self.columns else SPCG_NO_MEMORY)
        for j, column in enumerate(numbers + self.given):
            self.bind(&self.columns[<int64_t>j], column, j >= self.numbers)

    cdef int bind(self, spcg_column *column, given, bint is_factor) except -1:
        cdef spcg_matrix held
        values, packed, valid, column.first_bit, missing, place = given
        require(column.first_bit >= 0, "bad offset")
        cdef int64_t bitmap_length = (column.first_bit + self.rows + 7) // 8
        if packed:
            column.data = self.hold_vector(values, b"B", bitmap_length)
            column.type = SPCG_BITS
        else:
            held = self.hold(values, b"fdbhilqBHILQ")
            require(held.rows == self.rows and held.cols == 1, "a column has the wrong length")
            column.data = held.data
            column.stride = held.row_stride
            column.type = <spcg_type><int>COLUMN_TYPES.index(values.dtype.str[1:])
        column.valid = <const uint8_t *>self.hold_vector(valid, b"B", bitmap_length)
        column.missing = <const uint8_t *>self.hold_vector(missing, b"?", self.rows)
        if not is_factor:
            column.place = place
            return require(0 <= column.place < self.cols, "a column is out of place")
        cdef Places places = <Places?>place
        column.places = places.places
        column.levels = places.levels
        column.is_regular = places.is_regular
        return require(places.highest < self.cols, "a level is out of place")

    def __dealloc__(self):
        free(self.columns)


cdef class BoundSums:
    """A table of long sums as the kernels see it; see `spcg_sums`."""

    cdef spcg_sums sums
    cdef int64_t rows
    cdef tuple held

    def __cinit__(self, double[:, ::1] recent not None, double[:, ::1] settled not None,
                  uint16_t[::1] terms not None):
        self.held = recent, settled, terms
        self.rows = recent.shape[0]
        self.sums = spcg_sums(&recent[0, 0], &settled[0, 0], &terms[0], recent.shape[1])
        require(terms.shape[0] == settled.shape[0] == self.rows
                and settled.shape[1] == recent.shape[1], "bad sums")


cdef int64_t in_eights(int64_t width) noexcept:
    return (width + 7) // 8 * 8


cdef class BoundBlock(Holder):
    """A block of rows as the kernels see it; see `spcg_block`.

    ``x`` is an array, or has an ``operand``: CSR's values, indices, indptr and width; or a
    `BoundTable` with the block's first row in it, and its height.
    """

    cdef spcg_block block
    cdef int64_t unknowns, width, features  # the last: those that a tile has

    def __cinit__(self, x, y, w, int64_t first_row, bint omit, centring):
        x = getattr(x, "operand", x)
        if not isinstance(x, tuple):
            self.block.x = self.hold(x, b"fd")
        elif isinstance(x[0], BoundTable):
            table, offset, height = x
            self.bind_table(table, offset, height)
        else:
            values, indices, indptr, width = x
            self.bind_csr(values, indices, indptr, width)
        cdef int64_t rows = self.block.x.rows
        cdef int64_t cols = self.block.x.cols
        cdef int64_t targets = y.shape[1]
        require(first_row >= 0, "bad block")
        y_shift, y_scale, self.block.intercept, x_shift = centring
        self.block.x_shift = <const double *>self.hold_vector(x_shift, b"d", cols)
        if targets:
            self.block.y = self.hold(y, b"fd")
            require(self.block.y.rows == rows, "y and X differ in length")
            self.block.y_shift = <const double *>self.hold_vector(y_shift, b"d", targets)
            self.block.y_scale = <const double *>self.hold_vector(y_scale, b"d", targets)
            require(self.block.y_shift != NULL and self.block.y_scale != NULL, "bad centring")
        if w is not None:
            self.block.w = self.hold(w, b"fd")
            require(self.block.w.rows == rows and self.block.w.cols == 1,
                    "weights and X differ in length")
        self.block.first_row = first_row
        self.block.omit = omit
        require(self.block.intercept in (0, 1), "bad centring")
        self.unknowns = self.block.intercept + cols
        self.width = self.unknowns + targets
        self.features = self.block.table.numbers if self.block.table.columns else cols

    cdef int bind_table(self, BoundTable table, int64_t offset, int64_t rows) except -1:
        self.views.append(table)
        self.block.table = spcg_table(table.columns, table.numbers, table.factors, offset)
        self.block.x.rows = rows
        self.block.x.cols = table.cols
        return require(0 <= offset <= offset + rows <= table.rows, "bad range of rows")

    cdef int bind_csr(self, values, columns, pointers, int64_t cols) except -1:
        cdef spcg_matrix indices = self.hold_contiguous(columns, b"ilq")
        cdef spcg_matrix indptr = self.hold_contiguous(pointers, b"ilq")
        self.block.x = self.hold_contiguous(values, b"fd")
        self.block.stored = min(self.block.x.rows, indices.rows)
        self.block.x.rows = indptr.rows - 1
        self.block.x.cols = cols
        self.block.indptr = indptr.data
        self.block.indices = indices.data
        self.block.wide_indices = not indices.single
        return require(indptr.rows > 0 and indptr.single == indices.single, "bad CSR indices")

    cdef spcg_output output(self, out, int64_t rows) except *:
        cdef View view = View(out, b"d", True)
        self.views.append(view)
        require(view.matrix.rows == rows and view.matrix.cols == self.width
                and 1 in (view.matrix.row_stride, view.matrix.col_stride),
                "the output has the wrong shape or strides")
        return spcg_output(
            <double *>view.matrix.data, view.matrix.row_stride, view.matrix.col_stride)

    cdef spcg_read read(self, const double[:, ::1] vectors, double[:, ::1] gradients,
                        double[::1] squares, bint targets) except *:
        cdef int64_t count = vectors.shape[0]
        cdef spcg_read read = spcg_read(
            vectors=&vectors[0, 0], count=count, targets=targets, gradients=NULL,
            squares=&squares[0], residuals=spcg_output(NULL, 0, 0), fold=NULL)
        require(count > 0 and (not targets or count >= self.block.y.cols),
                "a vector is needed for each target")
        require(vectors.shape[1] == self.unknowns and squares.shape[0] == count, "bad vectors")
        if gradients is not None:
            require(gradients.shape[0] == count and gradients.shape[1] == self.unknowns,
                    "bad gradients")
            read.gradients = &gradients[0, 0]
        return read

    def product(self, const double[:, ::1] vectors not None, double[:, ::1] gradients,
                double[::1] squares not None, bint targets, double[:, :] residuals=None):
        cdef spcg_read read = self.read(vectors, gradients, squares, targets)
        cdef spcg_status status
        if residuals is not None:
            require(residuals.shape[0] == self.block.x.rows and residuals.shape[1] == read.count,
                    "bad residuals")
            read.residuals = spcg_output(
                &residuals[0, 0], residuals.strides[0] // 8, residuals.strides[1] // 8)
        with nogil:
            status = active.kernels.product(&self.block, &read)
        check(status)

    def add_row_squares(self, matrix, double[::1] squares not None):
        cdef View M = View(matrix, b"d")
        cdef spcg_status status
        require(M.matrix.rows == self.unknowns and squares.shape[0] == self.block.x.rows
                and not (self.block.x.single or self.block.table.columns), "bad product")
        with nogil:
            status = active.kernels.add_row_squares(&self.block, &M.matrix, &squares[0])
        check(status)

    def add_column_sums(self, double[:, ::1] sums not None):
        cdef spcg_status status
        require(self.block.indptr != NULL and sums.shape[0] == self.block.x.cols
                and sums.shape[1] == 2, "bad sums")
        with nogil:
            status = active.kernels.add_column_sums(&self.block, &sums[0, 0])
        check(status)

    def sparse_gram(self, BoundSums table not None):
        """Returns the rows with weight, and those left out."""
        cdef spcg_counts counts = spcg_counts(0, 0, 0.0)
        cdef spcg_status status
        require(self.block.indptr != NULL and table.rows == self.block.x.cols + 2
                and table.sums.width == 1 + self.block.y.cols + self.block.x.cols, "bad sums")
        with nogil:
            status = active.kernels.sparse_gram(&self.block, &table.sums, &counts)
        check(status)
        return counts.rows, counts.omitted

    def screen(self, double[::1] weights not None):
        cdef int64_t omitted, rows = self.block.x.rows
        require(weights.shape[0] == rows, "the weights have the wrong length")
        with nogil:
            omitted = active.kernels.screen(&self.block, 0, rows, &weights[0])
        check(SPCG_BAD_INDEX if omitted < 0 else SPCG_OK)

    def read_codes(self, int64_t factor, int32_t[::1] out not None):
        cdef int64_t rows = self.block.x.rows
        cdef bint is_sound
        require(0 <= factor < self.block.table.factors and out.shape[0] == rows, "bad codes")
        with nogil:
            is_sound = active.kernels.read_codes(&self.block, 0, factor, rows, &out[0])
        check(SPCG_OK if is_sound else SPCG_BAD_INDEX)

    def flag_levels(self, uint8_t[::1] flags not None):
        cdef spcg_status status
        require(self.block.table.factors > 0, "only factors have levels")
        require(flags.shape[0] == self.block.x.cols + 2, "the flags have the wrong length")
        with nogil:
            status = active.kernels.flag_levels(&self.block, &flags[0])
        check(status)

    cdef spcg_groups groups(self, const int32_t[::1] of_row, int64_t rows) except *:
        """For a table of so many rows, the last of which is spare."""
        cdef const spcg_table *table = &self.block.table
        cdef int64_t j
        require(of_row.shape[0] == self.block.x.rows and rows > 0, "bad groups")
        for j in range(table.numbers):
            require(table.columns[j].place == j, "the numbers must come first")
        require(not table.factors or self.block.x.cols > table.numbers, "a factor has no dummy")
        return spcg_groups(&of_row[0], rows - 1)

    cdef int check_sums(self, BoundSums table, int64_t width, bint by_dummy) except -1:
        cdef int64_t dummies = self.block.x.cols - self.features
        return require(table.sums.width in (width, width + in_eights(dummies))
                       and (not by_dummy or table.rows == dummies), "bad sums")

    def sum_by_group(self, const int32_t[::1] of_row not None, BoundSums of_groups not None,
                     BoundSums of_dummies=None, Absorber gram=None):
        """Returns the rows with weight, and those left out."""
        cdef spcg_groups groups = self.groups(of_row, of_groups.rows)
        cdef int64_t width = in_eights(1 + self.features + self.block.y.cols)
        cdef spcg_counts counts = spcg_counts(0, 0, 0.0)
        cdef const spcg_sums *by_dummy = NULL
        cdef spcg_triangle *of_numbers = NULL
        cdef spcg_status status
        self.check_sums(of_groups, width, False)
        if of_dummies is not None:
            self.check_sums(of_dummies, width, True)
            by_dummy = &of_dummies.sums
        if gram is not None:
            require(gram.method == SPCG_GRAM and gram.kernels == active.kernels
                    and gram.size == 1 + self.features and gram.targets == self.block.y.cols,
                    "the rows do not fit the Gram matrix")
            of_numbers = gram.triangle
        with nogil:
            status = active.kernels.sum_by_group(
                &self.block, groups, &of_groups.sums, by_dummy, of_numbers, &counts)
        check(status)
        return counts.rows, counts.omitted

    def expand(self, out, double[::1] weights not None, const int64_t[::1] picks=None):
        cdef int64_t i, count = weights.shape[0]
        cdef spcg_output output = self.output(out, count)
        cdef const int64_t *chosen = NULL
        cdef spcg_status status
        require(count == (self.block.x.rows if picks is None else picks.shape[0]), "bad count")
        if picks is not None:
            chosen = &picks[0]
            for i in range(count):
                require(0 <= picks[i] < self.block.x.rows, "no such row")
        with nogil:
            status = active.kernels.expand(&self.block, chosen, count, output, &weights[0])
        check(status)

    def sketch(self, uint64_t key, int64_t nonzeros, out, int64_t part, int64_t parts, bint clear):
        cdef spcg_operator op = spcg_operator(key=key, rows=len(out), nonzeros=nonzeros)
        cdef spcg_output output = self.output(out, op.rows)
        cdef spcg_status status
        require(1 <= nonzeros <= op.rows and 0 <= part < parts, "bad sketch arguments")
        with nogil:
            status = active.kernels.sketch(&self.block, &op, output, part, parts, clear)
        check(status)

    cdef spcg_mixing mixing(self, uint64_t key, double[:, ::1] out) except *:
        require(out.shape[1] == self.width
                and self.block.first_row <= out.shape[0] - self.block.x.rows, "bad mixing")
        return spcg_mixing(&out[0, 0], key, exact_log2(out.shape[0]))

    def gather(self, uint64_t key, double[:, ::1] out not None, int64_t begin, int64_t end):
        cdef spcg_mixing mixing = self.mixing(key, out)
        require(self.block.indptr == NULL and self.block.table.columns == NULL
                and self.block.x.col_stride == 1 and self.block.first_row == 0,
                "only contiguous rows can be gathered")
        require(0 <= begin <= end <= out.shape[0], "bad range of rows")
        with nogil:
            active.kernels.gather(&self.block, &mixing, begin, end)

    def scatter(self, uint64_t key, double[:, ::1] out not None):
        cdef spcg_mixing mixing = self.mixing(key, out)
        cdef spcg_status status
        with nogil:
            status = active.kernels.scatter(&self.block, &mixing)
        check(status)


cdef class Absorber:
    """A triangle that rows are being added to; see `spcg_triangle`. One thread at a time."""

    cdef const spcg_kernels *kernels
    cdef spcg_triangle *triangle
    cdef spcg_method method
    cdef int64_t size, targets

    def __cinit__(self, int method, int64_t size, int64_t targets):
        """``size`` counts any ones."""
        require(method in (HOUSEHOLDER, CENTRED, GRAM) and size >= (method == CENTRED)
                and targets >= 0, "bad triangle")
        self.kernels = active.kernels
        self.method = <spcg_method>method
        self.size = size
        self.targets = targets
        self.triangle = self.kernels.triangle_open(self.method, size, targets)
        check(SPCG_OK if self.triangle else SPCG_NO_MEMORY)

    def __dealloc__(self):
        if self.kernels:
            self.kernels.triangle_close(self.triangle)

    def load(self, triangle, projections):
        cdef View R = View(triangle, b"d")
        cdef View Z = View(projections, b"d")
        require(self.method == SPCG_HOUSEHOLDER and Z.matrix.rows == self.targets
                and R.matrix.rows == R.matrix.cols == Z.matrix.cols == self.size, "bad triangle")
        with nogil:
            self.kernels.triangle_load(self.triangle, &R.matrix, &Z.matrix)

    cdef int add_block(self, const spcg_block *block) except -1:
        cdef spcg_status status
        self.check_fits(block)
        with nogil:
            status = self.kernels.triangle_add(self.triangle, block)
        return check(status)

    cdef int check_fits(self, const spcg_block *block) except -1:
        cdef int64_t ones = self.method == SPCG_CENTRED or block.intercept
        return require(ones + block.x.cols == self.size and block.y.cols == self.targets
                       and (not block.table.columns or block.table.numbers == block.x.cols),
                       "the rows do not fit the triangle")

    def add(self, BoundBlock rows not None):
        self.add_block(&rows.block)

    def fold(self, BoundBlock rows not None, Absorber of_targets not None,
             const int64_t[::1] runs not None, int64_t fold, uint64_t key,
             const double[:, ::1] vectors not None, double[:, ::1] gradients not None,
             double[::1] squares not None):
        cdef spcg_folding folding = spcg_folding(&runs[0], runs.shape[0], fold, key)
        cdef spcg_read read = rows.read(vectors, gradients, squares, True)
        cdef spcg_status status
        cdef int64_t i
        read.fold = &folding
        self.check_fits(&rows.block)
        require(fold > 0 and self.method != SPCG_CENTRED and read.count == self.targets
                and of_targets.method == SPCG_CENTRED and of_targets.size == 1
                and of_targets.targets == self.targets and of_targets.kernels == self.kernels,
                "bad folding")
        for i in range(folding.run_count):
            require(0 <= runs[i] < (rows.block.x.rows + SPCG_RUN - 1) // SPCG_RUN, "no such run")
        with nogil:
            status = self.kernels.fold(self.triangle, of_targets.triangle, &rows.block, &read)
        check(status)

    def subtract_by_group(self, BoundBlock rows not None, const int32_t[::1] of_row not None,
                          const double[:, ::1] of_groups not None,
                          const double[:, ::1] of_dummies not None, BoundSums products not None):
        cdef spcg_groups groups = rows.groups(of_row, of_groups.shape[0])
        cdef spcg_effects effects = spcg_effects(&of_groups[0, 0], &of_dummies[0, 0])
        cdef int64_t width = in_eights(self.size + self.targets)
        cdef spcg_status status
        rows.check_sums(products, width, True)
        require(self.method == SPCG_HOUSEHOLDER and self.size >= rows.features
                and self.targets >= rows.block.y.cols and of_dummies.shape[0] == products.rows
                and of_groups.shape[1] == of_dummies.shape[1] == width, "bad effects")
        with nogil:
            status = self.kernels.subtract_by_group(
                self.triangle, &rows.block, groups, &effects, &products.sums)
        check(status)

    def read(self):
        """The fields of `spcg_qr`, with the counts last."""
        cdef int64_t size = self.size - (self.method == SPCG_CENTRED)
        cdef spcg_counts counts
        triangle = np.empty((size, size))
        projections = np.empty((self.targets, size))
        residual_norms = np.empty(self.targets)
        shift = np.empty(size + self.targets)
        means = np.empty(size + self.targets)
        cdef spcg_qr out = spcg_qr(
            start_of(triangle), start_of(projections), start_of(residual_norms), start_of(shift),
            start_of(means), &counts)
        with nogil:
            self.kernels.triangle_read(self.triangle, &out)
        return (triangle, projections, residual_norms, shift, means, counts.weight, counts.rows,
                counts.omitted)


cdef double *start_of(array) except? NULL:
    """Of a new array of doubles, which the caller keeps alive."""
    cdef Py_buffer buffer
    PyObject_GetBuffer(array, &buffer, PyBUF_WRITABLE)
    PyBuffer_Release(&buffer)
    return <double *>buffer.buf


def fit_small(x, y, bint is_centred, bint intercept):
    """`Absorber.read` of two plain arrays, and then the fields of `spcg_small_fit`."""
    cdef View of_x = View(x, b"fd")
    cdef View of_y = View(y, b"fd")
    cdef int64_t size = of_x.matrix.cols
    cdef spcg_block block
    memset(&block, 0, sizeof(block))
    block.x = of_x.matrix
    block.y = of_y.matrix
    require(block.x.rows == block.y.rows, "y and X differ in length")
    cdef Absorber absorber = Absorber(
        CENTRED if is_centred else HOUSEHOLDER, is_centred + size, block.y.cols)
    absorber.add_block(&block)
    qr = absorber.read()

    coef = np.empty((size, block.y.cols)) if of_y.buffer.ndim == 2 else np.empty(size)
    residual_norms = np.empty(block.y.cols)
    norms = np.empty(size)
    cdef spcg_small_fit fit = spcg_small_fit(
        start_of(coef), start_of(residual_norms), start_of(norms), 0.0, 0.0, 0.0, 0.0)
    with nogil:
        absorber.kernels.solve_small(absorber.triangle, intercept, &fit)
    sizes = fit.least_norm, fit.largest_norm, fit.largest_target
    return qr, coef, residual_norms, norms, fit.condition, sizes


cdef int exact_log2(object length) except -1:
    require(length > 0 and length & (length - 1) == 0, "the length must be a power of two")
    return length.bit_length() - 1


def is_nested(const int32_t[::1] inner not None, const int32_t[::1] outer not None,
              const double[::1] weights not None, int32_t[::1] outer_of not None):
    cdef int64_t rows = inner.shape[0]
    cdef spcg_groups groups = spcg_groups(&inner[0], outer_of.shape[0])
    cdef bint found
    require(outer.shape[0] == weights.shape[0] == rows, "the groups differ in length")
    with nogil:
        found = active.kernels.is_nested(groups, &outer[0], &weights[0], rows, &outer_of[0])
    return found


def choose_rows(uint64_t key, int64_t rows, int64_t count, int64_t[:, ::1] pairs not None):
    """Returns how many columns of ``pairs`` it has filled, each with two rows to swap."""
    cdef int64_t filled
    require(0 <= count <= rows and pairs.shape[0] == 2
            and pairs.shape[1] > min(count, rows - count), "bad choice of rows")
    with nogil:
        filled = active.kernels.choose_rows(key, rows, count, &pairs[0, 0], &pairs[1, 0])
    return filled


def swap_rows(double[:, ::1] matrix not None, const int64_t[::1] first not None,
              const int64_t[::1] second not None):
    cdef int64_t i, count = first.shape[0], rows = matrix.shape[0]
    require(second.shape[0] == count and matrix.shape[1] > 0, "bad swaps")
    for i in range(count):
        if not (0 <= first[i] < rows and 0 <= second[i] < rows):
            raise ValueError("no such row")
    with nogil:
        active.kernels.swap_rows(&matrix[0, 0], matrix.shape[1], &first[0], &second[0], count)


def fwht_stage(flat, length, width, strip, double scale, int64_t begin, int64_t end):
    cdef View view = View(flat, b"fd", True)
    exact_log2(length)
    require(view.matrix.cols == 1 and view.matrix.row_stride == 1 and 0 < strip <= width
            and view.matrix.rows % (length * width) == 0, "bad transform shape")
    slabs = view.matrix.rows // (length * width)
    require(0 <= begin <= end <= slabs * ((width + strip - 1) // strip), "bad range of strips")
    cdef spcg_fwht_stage stage = spcg_fwht_stage(
        <void *>view.matrix.data, slabs, length, width, strip, scale)
    with nogil:
        if view.matrix.single:
            active.kernels.fwht_float(&stage, begin, end)
        else:
            active.kernels.fwht_double(&stage, begin, end)


def fwht_at_once(array, axis, int64_t most_bytes):
    """Transforms a contiguous array of floats in place. False if it is too large, or amiss."""
    cdef Py_buffer buffer
    if type(array) is not ndarray or type(axis) is not int or not -64 <= axis < 64:
        return False
    try:
        PyObject_GetBuffer(array, &buffer, PyBUF_RECORDS)
    except (ValueError, BufferError):
        return False
    cdef int along = axis if axis >= 0 else buffer.ndim + axis
    cdef bint is_single = strcmp(buffer.format, "f") == 0
    cdef bint is_fit = (
        (is_single or strcmp(buffer.format, "d") == 0)
        and 0 <= along < buffer.ndim and 0 < buffer.len <= most_bytes
        and buffer.shape[along] > 1 and buffer.shape[along] & (buffer.shape[along] - 1) == 0
        and <uintptr_t>buffer.buf % buffer.itemsize == 0 and PyBuffer_IsContiguous(&buffer, b"A"))
    cdef spcg_fwht_stage stage
    if is_fit:
        stage.data = buffer.buf
        stage.length = buffer.shape[along]
        stage.width = stage.strip = buffer.strides[along] // buffer.itemsize
        stage.slabs = buffer.len // (stage.length * buffer.strides[along])
        stage.scale = 1 / sqrt(stage.length)
        with nogil:
            if is_single:
                active.kernels.fwht_float(&stage, 0, stage.slabs)
            else:
                active.kernels.fwht_double(&stage, 0, stage.slabs)
    PyBuffer_Release(&buffer)
    return is_fit


include "_many.pxi"
