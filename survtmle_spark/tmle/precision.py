"""What estimates say of the design: where the information is, and how many rows a precision needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.results.details import PrecisionDetails
from survtmle_spark.sampling.allocation import inclusion_probabilities
from survtmle_spark.sampling.covariance import Influence
from survtmle_spark.sampling.design import CountedTable, Design, DrawOptions
from survtmle_spark.sampling.pilot import PILOT_N, Spread, optimal_h, size_for, spread_of
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.inference import critical_value
from survtmle_spark.tmle.run import Run

_ROWS_IF_UNREACHABLE = 200_000
_TOP_UP_MARGIN = 1.08  # in variance; a sample sized to just reach the width would miss it half the time
_FIRST_MARGIN = 0.9  # a pilot's rougher models overstate the variance, and a shortfall can be topped up
_LEAST_FITTED = 2_000
_COST_OF_FITTING = 10  # a row, as a multiple of the cost of evaluating one
_MOST_FOR_MODELS = 0.3  # of the variance that `half_width` leaves room for


def from_pilot(
    options: DrawOptions, table: CountedTable, design: Design, estimates: Sequence[Estimate]
) -> Design:
    """The design with Neyman's allocation. Under `half_width`, its n is the rows that the estimate needs."""
    rows = table.strata.rows
    # A pilot has too few pairs of rows from one cluster to say what they add.
    spreads = [
        spread_in(replace(each, variance=replace(each.variance, clusters=0.0)), len(rows), borrow=True)
        for each in estimates
    ]
    if table.plan.by:
        # A pilot is too small for every subgroup, but a subgroup's influence function is nearly a part of
        # everyone's.
        labels = table.strata.values[table.plan.by].to_numpy()
        spreads += [each.within(labels == label, rows) for label in np.unique(labels) for each in spreads]
    if design.kind == "optimal":
        h = optimal_h(spreads, rows, root_mean_square=options.paper, same_width=bool(options.half_width))
        design = replace(design, h=h)
    if not options.half_width:
        return design
    # Whether the table can reach the width at all is judged on a main sample, not on the pilot.
    wanted = (options.half_width / critical_value(estimates[0].level)) ** 2
    return replace(design, n=_size(wanted / _FIRST_MARGIN, spreads, design.h, rows) or options.n)


def enlarged(
    options: DrawOptions, table: CountedTable, design: Design, estimates: Sequence[Estimate]
) -> Design | None:
    """A design with more rows, if `half_width` is not reached yet and more rows would help."""
    estimates, rows = [each for each in estimates if not each.why_not_estimable], table.strata.rows
    reached = all(each.std_error**2 <= wanted_variance(options, each) for each in estimates)
    if reached or not options.half_width:
        return None
    scores = bool(table.budget.most)
    # Each is in units of its own wanted variance. A larger evaluation sample does not lower the bias margin.
    spreads = [
        _calibrated(each, rows, wanted_variance(options, each), with_margin=not scores) for each in estimates
    ]
    h = design.h
    if design.kind == "optimal":  # The sample knows far more than the pilot did.
        h = optimal_h(spreads, rows, root_mean_square=options.paper, same_width=True)
    models = (
        max(each.bias_margin**2 / wanted_variance(options, each) for each in estimates) if scores else 0.0
    )
    room = 1 - min(models, _MOST_FOR_MODELS)
    size = _size(room / _TOP_UP_MARGIN, spreads, h, rows) or _size(room, spreads, h, rows)
    used = max(design.n, design.scored)
    wanted = max(size, int(used * 1.03)) if size else 0
    if not scores:
        n = min(wanted or _ROWS_IF_UNREACHABLE, table.rows)
        return replace(design, h=h).sized(table, n, 0) if n > design.n else None
    scored = min(wanted or table.rows, max(table.budget.most, used), table.rows)
    n = design.n if scored < 2 * used else rows_to_fit(scored)
    if size and models > _MOST_FOR_MODELS:
        for_models = int(design.n * np.sqrt(2 * models / _MOST_FOR_MODELS))
        n = max(n, min(for_models, 10 * design.n, _ROWS_IF_UNREACHABLE))
    n = min(max(n, design.n), table.rows)
    if n == design.n:
        return replace(design, scored=scored, scored_h=h) if scored > used else None
    return replace(design, h=h, scored_h=h).sized(table, n, scored)


