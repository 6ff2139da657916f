import polars as pl
import pytest

from spcg._tables import polars


@pytest.fixture(autouse=True)
def skip_streams_of_old_polars(monkeypatch):
    """`tools/floors` has a polars whose frames can be read, but not its queries."""
    if polars._release(pl.__version__) < polars._release(polars.OLDEST_FOR_STREAMS):
        monkeypatch.setattr(polars, "_batches", lambda *_: pytest.skip("polars is too old"))
