# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Bindings of the C kernels: check shapes and strides, then call without the GIL."""

import functools
import sys

from cpython.buffer cimport PyBUF_RECORDS, PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t, uintptr_t
from libc.stdlib cimport calloc, free


cdef extern from "spcg.h" nogil:
    ctypedef enum spcg_status:
        SPCG_OK, SPCG_NO_MEMORY, SPCG_BAD_INDEX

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

    ctypedef struct spcg_target_moments:
        pass

    ctypedef struct spcg_moments:
        bint valid
        int64_t positive, omitted, largest_row
        double sum, largest
        spcg_target_moments *targets

    ctypedef struct spcg_syrk:
        pass

    ctypedef struct spcg_gram:
        double *half_gram
        const double *scales
        double weight_scale
        int64_t fold
        uint64_t key
        bint single, robust
        const int64_t *weak
        int64_t weak_count
        const double *terms
        spcg_syrk *syrk[2]

    ctypedef struct spcg_read:
        const double *vectors
        int64_t count, run_count
        bint targets
        const int64_t *runs
        double *gradients
        double *squares
        double *residuals
        const spcg_gram *gram
        spcg_moments *moments

    ctypedef struct spcg_groups:
        const int32_t *of_row
        int64_t count

    ctypedef struct spcg_group_sums:
        double *recent
        double *settled
        uint8_t *counts
        const double *multipliers
        double scale

    ctypedef struct spcg_fwht_stage:
        void *data
        int64_t slabs, length, width, strip
        double scale

    ctypedef struct spcg_mixing:
        double *out
        uint64_t key
        int bits

    ctypedef struct spcg_kernels:
        spcg_status product(const spcg_block *, const spcg_read *) nogil
        spcg_status sketch(
            const spcg_block *, const spcg_operator *, spcg_output, int64_t, int64_t, int) nogil
        spcg_status moments(const spcg_block *, spcg_moments *) nogil
        int64_t screen(const spcg_block *, int64_t, int64_t, double *) nogil
        bint read_codes(const spcg_block *, int64_t, int64_t, int64_t, int32_t *) nogil
        spcg_status flag_levels(const spcg_block *, uint8_t *, int *) nogil
        spcg_status sum_by_group(const spcg_block *, spcg_groups, const spcg_group_sums *) nogil
        spcg_status subtract_by_group(
            const spcg_block *, spcg_groups, const double *, double *, double *) nogil
        bint is_nested(spcg_groups, const int32_t *, const double *, int64_t, int32_t *) nogil
        spcg_status expand(
            const spcg_block *, const int64_t *, int64_t, spcg_output, double *) nogil
        void fwht_double(const spcg_fwht_stage *, int64_t, int64_t) nogil
        void fwht_float(const spcg_fwht_stage *, int64_t, int64_t) nogil
        void gather(const spcg_block *, const spcg_mixing *, int64_t, int64_t) nogil
        spcg_status scatter(const spcg_block *, const spcg_mixing *) nogil
        int64_t choose_rows(uint64_t, int64_t, int64_t, int64_t *, int64_t *) nogil
        void swap_rows(double *, int64_t, const int64_t *, const int64_t *, int64_t) nogil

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

