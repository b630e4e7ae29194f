"""Choosing h, n and the rows to score: from the settings where they say, and otherwise from a pilot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.job.budget import check_size
from survtmle_spark.job.counting import CountedTable
from survtmle_spark.job.progress import Progress
from survtmle_spark.nuisance.fitting import Uninformative, fit_nuisances
from survtmle_spark.nuisance.folds import split_counts
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.allocation import inclusion_probabilities
from survtmle_spark.sampling.drawing import pilot_sample
from survtmle_spark.sampling.known_h import Earlier, evaluation_h, known_h
from survtmle_spark.sampling.pilot import PILOT_N, Spread, optimal_h, pilot_sizes, size_for, spread_of
from survtmle_spark.settings import DEFAULT_N, Settings
from survtmle_spark.tmle.estimates import Estimate, Subgroup, estimates_of
from survtmle_spark.tmle.inference import critical_value
from survtmle_spark.tmle.method import METHODS

_ROWS_IF_UNREACHABLE = 200_000
_TOP_UP_MARGIN = 1.08  # in variance; a sample sized to just reach the width would miss it half the time
_FIRST_MARGIN = 0.9  # a pilot's rougher models overstate the variance, and a shortfall can be topped up
_LEAST_FITTED = 2_000
_COST_OF_FITTING = 10  # a row, in rows scored
_MOST_FOR_MODELS = 0.3  # of the variance that `half_width` leaves room for


@dataclass(frozen=True)
class Design:
    kind: str  # optimal, uniform, given, reuse, or all
    h: Array
    p: Array
    n: int
    pilot: Array  # rows by stratum
    scored: int = 0  # rows; 0 for the sample alone
    scored_h: Array | None = None
    reused_from: str | None = None
    notes: tuple[str, ...] = ()


def choose_design(
    settings: Settings, table: CountedTable, earlier: Earlier | None, progress: Progress
) -> Design:
    rows, n = table.strata.rows, settings.n or DEFAULT_N
    ones, none = np.ones(len(rows)), np.zeros_like(rows)
    if rows.sum() <= (PILOT_N if settings.half_width else n):
        return Design("all", ones, ones, int(rows.sum()), none)
    h = known_h(settings, table.strata, earlier)
    kind = "given" if isinstance(settings.design, dict) else "optimal" if h is None else settings.design
    design = Design(
        kind, ones if h is None else h, ones, n, none, scored_h=evaluation_h(settings, table.strata)
    )
    if settings.design == "reuse":
        lacking = ("No earlier run had a design for these strata, so a pilot was drawn.",)
        design = (
            replace(design, reused_from=earlier.run_id)
            if earlier and h is not None
            else replace(design, notes=lacking)
        )
    if h is None or settings.half_width:
        design = _from_pilot(settings, table, design, progress)
    if settings.half_width and table.budget.most:
        scored = min(design.n, table.budget.most)
        return _sized(settings, table, replace(design, scored_h=design.h), _fitted_for(scored), scored)
    return _sized(settings, table, design, design.n, table.budget.scored_rows(design.n))


def enlarged(
    settings: Settings, table: CountedTable, design: Design, estimates: Sequence[Estimate]
) -> Design | None:
    """A design with more rows, if `half_width` is not reached yet and more rows would help."""
    estimates, rows = [each for each in estimates if not each.why_not_estimable], table.strata.rows
    if not settings.half_width or all(
        each.std_error**2 <= wanted_variance(settings, each) for each in estimates
    ):
        return None
    scores = bool(table.budget.most)
    # Each is in units of its own wanted variance. More scored rows do nothing for the models' error.
    spreads = [
        _calibrated(each, rows, wanted_variance(settings, each), with_margin=not scores) for each in estimates
    ]
    h = design.h
    if design.kind == "optimal":  # the sample knows far more than the pilot did
        h = optimal_h(
            spreads, rows, root_mean_square=METHODS[settings.method].h_is_root_mean_square, same_width=True
        )
    models = (
        max(each.bias_margin**2 / wanted_variance(settings, each) for each in estimates) if scores else 0.0
    )
    room = 1 - min(models, _MOST_FOR_MODELS)
    size = _size(room / _TOP_UP_MARGIN, spreads, h, rows) or _size(room, spreads, h, rows)
    used = max(design.n, design.scored)
    if not scores:
        n = min(max(size, int(used * 1.03)) if size else _ROWS_IF_UNREACHABLE, int(rows.sum()))
        return _sized(settings, table, replace(design, h=h), n, 0) if n > design.n else None
    scored = min(
        max(size, int(used * 1.03)) if size else int(rows.sum()),
        max(table.budget.most, used),
        int(rows.sum()),
    )
    n = design.n if scored < 2 * used else _fitted_for(scored)
    if size and models > _MOST_FOR_MODELS:
        n = max(
            n,
            min(int(design.n * np.sqrt(2 * models / _MOST_FOR_MODELS)), 10 * design.n, _ROWS_IF_UNREACHABLE),
        )
    n = min(max(n, design.n), int(rows.sum()))
    if n == design.n:
        return replace(design, scored=scored, scored_h=h) if scored > used else None
    return _sized(settings, table, replace(design, h=h, scored_h=h), n, scored)


def wanted_variance(settings: Settings, estimate: Estimate) -> float:
    return float(((settings.half_width or np.inf) / estimate.critical_value) ** 2)


def spread_in(estimate: Estimate, strata: int, *, borrow: bool) -> Spread:
    """Of each drawn row's value, which is its influence times its own weight."""
    sample, design = estimate.fit.sample, estimate.fit.sample.design
    assert sample.stratum is not None
    weight, influence = design.draw_weight[design.drawn], estimate.influence.on_all(design.weight)
    if design.own_weight is not None:
        influence = design.by_drawn_row(influence * design.own_weight) * weight.sum() / design.weight.sum()
    spread = spread_of(influence, weight, sample.stratum[design.drawn], strata, borrow=borrow)
    if design.own_weight is None and design.cluster is None:
        return spread
    as_if_plain = weight @ influence**2 / weight.sum() ** 2
    return replace(spread, beyond=estimate.variance.table + estimate.variance.clusters - as_if_plain)


