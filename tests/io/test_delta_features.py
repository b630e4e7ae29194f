import json

import deltalake
import pyarrow as pa
import pytest

from survtmle_spark.errors import DataError
from survtmle_spark.io.formats.logged_tables import delta_files
from survtmle_spark.io.locations import Local

VECTORS = {"delta.enableDeletionVectors": "true"}


def write(path, configuration=None, edit=None):
    """`edit` changes the log's actions, by their kind, into ones that only other writers make."""
    deltalake.write_deltalake(path, pa.table({"a": [1, 2, 3]}), configuration=configuration)
    (log,) = path.glob("_delta_log/*.json")
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    edited = [{kind: body | (edit or {}).get(kind, {}) for kind, body in each.items()} for each in actions]
    log.write_text("\n".join(map(json.dumps, edited)))
    return deltalake.DeltaTable(path)


@pytest.mark.parametrize(
    ("configuration", "protocol"),
    [
        (VECTORS, {}),
        (None, {"minReaderVersion": 2, "minWriterVersion": 5}),
        (
            VECTORS,
            {name: ["columnMapping", "deletionVectors"] for name in ("readerFeatures", "writerFeatures")},
        ),
    ],
)
def test_a_feature_that_is_enabled_but_idle_needs_no_connector(tmp_path, configuration, protocol):
    found = delta_files(write(tmp_path, configuration, {"protocol": protocol}), Local(tmp_path))
    assert [file.location.path for file in found.files] == list(tmp_path.glob("*.parquet"))


def test_deleted_rows_and_mapped_columns_need_the_connector(tmp_path):
    vector = {
        "storageType": "u",
        "pathOrInlineDv": "0" * 20,
        "offset": 1,
        "sizeInBytes": 34,
        "cardinality": 1,
    }
    tables = {
        "deletionVectors": write(tmp_path / "deletionVectors", VECTORS, {"add": {"deletionVector": vector}}),
        "columnMapping": write(tmp_path / "columnMapping", {"delta.columnMapping.mode": "name"}),
    }
    for feature, table in tables.items():
        with pytest.raises(DataError, match=f"uses '{feature}'.*Delta connector"):
            delta_files(table, Local(tmp_path / feature))