# In the order of spcg_type.
COLUMN_TYPES = ("f8", "f4", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")

cdef bytes NATIVE_ORDER = b"@=<" if sys.byteorder == "little" else b"@=>"

cdef spcg_instruction_set available[SPCG_MAX_INSTRUCTION_SETS]
cdef int available_count = spcg_instruction_sets(available)
cdef spcg_instruction_set active = available[available_count - 1]


@functools.cache
def syrk_address(name):
    """SciPy's own, so that the build needs no BLAS. Zero if our own loops have to stand in."""
    import numpy
    from scipy.linalg import blas, cython_blas

    capsule = cython_blas.__pyx_capi__[name]
    cdef const char *signature = PyCapsule_GetName(capsule)
    if (<bytes>signature).count(b", int *") != 4:  # such as with 64-bit integers
        return 0
    # With 512-bit SVE, the ssyrk of OpenBLAS 0.3.30 is wrong.
    a = numpy.arange(64 * 40).reshape(64, 40) ** 2 % 11
    if not numpy.array_equal(getattr(blas, name)(1, a, lower=1), numpy.tril(a @ a.T)):
        return 0
    return <uintptr_t>PyCapsule_GetPointer(capsule, signature)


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
    return require(status == SPCG_OK,
                   "X is corrupt: a sparse index or a category's code is out of range")


cdef class View:
    """Holds an aligned, native 1-D or 2-D buffer whose type code is one of `codes`."""

    cdef Py_buffer buffer
    cdef spcg_matrix matrix

    def __cinit__(self, array, bytes codes, bint writable=False):
        PyObject_GetBuffer(array, &self.buffer, PyBUF_RECORDS if writable else PyBUF_RECORDS_RO)
        cdef bytes code = (<bytes>self.buffer.format).lstrip(NATIVE_ORDER)
        cdef Py_ssize_t size = self.buffer.itemsize
        require(len(code) == 1 and code in codes, "the kernels cannot read this dtype in place")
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


cdef class BoundTable(Holder):
    """Columns as the kernels see them; see `spcg_column`.

    Each is ``(values, packed, valid, first_bit, missing, place)``. The place of a factor is an
    array with an entry for each code from -1 on.
    """

    cdef spcg_column *columns
    cdef int64_t rows, cols, numbers, factors

    def __cinit__(self, int64_t rows, int64_t cols, list numbers, list factors):
        self.rows = rows
        self.cols = cols
        self.numbers = len(numbers)
        self.factors = len(factors)
        require(rows >= 0 and 0 < cols < 2 ** 31 - 2, "bad table shape")
        self.columns = <spcg_column *>calloc(self.numbers + self.factors + 1, sizeof(spcg_column))
        check(SPCG_OK if self.columns else SPCG_NO_MEMORY)
        for j, column in enumerate(numbers + factors):
            self.bind(&self.columns[<int64_t>j], column, j >= self.numbers)

    cdef int bind(self, spcg_column *column, given, bint is_factor) except -1:
        cdef spcg_matrix held
        cdef int64_t i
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
        held = self.hold_contiguous(place, b"il")
        require(held.single and held.rows > 0, "a factor's places must be int32")
        column.places = <const int32_t *>held.data
        column.levels = held.rows - 1
        column.is_regular = is_regular(column.places, column.levels)
        cdef bint is_in_range = True
        for i in range(held.rows):
            is_in_range &= SPCG_CORRUPT <= column.places[i] < self.cols
        return require(is_in_range, "a level is out of place")

    def __dealloc__(self):
        free(self.columns)


cdef class BoundBlock(Holder):
    """A block of rows as the kernels see it; see `spcg_block`.

    ``x`` is an array, or has a `CsrOperand` or a `TableOperand` as its ``operand``.
    """

    cdef spcg_block block
    cdef int64_t unknowns, width

    def __cinit__(self, x, y, w, int64_t first_row, bint omit, centring):
        x = getattr(x, "operand", x)
        if not isinstance(x, tuple):
            self.block.x = self.hold(x, b"fd")
        elif hasattr(x, "table"):
            self.bind_table(x.table, x.offset, x.rows)
        else:
            self.bind_csr(x.values, x.indices, x.indptr, x.cols)
        cdef int64_t rows = self.block.x.rows
        cdef int64_t cols = self.block.x.cols
        cdef int64_t targets = y.shape[1]
        require(cols > 0 and first_row >= 0, "bad block")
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

    cdef int bind_moments(self, spcg_moments *moments, double[:, ::1] of_targets) except -1:
        moments.targets = <spcg_target_moments *>&of_targets[0, 0]
        return require(of_targets.shape[0] == self.block.y.cols and of_targets.shape[1] == 4,
                       "the targets' moments have the wrong shape")

    cdef int bind_gram(self, spcg_gram *request, gram, double[:, ::1] half_gram) except -1:
        cdef const int64_t[::1] weak = gram.weak
        cdef int64_t w, count = weak.shape[0]
        request.scales = <const double *>self.hold_vector(gram.scales, b"d", self.block.x.cols)
        request.weight_scale = gram.weight_scale
        request.fold = gram.fold
        request.key = gram.key
        request.single = gram.single
        request.robust = gram.robust
        if active.kernels == available[0].kernels:  # wider vectors do better than BLAS
            request.syrk[0] = <spcg_syrk *><uintptr_t>syrk_address("dsyrk")
            request.syrk[1] = <spcg_syrk *><uintptr_t>syrk_address("ssyrk")
        require(half_gram is not None
                and half_gram.shape[0] == half_gram.shape[1] == self.unknowns + 2
                and request.fold > 0 and request.scales != NULL, "bad Gram request")
        request.half_gram = &half_gram[0, 0]
        request.weak_count = count
        if not count:
            return 0
        for w in range(count):
            require((weak[w - 1] if w else -1) < weak[w] < self.block.x.cols, "bad weak columns")
        request.weak = <const int64_t *>self.hold_vector(gram.weak, b"lq", count)
        request.terms = <const double *>self.hold_vector(gram.terms, b"d", count * self.unknowns)
        return require(request.terms != NULL, "bad terms")

    cdef spcg_output output(self, out, int64_t rows) except *:
        cdef View view = View(out, b"d", True)
        self.views.append(view)
        require(view.matrix.rows == rows and view.matrix.cols == self.width
                and 1 in (view.matrix.row_stride, view.matrix.col_stride),
                "the output has the wrong shape or strides")
        return spcg_output(
            <double *>view.matrix.data, view.matrix.row_stride, view.matrix.col_stride)

    def product(self, const double[:, ::1] vectors not None, double[:, ::1] gradients not None,
                double[::1] squares not None, bint targets,
                const int64_t[::1] runs=None, double[:, ::1] residuals=None,
                gram=None, double[:, ::1] half_gram=None, double[:, ::1] of_targets=None):
        cdef spcg_read read
        cdef spcg_gram request
        cdef spcg_moments moments
        cdef spcg_status status
        cdef int64_t i, count = vectors.shape[0], rows = self.block.x.rows
        require(count > 0 and (not targets or count == self.block.y.cols),
                "one vector is needed for each target")
        require(vectors.shape[1] == gradients.shape[1] == self.unknowns
                and gradients.shape[0] == squares.shape[0] == count, "mismatched product shapes")
        read = spcg_read(
            vectors=&vectors[0, 0], count=count, run_count=0, targets=targets,
            runs=NULL, gradients=&gradients[0, 0], squares=&squares[0], residuals=NULL,
            gram=NULL, moments=NULL)
        if runs is not None:
            read.runs = &runs[0]
            read.run_count = runs.shape[0]
            for i in range(read.run_count):
                require(0 <= runs[i] < (rows + SPCG_RUN - 1) // SPCG_RUN, "no such run")
        if residuals is not None:
            require(residuals.shape[0] == rows and residuals.shape[1] == count, "bad residuals")
            read.residuals = &residuals[0, 0]
        if gram is not None:
            self.bind_gram(&request, gram, half_gram)
            read.gram = &request
        if of_targets is not None:
            self.bind_moments(&moments, of_targets)
            read.moments = &moments
        with nogil:
            status = active.kernels.product(&self.block, &read)
        check(status)
        return None if of_targets is None else counts_of(&moments)

    def moments(self, double[:, ::1] of_targets not None):
        cdef spcg_moments moments
        cdef spcg_status status
        self.bind_moments(&moments, of_targets)
        with nogil:
            status = active.kernels.moments(&self.block, &moments)
        check(status)
        return counts_of(&moments)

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
        """Returns whether any row has weight."""
        cdef spcg_status status
        cdef int has_weight
        require(self.block.table.factors > 0, "only factors have levels")
        require(flags.shape[0] == self.block.x.cols + 2, "the flags have the wrong length")
        with nogil:
            status = active.kernels.flag_levels(&self.block, &flags[0], &has_weight)
        check(status)
        return bool(has_weight)

    cdef spcg_groups groups(self, const int32_t[::1] of_row, const double[:, ::1] table) except *:
        require(of_row.shape[0] == self.block.x.rows, "the groups and X differ in length")
        require(table.shape[1] == self.width, "the groups' rows have the wrong width")
        return spcg_groups(&of_row[0], table.shape[0])

    def sum_by_group(self, const int32_t[::1] of_row not None, const double[::1] multipliers,
                     double scale, double[:, ::1] recent not None, double[:, ::1] settled,
                     uint8_t[::1] counts not None):
        cdef spcg_groups groups = self.groups(of_row, recent)
        cdef spcg_group_sums sums = spcg_group_sums(&recent[0, 0], NULL, &counts[0], NULL, scale)
        cdef spcg_status status
        require(counts.shape[0] == groups.count, "bad sums by group")
        if settled is not None:
            require(self.groups(of_row, settled).count == groups.count, "bad sums by group")
            sums.settled = &settled[0, 0]
        if multipliers is not None:
            require(multipliers.shape[0] == self.block.x.rows, "bad multipliers")
            sums.multipliers = &multipliers[0]
        with nogil:
            status = active.kernels.sum_by_group(&self.block, groups, &sums)
        check(status)

    def subtract_by_group(self, const int32_t[::1] of_row not None,
                          const double[:, ::1] means not None, double[:, ::1] out not None,
                          double[::1] weights not None):
        cdef spcg_groups groups = self.groups(of_row, means)
        cdef spcg_status status
        require(out.shape[0] == weights.shape[0] == self.block.x.rows
                and out.shape[1] == self.width, "the output has the wrong shape")
        with nogil:
            status = active.kernels.subtract_by_group(
                &self.block, groups, &means[0, 0], &out[0, 0], &weights[0])
        check(status)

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


cdef dict counts_of(const spcg_moments *moments):
    return {
        "valid": moments.valid,
        "rows": moments.positive,
        "omitted": moments.omitted,
        "weight": moments.sum,
        "largest": moments.largest,
        "heaviest": moments.largest_row,
    }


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
