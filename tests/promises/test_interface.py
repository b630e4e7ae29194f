"""A program that was written against releases 0.1 and 0.2, and must keep working. Only ever add to it."""

import inspect
import json
import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import survtmle_spark
from survtmle_spark import (
    DataError,
    Estimand,
    Fit,
    Result,
    SettingsError,
    SurvtmleError,
    Targeted,
    draw_sample,
    estimate,
    estimate_from_sample,
    read_results,
)
from survtmle_spark.cli import main
from tests.promises.cases import table, wider_table

TABLE = table(3_000)  # `a` adds 2 to `y`, and each unit of `dose` adds 0.5 to `response`
QUESTION = {"exposure": "a", "outcome": "y", "covariates": ["w", "z", "region"], "learner": "glm"}
COLUMNS = [
    *("run_id", "estimand", "exposure", "outcome", "subgroup", "created_at", "estimate", "std_error"),
    *("ci_lower", "ci_upper", "level", "p_value", "n_rows", "n_excluded", "n_sampled", "seed", "converged"),
    *("warnings", "details", "format_version"),
]
FLAGS = """
    --input table.csv --where key>=100 --derive twice=2*y --exposure a --outcome twice --covariates w,z,region
    --categorical region --estimand ate,att --reference 0 --by region --strata a --id key --n 900
    --pilot-n 200 --design optimal --sampler pareto --method default --learner glm
    --outcome-model a+w+z+region
    --exposure-model w+region --folds 2 --missing drop --whole-table false --level 0.9 --seed 3
    --report run.html --output results --format parquet --run-id first --input-format csv --csv-encoding utf-8
    --csv-separator ; --csv-decimal , --csv-quote " --csv-header-row 1 --max-cells 1000000 --max-categories 10
    --max-strata 100 --max-subgroups 5 --config job.yaml --max-config-bytes 1000 --max-config-depth 5 --json
"""


def assert_near(result, truth):
    row = result.to_pandas().iloc[0]
    assert abs(row.estimate - truth) < 4 * row.std_error < 0.5 * truth
    return row


def test_a_result_and_its_table(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "survtmle_spark"):
        result = estimate(data=TABLE, **QUESTION, n=800, run_id="first")
    assert isinstance(result, Result) and isinstance(survtmle_spark.__version__, str) and caplog.records
    row = assert_near(result, 2)
    assert list(result.to_pandas()) == COLUMNS
    assert (row.n_rows, row.n_sampled, row.subgroup, row.format_version) == (3_000, 800, None, 1)
    assert result.details == json.loads(row.details) and result.details["settings"]["n"] == 800
    assert repr(result) == result.summary() and "3,000" in result.summary()
    assert "<html" in result.to_html() and "3,000" in result._repr_html_()
    result.write(target=tmp_path / "results", format="delta")
    assert read_results(target=tmp_path / "results").estimate.tolist() == [row.estimate]


@pytest.mark.parametrize(
    ("settings", "truth"),
    [
        ({"half_width": 0.2, "pilot_n": 200, "design": "uniform", "sampler": "rejective"}, 2),
        ({"n": 800, "strata": "region", "design": {"north": 1, "south": 2, "west": 1}}, 2),
        ({"n": 800, "propensity": "chance", "learner": {"outcome": LinearRegression()}}, 2),
        ({"n": 800, "outcome": "gappy", "missing": "model", "estimand": ["att", "atc"]}, 2),
        ({"n": 800, "derive": {"arm": "if(a = 1, 'new', 'old')"}, "exposure": "arm", "reference": "old"}, 2),
        ({"n": 800, "whole_table": True}, 2),
        ({"n": 800, "method": "paper"}, 2),
        ({"n": 800, "exposure": "dose", "outcome": "response", "estimand": "npvi"}, 0.5),
    ],
    ids=["half_width", "design", "learner", "missing", "reference", "whole_table", "paper", "npvi"],
)
def test_settings_in_python(settings, truth):
    assert_near(estimate(TABLE, **QUESTION | settings), truth)


def test_a_sample_is_drawn_and_estimated_from():
    sample = draw_sample(data=TABLE, **QUESTION, n=800)
    assert list(sample) == [*TABLE, "stratum", "inclusion_probability", "weight"]
    assert sample.key.tolist() == sample.index.tolist() and sample.weight.sum() == pytest.approx(3_000)
    assert_near(estimate_from_sample(frame=sample, weight="weight", stratum="stratum", **QUESTION), 2)


