# cython: language_level=3
"""The buffers of an Arrow column, through Arrow's C stream interface. It needs no library."""

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int64_t, uintptr_t


# The layouts that the interface fixes.
cdef struct Schema:
    const char *format
    const char *name
    const char *metadata
    int64_t flags, child_count
    void *children
    void *dictionary
    void (*release)(Schema *) noexcept
    void *private_data

cdef struct Chunk:
    int64_t length, null_count, offset, buffer_count, child_count
    const void **buffers
    void *children
    void *dictionary
    void (*release)(Chunk *) noexcept
    void *private_data

cdef struct Stream:
    int (*get_schema)(Stream *, Schema *) noexcept
    int (*get_next)(Stream *, Chunk *) noexcept
    const char *(*get_last_error)(Stream *) noexcept
    void (*release)(Stream *) noexcept
    void *private_data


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


def chunks(column):
    """``(length, values, packed, valid, first_bit)`` for each chunk that has rows, or None if
    the column does not hold plain numbers or booleans. ``packed`` values are bits."""
    cdef Schema schema
    cdef Owner owner
    capsule = column.__arrow_c_stream__(None)
    cdef Stream *stream = <Stream *>PyCapsule_GetPointer(capsule, "arrow_array_stream")
    if stream.get_schema(stream, &schema):
        raise ValueError("an Arrow column did not give its type")
    code, encoded = schema.format.decode(), schema.dictionary != NULL
    schema.release(&schema)
    if encoded or code not in DTYPES:
        return None
    found = []
    while True:
        owner = Owner()
        if stream.get_next(stream, &owner.chunk):
            raise ValueError("an Arrow column did not give its rows")
        if not owner.chunk.release:
            return found
        length, offset = owner.chunk.length, owner.chunk.offset
        if not length:
            continue
        bitmap, packed = (offset + length + 7) // 8, code == "b"
        values = view(owner, 1, DTYPES[code], bitmap if packed else offset + length)
        has_nulls = owner.chunk.null_count and owner.chunk.buffers[0] != NULL
        valid = view(owner, 0, "u1", bitmap) if has_nulls else None
        found.append((length, values if packed else values[offset:], packed, valid, offset))
