"""The whole table's estimate: a stand-in for each term, summed by the engine and corrected on the driver.

    ψ = mean_N(φ̃) + mean_m(φ − φ̃)

That is unbiased for the table's mean of φ whatever the stand-in φ̃, and the draw adds only the variance of
what it misses.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError
from survtmle_spark.job.counting import CountedTable
from survtmle_spark.nuisance.fitting import NuisanceFit
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.covariance import Influence
from survtmle_spark.table.source import Grouping, Source
from survtmle_spark.table.totals import summands_of
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.surrogates import SurrogateTerms, square_name, term_name
from survtmle_spark.tmle.terms import TermMeans

_MOST_BUCKETS = 2**14
_MOST_SUMS = 2**22  # that come back to the driver
_TOLERATED = 0.1  # the draw's variance, as a share of the rest, that is not worth more scored rows


@dataclass(frozen=True)
class FitSums:
    """One pair's stand-ins on the scored rows, and their sums over the table."""

    index: int
    on_scored: Mapping[str, Array]
    sums: pd.DataFrame
    buckets: int

    def finish(self, estimate: Estimate, means: TermMeans) -> Estimate:
        at, parameter, weight = estimate.subgroup.rows, estimate.parameter, means.rows.weight
        names = [term_name(self.index, estimate.spec, term) for term in parameter.terms]
        missed = [
            means.values[term] - self.on_scored[name][at]
            for term, name in zip(parameter.terms, names, strict=True)
        ]
        corrections = np.array([weight @ each for each in missed])
        with np.errstate(all="ignore"):
            gradient = np.array(parameter.combine(*means.means[list(parameter.terms)])[1:])
        left = gradient @ (np.array(missed) - corrections[:, None])
        sums = self.sums if estimate.subgroup.name is None else self.sums.loc[[estimate.subgroup.name]]
        square = square_name(self.index, parameter)
        sums = sums[["weight", square, *names]].groupby(level="bucket").sum()
        mass, totals = sums["weight"].to_numpy(), sums[names].to_numpy()
        on_table = totals.sum(axis=0) / mass.sum()
        with np.errstate(all="ignore"):
            value = float(parameter.combine(*(on_table + corrections))[0])
        by_bucket = np.bincount(
            sums.index, (totals - np.outer(mass, on_table)) @ gradient / mass.sum(), self.buckets
        )
        # The estimate has every row in it, so its variance must know of a tail that the scored rows missed.
        on_scored = weight @ self.on_scored[square][at]
        tail = np.sqrt(sums[square].sum() / mass.sum() / on_scored) if on_scored > 0 else 1.0
        influence = Influence(
            at, tail * estimate.influence.values, left, by_bucket if self.buckets > 1 else None
        )
        return replace(estimate, targeted=replace(estimate.targeted, estimate=value), influence=influence)


def sum_over_table(
    source: Source, table: CountedTable, by: str | None, terms: SurrogateTerms
) -> tuple[pd.DataFrame, int]:
    """The sums by subgroup and bucket, and the number of buckets."""
    buckets = 1
    if table.plan.cluster:
        per_bucket = sum(2 * len(each.exposure.labels) for each in terms.fits) * (
            table.strata.values[by].nunique() if by else 1
        )
        buckets = int(np.clip(2 ** int(np.log2(_MOST_SUMS / per_bucket)), 256, _MOST_BUCKETS))
    sums = source.total(table.plan, terms, Grouping(by, buckets))
    if sums["rows"].sum() != table.strata.rows.sum() + table.dropped.zero_weight:
        raise DataError("The table changed between two passes. Read a Delta table or a saved copy of it.")
    if not np.isfinite(sums.to_numpy()).all():
        raise DataError("Some rows have values too large to be summed. Leave them out with `where`.")
    return sums, buckets


def beside_scored(
    terms: SurrogateTerms, sums: pd.DataFrame, buckets: int, scored: Sequence[NuisanceFit]
) -> list[FitSums]:
    frame = scored[0].sample.frame
    values = summands_of(frame, replace(terms, weight=None))
    on_scored = {name: np.broadcast_to(each, len(frame)) for name, each in values.items()}
    return [FitSums(index, on_scored, sums, buckets) for index in range(len(scored))]


def rows_needed(estimates: Sequence[Estimate], scored: int, rows: int) -> int:
    """How many scored rows would make what the stand-ins miss negligible."""
    shares = [
        each.variance.draw / rest
        for each in estimates
        if each.subgroup.name is None
        and (rest := each.variance.table + max(each.variance.clusters, 0) + each.bias_margin**2) > 0
    ]
    excess = max(shares, default=0.0) / _TOLERATED
    # The draw's variance goes with 1 / m − 1 / N. A near miss is not worth another pass.
    return round(1 / ((1 / scored - 1 / rows) / excess + 1 / rows)) if excess > 2 else scored
