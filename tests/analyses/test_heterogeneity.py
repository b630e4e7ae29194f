import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

from survtmle_spark import DataError, SettingsError, draw_sample, estimate, estimate_from_sample
from survtmle_spark.analyses import cate as effects
from survtmle_spark.analyses.gates import fifths_of
from survtmle_spark.learners.lookups import Stepped, fit_lookups
from survtmle_spark.numeric.ops import NUMPY

QUESTION = {"exposure": "a", "outcome": "y", "covariates": ["w", "z", "plan"], "learner": "glm"}


def varied(rows=12_000):
    """The effect is 1 + w, and 1 more on the gold plan."""
    rng = np.random.default_rng(0)
    w, z = rng.normal(size=(2, rows))
    plan = rng.choice(["basic", "<gold>", "plus"], rows, p=[0.5, 0.2, 0.3])
    a, truth = (rng.random(rows) < expit(0.5 * w - 0.5 * z)) * 1, 1 + w + (plan == "<gold>")
    y = a * truth + w + z + rng.normal(size=rows)
    return pd.DataFrame(
        {"key": np.arange(rows), "w": w, "z": z, "plan": plan, "a": a, "y": y, "truth": truth}
    )


TABLE = varied()


def gains(table, **more):
    return estimate_from_sample(table, **QUESTION | more, heterogeneity=True).details["who_gains"]


@pytest.mark.once
def test_the_fifths_the_test_and_the_drivers_find_a_known_effect():
    result = estimate_from_sample(TABLE, **QUESTION, heterogeneity=True)
    found, truth = result.details["who_gains"], np.sort(TABLE.truth)[::-1].reshape(5, -1).mean(axis=1)
    for fifth, gain, true, total in zip(
        found["fifths"], found["gain"], truth, truth.cumsum() / 5, strict=True
    ):
        assert abs(fifth["estimate"] - true) < 3 * fifth["std_error"] < 0.2
        assert abs(gain["estimate"] - total) < 3 * gain["std_error"]
    assert found["p_value"] < 1e-6 and found["rows"] == 0.8 * len(TABLE)
    w, plan = found["drivers"]
    assert (w["covariate"], plan["covariate"], plan["top"]) == ("w", "plan", "<gold>")
    assert w["share"] == pytest.approx(1 / 1.16, abs=0.05) and w["top"] > 1 > -1 > w["bottom"]
    assert "It depends most on w and plan." in " ".join(result.summary().split())
    page = result.to_html()
    assert 'data-plot="fifths"' in page and 'data-plot="gain"' in page
    assert "&lt;gold&gt;" in page and "<gold>" not in page


@pytest.mark.once
def test_no_cluster_is_ranked_by_a_model_that_saw_it_and_none_helps_to_rank_its_helper(monkeypatch):
    seen, fit, predict = [], effects.EffectTask.fit, effects.EffectTask.predict

    def noted(task):
        seen.append(set(task.design.cluster))
        return task

    monkeypatch.setattr(effects.EffectTask, "fit", lambda task, arm: fit(noted(task), arm))
    monkeypatch.setattr(effects.EffectTask, "predict", lambda task, model: predict(noted(task), model))
    found = gains(TABLE.head(3_000).assign(shop=lambda rows: rows.key % 50), cluster="shop")
    for split in np.arange(8 * found["splits"]).reshape(-1, 4, 2):
        trained = set()
        for ranked, train in (map(seen.__getitem__, each[::-1]) for each in split):
            trained |= train
            assert len(ranked) == 10 and not ranked & trained


@pytest.mark.once
def test_the_order_of_the_rows_changes_nothing():
    table = TABLE.head(2_000).assign(y=lambda rows: rows.y - 0.85 * rows.a * rows.truth)
    one, other = (gains(each) for each in (table, table.sample(frac=1, random_state=0)))
    assert 0 < one["p_value"] < 0.5
    assert one["p_value"] == pytest.approx(other["p_value"], rel=1e-6)


@pytest.mark.once
def test_a_table_of_counts_gives_the_fifths_of_its_rows():
    """In eight cells, with chances of 0.3 but for 0.5 among the exposed who have w, who are 40%."""
    cells = pd.DataFrame([(w, a, y) for w in (0, 1) for a in (0, 1) for y in (0, 1)], columns=["w", "a", "y"])
    chance = 0.3 + 0.2 * cells.w * cells.a
    cells["rows"] = (50_000 * np.where(cells.w, 0.4, 0.6) * np.where(cells.y, chance, 1 - chance)).round()
    found = gains(cells, covariates="w", frequency="rows")
    for fifth, true in zip(found["fifths"], [0.2, 0.2, 0, 0, 0], strict=True):
        variance = 2 * (0.21 + (0.25 if true else 0.21))
        judged = 0.8 * 100_000 * (0.4 if true else 0.6)  # rows that tie are all in each of their fifths
        assert fifth["std_error"] == pytest.approx(np.sqrt(variance / judged), rel=0.1)
        assert abs(fifth["estimate"] - true) < 3 * fifth["std_error"]


@pytest.mark.once
def test_fifths_are_of_the_weighted_rows():
    thinned = TABLE[(TABLE.w < 0) | (TABLE.key % 4 == 0)].assign(f=lambda rows: np.where(rows.w < 0, 1, 4))
    top = gains(thinned.assign(y=thinned.y - thinned.a * (thinned.plan == "<gold>")), survey_weight="f")[
        "fifths"
    ][0]
    assert abs(top["estimate"] - (1 + norm.pdf(norm.ppf(0.8)) / 0.2)) < 3 * top["std_error"]
    parts = fifths_of(np.array([1.0, 2, 2, 3]), np.array([2, 3, 3, 2]))
    assert pytest.approx(np.array([[0, 0, 0, 0, 3], *[[0, 1, 1, 1, 0]] * 2, [3, 0, 0, 0, 0]])) == parts.T * 3


