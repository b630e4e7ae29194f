"""How the answer was reached, in sentences: the rows, the design, the models and the precision."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from survtmle_spark.report.columns import about_columns
from survtmle_spark.report.digits import number, percent, rough
from survtmle_spark.report.rows import Row, as_float, overall
from survtmle_spark.report.text import counted, joined

_DESIGNS = {
    "optimal": "Optimal over {strata}, from a pilot of {pilot_n:,} rows.",
    "uniform": "Uniform: every eligible row had about the same chance of being drawn.",
    "given": "The h that was given, over {strata}.",
    "reuse": "The h of run {reused_from}, reused over {strata}.",
    "all": "Every eligible row was used, so nothing was left to the draw.",
    "sample": "The sample came already drawn, and every row of it was used.",
}
_MODELS = {
    "outcome, unexposed": "outcome if unexposed",
    "outcome, exposed": "outcome if exposed",
    "exposure": "chance of exposure",
    "dose": "size of exposure",
    "dose, its spread": "spread of exposure",
    "observed": "chance of an outcome",
}
_SAME_GAIN = 0.05
_NEAR_FLOOR = 0.9  # of the interval's width
_ENGINES = {"spark": ["Spark."], "embedded": ["Embedded, without Spark."]}


@dataclass(frozen=True)
class Fact:
    label: str
    text: str


def facts(rows: list[Row], lead: Row) -> list[Fact]:
    """What applies to this run. What differs between its estimates is told for the lead."""
    sentences = {
        "Rows": about_rows(lead),
        "Columns": about_columns(lead),
        "Design": about_design(rows, lead),
        "Scoring": about_scoring(lead),
        "Clusters": about_clusters(lead),
        "Precision": about_interval(rows, lead),
        "Learners": about_learners(rows, lead),
        "Targeting": about_targeting(lead),
        "Engine": iter(_ENGINES.get(lead.part("input").get("engine", ""), ())),
        "Notes": iter(lead.details.get("notes", [])),
    }
    return [Fact(label, text) for label, each in sentences.items() if (text := " ".join(each))]


def about_rows(row: Row) -> Iterator[str]:
    settings, weightless = row.part("settings"), row.details.get("zero_weight", 0)
    eligible = f"{row.n_rows:,} eligible" + (f" where {where}" if (where := settings.get("where")) else "")
    if row.scoring:
        used = "all " * (row.rows_used == row.n_rows) + f"{row.rows_used:,}"
        yield f"{eligible}, {row.n_sampled:,} sampled to fit the models, {used} scored by them."
    else:
        yield f"{eligible}, {row.n_sampled:,} sampled."
    if "stands_for" in row.details:
        about = "about " * (row.rows_used < row.n_rows or bool(row.scoring.get("summed")))
        yield (
            f"By the counts in {settings['frequency']}, they stand for {about}{row.details['stands_for']:,}."
        )
    if settings.get("survey_weight"):
        yield f"The estimate is for the population that the weights in {settings['survey_weight']} describe."
    if row.n_excluded > weightless:
        by_count = sorted(row.part("missing").items(), key=lambda each: -each[1])
        columns = joined([f"{name}: {count:,}" for name, count in by_count if count], most=6)
        yield (
            f"{row.n_excluded - weightless:,} excluded for missing "
            f"values{f' ({columns})' if columns else ''}."
        )
    if weightless:
        yield f"{weightless:,} excluded for a weight of 0."
    if not row.n_excluded:
        yield "None excluded."


def about_design(rows: list[Row], lead: Row) -> Iterator[str]:
    design = lead.part("design")
    variables = f" of {joined(design['variables'])}" if design.get("variables") else ""
    strata = counted(len(design["strata"]), "stratum", "strata") + variables
    yield _DESIGNS[design["kind"]].format_map(design | {"strata": strata})
    if design["kind"] == "optimal" and len(design["strata"]) == 1 and lead.subgroup is None:
        yield "One stratum leaves nothing to choose, so the draw was uniform: name `strata` to gain more."
        return
    alone = "The fitted sample alone" if lead.scoring else "It"
    same = "To match the fitted sample alone," if lead.scoring else "For the same precision"
    gains = [each for row in overall(rows) if (each := gain(row))]
    by_subgroup = [each for row in rows if row.subgroup and (each := gain(row))]
    if by_subgroup and lead.subgroup is None:
        everyone = f", and {_between(gains)} times for everyone" if gains else ""
        yield (
            f"It weighs each subgroup's precision too. {same} a uniform draw would need "
            f"{_between(by_subgroup)} times as many rows for a subgroup{everyone}."
        )
    elif len(set(map(rough, gains))) > 1:
        yield (
            f"{same} a uniform draw would need {_between(gains)} times as many rows, depending on the "
            "estimate."
        )
    elif gains and abs(gains[0] - 1) < _SAME_GAIN:
        yield "A uniform draw would have been about as precise."
    elif gains:
        if gains[0] < 1:
            yield f"{alone} did worse than a uniform draw."
        needed = f"{rough(gains[0])} times as many rows, about {rough(gains[0] * design['n'])}"
        yield f"{same} a uniform draw would need {needed}."


def _between(values: list[float]) -> str:
    return " to ".join(dict.fromkeys([rough(min(values)), rough(max(values))]))


def gain(row: Row) -> float | None:
    """How many times the fitted sample's rows a uniform draw would need. None unless it was designed."""
    designed = row.part("design").get("kind") in ("optimal", "given", "reuse")
    return row.part("precision").get("gain") if designed else None


