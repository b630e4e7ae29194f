"""The head of a summary or a page: the answer in a sentence and in figures, and what it assumes."""

import math
from collections.abc import Iterator

from survtmle_spark.report.blocks import Tile
from survtmle_spark.report.rows import Row, as_float, distinct
from survtmle_spark.report.run import StoredRun
from survtmle_spark.report.text import ABSENT, clipped, counted, joined, p_clause, percent, rough, sentences
from survtmle_spark.tmle.spec import Names

_SEPARATE_ROWS = "Rows are independent, and one row's exposure does not change another's outcome."
_MOST_ARMS = 5


def title(run: StoredRun) -> str:
    exposures = list(dict.fromkeys(row.exposure for row in run.rows))
    outcomes = list(dict.fromkeys(row.outcome for row in run.rows))
    causes = joined(exposures) if len(exposures) <= 3 else counted(len(exposures), "exposure")
    effects = joined(outcomes) if len(outcomes) <= 3 else counted(len(outcomes), "outcome")
    return f"The effect{'s' if len(exposures) * len(outcomes) > 1 else ''} of {causes} on {effects}"


def answer(row: Row) -> str:
    if not row.found:
        return f"The sample gives no estimate of {row.estimand} for {row.exposure} and {row.outcome}."
    if row.unbounded:
        return f"The data put no bounds on the effect of {row.exposure} on {row.outcome}."
    question, value = row.details["question"], row.shown(row.estimate)
    mean = f"the {'chance' if question['binary_outcome'] else 'mean'} of {row.outcome}"
    claim = ((question["binary_exposure"] and row.spec.claim_for_two) or row.spec.claim).format(
        **row.details["estimand"],
        estimand=row.estimand,
        exposure=row.exposure,
        outcome=row.quantity.removeprefix("the risk of "),  # as in "the odds of death by time 365"
        exposed=question["exposed"],
        reference=question["reference"],
        mean=row.details["estimand"].get("quantity", mean),
        value=value,
        signed=f"+{value}" if row.estimate > 0 else value,
    )
    within = "" if row.subgroup is None else f" in the subgroup {row.subgroup}"
    return f"{claim}{within} ({row.interval_name} {row.interval})."


def qualifications(run: StoredRun) -> Iterator[str]:
    """What to know before quoting the answer."""
    lead, exposures = run.lead, len({row.exposure for row in run.rows})
    adjusted = as_float(lead.details.get("p_adjusted"))
    if exposures > 1 and lead.found and lead.no_effect is not None:
        yield f"Of the {exposures:,} exposures, {lead.exposure} has the strongest evidence."
        if adjusted >= 1 - lead.level:
            yield f"Among so many, chance alone could give that (adjusted {p_clause(adjusted)})."
        else:
            yield "Its interval does not allow for having been picked as such."
    elif lead.no_effect is not None and lead.p_value < 1 - lead.level <= adjusted:
        yield f"Among this run's several tests, chance alone could give that (adjusted {p_clause(adjusted)})."
    levels = sum(
        (row.estimand_kind, row.quantity) == (lead.estimand_kind, lead.quantity) for row in run.overall
    )
    if lead.has_levels and levels > 1 and exposures == 1:
        yield f"That is one of {levels:,} estimates for the levels of {lead.exposure}, listed below."
    tested = lead.details["estimand"]["built_in"] and not lead.unbounded
    if tested and lead.no_effect is not None and lead.ci_lower <= lead.no_effect <= lead.ci_upper:
        yield f"The interval includes {lead.no_effect:g}, so the data are compatible with no effect."
    as_for_two = lead.spec.claim_for_two and lead.details["question"]["binary_exposure"]
    if lead.found and lead.spec.remark and not as_for_two:
        yield lead.spec.remark
    if lead.settings.get("conditional"):
        yield "The interval is for this table's own rows (conditional), and not for a population behind them."
    if names := _covariates(lead):
        yield f"Adjusted for {joined(names)}."
    else:
        plain = not lead.randomised and lead.spec.roles == ("exposure", "outcome")
        yield "No covariates were adjusted for." + " This is a plain comparison." * plain


def other_estimands(run: StoredRun) -> Iterator[str]:
    """The standard name of each estimand after the first, which the tables show only by its label."""
    for row in distinct(run.overall, lambda row: row.estimand_kind)[1:]:
        if row.details["estimand"]["built_in"] and row.scale != "mean":
            yield f"{row.estimand.partition('[')[0]}: {row.spec.title}."


def estimators(run: StoredRun) -> str:
    return sentences(*dict.fromkeys(map(_estimator, run.overall)))


def _estimator(row: Row) -> str:
    if not row.details["estimand"]["built_in"]:
        return (
            "The estimand's own targeting step, with an interval from the influence function that it gives."
        )
    if row.settings["method"] == "paper":
        return "The survey-sampling TMLE of Bertail, Chambaz and Joly."
    return f"{row.spec.estimator}."


