"""The weights and the targets in sum, which any read can take along."""

from typing import NamedTuple

import numpy as np

from .._types import Array


class Moments(NamedTuple):
    """The weights, and the weighted moments of the targets over the rows that have weight."""

    valid: bool  # the weights are finite and not negative
    rows: int
    omitted: int
    weight: float
    largest: float  # weight
    heaviest: int  # the first row that has it
    mean: Array
    squares: Array  # about the mean
    low: Array
    high: Array

    def merge(self, other: "Moments") -> "Moments":
        valid = self.valid and other.valid
        omitted = self.omitted + other.omitted
        if not (valid and self.rows and other.rows):
            with_rows = self if self.rows else other
            return with_rows._replace(valid=valid, omitted=omitted)
        weight = self.weight + other.weight
        share = other.weight / weight
        gap = other.mean - self.mean
        heavier = other if other.largest > self.largest else self
        return heavier._replace(
            rows=self.rows + other.rows,
            omitted=omitted,
            weight=weight,
            mean=self.mean + gap * share,
            squares=self.squares + other.squares + gap * (self.weight * share) * gap,
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
        )

    def for_target(self, target: int) -> "Moments":
        one = slice(target, target + 1)
        return self._replace(
            mean=self.mean[one], squares=self.squares[one], low=self.low[one], high=self.high[one]
        )

    def reach_from(self, shift: Array) -> Array:
        """The largest ``|y - shift|`` of each target."""
        return np.maximum(self.high - shift, shift - self.low)
