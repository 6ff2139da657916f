# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Bindings of the C kernels: check shapes and strides, then call without the GIL."""

import sys

from cpython.buffer cimport PyBUF_RECORDS, PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t, uint64_t, uintptr_t


cdef extern from "spcg.h" nogil:
    ctypedef enum spcg_status:
        SPCG_OK, SPCG_NO_MEMORY, SPCG_BAD_INDEX

    ctypedef struct spcg_matrix:
        const void *data
        int64_t rows, cols, row_stride, col_stride
        int single

    ctypedef struct spcg_output:
        double *data
        int64_t row_stride, col_stride

    ctypedef struct spcg_block:
        spcg_matrix x, y, w
        const void *indptr
        const void *indices
        int64_t stored, first_row
        int wide_indices, intercept
        const double *x_shift
        const double *y_shift
        const double *y_scale

    ctypedef struct spcg_operator:
        uint64_t key
        int64_t rows, nonzeros

    ctypedef struct spcg_weights:
        bint valid
        int64_t positive, largest_row
        double sum, largest

    ctypedef struct spcg_moments:
        pass

    ctypedef struct spcg_fwht_stage:
        void *data
        int64_t slabs, length, width, strip
        double scale

    ctypedef struct spcg_kernels:
        spcg_status product(const spcg_block *, const double *, int64_t, int, double *,
                            double *) nogil
        spcg_status sketch(
            const spcg_block *, const spcg_operator *, spcg_output, int64_t, int64_t, int) nogil
        void moments(const spcg_matrix *, const spcg_matrix *, spcg_weights *, spcg_moments *) nogil
        void fwht_double(const spcg_fwht_stage *, int64_t, int64_t) nogil
        void fwht_float(const spcg_fwht_stage *, int64_t, int64_t) nogil
        void scatter(const spcg_block *, uint64_t, int, double *) nogil
        void gather(
            const double *, int64_t, uint64_t, int, double, int64_t, int64_t, double *) nogil

    ctypedef struct spcg_instruction_set:
        const char *name
        const spcg_kernels *kernels

    enum: SPCG_MAX_INSTRUCTION_SETS
    int spcg_instruction_sets(spcg_instruction_set *)


cdef extern from * nogil:
    """
    #ifdef __linux__
    #include <sched.h>
    #else
    #define sched_getcpu() (-1)
    #endif
    """
    int sched_getcpu()


cdef bytes NATIVE_ORDER = b"@=<" if sys.byteorder == "little" else b"@=>"

cdef spcg_instruction_set available[SPCG_MAX_INSTRUCTION_SETS]
cdef int available_count = spcg_instruction_sets(available)
cdef spcg_instruction_set active = available[available_count - 1]


def current_cpu():
    return sched_getcpu()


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
    return require(status == SPCG_OK, "X is a corrupt sparse matrix: an index is out of range")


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


