"""Whether each column is what the job took it for, and whether the adjustment for it worked.

A check that rests on chance warns only of what is both large enough to matter and clearly more than chance.
"""

from collections.abc import Iterator
from itertools import chain

from survtmle_spark.diagnostics import adjustment, outcome, propensity, values
from survtmle_spark.job.run import Run
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.warning import RunWarning


def column_warnings(run: Run) -> Iterator[list[RunWarning]]:
    """For each finding. A subgroup gets those of everyone."""
    wild, of_run = values.wild(run), [*values.misspelt(run), *values.filled_in(run), *values.levels_lost(run)]
    everyone = [each for each in run.estimates if each.subgroup.name is None and not each.why_not_estimable]
    of_pairs = {id(each.fit): each.of_sample.fit for each in everyone}
    leaks = {key: dict(outcome.determined(fit)) for key, fit in of_pairs.items()}
    checks = adjustment.Checks(len(everyone))
    found: dict[tuple[int, str], list[RunWarning]] = {}
    for estimate in everyone:
        own = (estimate.fit.question.exposure.name, estimate.fit.outcome.measure.name)
        others = {each.name for each in run.plan.measures} - set(own)
        by_column = {name: each for name, each in wild.items() if name not in others}
        # One fault trips several checks, so a column keeps only its first warning: the nearest to the cause.
        for name, each in chain(
            leaks[id(estimate.fit)].items(), outcome.bent(estimate), checks.codes(estimate)
        ):
            by_column.setdefault(name, each)
        misfit = list(propensity.misfit(run.settings, estimate))
        unbalanced = [] if misfit or leaks[id(estimate.fit)] else checks.unbalanced(estimate, set(by_column))
        found[_key(estimate)] = [*dict.fromkeys(by_column.values()), *misfit, *unbalanced]
    for estimate in run.estimates:
        yield [*found.get(_key(estimate), wild.values()), *of_run]


def _key(estimate: Estimate) -> tuple[int, str]:
    return id(estimate.fit), estimate.parameter.label
