"""Two labels are the same level, different levels, or an error, wherever they meet."""

import datetime
import unicodedata
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import spcg

DAYS = [datetime.date(2024, 3, day) for day in (1, 2, 3)]
MIDNIGHTS = list(pd.to_datetime(DAYS))
LONG = [10**17 + 1, 10**17 + 2, 10**17 + 3]
SAME = {
    "whole floats": ([7, 8, 10], [7.0, 8.0, 10.0], "g[10.0]"),
    "midnights": (DAYS, MIDNIGHTS, "g[2024-03-03 00:00:00]"),
    "decimals": (list(map(Decimal, ["1", "1.5"])), list(map(Decimal, ["1.0", "1.50"])), "g[1.5]"),
    "decimals as floats": (list(map(Decimal, ["0.1", "0.2", "0.3"])), [0.1, 0.2, 0.3], "g[0.3]"),
    "booleans": ([False, True], [0.0, 1.0], "g[True]"),
}
CLASHING = {
    "numbers as text": ([7, 8], ["7", "8"], r"7.*'7'|'7'.*7"),
    "padded numbers": ([7, 8], ["007", "008"], r"7.*'007'"),
    "booleans as text": ([False, True], ["FALSE", "TRUE"], r"False.*'FALSE'"),
    "dates as text": (DAYS, ["1 March", "2 March", "3 March"], r"2024, 3, 1.*'1 March'"),
    "long integers": (LONG, [1e17, 2e17, 3e17], r"100000000000000001.*1e\+17"),
    "zones": (MIDNIGHTS, [day.tz_localize("UTC") for day in MIDNIGHTS], r"2024.*2024"),
}


def part(labels, seed):
    rng = np.random.default_rng(seed)
    codes = np.arange(60) % len(labels)
    table = pd.DataFrame({"x": rng.random(60), "g": np.array(labels, object)[codes]})
    return table.assign(y=table.x + codes + rng.standard_normal(60)), codes


def in_one_column(parts):
    return pd.concat(parts, ignore_index=True)


def in_partitions(parts):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(lambda own: own, parts, meta=parts[0][:0], enforce_metadata=False)


def in_libraries(parts):
    """No library joins these."""
    return [parts[0], parts[1][["y", "g", "x"]]]


MEETINGS = [in_one_column, list, in_libraries, in_partitions]


@pytest.mark.parametrize("meet", MEETINGS)
@pytest.mark.parametrize("case", SAME)
def test_the_same_level(case, meet):
    *lists, last_name = SAME[case]
    parts, codes = zip(*map(part, lists, range(2)), strict=True)
    whole, codes = pd.concat(parts), np.concatenate(codes)
    design = np.column_stack([whole.x, np.eye(codes.max() + 1)[codes]])
    expected = np.linalg.lstsq(design, whole.y, rcond=None)[0]
    fit = spcg.solve(meet(list(parts)), "y", categorical=["g"], cov="HC1")
    assert_allclose(fit.coef, expected)
    assert meet in (in_one_column, list) or fit.feature_names[-1] == last_name
    clustered = spcg.solve(meet(list(parts)), "y", cov="cluster", clusters="g")
    assert clustered.n_clusters == codes.max() + 1
    for fitted, new in (parts, parts[::-1]):
        fit = spcg.solve(fitted, "y", categorical=["g"])
        assert_allclose(fit.predict(new), fit.predict(new.assign(g=fitted.g)))


@pytest.mark.parametrize("meet", MEETINGS)
@pytest.mark.parametrize("case", CLASHING)
def test_an_error_names_the_column_and_both_values(case, meet):
    *lists, values = CLASHING[case]
    parts = [part(labels, 0)[0] for labels in lists]
    message = f"column 'g' has both .*({values})"
    for options in ({"categorical": ["g"]}, {"cov": "cluster", "clusters": "g"}):
        with pytest.raises(TypeError, match=message):
            spcg.solve(meet(parts), "y", **options)
    with pytest.raises(ValueError, match=message):
        spcg.solve(parts[0], "y", categorical=["g"]).predict(parts[1])


def test_a_word_may_stand_beside_numbers():
    fit = spcg.solve(part([1, 2, "other"], 0)[0], "y", categorical=["g"])
    assert fit.feature_names == ("x", "g[1]", "g[2]", "g[other]")


