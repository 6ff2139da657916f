import sys

import pytest

from spcg._tables import polars


@pytest.fixture(autouse=True)
def skip_streams_of_old_polars(monkeypatch):
    """`tools/floors` has a polars whose frames can be read, but not its queries."""
    library = sys.modules.get("polars")  # the wheel is tested without it
    oldest = polars._release(polars.OLDEST_FOR_STREAMS)
    if library and polars._release(library.__version__) < oldest:
        monkeypatch.setattr(polars, "_batches", lambda *_: pytest.skip("polars is too old"))
