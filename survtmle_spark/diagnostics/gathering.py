"""Running every check on a run."""

from collections.abc import Iterator
from itertools import chain

from survtmle_spark.diagnostics import adjustment, assignment, cures, outcome, values
from survtmle_spark.diagnostics.dependence import dependence_warnings
from survtmle_spark.diagnostics.follow_up import dropped_warnings, follow_up_warnings
from survtmle_spark.diagnostics.models import bias_warnings, targeting_warnings
from survtmle_spark.diagnostics.panel import panel_warnings
from survtmle_spark.diagnostics.positivity import positivity_warnings, support_warnings
from survtmle_spark.diagnostics.sample import (
    sample_warnings,
    table_disagrees,
    unseen_extremes,
    width_warnings,
)
from survtmle_spark.diagnostics.scarcity import cluster_warnings, row_warnings
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.run import Run
from survtmle_spark.warning import RunWarning, WarningKind

NO_ESTIMATE = WarningKind(
    "no_estimate",
    "A subgroup or an arm lacks the rows that its estimand needs.",
    "There is no estimate: the sample has {reason} here.",
    (cures.DRAW_MORE, cures.MERGE_GROUPS, cures.EARLIER, cures.ASK_DIFFERENCE),
)


def warnings_of(run: Run) -> list[list[RunWarning]]:
    """The warnings of each of the run's estimates."""
    of_run = [*dropped_warnings(run), *sample_warnings(run)]
    both = zip(run.estimates, _about_columns(run), strict=True)
    return [
        cures.suited(run, each, [*of_columns, *of_run, *_about_estimate(run, each)])
        for each, of_columns in both
    ]


def _about_estimate(run: Run, estimate: Estimate) -> Iterator[RunWarning]:
    if estimate.why_not_estimable:
        yield NO_ESTIMATE(reason=estimate.why_not_estimable)
        return
    yield from estimate.interval.warnings
    yield from positivity_warnings(estimate.of_sample)
    yield from support_warnings(estimate)
    yield from values.seldom_at_reference(estimate)
    yield from row_warnings(estimate)
    yield from follow_up_warnings(estimate)
    yield from panel_warnings(run, estimate)
    yield from cluster_warnings(estimate)
    yield from targeting_warnings(estimate)
    yield from bias_warnings(run, estimate)
    yield from width_warnings(run, estimate)
    yield from table_disagrees(estimate) if estimate.summed else unseen_extremes(estimate.fit)


def _about_columns(run: Run) -> Iterator[list[RunWarning]]:
    """For each estimate, whether its columns are what the job took them for. A subgroup gets everyone's."""
    checks = values.misspelt, values.filled_in, values.levels_lost, values.constant, values.wild_weights
    wild, of_run = values.wild(run), [each for check in checks for each in check(run)]
    everyone = [each for each in run.estimates if each.subgroup.name is None and not each.why_not_estimable]
    by_fit = {id(each.fit): each for each in everyone}
    leaks = {key: dict(outcome.determined(each.of_sample.fit)) for key, each in by_fit.items()}
    dependent = {key: list(dependence_warnings(run, each)) for key, each in by_fit.items()}
    adjusted, found = adjustment.Checks(len(everyone)), {}
    for estimate in everyone:
        others, leak = _measures_unused_by(run, estimate), leaks[id(estimate.fit)]
        by_column = {name: each for name, each in wild.items() if name not in others}
        # One fault trips several checks, so a column keeps only its first warning: the nearest to the cause.
        for name, each in chain(leak.items(), outcome.bent(estimate), adjusted.codes(estimate)):
            by_column.setdefault(name, each)
        misfit = list(assignment.misfit(run.options.fit.propensity, estimate))
        unbalanced = [] if misfit or leak else adjusted.unbalanced(estimate, set(by_column))
        of_columns = dict.fromkeys(by_column.values())
        found[estimate.key] = [*of_columns, *dependent[id(estimate.fit)], *misfit, *unbalanced]
    for estimate in run.estimates:
        yield [*found.get(estimate.key, wild.values()), *of_run]


def _measures_unused_by(run: Run, estimate: Estimate) -> set[str]:
    used = [column for each in estimate.parameter.means for column in each.response.columns]
    return {each.name for each in run.plan.measures} - {
        each.measure.name for each in (estimate.fit.coding, *used)
    }