def wanted_variance(options: DrawOptions, estimate: Estimate) -> float:
    return float(((options.half_width or np.inf) / estimate.critical_value) ** 2)


def spread_in(estimate: Estimate, strata: int, *, borrow: bool) -> Spread:
    """By stratum, the spread of the influence function, times the table's own weight if it has one."""
    sample, design = estimate.fit.sample, estimate.fit.sample.design
    assert sample.stratum is not None
    plain = estimate.influence.left is None
    whole = estimate.influence if plain else Influence(estimate.subgroup.rows, estimate.targeted.influence)
    weight, influence = design.draw_weight[design.drawn], whole.on_all(design.weight)
    if design.own_weight is not None:
        influence = design.by_drawn_row(influence * design.own_weight) * weight.sum() / design.weight.sum()
    spread = spread_of(influence, weight, sample.stratum[design.drawn], strata, borrow=borrow)
    if plain and design.own_weight is None and design.cluster is None:
        return spread
    as_if_plain = weight @ influence**2 / weight.sum() ** 2
    return replace(spread, beyond=estimate.variance.table + estimate.variance.clusters - as_if_plain)


def rows_to_fit(scored: int) -> int:
    """The n of least cost, if the models' error falls as 1 / n and the sampling error as 1 / √scored."""
    return min(scored, max(_LEAST_FITTED, round((_COST_OF_FITTING * scored**2) ** (1 / 3))))


def _size(variance: float, spreads: list[Spread], h: Array, rows: Array) -> int:
    """The rows that this variance needs, or 0 if the whole table cannot reach it."""
    n = size_for(variance, spreads, h, rows)
    return max(n, PILOT_N) if n else 0


def _calibrated(estimate: Estimate, rows: Array, unit: float, *, with_margin: bool) -> Spread:
    """The spread, scaled so that it predicts this sample's own variance."""
    sample, spread = estimate.fit.sample, spread_in(estimate, len(rows), borrow=False)
    sampled = sample.by_stratum(len(rows))
    predicted = spread.expected_variance(rows, np.maximum(sampled, 1))
    found = estimate.std_error**2 if with_margin else estimate.variance.total
    factor = (found / predicted if predicted else 1.0) / unit
    return Spread(spread.variance * factor, spread.mean_square * factor, spread.beyond * factor)


def precision_of(run: Run, final: Estimate) -> PrecisionDetails:
    """The variance of the fitted sample by itself, and the widths that larger ones would give."""
    estimate = final if final.of_sample.why_not_estimable else final.of_sample
    variance = estimate.variance
    found: PrecisionDetails = {
        "variance_table": variance.table + variance.clusters,
        "variance_draw": variance.draw,
    }
    if run.table is None or run.design is None or not variance.total:
        return found
    rows, design, sample = run.table.strata.rows, run.design, estimate.fit.sample
    spread = spread_in(estimate, len(rows), borrow=False)
    assert sample.stratum is not None
    drawn = sample.design.drawn
    mean_square = mean(spread.mean_square[sample.stratum[drawn]], sample.design.draw_weight[drawn])
    # How many times the rows a plain random sample would need for this precision.
    found["gain"] = mean_square / sample.size / max(variance.total - spread.beyond, 1e-300)
    if estimate.subgroup.name is None:
        if run.plan.cluster:  # The evaluation sample knows better what the clusters add.
            spread = replace(spread, beyond=spread_in(final, len(rows), borrow=False).beyond)
        found["by_n"], z = [], final.critical_value
        for n in np.unique(np.geomspace(max(design.n / 10, 10), rows.sum(), 12).round().astype(np.int64)):
            ours = spread.expected_variance(rows, rows * inclusion_probabilities(design.h, rows, n))
            uniform = max(mean_square / n + spread.beyond, 0)
            found["by_n"].append(
                {"n": n, "half_width": z * ours**0.5, "uniform_half_width": z * uniform**0.5}
            )
    return found