@pytest.mark.once
def test_too_few_rows_or_clusters_are_not_judged():
    assert "fewer than 10 exposed" in gains(TABLE.head(80))["obstacle"]
    table = TABLE.head(1_000).assign(shop=lambda rows: rows.key % 6)
    result = estimate_from_sample(table, **QUESTION, cluster="shop", heterogeneity=True)
    for text in (result.summary(), result.to_html()):
        assert "cannot be judged: there are fewer than 10 clusters" in " ".join(text.split())


@pytest.mark.once
@pytest.mark.parametrize(
    "shape",
    [
        lambda u, v, w: 0 * u,
        lambda u, v, w: 1.0 * (u > 0.3),
        lambda u, v, w: np.sin(4 * u),
        lambda u, v, w: 2 * u * v,
        lambda u, v, w: 2 * u * v * (1 + w),
    ],
    ids=["flat", "jump", "curve", "product", "of three"],
)
def test_the_learner_finds_a_shape_under_much_noise(shape):
    rng, rows = np.random.default_rng(0), 40_000
    steps = dict(zip("uvw", rng.integers(1_024, size=(3, rows)), strict=True))
    truth = shape(*(each / 512 - 1 for each in steps.values()))
    columns = {name: Stepped(each, 1_024, True) for name, each in steps.items()}
    model = fit_lookups(columns, truth + 2 * rng.normal(size=rows), np.ones(rows), np.ones(rows))
    assert np.mean((model.predict(steps, NUMPY) - truth) ** 2) < 25 * 4 / rows  # as with 25 coefficients


def test_both_engines_write_every_eligible_rows_effect(spark, tmp_path):
    table = TABLE.assign(y=TABLE.y.mask(TABLE.key % 100 == 0), part=(TABLE.key % 2).astype(str))
    table.to_parquet(tmp_path / "table.parquet")
    found = []
    for engine in ("embedded", "spark"):  # the second replaces the first
        settings = {"id": ["part", "key"], "n": 6_000, "where": "key >= 10", "engine": engine}
        result = estimate(
            tmp_path / "table.parquet", **QUESTION, **settings, effects_output=tmp_path / "effects"
        )
        found.append(pd.read_parquet(tmp_path / "effects").sort_values("key", ignore_index=True))
        assert result.details["who_gains"]["p_value"] < 1e-6
    eligible = table[table.y.notna() & (table.key >= 10)].reset_index(drop=True)
    assert list(found[0].columns) == ["part", "key", "effect"]
    pd.testing.assert_frame_equal(found[0][["part", "key"]], eligible[["part", "key"]])
    pd.testing.assert_frame_equal(*found, atol=1e-6)
    assert np.sqrt(np.mean((found[0].effect - eligible.truth) ** 2)) < 0.15


@pytest.mark.once
def test_effects_go_to_delta(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    estimate(TABLE.head(500), **QUESTION, id="key", effects_output=tmp_path / "effects", format="delta")
    (file,) = deltalake.DeltaTable(tmp_path / "effects").file_uris()
    assert pd.read_parquet(file).shape == (500, 2)


@pytest.mark.once
@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"id": None}, "needs `id`"),
        ({"id": "Effect"}, "its own column"),
        ({"outcome": ["y", "truth"]}, "one exposure on one outcome"),
        ({"covariates": None}, "from `covariates`"),
        ({"exposure": "z", "covariates": "w"}, "levels.*'z'"),
        ({"exposure": "plan", "covariates": "w", "reference": "basic", "cost": "plus=1"}, "levels of 'plan'"),
        ({"effects_output": None, "model_output": "mine/part.parquet"}, "not an effect model"),
        ({"effects_output": None, "scores_output": "scores", "id": None}, "`scores_output` needs `id`"),
        ({"effects_output": None, "outcome": ["y", "truth"], "cost": 1}, "units of one outcome"),
        ({"effects_output": "mine"}, "other than an earlier table of effects"),
        ({"output": "effects"}, "`output`"),
    ],
)
def test_what_cannot_be_written_is_refused_before_any_fit(more, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("survtmle_spark.job.steps.Steps.design", None)
    (tmp_path / "mine").mkdir()
    TABLE.to_parquet("mine/part.parquet")
    with pytest.raises((SettingsError, DataError), match=message):
        estimate(TABLE, **QUESTION | {"id": "key", "effects_output": "effects"} | more)
    assert len(pd.read_parquet("mine")) == len(TABLE)


@pytest.mark.once
def test_only_a_run_on_the_table_writes_effects():
    for call in (draw_sample, estimate_from_sample):
        with pytest.raises(SettingsError, match="`effects_output`"):
            call(TABLE, **QUESTION, effects_output="effects")


@pytest.mark.once
def test_an_edge_that_slants_across_covariates_is_followed():
    """Sums of curves and their products come no nearer to it than about 0.35."""
    truth = 2.0 * (TABLE.w + TABLE.z > 0)
    table = TABLE.assign(y=TABLE.y + TABLE.a * (truth - TABLE.truth))
    found = estimate_from_sample(table, **QUESTION, heterogeneity=True).effect_model.predict(table)
    assert np.sqrt(np.mean((found.effect - truth) ** 2)) < 0.25
