# The bindings of the kernels for many small fits. `_core.pyx` includes them.

ctypedef fused index:
    int32_t
    int64_t


def count_groups(const int32_t[::1] groups not None, int64_t[::1] counts not None):
    """Adds each row to its group's count. Returns whether the groups ascend."""
    cdef int64_t first, row = 0, rows = groups.shape[0]
    cdef int32_t group, previous = 0
    cdef bint ascend = True, are_sound = True
    with nogil:
        while row < rows and are_sound:
            first = row
            group = groups[row]
            while row < rows and groups[row] == group:
                row += 1
            are_sound = 0 <= group < counts.shape[0]
            if are_sound:
                counts[group] += row - first
            ascend &= previous <= group
            previous = group
    require(are_sound, "no such group")
    return ascend


def sort_groups(const int32_t[::1] groups not None, int64_t[::1] starts not None,
                index[::1] order not None):
    """The counting sort of groups that have been counted. It overwrites their ``starts``."""
    cdef int64_t row
    with nogil:
        for row in range(groups.shape[0]):
            order[starts[groups[row]]] = <index>row
            starts[groups[row]] += 1


cdef class BoundBlocks(Holder):
    """Dense columns in consecutive blocks, and the row at each position; see `spcg_blocks`."""

    cdef spcg_blocks blocks
    cdef spcg_order order
    cdef int64_t cols, begin, end  # the last two bound the positions

    def __cinit__(self, list blocks not None, int64_t first_row, order):
        """An ``order`` must be a permutation of all the rows."""
        cdef int64_t b, count = len(blocks)
        cdef spcg_block *copies = <spcg_block *>calloc(count + 1, sizeof(spcg_block))
        cdef int64_t *edges = <int64_t *>calloc(count + 1, sizeof(int64_t))
        cdef BoundBlock block
        self.blocks = spcg_blocks(copies, edges, count)
        check(SPCG_OK if copies and edges else SPCG_NO_MEMORY)
        self.views.extend(blocks)
        edges[0] = first_row
        for b in range(count):
            block = <BoundBlock?>blocks[b]
            copies[b] = block.block
            edges[b + 1] = edges[b] + block.block.x.rows
            require(block.block.indptr == NULL and block.features == copies[0].x.cols
                    and block.block.table.factors == 0, "the blocks must have the same numbers")
        self.cols = copies[0].x.cols
        self.begin = first_row
        self.end = edges[count]
        if order is not None:
            self.order.rows = self.hold_vector(order, b"ilq", self.end)
            self.order.is_wide = order.itemsize == 8
            require(first_row == 0 and len(order) == self.end, "bad order")

    def __dealloc__(self):
        free(<void *>self.blocks.blocks)
        free(<void *>self.blocks.edges)

    def take(self, int64_t begin, int64_t end):
        """The rows at those positions."""
        require(self.begin <= begin < end <= self.end, "bad range of positions")
        taken = np.empty((self.cols, end - begin))
        cdef double *out = start_of(taken)
        with nogil:
            active.kernels.take_rows(&self.blocks, self.order, begin, end - begin, out, end - begin)
        return taken.T


