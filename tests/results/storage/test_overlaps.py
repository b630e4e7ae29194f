from pathlib import Path

import pandas as pd
import pytest

from survtmle_spark.errors import DataError, SettingsError
from survtmle_spark.io.locations import parse, steps_below
from survtmle_spark.io.patterns import reaches
from survtmle_spark.report.page import REPORT
from survtmle_spark.results.storage import checks, outputs
from survtmle_spark.results.storage.checks import check_outputs
from survtmle_spark.results.storage.results import RESULTS, read_results, write_results
from survtmle_spark.results.storage.whole_tables import EFFECTS, SAMPLE
from tests.results.storage.runs import run

KINDS = {"results": RESULTS, "effects": EFFECTS, "sample": SAMPLE, "report": REPORT}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=list(KINDS))


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    for module in (checks, outputs):
        monkeypatch.setattr(module, "active_session", lambda: None)
    monkeypatch.chdir(tmp_path)
    for name in ("data", "far", "farther"):
        Path(name).mkdir()
    links = {"alias": "data", "data/2023": "../far", "far/on": "../farther", "far/loop": "."}
    for link, target in (links | {"data/latest.parquet": "../next.parquet"}).items():
        Path(link).symlink_to(target)


@every_kind
@pytest.mark.parametrize(
    "target",
    ["data", "./data/", "data/a/b", "alias/a", "file:{}/data/a", ".", "far/a", "farther/a", "next.parquet"],
)
def test_no_output_may_overlap_the_input(tmp_path, kind, target):
    with pytest.raises(SettingsError, match=rf"`{kind.setting}` .* the input"):
        check_outputs([(kind, target.format(tmp_path))], input="data")


@every_kind
@pytest.mark.parametrize("first", [RESULTS, EFFECTS, REPORT], ids=lambda kind: kind.setting)
@pytest.mark.parametrize(
    "targets", [("a", "a"), ("a", "a/b/c"), ("a/b", "a"), ("data/a", "alias/a/b")], ids=str
)
def test_no_output_may_overlap_another(first, kind, targets):
    with pytest.raises(SettingsError, match=f"(is|overlaps) `{first.setting}`"):
        check_outputs(list(zip((first, kind), targets, strict=True)))


@pytest.mark.parametrize(
    ("pattern", "kind", "target"),
    [
        ("data/*.parquet", SAMPLE, "data/sample.parquet"),
        ("data/*.parquet", SAMPLE, "next.parquet"),
        ("data/*/*.parquet", SAMPLE, "far/sample.parquet"),
        ("data/**/*.parquet", SAMPLE, "farther/a/sample.parquet"),
        ("{data,far}/s?mple.*", SAMPLE, "far/sample.parquet"),
        ("data/*", EFFECTS, "data/effects"),
        ("data/*", REPORT, "data/reports/today.html"),
        ("*/*.parquet", RESULTS, "results"),
        ("**/*.parquet", RESULTS, "data/results"),
    ],
)
def test_the_next_run_would_not_read_an_output_through_a_pattern(pattern, kind, target):
    with pytest.raises(SettingsError, match="overlaps the input"):
        check_outputs([(kind, target)], input=pattern)


@pytest.mark.parametrize(
    ("pattern", "kind", "target"),
    [
        ("data/*.csv", SAMPLE, "data/sample.parquet"),
        ("data/*/*.parquet", SAMPLE, "data/sample.parquet"),
        ("data/*.parquet", SAMPLE, "data/_sample.parquet"),
        ("data/*.parquet", EFFECTS, "data/effects"),
        ("data/*.parquet", REPORT, "data/report.html"),
        ("data/*/part-*.parquet", RESULTS, "data/results"),
        ("data/**/*.csv", RESULTS, "data/results"),
        ("data", REPORT, "data/_report.html"),
        ("data", RESULTS, "data2"),
    ],
)
def test_an_output_that_the_input_does_not_take_in_is_accepted_twice(pattern, kind, target):
    check_outputs([(kind, target)], input=pattern)
    if kind is RESULTS:
        write_results(run("a"), target)
    else:
        kind.write(target, "<html>") if kind is REPORT else kind.write(pd.DataFrame({"a": [1]}), target)
    check_outputs([(kind, target)], input=pattern)
    assert Path(target).exists()


@every_kind
@pytest.mark.parametrize("outer", ["parquet", "delta", "effects by Spark"])
def test_nothing_goes_inside_the_table_of_an_earlier_run(kind, outer):
    if outer == "effects by Spark":
        EFFECTS.write(pd.DataFrame({"effect": [1.0]}), "res/part-00000-a-c000.snappy.parquet")
    else:
        write_results(run("a"), "res", outer)
    Path("latest").symlink_to("res")
    for target in ("res/new", "latest/deeper/new"):
        with pytest.raises(DataError, match=r"lies inside the table \S+/res,"):
            check_outputs([(kind, target)])


def test_a_report_under_a_hidden_name_leaves_the_results_readable():
    write_results(run("a"), "res")
    check_outputs([(RESULTS, "res"), (REPORT, "res/_report.html"), (EFFECTS, None)])
    REPORT.write("res/_report.html", "<html>")
    assert len(read_results("res")) == 2


@pytest.mark.parametrize(
    ("outer", "inner", "steps"),
    [
        ("s3a://lake/res", "s3://LAKE//res/./a/", ["a"]),
        ("s3a://key:secret@lake/res", "s3a://lake/other/../res", []),
        ("hdfs:///res", "hdfs://node:8020/res/a", ["a"]),
        ("s3a://lake", "s3a://lake/a", ["a"]),
        ("s3a://lake/res", "s3a://lake/results", None),
        ("s3a://lake/res", "s3a://pond/res", None),
        ("abfss://one@lake/res", "abfss://two@lake/res", None),
        ("/res", "hdfs:///res", None),
    ],
)
def test_a_uri_is_known_in_any_spelling(outer, inner, steps):
    assert steps_below(parse(outer), parse(inner)) == steps
    assert reaches(parse(f"{outer}/*"), parse(inner), "part.parquet") == (steps is not None)