def _from_pilot(settings: Settings, table: CountedTable, design: Design, progress: Progress) -> Design:
    """Under `half_width`, its n is the number of rows that the estimate must rest on."""
    rows, method = table.strata.rows, METHODS[settings.method]
    sizes = pilot_sizes(rows, settings.pilot_n, top_up=method.seeks_out)
    with progress.stage("pilot", f"Fitting a pilot of {sizes.sum():,} rows"):
        pilot = split_counts(replace(settings, n=int(sizes.sum())), pilot_sample(table, settings, sizes))
        try:
            fits = fit_nuisances(
                settings, table.plan, table.questions, table.codings, pilot, comparisons=False
            )
        except Uninformative:
            fits = []
        everyone = [Subgroup(None, np.arange(len(pilot.frame)))]
        estimates = [
            each
            for fit in fits
            for each in estimates_of(settings, fit, everyone)
            if not each.why_not_estimable
        ]
    if not estimates:
        note = "The pilot had too few of the rare rows to say anything, so it did not shape the design."
        kind = "uniform" if design.kind == "optimal" else design.kind
        return replace(design, kind=kind, pilot=sizes, notes=(*design.notes, note))
    # A pilot has too few pairs of rows from one cluster to say what they add.
    spreads = [
        spread_in(replace(each, variance=replace(each.variance, clusters=0.0)), len(rows), borrow=True)
        for each in estimates
    ]
    if settings.by:
        # A pilot is too small for every subgroup, but a subgroup's curve is nearly a part of everyone's.
        labels = table.strata.values[settings.by].to_numpy()
        spreads += [each.within(labels == label, rows) for label in np.unique(labels) for each in spreads]
    h, n = design.h, design.n
    if design.kind == "optimal":
        h = optimal_h(
            spreads, rows, root_mean_square=method.h_is_root_mean_square, same_width=bool(settings.half_width)
        )
    if settings.half_width:
        # What the table can reach is judged on a main sample, not on the pilot's word.
        wanted = (settings.half_width / critical_value(settings.level)) ** 2
        n = _size(wanted / _FIRST_MARGIN, spreads, h, rows) or DEFAULT_N
    return replace(design, h=h, n=n, pilot=sizes)


def _fitted_for(scored: int) -> int:
    """The n of least cost, if the models' error falls as 1 / n and the sampling error as 1 / √scored."""
    return min(scored, max(_LEAST_FITTED, round((_COST_OF_FITTING * scored**2) ** (1 / 3))))


def _size(variance: float, spreads: list[Spread], h: Array, rows: Array) -> int:
    """0 if the variance is out of the table's reach."""
    n = size_for(variance, spreads, h, rows)
    return max(n, PILOT_N) if n else 0


def _calibrated(estimate: Estimate, rows: Array, unit: float, *, with_margin: bool) -> Spread:
    """Scaled to predict this sample's own variance, whichever method gave that."""
    sample, spread = estimate.fit.sample, spread_in(estimate, len(rows), borrow=False)
    sampled = sample.by_stratum(len(rows))
    predicted = spread.expected_variance(rows, np.maximum(sampled, 1))
    found = estimate.std_error**2 if with_margin else estimate.variance.total
    factor = (found / predicted if predicted else 1.0) / unit
    return Spread(spread.variance * factor, spread.mean_square * factor, spread.beyond * factor)


def _sized(settings: Settings, table: CountedTable, design: Design, n: int, scored: int) -> Design:
    rows = table.strata.rows
    n, scored = min(n, int(rows.sum())), min(scored, int(rows.sum()))
    check_size(settings, table.plan, n)
    return replace(
        design, n=n, p=inclusion_probabilities(design.h, rows, n), scored=scored if scored > n else 0
    )