cdef class Fitter(Holder):
    """A model, and the arrays that its fits go to; see `spcg_model` and `spcg_fits`."""

    cdef const spcg_kernels *kernels
    cdef spcg_model model
    cdef spcg_fits fits
    cdef int64_t count

    def __cinit__(self, fits, int64_t least_rows, bint intercept, double ridge, double rcond, ulps):
        cdef int64_t columns, targets
        self.kernels = active.kernels
        self.count, columns, targets = fits[0].shape
        self.model = spcg_model(columns, targets, least_rows, intercept, ridge, rcond,
                                <const double *>self.hold_vector(ulps, b"d", columns))
        sizes = [columns * targets] * 2 + [targets] * 4 + [1] * 2
        for array, size in zip(fits, sizes, strict=True):
            require(array.nbytes == 8 * self.count * size, "bad fits")
        self.views.extend(fits)
        self.fits = spcg_fits(
            start_of(fits[0]), start_of(fits[1]), start_of(fits[2]), start_of(fits[3]),
            start_of(fits[4]), start_of(fits[5]), <int64_t *>start_of(fits[6]),
            <int64_t *>start_of(fits[7]))

    cdef spcg_source source(self, tuple matrices, const int64_t[::1] edges, bint omit,
                            int64_t begin, int64_t end) except *:
        """Of x, y and any weights, which must have the positions from ``begin`` to ``end``."""
        cdef BoundBlocks own, x = <BoundBlocks?>matrices[0]
        cdef spcg_source source
        memset(&source, 0, sizeof(source))
        for own, cols in zip(matrices, (self.model.columns, self.model.targets, 1), strict=False):
            require(own.cols == cols and own.begin <= begin and end <= own.end, "bad source")
        source.x = x.blocks
        source.y = (<BoundBlocks?>matrices[1]).blocks
        if len(matrices) > 2:
            source.w = (<BoundBlocks?>matrices[2]).blocks
        source.order = x.order
        source.edges = &edges[0]
        source.omit = omit
        return source

    def fit_groups(self, tuple matrices, const int64_t[::1] edges not None, bint omit,
                   int64_t begin, int64_t end):
        require(0 <= begin <= end <= min(self.count, edges.shape[0] - 1), "bad range of groups")
        cdef spcg_source source = self.source(matrices, edges, omit, edges[begin], edges[end])
        cdef spcg_status status
        with nogil:
            status = self.kernels.fit_groups(&self.model, &source, begin, end, &self.fits)
        check(status)

    def fit_triangle(self, int64_t number, arrays, double weight, int64_t rows):
        """The ``arrays`` are the first five fields of `spcg_qr`."""
        cdef int64_t d = self.model.columns, k = self.model.targets
        cdef spcg_counts counts = spcg_counts(rows, 0, weight)
        cdef spcg_status status
        arrays = [np.array(own, float, order="C") for own in arrays]
        require(0 <= number < self.count
                and [own.size for own in arrays] == [d * d, k * d, k, d + k, d + k], "bad triangle")
        cdef spcg_qr qr = spcg_qr(start_of(arrays[0]), start_of(arrays[1]), start_of(arrays[2]),
                                  start_of(arrays[3]), start_of(arrays[4]), &counts)
        with nogil:
            status = self.kernels.fit_triangle(&self.model, &qr, &self.fits, number)
        check(status)

    def windows_bytes(self, int64_t length):
        return self.kernels.windows_bytes(&self.model, length)


cdef class Windows(Holder):
    """Those that end at the positions from ``begin`` to ``end``; see `spcg_windows`."""

    cdef Fitter fitter
    cdef spcg_source source
    cdef spcg_windows windows

    def __cinit__(self, Fitter fitter not None, tuple matrices, edges, bint omit, int64_t length,
                  double halflife, int64_t begin, int64_t end):
        cdef int64_t rows = edges.max()
        require(0 <= begin < end <= rows == fitter.count and length >= 0, "bad windows")
        cdef int64_t group = edges.searchsorted(begin, "right") - 1
        cdef int64_t origin = edges[group]
        if length:
            origin += max((begin - origin) // length - 1, 0) * length
        workspace = np.zeros(fitter.windows_bytes(length) // 8)
        self.views.extend([matrices, edges, workspace])
        self.fitter = fitter
        self.source = fitter.source(matrices, edges, omit, 0, rows)
        self.windows = spcg_windows(
            length, halflife, begin, end, group, origin, origin, start_of(workspace))

    @property
    def position(self):
        return self.windows.position

    def move_to(self, int64_t until):
        cdef spcg_status status
        require(until <= self.windows.end, "bad position")
        with nogil:
            status = self.fitter.kernels.fit_windows(
                &self.fitter.model, &self.source, &self.windows, until, &self.fitter.fits)
        check(status)
