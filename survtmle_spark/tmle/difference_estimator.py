"""The whole table's estimate, by the difference estimator of survey sampling.

The engine sums a cheap surrogate φ̃ of each term φ over all N rows, and the m evaluated rows correct it:

    ψ = mean_N(φ̃) + mean_m(φ − φ̃)

That is unbiased for the table's mean of φ whatever the surrogate, and the draw adds only the variance of what
the surrogate misses.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.covariance import Influence
from survtmle_spark.sampling.design import CountedTable
from survtmle_spark.sampling.drawing import Sample
from survtmle_spark.table.source import Grouping, Source
from survtmle_spark.table.totals import summands_of
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.surrogates import RESIDUAL, SurrogateTerms, square_name, term_name
from survtmle_spark.tmle.terms import MeanEstimates, TermMeans

_MOST_BUCKETS = 2**14
_MOST_SUMS = 2**22  # that come back to the driver
_WORTH_A_PASS = 0.25  # the draw's share of a variance. Without it, an interval is 13% shorter.
_TOLERATED = 0.1  # the draw's variance, as a share of the rest, that is not worth a larger sample


# It turns the means of an estimate's parameter on the evaluation sample into those of the whole table.
Correction = Callable[[Estimate, TermMeans, MeanEstimates], MeanEstimates]


@dataclass(frozen=True)
class TableSums:
    """The surrogate terms' sums over the table, by subgroup and by bucket of clusters."""

    terms: SurrogateTerms
    sums: pd.DataFrame
    buckets: int
    margins: Mapping[tuple[str, ...], pd.DataFrame]  # if multiway, the same sums by each coarser cluster
    on_sample: Mapping[str, Array] = field(default_factory=dict)  # the same terms, for each evaluated row

    def beside(self, scored: Sample) -> "TableSums":
        values = summands_of(scored.frame, replace(self.terms, weight=None))
        return replace(
            self, on_sample={name: np.broadcast_to(each, len(scored.frame)) for name, each in values.items()}
        )

    def of(self, prefix: str) -> Correction:
        """For the question whose terms' names start so."""
        return partial(self._corrected, prefix)

    def _corrected(
        self, prefix: str, estimate: Estimate, terms: TermMeans, sample: MeanEstimates
    ) -> MeanEstimates:
        at, parameter = estimate.subgroup.rows, estimate.parameter
        weight, square = terms.rows(estimate.fit.response).weight, square_name(prefix, parameter)
        names = [term_name(prefix, estimate.spec.family, each) for each in parameter.means]
        missed = np.array([terms.values(each) for each in parameter.means])
        for row, name in zip(missed, names, strict=True):
            row -= self.on_sample[name][at]
        corrections = missed @ weight
        missed -= corrections[:, None]
        varying = [name + RESIDUAL * self.terms.residuals for name in names]
        used, subgroup = list(dict.fromkeys(["weight", square, *names, *varying])), estimate.subgroup.name
        sums, *margins = (
            (each if subgroup is None else each.loc[[subgroup]])[used].groupby(level="bucket").sum()
            for each in (self.sums, *self.margins.values())
        )
        mass = sums["weight"].sum()

        def by_bucket(sums: pd.DataFrame, gradient: Array) -> Array:
            totals = sums[varying].to_numpy() @ gradient
            return np.bincount(
                sums.index, (totals - sums["weight"] * totals.sum() / mass) / mass, self.buckets
            )

        # The estimate has every row in it, so its variance must allow for a tail that the sample missed.
        sampled = weight @ self.on_sample[square][at]
        tail = np.sqrt(sums[square].sum() / mass / sampled) if sampled > 0 else 1.0

        def influence(gradient: Array) -> Influence:
            shares = by_bucket(sums, gradient) if self.buckets > 1 else None
            coarser = {
                name: by_bucket(each, gradient) for name, each in zip(self.margins, margins, strict=True)
            }
            return Influence(at, tail * sample.influence(gradient).values, gradient @ missed, shares, coarser)

        return MeanEstimates(sums[names].to_numpy().sum(axis=0) / mass + corrections, influence)


def sum_over_table(source: Source, table: CountedTable, terms: SurrogateTerms) -> TableSums:
    by, buckets = table.plan.by, 1
    if table.plan.cluster:
        subgroups = table.strata.values[by].nunique() if by else 1
        per_bucket = subgroups * sum(2 * len(each.exposure.labels) for each in terms.fits)
        buckets = int(np.clip(2 ** int(np.log2(_MOST_SUMS / per_bucket)), 256, _MOST_BUCKETS))
    sums = source.total(table.plan, terms, Grouping(by, buckets))
    if sums["rows"].sum() != table.rows + table.dropped.zero_weight:
        raise DataError("The table changed between two passes. Read a Delta table or a saved copy of it.")
    if not np.isfinite(sums.to_numpy()).all():
        raise DataError("Some rows have values too large to be summed. Leave them out with `where`.")
    margins = {
        columns: source.total(replace(table.plan, cluster=columns), terms, Grouping(by, buckets))
        for columns in table.plan.margins
        if table.plan.multiway
    }
    return TableSums(terms, sums, buckets, margins)


def rows_needed(estimates: Sequence[Estimate], scored: int, rows: int) -> int:
    """How large an evaluation sample would make what the surrogates miss negligible."""
    shares = [
        each.variance.draw / rest
        for each in estimates
        if each.subgroup.name is None
        and (rest := each.variance.table + max(each.variance.clusters, 0) + each.bias_margin**2) > 0
    ]
    excess = max(shares, default=0.0) / _TOLERATED
    # The draw's variance goes with 1 / m − 1 / N. A near miss is not worth another pass.
    return round(1 / ((1 / scored - 1 / rows) / excess + 1 / rows)) if excess > 2 else scored


def gains_from_pass(estimate: Estimate) -> bool:
    return estimate.variance.draw > _WORTH_A_PASS * estimate.std_error**2 > 0