def about_baseline(row: Row) -> Iterator[str]:
    (control, treatment), question = row.arm_values, row.details["question"]
    if control != ABSENT:
        yield f"{control} under {question['reference']}, against {treatment} under {question['exposed']}."
    if not math.isnan(row.unadjusted):
        yield f"Unadjusted, the estimate would be {row.shown(row.unadjusted)}."


def assumptions(run: StoredRun) -> Iterator[tuple[str, str]]:
    """The name and statement of each assumption: those of the estimands, then those about the rows."""
    row, rows = run.lead, run.rows
    exposure = row.exposure if len({each.exposure for each in rows}) == 1 else "an exposure"
    outcome = row.outcome if len({each.outcome for each in rows}) == 1 else "an outcome"
    names = Names(exposure, outcome, joined(_covariates(row)), row.details["question"]["kind"], row.settings)
    specs = {each.estimand_kind: each.spec for each in run.overall}.values()
    yield from distinct((each for spec in specs for each in spec.assumptions(names)), lambda each: each.name)
    if cluster := row.settings["cluster"]:
        units = f"Rows that differ in {joined(cluster)}"
        yield (
            "Separate clusters (no interference)",
            f"{units} are independent, and do not affect one another.",
        )
    elif row.settings.get("unit"):
        yield "Separate units (no interference)", "Units are independent, and do not affect one another."
    else:
        yield "Separate rows (no interference)", _SEPARATE_ROWS
    if weight := row.settings["survey_weight"]:
        yield "Right weights", f"Weighted by {weight}, the rows are like the population of interest."
    if row.settings["missing"] == "model":
        yield "Missing at random", "Whether an outcome is missing depends only on what was recorded."
    elif row.n_excluded and row.settings.get("unit"):
        yield "Complete units", "The answer is for the units that were not excluded. The others may differ."
    elif row.n_excluded > row.details["zero_weight"]:
        yield "Complete rows", "The answer is for the rows with no missing value. The others may differ."


def _covariates(row: Row) -> list[str]:
    """The user's covariates in their order, then any that the run added, such as `by`."""
    return list(dict.fromkeys(row.settings["covariates"] + row.details["question"]["covariates"]))


def tiles(run: StoredRun) -> Iterator[Tile]:
    lead = run.lead
    if lead.found and not lead.unbounded:
        yield Tile(lead.spec.title, lead.shown(lead.estimate), f"{lead.interval_name} {lead.interval}")
    if lead.randomised and lead.scale != "percentage" and (lift := lead.shown_lift):
        yield Tile("Lift", lift[0], f"{lead.interval_name} {lift[1]}")
    if (split := lead.details.get("split")) and len(split["arms"]) <= _MOST_ARMS:
        total = sum(arm["rows"] for arm in split["arms"])
        for arm in split["arms"]:
            remark = f"{arm['rows'] / total:.1%} of the {split['units']}"
            yield Tile(f"{lead.assigned} = {arm['label']}", f"{arm['rows']:,}", remark)
        return
    excluded = f"{lead.n_excluded:,} more were excluded" if lead.n_excluded else "none excluded"
    yield Tile(f"Eligible {lead.units}", f"{lead.n_rows:,}", excluded)
    sampled = f"{percent(lead.n_sampled / max(lead.n_rows, 1))} of those"
    yield Tile(f"{'Fitted' if lead.scoring else 'Sampled'} {lead.units}", f"{lead.n_sampled:,}", sampled)
    if lead.scoring:
        share = lead.rows_used / max(lead.n_rows, 1)
        remark = "all of the eligible" if share == 1 else f"{percent(share)} of the eligible"
        yield Tile(f"Scored {lead.units}", f"{lead.rows_used:,}", remark)
    if (clusters := lead.details.get("clusters")) and clusters["cost"]:
        yield Tile("Clusters", f"{clusters['count']:,}", f"{rough(clusters['cost'])}× the standard error")
    elif not lead.scoring:  # the gain is the fitted sample's, so it says little of an estimate from more rows
        yield from _design_gain(run)


def _design_gain(run: StoredRun) -> Iterator[Tile]:
    """A design for subgroups is judged by the subgroup that a uniform draw would serve worst."""
    lead = run.lead
    gains = {row: row.design_gain for row in run.rows if row.question == lead.question and row.design_gain}
    if subgroups := [row for row in gains if row.subgroup]:
        neediest = max(subgroups, key=lambda row: row.std_error**2 * gains[row])
        remark = f"for {clipped(neediest.subgroup or '', 24)}, the subgroup that needs it most"
        yield Tile("Gain over a uniform draw", f"{rough(gains[neediest])}×", remark)
    elif lead in gains:
        remark = f"worth {rough(gains[lead] * lead.n_sampled)} uniform rows"
        yield Tile("Gain over a uniform draw", f"{rough(gains[lead])}×", remark)
