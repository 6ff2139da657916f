"""The levels of a factor, as the chunks of a stream show them."""

from collections.abc import Hashable

from .._core import LEVEL_IS_FITTED
from .._types import Array
from .levels import Labels, sorted_union


class StreamLevels:
    def __init__(self) -> None:
        self._fitted: dict[Hashable, None] = {}  # in the order in which they came
        self._occurring: set[Hashable] = set()
        self._declared: dict[Hashable, None] = {}  # likewise, with those that no row has
        self._first: Labels | None = None
        self._do_chunks_agree = True
        self._is_ordered = True
        self._has_floats = False

    def add(self, labels: Labels, flags: Array, is_ordered: bool) -> None:
        """One chunk's, each with the kernel's flags."""
        if not labels:
            return
        if self._first is None:
            self._first = labels
        self._do_chunks_agree &= labels == self._first
        self._is_ordered &= is_ordered
        self._has_floats |= isinstance(labels[0], float)
        if self._is_ordered:
            self._declared |= dict.fromkeys(labels)
        self._occurring.update(labels[code] for code in flags.nonzero()[0].tolist())
        fitted = (flags & LEVEL_IS_FITTED).nonzero()[0].tolist()
        self._fitted |= dict.fromkeys(labels[code] for code in fitted)

    @property
    def so_far(self) -> Labels:
        """Later ones are appended."""
        return tuple(self._fitted)

    @property
    def fitted(self) -> Labels:
        """In the order that the whole table would give them."""
        if self._do_chunks_agree:
            listed = self._first or ()
        elif self._is_ordered:
            listed = tuple(self._declared)
        else:
            listed = sorted_union([self.so_far])
        labels = (label for label in listed if label in self._fitted)
        # As in a column of integers in which some chunk has a NaN.
        return tuple(map(_as_float, labels) if self._has_floats else labels)

    @property
    def left_out(self) -> Labels:
        return sorted_union([tuple(self._occurring.difference(self._fitted))])


def _as_float(label: Hashable) -> Hashable:
    return float(label) if type(label) is int and float(label) == label else label
