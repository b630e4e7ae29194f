"""The less common types of pandas, polars and Arrow."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from survtmle_spark import draw_sample
from survtmle_spark.engines.opening import opened
from tests.reading import read, request


def values_of_y(data):
    with opened(replace(request("embedded", data, ["y"], where="y > 1"), whole_rows=False)) as table:
        return [y for piece in table.source.scan.pieces(["y"]) for y in piece()["y"].to_pylist()]


@pytest.mark.parametrize(
    "rate",
    [
        pd.array([0, 1, 1], "Float64") / pd.array([0, 1, 2], "Float64"),
        pd.array([0, 1, 1], "Float32") / pd.array([0, 1, 2], "Float32"),
        pd.arrays.ArrowExtensionArray(pa.array([np.nan, 1, 0.5])),
    ],
)
def test_nan_is_null_in_every_pandas_column_of_floats(rate):
    derive = {"high": "rate > 0.6", "found": "isnan(rate)"}
    rows, _ = read("embedded", pd.DataFrame({"rate": rate}), derive=derive, shown=["high", "found"])
    assert rows == [(None, True), (True, False), (False, False)]


@pytest.mark.once
@pytest.mark.skipif(not hasattr(pa, "json_"), reason="this Arrow has none of these types")
def test_an_arrow_column_of_any_type_may_stand_beside_the_used_ones():
    view = pa.string_view()
    columns = [
        pa.array([["a"], None], pa.list_(view)),
        pa.array([{"a": "x"}, None], pa.struct({"a": view})),
        pa.array([[("a", "x")], None], pa.map_(view, view)),
        pa.array(["a", "b"], view),
        pa.array(["a", "b"], view).dictionary_encode(),
        pa.array(["{}", None], pa.json_()),
        pa.RunEndEncodedArray.from_arrays([2], ["a"]),
    ]
    table = pa.table({**{f"x{at}": each for at, each in enumerate(columns)}, "y": [1, 2]})
    frame = pd.DataFrame({name: pd.arrays.ArrowExtensionArray(table[name]) for name in table.column_names})
    for data in (table, frame):
        assert read("embedded", data, ["y"], where="x3 = 'b'", shown=["x3", "y"])[0] == [("b", 2)]


def test_a_sample_keeps_the_columns_that_pandas_cannot_hold_in_their_arrow_types():
    count = pa.array(range(100))
    odd = {
        "either": pa.UnionArray.from_sparse(pa.array([0, 1] * 50, pa.int8()), [count, count.cast("string")]),
        "nanoseconds": count.cast(pa.time64("ns")),
        "far_off": pa.array(range(4_000_000, 4_000_100), pa.date32()),
    }
    if not pd.__version__.startswith("1."):  # pandas 1 looks up the zone even of an Arrow column
        odd["no_such_zone"] = count.cast(pa.timestamp("us", "Mars/Olympus"))
    table = pa.table({"row": count, "a": [0, 1] * 50, "y": np.arange(100) % 7, **odd})
    sample = draw_sample(table, exposure="a", outcome="y", n=40, design="uniform")
    for name, values in odd.items():
        assert pa.array(sample[name]).equals(values.take(sample["row"].to_numpy()))


@pytest.mark.once
def test_a_polars_column_of_128_bits_is_read_or_left_alone(tmp_path):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"big": pl.Series([1, 2**126], dtype=pl.Int128), "y": [1, 2]})
    frame.write_parquet(tmp_path / "a.parquet")
    assert values_of_y(frame) == values_of_y(frame.lazy()) == values_of_y(tmp_path / "a.parquet") == [2]
    assert read("embedded", frame, ["big"])[0] == [(1, 1), (2.0**126, 2)]
    assert read("embedded", frame, labels=["big"])[0] == [("1", 1), (str(2**126), 2)]
    nested = frame.select("y", listed=pl.concat_list("big"), named=pl.struct("big"))
    rows, _ = read("embedded", nested, ["y"], where="y = 1")
    assert [(y, list(listed), named) for y, listed, named in rows] == [(1, ["1"], {"big": "1"})]


def test_durations_reach_the_engine_as_durations(tmp_path):
    spans = [timedelta(days=2, seconds=1), None]
    for unit in ("s", "ns"):
        pq.write_table(pa.table({"t": pa.array(spans, pa.duration(unit))}), tmp_path / f"{unit}.parquet")
    frames = [pd.DataFrame({"t": pd.Series(spans, dtype=kind)}) for kind in ("timedelta64[ns]", object)]
    for data in (*frames, pa.table({"t": spans}), tmp_path):
        with opened(request("embedded", data, ["t"])) as table:
            assert table.source.schema() == [("t", "duration")]
            for piece in table.source.scan.pieces(["t"]):
                assert pa.types.is_duration(piece()["t"].type) and piece()["t"].to_pylist() == spans