def test_an_estimand_of_ones_own_sees_every_part_of_the_fit():
    seen = []

    def effect(fit: Fit) -> Targeted:
        seen.append(fit)
        clever = fit.observed * np.where(fit.exposure == 1, 1 / fit.g, -1 / (1 - fit.g))
        terms = fit.q1 - fit.q0 + clever * (fit.outcome - np.where(fit.exposure == 1, fit.q1, fit.q0))
        value = fit.weight @ terms
        return Targeted(estimate=value, influence=terms - value, converged=True, details={"own": 1})

    own = Estimand(name="own", target=effect, exposure="binary", log_scale=False)
    assert assert_near(estimate(TABLE, **QUESTION, n=800, estimand=own), 2).estimand == "own"
    fit = seen[-1]
    assert fit.outcome_range == (TABLE.y.min(), TABLE.y.max()) and fit.weight.sum() == pytest.approx(1)
    assert list(fit.covariates) == QUESTION["covariates"] and len(fit.covariates) == 800
    np.testing.assert_allclose([fit.outcome_at(0), fit.outcome_at(1), fit.mu], [fit.q0, fit.q1, fit.g])
    part = fit.take(np.arange(10))
    assert part.weight.sum() == pytest.approx(1) and part.outcome_at(1).tolist() == fit.q1[:10].tolist()


def test_a_fit_is_made_by_hand_to_try_an_estimand():
    ones = np.ones(2)
    fit = Fit(
        ones, 2 * ones, ones / 2, ones, 3 * ones, 4 * ones, ones / 4, ones / 5, TABLE[:2], (0, 9), np.full
    )
    assert [each[0] for each in (fit.outcome, fit.q0, fit.q1, fit.g, fit.mu)] == [2, 3, 4, 0.25, 0.2]
    assert Estimand("log", lambda fit: Targeted(0.0, ones, False, {}), "any", True).log_scale


def test_errors():
    assert issubclass(SettingsError, SurvtmleError) and issubclass(DataError, SurvtmleError)
    assert issubclass(SurvtmleError, ValueError)
    with pytest.raises(SettingsError):
        estimate(TABLE, **QUESTION, levle=0.9)
    with pytest.raises(DataError):
        estimate(TABLE, **QUESTION | {"outcome": "absent"})
    with pytest.raises(SystemExit, match="2"):
        main(["run"])