def model_name(role: str) -> str:
    """A level's own model has the role "outcome, at gold" or "exposure, gold"."""
    kind, _, level = role.partition(", ")
    if role in _MODELS or not level:
        return _MODELS.get(role, role)
    return f"chance of {level}" if kind == "exposure" else f"{kind} {level}"


def about_learners(rows: list[Row], lead: Row) -> Iterator[str]:
    if len({(row.exposure, row.outcome) for row in rows}) > 1 and lead.part("learners"):
        yield f"These are the models for {lead.exposure} and {lead.outcome}."
    by_mixture: dict[str, list[str]] = {}
    for name, weights in _mixtures(lead).items():
        used = sorted((each for each in weights if weights[each]), key=lambda each: -weights[each])
        parts = [each + (f" {weights[each]:.0%}" if len(used) > 1 else "") for each in used]
        by_mixture.setdefault(", ".join(parts), []).append(name)
    for mixture, models in by_mixture.items():
        names = joined(models)
        yield f"{names[0].upper()}{names[1:]}: {mixture}."
    folds = lead.details.get("folds", 1)
    yield f"Cross-fitted in {folds} folds." if folds > 1 else "Not cross-fitted."
    if lead.part("settings").get("propensity") is not None:
        yield "The chance of exposure was given, not fitted."


def _mixtures(row: Row) -> dict[str, dict[str, float]]:
    """Each model's weights by learner. The models of an exposure's many levels are told as their average."""
    by_name: dict[str, list[list[dict[str, Any]]]] = {}
    for role, candidates in row.part("learners").items():
        kind, _, level = role.partition(", ")
        name = f"{model_name(kind)} (mean over levels)" if level and row.has_levels else model_name(role)
        by_name.setdefault(name, []).append(candidates)
    found: dict[str, dict[str, float]] = {name: {} for name in by_name}
    for name, models in by_name.items():
        for each in (each for candidates in models for each in candidates):
            found[name][each["name"]] = found[name].get(each["name"], 0.0) + each["weight"] / len(models)
    return found


def about_clusters(row: Row) -> Iterator[str]:
    clusters = row.part("clusters")
    if not clusters:
        return
    among = f" among the {'scored' if row.scoring else 'sampled'} rows"
    if row.part("design")["kind"] == "all" or row.scoring.get("rows") == row.n_rows:
        among = ""
    yield f"{clusters['count']:,} of {joined(row.part('settings')['cluster'])}{among}."
    if abs(as_float(clusters["cost"]) - 1) >= _SAME_GAIN:
        yield f"The standard error is {rough(clusters['cost'])} times that of independent rows."
    else:
        yield "They cost next to no precision."
    if row.rows_used < row.n_rows and as_float(clusters["floor"]) >= _NEAR_FLOOR:
        yield (
            f"Even every row would leave {percent(clusters['floor'])} of it, so a larger n would not help: "
            "only more clusters would."
        )


def about_interval(rows: list[Row], lead: Row) -> Iterator[str]:
    interval, plain = lead.part("interval"), (lead.part("model_error") or lead.scoring).get("plain_std_error")
    if plain and (widening := lead.std_error / plain - 1) >= 0.005:
        yield f"The interval was widened by {percent(widening)} for the models' error."
    elif lead.part("model_error").get("drift"):
        yield "The interval needed no widening for the models' error."
    if interval.get("freedom"):
        yield f"The interval uses Student's t with {interval['freedom']:,.0f} degrees of freedom."
    if lead.simultaneous:
        yield (
            f"All {sum(row.std_error > 0 for row in rows):,} intervals hold together at "
            f"{100 * lead.level:.6g}%, so each reaches {lead.critical_value:.2f} standard errors. "
            "The p-values are each estimate's own."
        )
    yield from _about_half_width(rows)


def _about_half_width(rows: list[Row]) -> Iterator[str]:
    asked, found = rows[0].part("settings").get("half_width"), [row for row in rows if row.std_error >= 0]
    if asked and found:
        widest = max(found, key=lambda row: row.critical_value * row.std_error)
        reached = widest.critical_value * widest.std_error
        verdict = "reached" if reached <= asked else "not reached"
        yield (
            f"A half-width of {asked:g} was asked for, and {verdict}: "
            f"{'the widest' if len(found) > 1 else 'it'} is {number(reached, reached / 10)}"
            f"{' on the log scale' if widest.log_scale else ''}."
        )


def about_scoring(row: Row) -> Iterator[str]:
    scoring = row.scoring
    if not scoring:
        return
    if scoring["summed"]:
        yield f"The estimate was finished on all {row.n_rows:,} rows."
    if scoring["sample_estimate"] is not None:
        yield (
            f"The sample alone gave {sample_estimate(row)}, with a standard error of "
            f"{row.spread(as_float(scoring['sample_std_error']))} against {row.spread(row.std_error)} now"
            f"{' (both of the logarithm)' if row.log_scale else ''}."
        )
    if unseen := scoring["unseen_rows"]:
        about = "About " * (scoring["rows"] < row.n_rows)
        yield f"{about}{counted(unseen, 'row')} had a category or a value that the sample never saw."


def sample_estimate(row: Row) -> str:
    """What the fitted sample gave by itself."""
    scoring = row.scoring
    return row.shown(as_float(scoring.get("sample_estimate")), as_float(scoring.get("sample_std_error")))


def about_targeting(row: Row) -> Iterator[str]:
    targeting = row.part("targeting")
    if "gamma_n" in targeting and "iterations" in targeting:
        gamma, sigma = as_float(targeting["gamma_n"]), as_float(targeting.get("sigma_n"))
        yield (
            f"The paper's method, in {counted(targeting['iterations'], 'iteration')}: "
            f"Γ_n = {gamma:.3g}, Σ_n = {sigma:.4g}."
        )
