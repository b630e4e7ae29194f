"""Rows that are not the independent observations that the run took them for: copies, means and panels."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from survtmle_spark.diagnostics.significance import some_of
from survtmle_spark.numeric.arrays import Array, row_groups
from survtmle_spark.table.labels import natural_order
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.run import Run
from survtmle_spark.warning import RunWarning, WarningKind

_MOST_ROWS = 100_000
_LEAST_GROUPS = 30
_MANY_COPIES = 0.2  # of the average row, beside itself. The standard error is then a tenth too small
_NEARLY_ALL = 0.9
_LARGE_COUNT = 10
_TALLIED = 0.75  # of the counted rows, whose outcome another row has too

REPEATED_ROWS = WarningKind(
    "repeated_rows",
    "Rows agree in every column that the run uses far more often than chance explains.",
    "Rows repeat: in the columns that this run uses, the average row occurs about {copies:.1f} times, "
    "which chance does not explain. Each copy was counted as new evidence, so the interval and the "
    "p-values are too small.",
    "If a join or a reload made the copies, remove them. If they are one unit's rows, name it as `cluster`.",
)
GROUP_MEANS = WarningKind(
    "group_means",
    "With `frequency`, the outcome looks like the mean of a group, and not a value that all its rows have.",
    "{outcome!r} looks like the mean of each group, but `frequency` says that all the rows which {name!r} "
    "counts have that very value. If they differ, the interval is far too narrow.",
    "Name the column as `survey_weight` in place of `frequency`, so that each group is one observation.",
)
LOOKS_LIKE_PANEL = WarningKind(
    "looks_like_panel",
    "Within clusters, or a covariate's categories, the exposure switches on along a covariate and stays on.",
    "The table looks like a panel: in each {unit!r}, {name!r} switches on at some {period!r} and stays on. "
    "This run also compares different units, so what sets them apart may pass for an effect.",
    "Set `unit` and `period` to those columns, to compare each unit's change with that of unexposed ones.",
)


def dependence_warnings(run: Run, estimate: Estimate) -> Iterator[RunWarning]:
    if "unit" in estimate.spec.roles:
        return
    if estimate.design.counted:
        yield from _group_means(run, estimate)
    elif estimate.design.cluster is None:
        yield from _repeated_rows(estimate)
    if run.options.fit.propensity is None and estimate.fit.exposure.kind != "continuous":
        yield from _panel(run, estimate)


def _repeated_rows(estimate: Estimate) -> Iterator[RunWarning]:
    problem, design = estimate.fit.main.problem, estimate.design
    at = some_of(np.arange(problem.x.size), _MOST_ROWS)
    x = row_groups(np.zeros(len(at)), *problem.x.take(at).columns.values())
    a, frame = row_groups(problem.exposure[at]), estimate.fit.sample.frame
    # A censored time or a quantile reads the exposure too, which must not pass for a part of the outcome.
    of_outcome = (each for each in estimate.fit.response.columns if each is not estimate.fit.coding)
    y = row_groups(*(frame[each.measure.name].iloc[at] for each in of_outcome))
    cell = row_groups(x, a)
    whole = row_groups(cell, y)
    sizes = np.bincount(whole)
    # A copy is among these rows only as often as any other row of the table is.
    seen = len(at) / problem.x.size / (1.0 if design.stratum is None else design.draw_weight[at])
    copies = np.mean((sizes[whole] - 1) / seen)
    if copies < _MANY_COPIES:
        return
    # Chance gives no more than a third of the distinct rows any one number of copies above 1.
    evenly = np.bincount(sizes)[2:].max() > max(len(sizes) / 2, _LEAST_GROUPS)
    fine_outcome = len(sizes) > _LEAST_GROUPS * (cell.max() + 1)
    if evenly or _fixes(x, row_groups(a, y), whole) or (fine_outcome and _fixes(y, cell, whole)):
        yield REPEATED_ROWS(copies=1 + copies)


def _fixes(key: Array, rest: Array, whole: Array) -> bool:
    """Whether rows that share the key nearly always share the rest too, even where that is uncommon."""
    size = np.bincount(key)[key]
    telling = (size > 1) & (np.bincount(rest)[rest] < len(rest) / 2)
    agree = np.bincount(whole)[whole] == size
    return len(np.unique(key[telling])) >= _LEAST_GROUPS and bool(agree[telling].mean() > _NEARLY_ALL)


def _group_means(run: Run, estimate: Estimate) -> Iterator[RunWarning]:
    """True counts repeat an outcome's values. Means do not, and they scatter less in larger groups."""
    fit = estimate.of_sample.fit
    problem, design, rows = fit.main.problem, fit.sample.design, fit.rows
    seen = rows.observed[design.drawn] > 0
    at, count = design.drawn[seen], design.by_drawn_row(design.count)[seen]
    # A response may be corrected for censoring, or be an indicator, so the column itself is judged.
    y = fit.response.columns[0].on(fit.sample.frame)[at]
    cell = row_groups(rows.exposure[at], *problem.x.take(at).columns.values())
    whole, rounded = (np.allclose(y * scale, np.round(y * scale), rtol=0, atol=1e-3) for scale in (1, 100))
    if (whole and len(np.unique(y)) < min(_LEAST_GROUPS, max(len(y) / 2, 3))) or not run.plan.weight:
        return
    # A tally has several rows for each pattern of covariates, and each value in several patterns. In a draw
    # from it, only the rounding of the values may show.
    shared = count @ pd.Series(y).duplicated(keep=False).to_numpy() / count.sum()
    tallied = shared > _TALLIED or (rounded and design.draw_weight.max() > 1)
    if tallied and cell.max() + 1 < len(y) * _NEARLY_ALL:
        return
    ranks = pd.DataFrame({"count": count, "error": np.abs(rows.outcome - rows.own_q())[at]}).corr("spearman")
    if np.median(count) >= _LARGE_COUNT or ranks.iloc[0, 1] < -max(0.15, 4 / np.sqrt(len(y))):
        yield GROUP_MEANS(outcome=fit.response.name, name=run.plan.weight.name)


def _panel(run: Run, estimate: Estimate) -> Iterator[RunWarning]:
    fit = estimate.of_sample.fit
    x, design, exposed = fit.main.problem.x, fit.sample.design, ~fit.rows.arms[0].has
    units = {names[0]: each for names, each in design.margins.items() if len(names) == 1}
    units |= {} if design.cluster is None else {", ".join(run.plan.cluster): design.cluster}
    units |= {name: x.columns[name] for name in x.categorical}
    if not units:
        return
    times = {name: x.columns[name] for name in x.numeric}
    for name in x.categorical:
        order = sorted(range(len(x.levels[name])), key=lambda at: natural_order(x.levels[name][at] or ""))
        times[name] = np.argsort(order)[x.columns[name]]
    frame = pd.DataFrame(times)
    # At some times, both arms must occur. Otherwise the covariate simply decides the exposure.
    frame = frame[[name for name in frame if frame[name][exposed].isin(frame[name][~exposed]).mean() > 0.25]]
    for unit, code in units.items() if frame.shape[1] else ():
        before, after = (frame[side].groupby(code[side]) for side in (~exposed, exposed))
        gap = (after.min() - before.max()).dropna()
        # A unit's rows are in order by a chance of 1 in 2^k or less, if its rarer arm has k of them.
        evidence = np.minimum(before.size(), after.size()).sum()
        for period in gap.columns[(gap > 0).mean() > _NEARLY_ALL] if evidence >= _LEAST_GROUPS else ():
            yield LOOKS_LIKE_PANEL(unit=unit, period=period, name=fit.exposure.name)
            return