cdef class BoundBlock:
    """A block of rows as the kernels see it; see `spcg_block`."""

    cdef spcg_block block
    cdef list views
    cdef int64_t unknowns, width

    def __cinit__(self, x, y, w, int64_t first_row, bint intercept, x_shift, y_shift, y_scale):
        cdef spcg_matrix indptr, indices
        self.views = []
        if isinstance(x, tuple):
            self.block.x = self.hold_contiguous(x[0], b"fd")
            indices = self.hold_contiguous(x[1], b"ilq")
            indptr = self.hold_contiguous(x[2], b"ilq")
            require(indptr.rows > 0 and indptr.single == indices.single, "bad CSR index arrays")
            self.block.stored = min(self.block.x.rows, indices.rows)
            self.block.x.rows, self.block.x.cols = indptr.rows - 1, x[3]
            self.block.indptr, self.block.indices = indptr.data, indices.data
            self.block.wide_indices = not indices.single
        else:
            self.block.x = self.hold(x, b"fd")
        require(self.block.x.cols > 0 and first_row >= 0, "bad block")
        if x_shift is not None:
            self.block.x_shift = self.hold_vector(x_shift, self.block.x.cols)
        if y is not None:
            self.block.y = self.hold(y, b"fd")
            require(self.block.y.rows == self.block.x.rows, "y and X differ in length")
            self.block.y_shift = self.hold_vector(y_shift, self.block.y.cols)
            self.block.y_scale = self.hold_vector(y_scale, self.block.y.cols)
        if w is not None:
            self.block.w = self.hold(w, b"fd")
            require(self.block.w.rows == self.block.x.rows and self.block.w.cols == 1,
                    "weights and X differ in length")
        self.block.first_row = first_row
        self.block.intercept = intercept
        self.unknowns = intercept + self.block.x.cols
        self.width = self.unknowns + self.block.y.cols

    cdef spcg_matrix hold(self, array, bytes codes) except *:
        cdef View view = View(array, codes)
        self.views.append(view)
        return view.matrix

    cdef spcg_matrix hold_contiguous(self, array, bytes codes) except *:
        cdef spcg_matrix vector = self.hold(array, codes)
        require(vector.cols == 1 and vector.row_stride == 1, "expected a contiguous vector")
        return vector

    cdef const double *hold_vector(self, array, int64_t length) except? NULL:
        cdef spcg_matrix vector = self.hold_contiguous(array, b"d")
        require(vector.rows == length, "a shift or scale has the wrong length")
        return <const double *>vector.data

    def product(self, const double[:, ::1] vectors not None, double[:, ::1] gradients not None,
                double[::1] squares not None, bint precise):
        cdef int64_t count = vectors.shape[0]
        cdef spcg_status status
        require(count > 0 and self.block.y.cols in (0, count), "one vector is needed per target")
        require(vectors.shape[1] == gradients.shape[1] == self.unknowns
                and gradients.shape[0] == squares.shape[0] == count, "mismatched product shapes")
        with nogil:
            status = active.kernels.product(
                &self.block, &vectors[0, 0], count, precise, &gradients[0, 0], &squares[0])
        check(status)

    def sketch(self, uint64_t key, int64_t nonzeros, out, int64_t part, int64_t parts, bint clear):
        cdef View view = View(out, b"d", True)
        cdef spcg_matrix target = view.matrix
        cdef spcg_operator op = spcg_operator(key=key, rows=target.rows, nonzeros=nonzeros)
        cdef spcg_output output = spcg_output(
            <double *>target.data, target.row_stride, target.col_stride)
        cdef spcg_status status
        require(target.cols == self.width and 1 in (target.row_stride, target.col_stride),
                "the sketch has the wrong shape or strides")
        require(1 <= nonzeros <= target.rows and 0 <= part < parts, "bad sketch arguments")
        with nogil:
            status = active.kernels.sketch(&self.block, &op, output, part, parts, clear)
        check(status)

    def scatter(self, uint64_t key, double[:, ::1] out not None):
        cdef int bits = exact_log2(out.shape[0])
        require(self.block.indptr == NULL and out.shape[1] == self.width
                and self.block.first_row + self.block.x.rows <= out.shape[0], "bad scatter")
        with nogil:
            active.kernels.scatter(&self.block, key, bits, &out[0, 0])


def moments(y, w, double[:, ::1] out not None):
    cdef View targets = View(y, b"fd")
    cdef View weights = targets if w is None else View(w, b"fd")
    cdef spcg_matrix w_matrix = weights.matrix
    cdef spcg_weights seen
    if w is None:
        w_matrix.data = NULL
    require(w_matrix.rows == targets.matrix.rows and w_matrix.cols > 0
            and out.shape[0] == targets.matrix.cols > 0 and out.shape[1] == 4, "bad moments")
    with nogil:
        active.kernels.moments(&targets.matrix, &w_matrix, &seen, <spcg_moments *>&out[0, 0])
    return seen.valid, seen.positive, seen.sum, seen.largest, seen.largest_row


cdef int exact_log2(object length) except -1:
    require(length > 0 and length & (length - 1) == 0, "the length must be a power of two")
    return length.bit_length() - 1


def gather(const double[:, ::1] source not None, uint64_t key, double scale,
           double[:, ::1] out not None, int64_t begin, int64_t end):
    cdef int bits = exact_log2(source.shape[0])
    require(0 <= begin <= end <= out.shape[0] <= source.shape[0]
            and out.shape[1] == source.shape[1], "bad gather")
    with nogil:
        active.kernels.gather(
            &source[0, 0], source.shape[1], key, bits, scale, begin, end, &out[0, 0])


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
