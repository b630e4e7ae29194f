import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from survtmle_spark import draw_sample
from survtmle_spark.sampling.allocation import pareto_counts, rejective_counts


def test_rejective_inclusion_probabilities_match_r():
    """From the R package sampling 2.9, for p = (.1, .1, .2, .2, .3, .3, .4, .6, .8) and n = 3."""
    rows, p = np.array([2, 2, 2, 1, 1, 1]), np.array([0.1, 0.2, 0.3, 0.4, 0.6, 0.8])
    expected = np.array([0.084585, 0.18033, 0.288072, 0.406997, 0.644122, 0.842905])
    rng, draws = np.random.default_rng(0), 20_000
    counts = np.array([rejective_counts(rows, p, 3, rng) for _ in range(draws)])
    assert (counts.sum(axis=1) == 3).all()
    errors = np.sqrt(expected * (1 - expected) / draws)
    assert (abs(counts.mean(axis=0) / rows - expected) < 4 * errors).all()
    assert (abs(p - expected) > 4 * errors)[[0, 1, 4, 5]].all()  # so plain p would fail


def test_pareto_takes_the_smallest_ranks():
    u, stratum = np.array([0.1, 0.5, 0.2, 0.6, 0.99]), np.array([0, 0, 1, 1, 2])
    # The ranks are 1, 9, 0.25, 1.5 and 0.
    assert pareto_counts(u, stratum, np.array([0.1, 0.5, 1.0]), 3).tolist() == [1, 1, 1]
    assert pareto_counts(u, stratum, np.array([0.1, 0.5, 1.0]), 4).tolist() == [1, 2, 1]


@pytest.mark.parametrize("sampler", ["pareto", "rejective"])
def test_rows_are_included_as_often_as_their_probability_says(sampler):
    table = pd.DataFrame({"v": np.repeat(["a", "b", "c"], [1_000, 600, 400])})
    p = 300 / 3_800 * np.array([1, 2, 4])  # n h / Σ N_v h
    seeds, hits = 100, np.zeros(len(table))
    for seed in range(seeds):
        sample = draw_sample(
            table, strata="v", design={"a": 1, "b": 2, "c": 4}, n=300, sampler=sampler, seed=seed
        )
        assert len(sample) == 300
        hits[sample.index] += 1
    assert sample.groupby("v").inclusion_probability.first().to_numpy() == pytest.approx(p)
    by_stratum = pd.Series(hits).groupby(table.v)
    errors = np.sqrt(p * (1 - p) / seeds / by_stratum.size())
    assert (abs(by_stratum.mean() / seeds - p) < 4 * errors).all()
    # No row is favoured within its stratum: the hits vary as binomial counts do.
    assert by_stratum.var().to_numpy() == pytest.approx(seeds * p * (1 - p), rel=0.3)


@settings(max_examples=25)
@given(
    st.lists(st.integers(1, 3_000), min_size=1, max_size=6),
    st.integers(300, 4_000),
    st.sampled_from(["pareto", "rejective"]),
    st.integers(0, 2**40),
)
def test_a_draw_after_a_pilot_has_n_distinct_rows_whose_weights_count_the_table(sizes, n, sampler, seed):
    rng = np.random.default_rng(seed)
    level = np.repeat(np.arange(len(sizes) + 1), [200, *sizes])
    table = pd.DataFrame({"v": level.astype(str), "a": rng.integers(0, 2, len(level))})
    table["y"] = rng.normal(size=len(level)) * 3.0**level
    sample = draw_sample(
        table, exposure="a", outcome="y", strata="v", n=n, sampler=sampler, seed=seed, learner="glm"
    )
    assert len(sample) == min(n, len(table))
    assert sample.index.is_unique
    assert sample.groupby("v").weight.sum().to_numpy() == pytest.approx([200, *sizes])


def test_the_pilot_is_left_out():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"v": "all", "a": rng.integers(0, 2, 20_000), "y": rng.normal(size=20_000)})
    smallest = [draw_sample(table, design="uniform", n=n).index for n in (1_000, 1_500)]
    sample = draw_sample(table, exposure="a", outcome="y", strata="v", n=500, learner="glm")
    assert set(sample.index) == set(smallest[1]) - set(smallest[0])
