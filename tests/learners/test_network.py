import numpy as np
import pytest
from scipy.special import expit
from threadpoolctl import threadpool_limits

from survtmle_spark.learners.features import Features
from survtmle_spark.learners.network.heads import ExposureBasis, Head, Scale
from survtmle_spark.learners.network.inputs import Inputs, inputs_of
from survtmle_spark.learners.network.layers import Networks
from survtmle_spark.learners.network.training import train_network
from survtmle_spark.nuisance.second_stage import numbered

ROWS = 12_000
PART = np.arange(ROWS) % 3


def features(levels=None, **columns):
    return numbered(Features(columns, levels or {}, len(next(iter(columns.values()))), tuple(columns)))


def head(x, y, probability=False, of_outcome=True, weight=None):
    rows = np.flatnonzero(~np.isnan(y))
    scale = Scale.of(y[rows], np.ones(len(rows)) if weight is None else weight[rows], probability)
    return Head(x, y, ExposureBasis.over(x, "a", rows), scale, of_outcome)


def trained(x, *heads, weight=None):
    return train_network(x, heads, np.ones(ROWS) if weight is None else weight, PART, 0)[1]


def test_the_gradient_is_that_of_finite_differences():
    rng = np.random.default_rng(0)
    inputs = Inputs(rng.normal(size=(3, 4, 20)).astype(np.float32), rng.integers(5, size=(3, 2, 20)), 5)
    networks, slope = Networks(inputs, 2, rng), rng.normal(size=(3, 2, 20)).astype(np.float32)
    networks._all += rng.normal(0, 0.1, networks._all.shape)
    networks.step(networks.forward(inputs.numbers, inputs.codes), inputs.codes, slope, rate=0, lasso=0)

    def loss():
        return float((networks.forward(inputs.numbers, inputs.codes)[-1] * slope).sum(dtype=float))

    for weights, gradient in zip(
        [*networks._weights, networks._embedding], [*networks._by_weight, networks._by_embedding], strict=True
    ):
        direction, before = rng.normal(0, 1e-4, weights.shape), loss()
        weights += direction
        change = loss() - before
        weights -= direction
        assert change == pytest.approx((gradient * direction).sum(), rel=0.05, abs=1e-4)


def test_one_trunk_learns_a_number_a_probability_and_a_curve_in_the_exposure():
    rng = np.random.default_rng(0)
    (u, v, a), shop = rng.normal(size=(3, ROWS)), rng.integers(30, size=ROWS)
    x = features({"shop": tuple(range(30))}, u=u, v=v, shop=shop)
    number, probability = np.abs(u + v) + shop % 3, expit(2 * np.abs(u + v) - 2)
    dosed = x.with_column("a", a)
    models = trained(
        x,
        head(x, np.where(a > 0, 1e6 + number + rng.normal(size=ROWS), np.nan)),
        head(x, (rng.random(ROWS) < probability) * 1.0, probability=True, of_outcome=False),
        head(dosed, np.sin(a) * u + rng.normal(0, 0.3, ROWS)),
    )
    wanted = 1e6 + number, probability, np.sin(1) * u
    for model, truth in zip(models, wanted, strict=True):
        assert np.var(truth) > 8 * np.mean((model.predict(x.with_column("a", np.ones(ROWS))) - truth) ** 2)


def test_weights_undo_a_draw_that_favours_events():
    rng = np.random.default_rng(0)
    y = (rng.random(ROWS) < 0.5) * 1.0
    # Normal densities that are 1 apart give a logit with a slope of 1. The weights make 1 event in 100.
    x, weight = features(u=rng.normal(y - 0.5)), np.where(y, 1.0, 99.0)
    (model,) = trained(x, head(x, y, probability=True, weight=weight), weight=weight)
    assert np.median(np.abs(model.predict(x) / expit(x.columns["u"] - np.log(99)) - 1)) < 0.15


def test_a_row_is_predicted_from_two_other_parts_whatever_the_threads():
    """Each part's outcome is its own number, so a prediction shows which part its network was trained on."""
    x = features(u=np.random.default_rng(0).normal(size=ROWS))
    heads = head(x, PART * 1.0), head(x, PART * 1.0, of_outcome=False)
    outcome, propensity = trained(x, *heads)
    assert (outcome.predict(x).round() == (PART + 1) % 3).all()
    assert (propensity.predict(x).round() == (PART + 2) % 3).all()
    with threadpool_limits(4):
        assert (trained(x, *heads)[0].predict(x) == outcome.predict(x)).all()


def test_a_number_with_few_values_may_have_a_jagged_effect():
    rng = np.random.default_rng(0)
    hour, effect = rng.integers(24, size=ROWS), rng.normal(size=24)
    x = features(hour=hour * 1.0)
    (model,) = trained(x, head(x, effect[hour] + rng.normal(size=ROWS)))
    assert np.mean((model.predict(x) - effect[hour]) ** 2) < 3 * 24 / (ROWS / 3)  # thrice that of 24 means


def test_a_jump_becomes_an_input_and_a_slope_does_not():
    rng = np.random.default_rng(0)
    u, v, noise = rng.normal(size=(3, 60_000))
    inputs = inputs_of(features(u=u, v=v), [(u > 0.37) + v / 2 + noise], np.arange(60_000)[None])
    _, _, step, _ = inputs.numbers[0]
    assert np.mean((step > 0) != (u > 0.37)) < 0.001
