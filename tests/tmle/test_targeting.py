import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from survtmle_spark import Estimand, Targeted, estimate, estimate_from_sample
from survtmle_spark.nuisance.rows import Arm, Rows
from survtmle_spark.simulation.processes.paper import NPVI, PAPER_PROCESSES, PaperProcess
from survtmle_spark.tmle import paper
from survtmle_spark.tmle.families import ARM_MEANS, ON_THE_EXPOSED
from tests.laws import QUESTION, curved, dosed, errors_from, first


def weighted(table, seed=0):
    return table.assign(weight=np.random.default_rng(seed).uniform(1, 20, len(table)))


def rows_of(table):
    """The rows and predictions that an estimand is given."""
    seen = []
    spy = Estimand("spy", lambda fit: seen.append(fit) or Targeted(0.0, 0 * fit.g), exposure="any")
    estimate_from_sample(weighted(table), weight="weight", **QUESTION, learner="glm", estimand=spy)
    (fit,) = seen
    arms = Arm(fit.exposure == 0, fit.q0, 1 - fit.g, 1 - fit.g), Arm(fit.exposure != 0, fit.q1, fit.g, fit.g)
    return Rows(fit.exposure, fit.outcome, fit.observed, arms, {"mu": fit.mu}, fit.outcome_range, fit.weight)


def estimate_of(table, estimand):
    question = QUESTION | {"learner": "glm", "estimand": estimand}
    return first(estimate_from_sample(weighted(table), weight="weight", **question)).estimate


def test_targeting_solves_the_weighted_equation_for_the_ate():
    rows = rows_of(curved(2_000))
    clever = np.where(rows.exposure == 1, 1 / rows.arms[1].g, -1 / (1 - rows.arms[1].g))

    def equation(at):
        return at.weight @ (clever * (at.outcome - np.where(at.exposure == 1, at.arms[1].q, at.arms[0].q)))

    moved, converged = ARM_MEANS.target(rows)
    assert converged
    assert abs(equation(moved)) < 1e-10 < 1e-4 < abs(equation(rows))
    assert estimate_of(curved(2_000), "ate") == pytest.approx(
        moved.weight @ (moved.arms[1].q - moved.arms[0].q)
    )


def test_targeting_solves_the_weighted_equation_for_npvi():
    rows = rows_of(dosed(2_000))
    a = rows.exposure
    clever = a - rows.more["mu"] * (a == 0) / (1 - rows.arms[1].g)

    def equation(at):
        return at.weight @ (clever * (at.outcome - np.where(a == 0, at.arms[0].q, at.arms[1].q)))

    moved, _ = ON_THE_EXPOSED.target(rows)
    assert abs(equation(moved)) < 1e-10 < 1e-4 < abs(equation(rows))
    plug_in = moved.weight @ (a * (moved.arms[1].q - moved.arms[0].q)) / (moved.weight @ a**2)
    assert estimate_of(dosed(2_000), "npvi") == pytest.approx(plug_in)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    law=st.sampled_from([curved, dosed]),
    learner=st.sampled_from(["glm", "auto"]),
    scale=st.floats(1e-6, 1e6),
    shift=st.floats(-1e3, 1e3),
    weight_scale=st.floats(1e-6, 1e6),
    seed=st.integers(0, 1_000),
)
def test_row_order_scale_and_labels_do_not_matter(law, learner, scale, shift, weight_scale, seed):
    rng = np.random.default_rng(seed)
    table = weighted(law(600, seed)).assign(kind=rng.choice(["x", "y", "z"], 600))
    changed = table.sample(frac=1, random_state=seed).assign(
        y=lambda t: (t.y + shift) * scale,
        z=lambda t: 3 * t.z + 7,
        weight=lambda t: t.weight * weight_scale,
        kind=lambda t: t.kind.map({"x": "three", "y": "one", "z": "two"}),
    )
    question = QUESTION | {"covariates": ["w", "z", "kind"], "learner": learner, "weight": "weight"}
    plain, other = (first(estimate_from_sample(each, **question)) for each in (table, changed))
    # Trees bin their columns, and a bin's edge at 0 moves with a shift.
    tolerance = plain.std_error * (1e-5 if learner == "glm" else 0.3)
    assert other.estimate / scale == pytest.approx(plain.estimate, abs=tolerance)
    assert other.std_error / scale == pytest.approx(plain.std_error, abs=tolerance)


@pytest.fixture(scope="module")
def law_1():
    return PAPER_PROCESSES["1"].table(np.random.default_rng(0), 200_000)


def test_the_papers_interval_comes_from_sigma_and_gamma(law_1):
    result = estimate(law_1, **PaperProcess.question, method="paper", design="uniform", n=10_000)
    row, targeting = first(result), result.details["targeting"]
    assert errors_from(result, NPVI) < 3.5
    assert row.converged
    assert 1 <= targeting["iterations"] <= 7
    assert row.std_error**2 == pytest.approx(
        targeting["sigma_n"] / (10_000 * (1 - targeting["gamma_n"]) ** 2)
    )
    assert targeting["sigma_n"] == pytest.approx(1.277, rel=0.25)  # the paper's mean for this cell


def test_reaching_the_papers_cap_is_reported(law_1, monkeypatch):
    monkeypatch.setattr(paper, "_SMALL", 0.0)
    row = first(estimate(law_1, **PaperProcess.question, method="paper", n=2_000))
    assert not row.converged
    assert any("did not converge in 7 iterations" in each for each in row.warnings)


def test_ratios_in_a_two_by_two_table_are_the_textbook_ones():
    table = pd.DataFrame(
        {"a": np.repeat([1, 1, 0, 0], [30, 70, 20, 180]), "y": np.repeat([1, 0, 1, 0], [30, 70, 20, 180])}
    )
    rows = estimate(table, exposure="a", outcome="y", estimand=["risk_ratio", "odds_ratio"]).to_pandas()
    assert rows.estimate.tolist() == pytest.approx([3, 27 / 7])
    katz, woolf = np.sqrt(1 / 30 - 1 / 100 + 1 / 20 - 1 / 200), np.sqrt(1 / 30 + 1 / 70 + 1 / 20 + 1 / 180)
    assert rows.std_error.tolist() == pytest.approx([katz, woolf])
    assert rows.ci_upper[0] == pytest.approx(3 * np.exp(1.959964 * katz))
