"""The paper's FLOP model: its formulas for one target, and the count of a run."""

from dataclasses import dataclass

from .._types import Array


@dataclass
class FlopCounter:
    """A product is first counted as a residual. An iteration then takes over the one it used."""

    setup: int = 0
    residual: int = 0

    def count_read(self, rows: int, vectors: Array) -> None:
        targets, unknowns = vectors.shape
        self.residual += targets * residual(rows, unknowns)

    def count_iteration(self, rows: int, beta: Array) -> int:
        """Returns its cost."""
        targets, unknowns = beta.shape
        self.residual -= targets * residual(rows, unknowns)
        return targets * iteration(rows, unknowns)

    def count_exact_read(self, rows: int, beta: Array, terms: int) -> None:
        """With the whole Gram matrix, after so many terms of whitening in each row."""
        self.setup += cholesky(rows, beta.shape[1]) + whitening(rows, terms)
        self.count_read(rows, beta)


def iteration(m: int, d: int) -> int:
    return (4 * m + 13) * d + 2 * d * d


def residual(m: int, d: int) -> int:
    return 4 * m * d + 2 * d * d


def sparse_sketch(n: int, d: int, nonzeros: int) -> int:
    return nonzeros * n * d


def padded_length(n: int) -> int:
    return 1 << (n - 1).bit_length()


def srht(n: int, d: int) -> int:
    padded = padded_length(n)
    return padded * d * (padded.bit_length() - 1)


def qr(m: int, d: int) -> int:
    longer = max(m, d)
    shorter = min(m, d)
    return 2 * longer * shorter**2 - 2 * shorter**3 // 3


def cholesky(m: int, d: int) -> int:
    return m * d * d + d**3 // 3


def whitening(m: int, terms: int) -> int:
    return 2 * m * terms


def folded(n: int, d: int, pilot: int, fold: int, subsamples: int) -> int:
    """The pilot, the additions of folding, the Gram matrix, and a factor for each subsample."""
    gram = -(-n // fold) * d * d + (n * d if fold > 1 else 0)
    return cholesky(min(pilot, n), d) + gram + subsamples * (d**3 // 3)
