"""The paper's FLOP model, for one target."""


def iteration(m: int, d: int) -> int:
    return (4 * m + 13) * d + 2 * d * d


def residual(m: int, d: int) -> int:
    return 4 * m * d + 2 * d * d


def sparse_product(nnz: int) -> int:
    return 4 * nnz


def sparse_iteration(nnz: int, d: int) -> int:
    """With a diagonal preconditioner."""
    return sparse_product(nnz) + 15 * d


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


def folded(n: int, d: int, pilot: int, fold: int) -> int:
    """The additions of folding, and the QR of the pilot's rows and of the folded ones."""
    return (n - pilot) * d * (fold > 1) + qr(pilot + -(-(n - pilot) // fold), d)
