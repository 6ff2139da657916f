"""The paper's FLOP model: its formulas for one target, and the count of a run."""

from dataclasses import dataclass


@dataclass
class Ledger:
    """Every product is first booked as a residual. An iteration then claims the one it used."""

    setup: int = 0
    residual: int = 0

    def book_read(self, rows: int, targets: int, unknowns: int) -> None:
        self.residual += targets * residual(rows, unknowns)

    def claim_read(self, rows: int, targets: int, unknowns: int) -> int:
        """Returns the cost of the iteration."""
        self.book_read(rows, -targets, unknowns)
        return targets * iteration(rows, unknowns)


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
    m, d = max(m, d), min(m, d)
    return 2 * m * d * d - 2 * d**3 // 3


def cholesky(m: int, d: int) -> int:
    return m * d * d + d**3 // 3


def whitening(m: int, terms: int) -> int:
    return 2 * m * terms


def folded(n: int, d: int, pilot: int, fold: int, levels: int) -> int:
    """The pilot, the additions of folding, the Gram matrix, and a factor for each level."""
    gram = -(-n // fold) * d * d + (n * d if fold > 1 else 0)
    return cholesky(min(pilot, n), d) + gram + levels * (d**3 // 3)
