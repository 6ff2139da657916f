"""The data as row blocks: all that knows how X is stored."""

from .base import Rows, Storage
from .block import Block, Centring, Csr, SparseSign
from .local import LocalRows

__all__ = ["Block", "Centring", "Csr", "LocalRows", "Rows", "SparseSign", "Storage"]
