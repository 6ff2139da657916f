from typing import Any

from ._types import Array

def chunks(column: Any) -> list[tuple[int, Array, bool, Array | None, int]] | None: ...
