"""The whole table's estimate, by the difference estimator of survey sampling.

The engine sums a cheap surrogate φ̃ of each term φ over all N rows, and the m evaluated rows correct it:

    ψ = mean_N(φ̃) + mean_m(φ − φ̃)

That is unbiased for the table's mean of φ whatever the surrogate, and the draw adds only the variance of what
the surrogate misses.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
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
from survtmle_spark.tmle.estimates import Estimate, Finish
from survtmle_spark.tmle.question import Question
from survtmle_spark.tmle.surrogates import SurrogateTerms, square_name, term_name
from survtmle_spark.tmle.terms import TermMeans

_MOST_BUCKETS = 2**14
_MOST_SUMS = 2**22  # that come back to the driver
_TOLERATED = 0.1  # the draw's variance, as a share of the rest, that is not worth a larger sample


@dataclass(frozen=True)
class TableSums:
    """The surrogate terms' sums over the table, by subgroup and by bucket of clusters."""

    questions: Sequence[Question]
    terms: SurrogateTerms
    sums: pd.DataFrame
    buckets: int

    def corrected_on(self, scored: Sample) -> Finish:
        values = summands_of(scored.frame, replace(self.terms, weight=None))
        return partial(
            self._finish, {name: np.broadcast_to(each, len(scored.frame)) for name, each in values.items()}
        )

    def _finish(self, surrogate: Mapping[str, Array], estimate: Estimate, means: TermMeans) -> Estimate:
        at, parameter = estimate.subgroup.rows, estimate.parameter
        index = next(at for at, each in enumerate(self.questions) if each is estimate.question)
        weight, square = means.rows(estimate.fit.response).weight, square_name(index, parameter)
        names = [term_name(index, estimate.spec.family, each) for each in parameter.means]
        missed = np.array(
            [
                means.values(each) - surrogate[name][at]
                for each, name in zip(parameter.means, names, strict=True)
            ]
        )
        corrections = missed @ weight
        sums = self.sums if estimate.subgroup.name is None else self.sums.loc[[estimate.subgroup.name]]
        sums = sums[["weight", square, *dict.fromkeys(names)]].groupby(level="bucket").sum()
        mass, totals = sums["weight"].to_numpy(), sums[names].to_numpy()
        on_table = totals.sum(axis=0) / mass.sum()
        # The gradient is taken at the table's means, since a small denominator may be far off in the sample.
        value, gradient = parameter.at(on_table + corrections)
        by_bucket = np.bincount(
            sums.index, (totals - np.outer(mass, on_table)) @ gradient / mass.sum(), self.buckets
        )
        # The estimate has every row in it, so its variance must allow for a tail that the sample missed.
        on_sample = weight @ surrogate[square][at]
        tail = np.sqrt(sums[square].sum() / mass.sum() / on_sample) if on_sample > 0 else 1.0
        left = gradient @ (missed - corrections[:, None])
        influence = Influence(
            at, tail * means.influence(parameter, gradient), left, by_bucket if self.buckets > 1 else None
        )
        targeted = replace(estimate.targeted, estimate=value)
        return replace(estimate, targeted=targeted, influence=influence)


def sum_over_table(
    source: Source, table: CountedTable, questions: Sequence[Question], terms: SurrogateTerms
) -> TableSums:
    by, buckets = table.plan.by, 1
    if table.plan.cluster:
        per_bucket = sum(2 * len(each.exposure.labels) for each in terms.fits) * (
            table.strata.values[by].nunique() if by else 1
        )
        buckets = int(np.clip(2 ** int(np.log2(_MOST_SUMS / per_bucket)), 256, _MOST_BUCKETS))
    sums = source.total(table.plan, terms, Grouping(by, buckets))
    if sums["rows"].sum() != table.rows + table.dropped.zero_weight:
        raise DataError("The table changed between two passes. Read a Delta table or a saved copy of it.")
    if not np.isfinite(sums.to_numpy()).all():
        raise DataError("Some rows have values too large to be summed. Leave them out with `where`.")
    return TableSums(questions, terms, sums, buckets)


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
