"""Codes, types, names and indexes of a pandas table."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from survtmle_spark import DataError, SettingsError, estimate
from tests.tables import NPVI, QUESTION, assert_near, assert_same, confounded, details_of, row_of, rows_of

TABLE = confounded(1_500)
DRAW = {"n": 600, "pilot_n": 200}
TWO_VALUES = {
    "float": lambda x: x * 1.0,
    "bool": lambda x: x == 1,
    "nullable bool": lambda x: (x == 1).astype("boolean"),
    "nullable int": lambda x: x.astype("Int8"),
    "decimal": lambda x: x.map(Decimal),
    "category": lambda x: x.astype("category"),
    "digits": lambda x: x.astype(str),
    "true": lambda x: x.map({0: "False", 1: "TRUE"}).astype("string"),
    "words": lambda x: np.where(x, np.where(x.index % 2, "Yes", " YES"), np.where(x.index % 3, "no", "N\t")),
    "word category": lambda x: pd.Categorical(x.map({0: "no", 1: "yes"}), ["maybe", "yes", "no"]),
}


@pytest.fixture(scope="module")
def plain():
    return row_of(TABLE, **DRAW)


@pytest.mark.parametrize("coding", TWO_VALUES)
def test_every_way_to_write_two_values_gives_the_same_result(coding):
    table = TABLE.assign(a=TWO_VALUES[coding](TABLE["a"]), event=TWO_VALUES[coding](TABLE["event"]))
    assert_same(row_of(table, outcome="event", **DRAW), row_of(TABLE, outcome="event", **DRAW))


@pytest.mark.parametrize(
    ("unexposed", "exposed", "reference"),
    [
        (1, 2, 1),
        (2, 1, "2"),
        (0, 5, None),
        (-1, 1, -1),
        ("control", "drug", " Control"),
        ("yes", "no", True),
        (True, False, "yes"),
        ("N", "F", "N"),
        ("NA", "EU", "NA"),
    ],
)
def test_reference_names_the_unexposed(plain, unexposed, exposed, reference):
    table = TABLE.assign(a=TABLE["a"].map({0: unexposed, 1: exposed}))
    assert_same(row_of(table, reference=reference, **DRAW), plain)


def test_a_continuous_exposure_is_measured_from_its_reference():
    settings = {"exposure": "dose", "outcome": "response"}
    found = row_of(TABLE.assign(dose=10 - TABLE["dose"]), reference=10, **settings)
    assert_near(found, -NPVI, std_error_below=0.03)
    assert found["estimate"] == pytest.approx(-row_of(TABLE, **settings)["estimate"])


@pytest.mark.parametrize(
    ("column", "reference", "message"),
    [
        (TABLE["a"] + 1, None, "only the values 1 and 2. Set `reference`"),
        (TABLE["a"], "control", "`reference` is 'control', but the exposure 'a' holds numbers"),
        (
            np.where(TABLE["key"] < 9, "drug", "control"),
            None,
            r"'control' \(1,491 rows\), 'drug' \(9 rows\). Set `ref",
        ),
        (np.where(TABLE["a"], "drug", "control"), "placebo", "'drug'.* Set `reference`"),
        (np.where(TABLE["a"], "yes", "no"), "control", "'yes'.* Set `reference`"),
        (TABLE["region"], None, "'north'.* Set `reference`"),
    ],
)
def test_an_exposure_with_no_clear_reference_is_refused_with_its_values(column, reference, message):
    with pytest.raises(DataError, match=message):
        row_of(TABLE.assign(a=column), reference=reference)


def test_two_of_three_values_can_be_compared():
    found = row_of(
        TABLE, exposure="region", covariates=["w", "a"], reference="north", where="region != 'south'"
    )
    assert_near(found, 2, std_error_below=0.09)


def test_a_text_outcome_is_refused_with_its_values():
    with pytest.raises(DataError, match=r"outcome 'region' is text that is not yes/no: .*'north'"):
        row_of(TABLE, outcome="region", covariates="w")


STEPS = TABLE["key"] % 9
MOMENTS = pd.Timestamp("2026-01-01") + pd.to_timedelta(STEPS, "h")
# They share a weekday, which would otherwise be a covariate too.
FAR = [datetime.datetime(9999, 12, 31) - datetime.timedelta(weeks=each) for each in STEPS]
NUMBER_TYPES = {
    "byte": STEPS.astype(np.uint8),
    "single": STEPS.astype(np.float32),
    "nullable": STEPS.astype("Float64"),
    "arrow": STEPS.astype("int64[pyarrow]"),
    "sparse": STEPS.astype("Sparse[int]"),
    "decimal": STEPS.map(lambda each: Decimal(each) / 4),
    "date": pd.Series([each.date() for each in FAR]),
    "far timestamp": pd.Series(FAR, dtype=object),
    "timestamp": MOMENTS,
    "zoned": MOMENTS.dt.tz_localize("Asia/Tokyo"),
}


@pytest.mark.parametrize("kind", NUMBER_TYPES)
def test_every_numeric_type_is_used_as_a_number(kind):
    present = TABLE["key"] >= (0 if kind in ("byte", "sparse") else 4)
    table, covariates = TABLE.assign(y=TABLE["y"] + STEPS), ["w", "x"]
    found = row_of(table.assign(x=NUMBER_TYPES[kind][present]), covariates=covariates)
    assert_same(found, row_of(table.assign(x=STEPS[present]), covariates=covariates), rel=1e-5)


@pytest.mark.parametrize("values", [STEPS, MOMENTS], ids=["numbers", "times"])
def test_a_pandas_category_is_a_category_whatever_its_values(values):
    found = row_of(TABLE.assign(x=values.astype("category")), covariates=["w", "x"])
    assert_same(found, row_of(TABLE.assign(x=STEPS.astype(str)), covariates=["w", "x"]))


@pytest.mark.parametrize("dtype", ["string", "string[pyarrow]", "category"])
def test_every_text_type_is_categorical(plain, dtype):
    assert_same(row_of(TABLE.astype({"region": dtype}), **DRAW), plain)


def test_numeric_codes_and_intervals_are_categorical_when_said_or_cut(plain):
    codes = TABLE["region"].map({"north": 10, "south": -3, "west": 4})
    assert_same(row_of(TABLE.assign(region=codes), categorical="region", **DRAW), plain)
    assert_same(row_of(TABLE.assign(region=pd.cut(codes, [-5, 0, 5, 10])), **DRAW), plain)


@pytest.mark.parametrize(
    ("values", "found"),
    [
        ([[1]], "list"),
        ([{"k": 1}], "dict"),
        ([1.5, "n/a?"], "float and str"),
    ],
)
def test_other_types_are_refused_only_when_used(plain, values, found):
    table = TABLE.assign(x=values * (len(TABLE) // len(values)))
    assert_same(row_of(table, **DRAW), plain)
    with pytest.raises(DataError, match=f"column 'x' has the type {found}, which cannot be used"):
        row_of(table, covariates="x")


@pytest.mark.parametrize(
    "names",
    [("took it.today", "é `y`", "a, b", "x'); --"), ("weight", "stratum", "u", "rows"), ("0", "1", "2", "3")],
)
def test_any_column_name_works(plain, names):
    table = TABLE.rename(columns=dict(zip(("a", "y", "w", "region"), names, strict=True)))
    found = row_of(table, exposure=names[0], outcome=names[1], covariates=names[2:], **DRAW)
    assert_same(found, plain)
    assert (found["exposure"], found["outcome"]) == names[:2]


@pytest.mark.parametrize(
    "index",
    [[7] * len(TABLE), TABLE.index[::-1], TABLE["w"], pd.MultiIndex.from_frame(TABLE[["region", "a"]])],
)
def test_the_index_does_not_matter_and_the_table_is_left_alone(index):
    settings = DRAW | {"id": "key", "derive": "w=w * 2", "where": "w > -3", "by": "region", "strata": "w"}
    table = TABLE.set_axis(index)
    before = table.copy()
    assert_same(rows_of(table, **settings), rows_of(TABLE, **settings))
    pd.testing.assert_frame_equal(table, before)


def test_every_problem_in_the_schema_is_reported_at_once():
    table = pd.concat([TABLE, TABLE["w"]], axis=1)
    with pytest.raises(DataError, match="3 problems") as refusal:
        row_of(table, outcome="Y", by="regoin")
    for part in ("no column 'Y'. Did you mean 'y'?", "Did you mean 'region'?", "2 columns are named 'w'"):
        assert part in str(refusal.value)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [(TABLE[:0], {}, "The table is empty"), (TABLE, {"where": "w > 100"}, "`where` leaves no rows")],
)
@pytest.mark.parametrize("more", [{}, {"id": "key", "strata": "w", "by": "region", "derive": "z=w + 1"}])
def test_a_table_with_no_rows_is_refused(tmp_path, table, settings, message, more):
    with pytest.raises(DataError, match=message):
        row_of(table, output=tmp_path / "results", **settings | more)
    assert not list(tmp_path.iterdir())


def test_only_a_table_is_accepted_and_only_once():
    with pytest.raises(SettingsError, match=r"must be a Spark or pandas DataFrame.* not a dict"):
        estimate(TABLE.to_dict("list"), **QUESTION)
    with pytest.raises(SettingsError, match="given twice"):
        estimate(TABLE, input="table.parquet", **QUESTION)


def test_the_labels_of_the_arms_are_recorded():
    question = details_of(row_of(TABLE.assign(a=2 - TABLE["a"]), reference=2))["question"]
    assert (question["reference"], question["exposed"]) == ("2", "1")
