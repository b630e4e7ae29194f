"""Everything that a run found, for the diagnostics, the analyses and the record."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survtmle_spark.nuisance.fitting import Fits, first_fit
from survtmle_spark.nuisance.options import FitOptions
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.progress import Progress
from survtmle_spark.sampling.design import CountedTable, Design, DrawOptions
from survtmle_spark.sampling.drawing import Sample
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.eligibility import Dropped
from survtmle_spark.table.plan import Plan
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.estimating import IntervalOptions
from survtmle_spark.tmle.question import Question


@dataclass(frozen=True)
class Options:
    """What the user asks of each step. The statistics see these, and never `Settings`."""

    draw: DrawOptions
    fit: FitOptions
    interval: IntervalOptions


@dataclass(frozen=True)
class Run:
    """A sample that the user brought has no table and no design."""

    plan: Plan
    codings: Mapping[str, Coding]
    options: Options
    questions: Sequence[Question]
    fitted: Sequence[Fits]  # for each question, on the sample
    estimates: Sequence[Estimate]  # each with its fits on the evaluation sample
    dropped: Dropped
    progress: Progress
    table: CountedTable | None = None
    design: Design | None = None
    notes: tuple[str, ...] = ()
    pass_failed: bool = False  # whether the job chose to sum over the table, and could not

    @property
    def level(self) -> float:
        return self.options.interval.level

    @property
    def sample(self) -> Sample:
        """The rows that the models were fitted on."""
        return first_fit(self.fitted).sample

    @property
    def evaluated(self) -> Sample:
        """The rows that the estimates rest on."""
        return self.estimates[0].fit.sample

    @cached_property
    def unseen(self) -> Array | None:
        """For each evaluated row that is like no fitted one, the number of rows that it stands for.

        It is None if only the fitted sample was evaluated.
        """
        if self.estimates[0].alone is None or self.table is None:
            return None
        scored, rows = self.evaluated, self.table.strata.rows
        # The fitted rows are seen by definition, so the others speak for all that were not fitted.
        m, n = scored.by_stratum(len(rows)), self.sample.by_stratum(len(rows))
        unseen = first_fit(self.fitted).encoder.unseen(scored.frame)
        return unseen * ((rows - n) / np.maximum(m - n, 1))[scored.stratum]

    def fitted_for(self, estimate: Estimate) -> Fits:
        return next(
            fits for each, fits in zip(self.questions, self.fitted, strict=True) if each is estimate.question
        )

    def eligible(self, estimate: Estimate) -> int:
        """The number of the table's rows in the estimate's subgroup."""
        stratum, design, rows = self.evaluated.stratum, estimate.design, estimate.subgroup.rows
        if stratum is None:
            return design.drawn_among(rows)
        rows = rows if design.unit is None else np.intersect1d(rows, design.drawn)
        if self.table is None:
            return round(design.draw_weight[rows].sum())
        counts = self.table.strata.rows
        each = counts / np.maximum(self.evaluated.by_stratum(len(counts)), 1)
        return round(each[stratum[rows]].sum())
