from datetime import time

import deltalake
import pandas as pd
import pyarrow as pa
import pytest

from survtmle_spark.errors import DataError
from survtmle_spark.results.storage import outputs
from survtmle_spark.results.storage.whole_tables import SAMPLE

ROWS = pd.DataFrame(
    {
        "a b.c": pd.Categorical(["=1+1", "x"]),
        "seen": pd.to_datetime(["2024-01-01", "2024-01-02"], utc=True),
        "naive": pd.to_datetime(["2024-01-01", "2024-01-02"]),
        "stratum": [0, 1],
        "inclusion_probability": [0.5, 0.25],
        "weight": [2.0, 4.0],
    }
)


@pytest.fixture(autouse=True)
def no_session(monkeypatch):
    monkeypatch.setattr(outputs, "active_session", lambda: None)


def read(path, format):
    return pd.read_parquet(path if format == "parquet" else deltalake.DeltaTable(path).file_uris()[0])


@pytest.mark.parametrize("format", ["parquet", "delta"])
@pytest.mark.parametrize("name", ["", "sample"], ids=["empty folder", "new path"])
def test_a_sample_replaces_an_earlier_one(tmp_path, format, name):
    SAMPLE.write(ROWS.drop(columns=["seen", "naive"]).head(1), tmp_path / name, format)
    assert SAMPLE.check(tmp_path / name) == format
    SAMPLE.write(ROWS, tmp_path / name)
    assert name or format == "delta" or (tmp_path / "sample.parquet").is_file()
    assert read(tmp_path / name, format).to_dict("list") == ROWS.to_dict("list")


@pytest.mark.parametrize("format", ["parquet", "delta"])
def test_a_users_own_table_with_the_same_columns_is_not_overwritten(tmp_path, format):
    theirs, target = ROWS[["stratum", "inclusion_probability", "weight"]], tmp_path / "survey"
    theirs.to_parquet(target) if format == "parquet" else deltalake.write_deltalake(target, pa.table(theirs))
    with pytest.raises(DataError, match="other than an earlier sample"):
        SAMPLE.write(ROWS, target)
    assert read(target, format).to_dict("list") == theirs.to_dict("list")


@pytest.mark.parametrize(
    ("value", "format", "message"),
    [
        (pd.DateOffset(months=1), "parquet", "Parquet has no type for column 'odd'"),
        (time(8, 30), "delta", "Time64.*set `format` to parquet"),
    ],
)
def test_a_column_that_the_format_cannot_hold_is_refused(tmp_path, value, format, message):
    with pytest.raises(DataError, match=message):
        SAMPLE.write(ROWS.assign(odd=[value] * 2), tmp_path / "sample", format)
    assert not list(tmp_path.iterdir())
