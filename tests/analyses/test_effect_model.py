import json
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from survtmle_spark import DataError, SettingsError, estimate, load_effect_model
from survtmle_spark.cli import main
from tests.analyses.offers import COSTS, QUESTION, campaign, fitted, true_effects

NEW = campaign(300, seed=2)[["plan", "visits", "key"]]  # It has no exposure and no outcome.
ODD = NEW.assign(plan=NEW.plan.mask(NEW.key < 3, "gold"), visits=NEW.visits.mask(NEW.key.between(2, 6)))


@pytest.fixture
def model():
    return fitted().effect_model


@pytest.mark.once
def test_a_saved_model_scores_a_csv_from_the_shell_as_the_fit_scores_pandas(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model.json")
    NEW.to_csv("new.csv", sep=";", decimal=",", index=False)
    main(["predict", "--model", "model.json", "--input", "new.csv", "--id", "key", "--output", "scored"])
    found = pd.read_parquet("scored")
    assert list(found) == ["key", "effect_e_mail", "effect_phone_call", "best"]
    pd.testing.assert_frame_equal(found, model.predict(NEW))
    best = np.argmax(true_effects(NEW).T - [0, *COSTS.values()], axis=1)
    assert np.mean(found.best == np.array(["Control", *COSTS])[best]) > 0.95


@pytest.mark.once
def test_predictions_keep_a_pandas_index_and_need_no_id(model):
    rows = NEW.drop(columns="key").set_axis(NEW.key[::-1] // 2)
    found = model.predict(rows, where="visits > 1")
    assert found.index.equals(rows.index[rows.visits > 1]) and list(rows) == ["plan", "visits"]
    in_order = model.predict(pa.Table.from_pandas(rows[rows.visits > 1], preserve_index=False))
    pd.testing.assert_frame_equal(found.reset_index(drop=True), in_order)
    assert model.predict(NEW.head(0)).shape == (0, 4)


@pytest.mark.once
def test_categories_are_matched_by_their_labels(model):
    rows = NEW[NEW.plan != "3+"]
    for plan in (rows.plan.astype(int), rows.plan.astype(pd.CategoricalDtype(["9", "2", "1"]))):
        pd.testing.assert_frame_equal(model.predict(rows.assign(plan=plan)), model.predict(rows))


@pytest.mark.once
def test_rows_like_none_of_the_fit_are_left_empty_and_counted(model, caplog):
    found = model.predict(ODD)
    assert found[:7].drop(columns="key").isna().all(axis=None) and found[7:].equals(model.predict(NEW)[7:])
    (message,) = (each.message for each in caplog.records if each.levelname == "WARNING")
    assert re.search("7 of 300 rows.*'size' is missing on 5; 'plan' is not one of .* on 3", message)
    mended = {"plan": "if(plan = 'gold', '1', plan)", "visits": "coalesce(visits, 1)"}
    assert model.predict(ODD, derive=mended).notna().all(axis=None)
    model.predict(NEW.assign(visits=NEW.visits + 3))
    assert "'size' is outside the model's range on 300 of 300 rows" in caplog.text


@pytest.mark.once
@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (NEW.rename(columns={"plan": "plans"}), {}, "needs the column 'plan'.*'plans'"),
        (NEW.drop(columns="visits"), {}, "visits"),
        (NEW.assign(plan="gold"), {}, "300 of 300 rows get no effect"),
        (NEW.assign(best=1), {"id": "best"}, "their own column 'best'"),
        (NEW.drop(columns="key"), {}, "needs `id`"),
        (NEW, {"id": "customer"}, "'customer', which the table lacks"),
        (NEW, {"cost": 2}, "no setting 'cost'"),
    ],
)
def test_a_table_that_cannot_be_scored_leaves_the_last_predictions(model, rows, settings, message, tmp_path):
    model.predict(NEW, output=tmp_path / "scored")
    with pytest.raises((DataError, SettingsError), match=message):
        model.predict(rows, **settings, output=tmp_path / "scored")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "scored"), model.predict(NEW))


@pytest.mark.once
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda saved: saved.update(survtmle_effect_model=2), "format is 2"),
        (lambda saved: saved.pop("survtmle_effect_model"), "has no key"),
        (lambda saved: saved.pop("derive"), "model.derive is missing"),
        (lambda saved: saved["arms"][0].update(cost=float("nan")), r"arms\[0\].cost"),
        (lambda saved: saved["arms"][1]["effect"]["terms"][0][0]["values"].pop(), "one value for each"),
        (lambda saved: saved["axes"][0].update(kind="spline"), r"axes\[0\]"),
        (lambda saved: saved["columns"].pop(), "does not suit its column"),
    ],
)
def test_a_spoilt_file_is_refused(model, spoil, message, tmp_path):
    model.save(path := tmp_path / "model.json")
    spoil(saved := json.loads(path.read_text()))
    path.write_text(json.dumps(saved))
    with pytest.raises(DataError, match=message):
        load_effect_model(path)


@pytest.mark.once
def test_gaps_times_and_subgroups_are_scored_as_the_run_itself_wrote_them(tmp_path):
    """The effect is 1 more where w is missing, on a Sunday, and in the west."""
    rng, rows = np.random.default_rng(0), 5_000
    day, gap = (
        pd.Timestamp("2025-01-01") + pd.to_timedelta(rng.integers(60, size=rows), "D"),
        rng.random(rows) < 0.3,
    )
    table = pd.DataFrame({"key": range(rows), "day": day, "side": rng.choice(["east", "west"], rows)})
    truth, a = 1.0 * gap + (day.day_of_week == 6) + (table.side == "west"), rng.integers(2, size=rows)
    table = table.assign(w=np.where(gap, np.nan, rng.normal(size=rows)), a=a, y=rng.normal(a * truth, 0.5))
    question = {"exposure": "a", "outcome": "y", "covariates": ["w", "day"], "by": "side", "missing": "model"}
    outputs = {"model_output": tmp_path / "model.json", "effects_output": tmp_path / "effects"}
    estimate(table, **question, **outputs, id="key", learner="glm", cost=1.5)
    model, written = load_effect_model(outputs["model_output"]), pd.read_parquet(outputs["effects_output"])
    table.to_csv(tmp_path / "table.csv")  # It has dates, where the fit had timestamps.
    for same in (table, tmp_path / "table.csv"):
        pd.testing.assert_frame_equal(model.predict(same), written)
    assert np.sqrt(np.mean((written.effect - truth) ** 2)) < 0.1 and written.best.tolist() == [
        *1 * (truth > 1)
    ]
    with pytest.raises(DataError, match="'w' has the type text"):
        model.predict(table.assign(w=table.w.astype(str)))


@pytest.mark.once
def test_a_run_that_learnt_no_effects_has_no_model():
    with pytest.raises(SettingsError, match="`heterogeneity`"):
        _ = estimate(campaign(300), **QUESTION | {"cost": None}).effect_model


def test_a_spark_frame_gives_one_with_the_same_predictions(model, spark, tmp_path, caplog):
    ODD.rename(columns={"key": "a.key"}).to_parquet(tmp_path / "new.parquet")
    scored = model.predict(spark.read.parquet(str(tmp_path / "new.parquet")))
    assert scored.columns == ["plan", "visits", "a.key", "effect_e_mail", "effect_phone_call", "best"]
    assert "7 of 300 rows get no effect" in caplog.text
    found = pd.DataFrame(map(tuple, scored.collect()), columns=scored.columns).sort_values("a.key")
    pd.testing.assert_frame_equal(found.iloc[:, 3:], model.predict(ODD).iloc[:, 1:], check_dtype=False)
