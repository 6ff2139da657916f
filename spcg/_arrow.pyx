# cython: language_level=3
"""The buffers of an Arrow column, through Arrow's C stream interface. It needs no library."""

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetPointer
from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.stdint cimport int32_t, int64_t, uint8_t, uintptr_t
from libc.string cimport memcmp


# The layouts that the interface fixes.
cdef struct Schema:
    const char *format
    const char *name
    const char *metadata
    int64_t flags, child_count
    void *children
    Schema *dictionary
    void (*release)(Schema *) noexcept
    void *private_data

cdef struct Chunk:
    int64_t length, null_count, offset, buffer_count, child_count
    const void **buffers
    void *children
    Chunk *dictionary
    void (*release)(Chunk *) noexcept
    void *private_data

cdef struct Stream:
    int (*get_schema)(Stream *, Schema *) noexcept
    int (*get_next)(Stream *, Chunk *) noexcept
    const char *(*get_last_error)(Stream *) noexcept
    void (*release)(Stream *) noexcept
    void *private_data

cdef struct Text:
    const char *start  # NULL if it is missing
    int64_t length


TEXT_FORMATS = {"u": 4, "U": 8, "vu": 16}  # with the bytes of an offset, or of a view
DTYPES = dict(zip("cCsSiIlLfgb", "i1 u1 i2 u2 i4 u4 i8 u8 f4 f8 u1".split()))


cdef class Owner:
    cdef Chunk chunk

    def __dealloc__(self):
        if self.chunk.release:
            self.chunk.release(&self.chunk)


class Memory:
    """One buffer of a chunk, which it keeps alive."""

    def __init__(self, owner, address, dtype, length):
        self.owner = owner
        self.__array_interface__ = dict(
            version=3, data=(address, True), typestr=np.dtype(dtype).str, shape=(length,))


cdef object view(Owner owner, int buffer, dtype, int64_t length):
    return np.asarray(Memory(owner, <uintptr_t>owner.chunk.buffers[buffer], dtype, length))


cdef tuple read(column):
    """The format of the column, that of any dictionary, and an iterator of the chunks."""
    cdef Schema schema
    capsule = column.__arrow_c_stream__(None)
    cdef Stream *stream = <Stream *>PyCapsule_GetPointer(capsule, "arrow_array_stream")
    if stream.get_schema(stream, &schema):
        raise ValueError("an Arrow column did not give its type")
    code = schema.format.decode()
    of_dictionary = schema.dictionary.format.decode() if schema.dictionary else None
    schema.release(&schema)
    return code, of_dictionary, owners(capsule)


def owners(capsule):
    cdef Owner owner
    cdef Stream *stream = <Stream *>PyCapsule_GetPointer(capsule, "arrow_array_stream")
    while True:
        owner = Owner()
        if stream.get_next(stream, &owner.chunk):
            raise ValueError("an Arrow column did not give its rows")
        if not owner.chunk.release:
            return
        yield owner


cdef list buffers(Owner owner, str code):
    """One entry, or none if the chunk has no rows."""
    length, offset = owner.chunk.length, owner.chunk.offset
    if not length:
        return []
    bitmap, packed = (offset + length + 7) // 8, code == "b"
    values = view(owner, 1, DTYPES[code], bitmap if packed else offset + length)
    has_nulls = owner.chunk.null_count and owner.chunk.buffers[0] != NULL
    valid = view(owner, 0, "u1", bitmap) if has_nulls else None
    return [(length, values if packed else values[offset:], packed, valid, offset)]


def chunks(column):
    """``(length, values, packed, valid, first_bit)`` for each chunk that has rows, or None if
    the column does not hold plain numbers or booleans. ``packed`` values are bits."""
    code, of_dictionary, found = read(column)
    if of_dictionary or code not in DTYPES:
        return None
    return [entry for owner in found for entry in buffers(owner, code)]


cdef Text text_at(const Chunk *texts, int layout, int64_t index) noexcept:
    cdef const uint8_t *valid = <const uint8_t *>texts.buffers[0]
    cdef const int32_t *short_offsets = <const int32_t *>texts.buffers[1]
    cdef const int64_t *long_offsets = <const int64_t *>texts.buffers[1]
    cdef const int32_t *entry
    cdef int64_t begin, end
    index += texts.offset
    if texts.null_count and valid and not valid[index // 8] >> (index % 8) & 1:
        return Text(NULL, 0)
    if layout == 16:  # its length; then up to 12 bytes, or else 4, a buffer and an offset
        entry = short_offsets + 4 * index
        if entry[0] <= 12:
            return Text(<const char *>(entry + 1), entry[0])
        return Text(<const char *>texts.buffers[2 + entry[2]] + entry[3], entry[0])
    begin = short_offsets[index] if layout == 4 else long_offsets[index]
    end = short_offsets[index + 1] if layout == 4 else long_offsets[index + 1]
    if begin == end:  # there may be no buffer
        return Text(b"", 0)
    return Text(<const char *>texts.buffers[2] + begin, end - begin)


cdef bint shares_buffers(const Chunk *first, const Chunk *second) noexcept:
    """Those of validity, of offsets or views, and the first of text."""
    return not memcmp(first.buffers, second.buffers, 3 * sizeof(void *))


cdef bint are_same(const Chunk *first, const Chunk *second, int layout) noexcept:
    cdef Text one, other
    cdef int64_t index
    if first.length != second.length:
        return False
    if first.offset == second.offset and shares_buffers(first, second):
        return True
    for index in range(first.length):
        one, other = text_at(first, layout, index), text_at(second, layout, index)
        if one.length != other.length or (one.start == NULL) != (other.start == NULL):
            return False
        if one.length and memcmp(one.start, other.start, one.length):
            return False
    return True


cdef tuple decoded(const Chunk *texts, int layout):
    cdef Text text
    cdef int64_t index
    found = []
    for index in range(texts.length):
        text = text_at(texts, layout, index)
        found.append(PyUnicode_DecodeUTF8(text.start, text.length, NULL) if text.start else None)
    return tuple(found)


def dictionaries(column, values_of=None):
    """``(chunks, values)`` for each run of a column's chunks that has the same dictionary.

    The chunks are as from `chunks`, and hold its codes. Unless it is of text, its values are
    ``values_of(number)``, for the number of a chunk.
    """
    cdef Owner owner, last = None
    code, of_dictionary, found = read(column)
    cdef int layout = TEXT_FORMATS.get(of_dictionary, 0)
    runs = []
    for number, owner in enumerate(found):
        if not layout:
            values = values_of(number)
        elif last is None or not are_same(owner.chunk.dictionary, last.chunk.dictionary, layout):
            values = decoded(owner.chunk.dictionary, layout)
        if not runs or values is not runs[-1][1]:
            runs.append(([], values))
        runs[-1][0].extend(buffers(owner, code))
        last = owner
    return runs