@pytest.mark.parametrize(
    "slip", ["Malmö ", "Ｍalmö", "\xa0Malmö", unicodedata.normalize("NFD", "Malmö")]
)
@pytest.mark.parametrize("meet", MEETINGS)
def test_outer_spaces_and_unicode_form_make_no_other_level(slip, meet):
    parts = [part(["Lima", city], 0)[0] for city in ("Malmö", slip)]
    fit = spcg.solve(meet(parts), "y", categorical=["g"])
    assert fit.feature_names == ("x", "g[Lima]", "g[Malmö]")
    assert_allclose(fit.predict(parts[1]), fit.predict(parts[0]))
    assert spcg.solve(meet(parts), "y", cov="cluster", clusters="g").n_clusters == 2


def in_each_library(values):
    table = pa.table({"g": values})
    yield table
    yield table.to_pandas(types_mapper=pd.ArrowDtype)
    if not (hasattr(values.type, "storage_type") or pa.types.is_decimal(values.type)):
        yield pl.from_arrow(table)
        yield pa.table({"g": values.dictionary_encode()})
    if pa.types.is_floating(values.type) or values.type in (pa.bool_(), pa.string()):
        yield table.to_pandas()
        yield table.to_pandas().astype("category")
        yield table.to_pandas().convert_dtypes(convert_integer=False)


LABELS = {
    "floats": (lambda: pa.array([-0.0, 0.0, 1.5, np.nan, None]), [0, 0, 1, -1, -1], "g[0.0]"),
    "booleans": (lambda: pa.array([False, True]), [0, 1], "g[False]"),
    "text": (lambda: pa.array([" a", "a", "b", None]), [0, 0, 1, -1], "g[a]"),
    "nanoseconds": (lambda: pa.array([1, 2, 3]).cast("time64[ns]"), [0, 1, 2], None),
    "decimals": (lambda: pa.array(map(Decimal, "12"), pa.decimal64(12, 1)), [0, 1], "g[1.0]"),
    "UUIDs": (lambda: pa.array([bytes(16), b"1" * 16], pa.uuid()), [0, 1], None),
}


@pytest.mark.parametrize("kind", LABELS)
def test_every_library_gives_the_same_levels(kind):
    make, levels, first = LABELS[kind]
    if kind in ("decimals", "UUIDs") and not hasattr(pa, "decimal64"):
        pytest.skip("this pyarrow lacks the type")
    rows = np.arange(300) % len(levels)
    codes, y = np.array(levels)[rows], np.random.default_rng(0).standard_normal(300)
    means = [y[codes == code].mean() for code in range(max(levels) + 1)]
    for table in in_each_library(make().take(rows)):
        fit = spcg.solve(table, y, categorical=["g"], nan_policy="omit")
        assert_allclose(fit.coef, means)
        assert first in (None, fit.feature_names[0])
        assert_allclose(fit.predict(table), np.append(means, np.nan)[codes])
        options = {"cov": "cluster", "clusters": table, "nan_policy": "omit"}
        assert spcg.solve(np.ones(300), y, **options).n_clusters == len(means)


def test_many_labels_are_tidied_too():
    firm = np.arange(6000) % 3000
    labels = [f"firm{i}" + " " * (row < 3000) for row, i in enumerate(firm)]
    for clusters in (labels, np.array(labels), pl.Series(labels)):
        assert spcg.solve(np.ones(6000), firm, cov="cluster", clusters=clusters).n_clusters == 3000


@pytest.mark.parametrize("slip", ["MALMÖ", "Mªlmö"])
@pytest.mark.parametrize("meet", MEETINGS)
def test_look_alikes_differ_with_a_warning(slip, meet):
    parts = [part(["Lima", city], 0)[0] for city in ("Malmö", slip)]
    with pytest.warns(UserWarning, match="column 'g'.*only in case"):
        assert len(spcg.solve(meet(parts), "y", categorical=["g"]).coef) == 4
    with pytest.warns(UserWarning, match="column 'g'"):
        assert spcg.solve(meet(parts), "y", cov="cluster", clusters="g").n_clusters == 3


@pytest.mark.parametrize("levels", [1100, 3000], ids=["no new ones", "new ones"])
def test_many_integers_are_matched_like_a_few(levels):
    rng = np.random.default_rng(0)
    codes = np.append(np.arange(1100), rng.integers(levels, size=10_900))
    ids = rng.integers(-(2**62), 2**62, levels)[codes]
    table = pd.DataFrame({"id": ids, "y": rng.random(12_000)})
    fit = spcg.solve([table[:8500], table[8500:][["y", "id"]]], "y", categorical=["id"])
    means = table.groupby("id").y.mean()
    assert fit.feature_names == tuple(f"id[{label}]" for label in means.index)
    assert_allclose(fit.coef, means)
