from datetime import date

import pytest

from survtmle_spark.errors import DataError
from survtmle_spark.io.formats import finding
from survtmle_spark.io.locations import parse

COMMIT = "_delta_log/00000000000000000000.json"


def find(folder, files, name=""):
    for file in files:
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).write_text("a\n1\n")
    return finding.find(parse(folder / name))


def names(found, folder):
    return [file.location.path.relative_to(folder).as_posix() for file in found.files]


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("*.csv", ["a.csv"]),
        ("*/*.csv", ["x/b.csv", "y/d.csv"]),
        ("**/*.csv", ["a.csv", "x/b.csv", "x/z/c.csv", "y/d.csv"]),
        ("x/**", ["x/b.csv", "x/z/c.csv"]),
        ("{x/z,y,y}/*", ["x/z/c.csv", "y/d.csv"]),
    ],
)
def test_a_pattern_finds_each_file_once(tmp_path, pattern, expected):
    folder = tmp_path / "lake [1]"
    files = ["a.csv", "x/b.csv", "x/z/c.csv", "y/d.csv", "_temporary/e.csv", "y/_SUCCESS"]
    assert names(find(folder, files, pattern), folder) == expected


def test_the_list_is_complete(tmp_path):
    assert len(find(tmp_path, [f"{number}.csv" for number in range(1200)]).files) == 1200


@pytest.mark.parametrize("name", ["", "*", "city=*/**/*.csv"])
def test_partitions_have_their_true_values(tmp_path, name):
    files = [
        "city=/zip=00501/month=01/day=2024-01-31/a.csv",
        "city=Z%C3%BCrich/zip=10001/month=12/day=__HIVE_DEFAULT_PARTITION__/a.csv",
    ]
    assert find(tmp_path, files, name).partitions.to_pydict() == {
        "city": [None, "Zürich"],
        "zip": ["00501", "10001"],
        "month": [1, 12],
        "day": [date(2024, 1, 31), None],
    }


@pytest.mark.parametrize(
    ("files", "name", "message"),
    [
        (["eu/a.parquet", f"eu/{COMMIT}", "us/a.parquet"], "*", "Delta table .*eu"),
        (["region=eu/a.parquet", f"region=eu/{COMMIT}"], "", "Delta table .*region=eu"),
        (["t/k=1/a.parquet", f"t/{COMMIT}"], "**/*.parquet", "Delta table"),
        (["t/k=1/a.parquet", f"t/{COMMIT}"], "t/k=1/a.parquet", "Delta table"),
        (["data/a.parquet", "metadata/v1.metadata.json"], "data", "Iceberg table"),
        (["a.parquet", ".hoodie/hoodie.properties"], "", "Hudi table"),
        (["history.csv", "day=1/a.csv"], "", "not partitioned alike.*history.csv"),
        (["day=1/a.csv", "day=2/hour=1/a.csv"], "", "not partitioned alike"),
        (["x/a.csv", "x/old/a.csv"], "*", "subfolders that are not partitions"),
    ],
)
def test_files_that_are_not_one_plain_table_are_refused(tmp_path, files, name, message):
    with pytest.raises(DataError, match=message):
        find(tmp_path, files, name)


def test_a_streams_folder_gives_only_its_committed_files(tmp_path):
    (tmp_path / "_spark_metadata").mkdir()
    (tmp_path / "_spark_metadata/0").write_text('v1\n{"path": "file:///sink/a.csv", "action": "add"}')
    assert names(find(tmp_path, ["a.csv", "failed.csv"]), tmp_path) == ["a.csv"]


def test_a_folder_from_databricks_gives_only_its_committed_files(tmp_path):
    (tmp_path / "_committed_2").write_text(
        '{"added": ["part-0-tid-2-c.csv"], "removed": ["part-0-tid-1-c.csv"]}'
    )
    files = ["_started_2", "_started_3", *(f"part-0-tid-{write}-c.csv" for write in (1, 2, 3))]
    found = find(tmp_path, files)
    assert names(found, tmp_path) == ["part-0-tid-2-c.csv"] and found.paths[0].endswith("tid-2-c.csv")


@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("a.dta", "stata"),
        ("a.sav", "spss"),
        ("a.feather", "feather"),
        ("a.arrow", "feather"),
        ("a.XLSX", "excel"),
    ],
)
def test_other_formats_are_known_by_name(tmp_path, name, reader):
    assert f"pandas.read_{reader}" in str(finding.unreadable(find(tmp_path, [name], name)))
