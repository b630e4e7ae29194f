"""What was estimated, in a sentence, and what must hold for it to be causal."""

from collections.abc import Iterator

from survtmle_spark.report.digits import p_clause
from survtmle_spark.report.rows import Row, overall
from survtmle_spark.report.text import counted, joined

_OVERLAP = {
    "two": "Every kind of row had some chance of being exposed, and of not being exposed.",
    "levels": "Every kind of row had some chance of each level.",
    "continuous": "The exposure varies among rows that are alike in their covariates.",
}


def estimand_name(row: Row) -> str:
    return row.spec.title


def title(rows: list[Row]) -> str:
    exposures = list(dict.fromkeys(row.exposure for row in rows))
    outcomes = list(dict.fromkeys(row.outcome for row in rows))
    causes = joined(exposures) if len(exposures) <= 3 else counted(len(exposures), "exposure")
    effects = joined(outcomes) if len(outcomes) <= 3 else counted(len(outcomes), "outcome")
    return f"The effect{'s' if len(exposures) * len(outcomes) > 1 else ''} of {causes} on {effects}"


def answer(row: Row) -> str:
    if not row.found:
        return f"The sample gives no estimate of {row.estimand} for {row.exposure} and {row.outcome}."
    question, value = row.part("question"), row.shown(row.estimate)
    claim = _claim(row).format(
        **row.part("estimand"),
        estimand=row.estimand,
        exposure=row.exposure,
        outcome=row.outcome,
        exposed=question.get("exposed"),
        reference=question.get("reference"),
        mean=f"the {'chance' if question.get('binary_outcome') else 'mean'} of {row.outcome}",
        value=value,
        signed=f"+{value}" if row.estimate > 0 else value,
    )
    within = "" if row.subgroup is None else f" in the subgroup {row.subgroup}"
    return f"{claim}{within} ({row.interval_name} {row.interval})."


def _claim(row: Row) -> str:
    two_valued = row.part("question").get("binary_exposure")
    return (row.spec.claim_for_two if two_valued else None) or row.spec.claim


def qualifications(rows: list[Row], lead: Row) -> Iterator[str]:
    """What to know before quoting the lead row's answer."""
    exposures = len({row.exposure for row in rows})
    if exposures > 1 and lead.found and lead.no_effect is not None:
        yield f"Of the {exposures:,} exposures, {lead.exposure} has the strongest evidence."
        adjusted = lead.details.get("p_adjusted")
        if adjusted is not None and adjusted >= 1 - lead.level:
            yield f"Among so many, chance alone could give that (adjusted {p_clause(adjusted)})."
        else:
            yield "Its interval does not allow for having been picked as such."
    levels = [
        row
        for row in overall(rows)
        if (row.estimand_kind, row.exposure, row.outcome) == (lead.estimand_kind, lead.exposure, lead.outcome)
    ]
    if lead.has_levels and len(levels) > 1 and exposures == 1:
        yield f"That is one of {len(levels):,} estimates for the levels of {lead.exposure}, listed below."
    built_in = lead.spec.family is not None
    if built_in and lead.no_effect is not None and lead.ci_lower <= lead.no_effect <= lead.ci_upper:
        yield f"The interval includes {lead.no_effect:g}, so the data are compatible with no effect."
    if lead.found and lead.spec.remark and not lead.part("question").get("binary_exposure"):
        yield lead.spec.remark


def adjustment(row: Row) -> str:
    names = _covariates(row)
    if names:
        return f"Adjusted for {joined(names)}."
    return "No covariates were adjusted for." + ("" if _known(row) else " This is a plain comparison.")


def assumptions(rows: list[Row]) -> Iterator[tuple[str, str]]:
    """Each with its name. The data can speak to overlap only."""
    row = overall(rows)[0]
    exposure = row.exposure if len({each.exposure for each in rows}) == 1 else "an exposure"
    outcome = row.outcome if len({each.outcome for each in rows}) == 1 else "an outcome"
    names = _covariates(row)
    if _known(row):
        yield "Known assignment", f"{exposure} was assigned at random, with the chance given as `propensity`."
    else:
        beyond = f", beyond {joined(names)}" if names else ""
        yield "No hidden confounding", f"Nothing affects both {exposure} and {outcome}{beyond}."
    yield "Overlap", _OVERLAP.get(row.part("question").get("kind", ""), _OVERLAP["two"])
    order = f"Neither the covariates nor {exposure} depend" if names else f"{exposure} does not depend"
    settled = f", and {exposure} changes no covariate" if names else ""
    yield "Order", f"{order} on {outcome}{settled}."
    if cluster := row.part("settings").get("cluster"):
        yield (
            "Separate clusters",
            f"Rows that differ in {joined(cluster)} are independent, and do not affect one another.",
        )
    else:
        yield (
            "Separate rows",
            "Rows are independent, and one row's exposure does not change another's outcome.",
        )
    if weight := row.part("settings").get("survey_weight"):
        yield "Right weights", f"Weighted by {weight}, the rows are like the population of interest."
    if row.part("settings").get("missing") == "model":
        yield "Missing at random", "Whether an outcome is missing depends only on what was recorded."
    elif row.n_excluded > row.details.get("zero_weight", 0):
        yield "Complete rows", "The answer is for the rows with no missing value. The others may differ."


def _covariates(row: Row) -> list[str]:
    """In the user's order. The question also lists what the run added, such as `by`."""
    return list(
        dict.fromkeys(row.part("settings").get("covariates", []) + row.part("question").get("covariates", []))
    )


def _known(row: Row) -> bool:
    return row.part("settings").get("propensity") is not None