def test_the_commands(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("table.csv", sep=";", decimal=",", index=False)
    (tmp_path / "job.yaml").write_text("propensity: ~\nhalf_width: 0.5\n")

    main(["run", *FLAGS.split()])
    first = json.loads(capsys.readouterr().out)[0]
    assert list(first) == COLUMNS and abs(first["estimate"] - 4) < 4 * first["std_error"]
    assert (first["n_rows"], first["n_sampled"], first["level"], first["seed"]) == (2_900, 900, 0.9, 3)

    main(["report", "results", "--run-id", "first", "--output", "one.html"])
    main(["report", "--input", "results", "--report", "two.html"])
    assert all(
        "first" in (tmp_path / name).read_text("utf-8") for name in ("run.html", "one.html", "two.html")
    )


def test_the_command_that_draws(spark, tmp_path, capsys):
    TABLE.to_parquet(tmp_path / "table.parquet")
    flags = "--exposure a --outcome y --covariates w --learner glm --propensity chance --n 100 --json"
    main(["sample", "--input", str(tmp_path / "table.parquet"), *flags.split()])
    assert len(json.loads(capsys.readouterr().out)) == 100


@pytest.mark.parametrize(
    "command",
    [
        "--version",
        "run --half-width 0.1 --whole-table --help",
        "demo --output folder --json --help",
        "simulate --output folder --study paper --law 1 --n 500 --repetitions 2 --workers 1 --tables-only "
        "--help",
    ],
)
def test_the_flags_of_the_long_commands(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(command.split())
    shown = capsys.readouterr().out
    assert shown and all(flag in shown for flag in command.split()[1:] if flag.startswith("--"))


# What release 0.2 added. Its settings' effects on the numbers are held by test_answers.py.
WIDER = wider_table()
SETTINGS = """
    input where derive exposure outcome covariates categorical estimand reference shift doses by strata id
    cluster frequency survey_weight n score_n half_width pilot_n design sampler method learner outcome_model
    exposure_model folds propensity missing whole_table level simultaneous benchmark heterogeneity seed
    engine report output effects_output format run_id input_format csv_encoding csv_separator csv_decimal
    csv_quote csv_header_row max_cells max_categories max_strata max_subgroups
"""
WARNING_CODES = """
    several_sheets function_not_compared lost_backslash mixed_time_zones version_not_pinned wild_values
    number_is_code unbalanced outcome_determined effect_turns propensity_misfit much_filled_in level_dropped
    alike_categories rows_dropped strata_pooled many_categories no_estimate poor_overlap thin_overlap
    few_rows few_events outcome_seldom_seen one_row few_clusters few_clusters_in_arm one_cluster
    not_cross_fitted unseen_extremes unseen_values not_converged not_targeted model_error wrong_models
    table_disagrees width_out_of_reach width_missed little_variation shift_unsupported dose_unsupported
    dose_seldom_seen
"""


def test_every_setting_is_a_keyword_a_flag_and_a_key_of_the_settings_file(tmp_path, capsys):
    names = SETTINGS.split()
    assert set(names) <= set(inspect.signature(estimate).parameters)
    assert set(names) <= set(estimate(WIDER, **QUESTION, n=300).details["settings"])
    for command in ("run", "sample"):
        with pytest.raises(SystemExit, match="0"):
            main([command, "--help"])
        flags = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
        assert {"--" + name.replace("_", "-") for name in names} <= flags
    WIDER.to_parquet(tmp_path / "table.parquet")
    given = QUESTION | {"input": str(tmp_path / "table.parquet"), "engine": "embedded", "n": 300}
    (tmp_path / "job.yaml").write_text(json.dumps(dict.fromkeys(names) | given))
    main(["run", "--config", str(tmp_path / "job.yaml"), "--json"])
    assert json.loads(capsys.readouterr().out)[0]["n_sampled"] == 300


def test_every_warning_code_is_still_defined():
    package = Path(survtmle_spark.__file__).parent
    source = "".join(path.read_text(encoding="utf-8") for path in package.rglob("*.py"))
    assert [code for code in WARNING_CODES.split() if f'"{code}"' not in source] == []


def test_a_warning_has_its_text_in_the_row_and_its_code_in_the_details():
    result = estimate(WIDER, **QUESTION, cluster="chain", derive={"chain": "store % 20"})
    assert "few_clusters" in result.details["warning_codes"]
    assert len(result.to_pandas().warnings[0]) == len(result.details["warning_codes"])


def test_the_bounds_under_a_hidden_confounder():
    result = estimate(WIDER, **QUESTION, n=600)
    bounds = result.sensitivity(outcome_share=0.03, exposure_share=0.03)
    assert list(bounds) == [*COLUMNS[:5], "lower", "upper", "ci_lower", "ci_upper"]
    row = bounds.iloc[0]
    assert row.ci_lower < row.lower < result.to_pandas().estimate[0] < row.upper < row.ci_upper


@pytest.mark.parametrize(
    ("flags", "labels"),
    [
        ("--exposure price --outcome sales --shift 0.5", ["shift[+0.5]"]),
        ("--exposure price --outcome sales --doses 9,11 --simultaneous", ["mean[9]", "mean[11]"]),
        ("--exposure price --outcome sales --estimand slope --survey-weight survey", ["slope"]),
        ("--exposure a --outcome event --estimand ato,lift --frequency copies", ["ato", "lift"]),
        ("--exposure a --outcome in_store --cluster store --score-n 2000 --benchmark w", ["ate"]),
        ("--exposure a --outcome varied --heterogeneity --effects-output effects", ["ate"]),
        (
            "--exposure arm --outcome spend --reference control --propensity control=.3,email=.4,phone=.3",
            ["ate[email vs control]", "ate[phone vs control]"],
        ),
    ],
)
def test_the_flags_of_release_0_2(flags, labels, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    WIDER.to_feather("table.feather")
    common = (
        "--input table.feather --input-format feather --engine embedded --covariates w,z --id key --n 600"
    )
    main(["run", *common.split(), *flags.split(), "--learner", "glm", "--json"])
    assert [row["estimand"] for row in json.loads(capsys.readouterr().out)] == labels
    if "effects" in flags:
        assert list(pd.read_parquet("effects")) == ["key", "effect"]
