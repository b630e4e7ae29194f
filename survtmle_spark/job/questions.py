"""From the settings and the counted table to what is to be estimated."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from survtmle_spark.analyses.policy import costs_of
from survtmle_spark.errors import DataError, SettingsError, listing, refuse
from survtmle_spark.estimands import SPECS
from survtmle_spark.nuisance.exposures.base import Exposure, ExposureKind
from survtmle_spark.nuisance.exposures.cohorts import Cohorts
from survtmle_spark.nuisance.exposures.continuous import AT_DECILES, Continuous
from survtmle_spark.nuisance.exposures.levels import Levels
from survtmle_spark.nuisance.exposures.semi_continuous import SemiContinuous
from survtmle_spark.nuisance.responses import Response, over_periods
from survtmle_spark.settings import Settings
from survtmle_spark.table.coding import Coding, Reading, no_reference
from survtmle_spark.table.labels import level_named, number_label, word_of
from survtmle_spark.table.panel import Panel
from survtmle_spark.table.plan import Plan
from survtmle_spark.tmle.outcomes import Outcome, RatioOutcome
from survtmle_spark.tmle.question import Question
from survtmle_spark.tmle.spec import EstimandSpec, spec_of_own
from survtmle_spark.tmle.time_to_event import time_outcome

_OF_TIMES = {  # the default estimands of a time to an event
    "two": ("ate", "risk_ratio", "mean_exposed", "mean_unexposed", "rmst"),
    "levels": ("ate", "risk_ratio", "means", "rmst"),
}
_NEEDS = {
    "two": "compares two values of the exposure",
    "dosed": "needs a continuous exposure with many rows at its reference",
    "continuous": "needs an exposure that is an amount",
}
_HAS = {
    "two": "has only two values",
    "levels": "has more levels",
    "dosed": "has more",
    "continuous": "has more",
}


def named_specs(settings: Settings) -> list[EstimandSpec]:
    # The slope on a numeric instrument is the same ratio as the effect on the compliers of a binary one.
    names = ["late" if settings.instrument and each == "slope" else each for each in settings.estimand]
    if settings.unit:
        names = ["event_study" if each == "att" else each for each in names] or ["event_study"]
    return [SPECS[each] if isinstance(each, str) else spec_of_own(each) for each in dict.fromkeys(names)]


def unsupported(settings: Settings, spec: EstimandSpec, features: Iterable[str] = ()) -> Iterator[str]:
    """An estimand is refused if it lacks a column, or does not declare a feature that the run uses."""
    yield from (f"`{spec.name}` needs `{role}`." for role in spec.roles if not getattr(settings, role))
    for feature in sorted(settings.features.union(features) - spec.supports):
        suited = ", ".join(f"`{name}`" for name, each in SPECS.items() if feature in each.supports)
        yield (
            f"`{feature}` does not work with `{spec.name}`, only with the built-in estimands {suited}. "
            "Leave it out, or ask for one of those."
        )


def reading_for(settings: Settings) -> Reading:
    named = named_specs(settings)
    return Reading(
        keep_units=any(each.per_unit for each in named),
        needs_reference=not named or any(each.needs_reference for each in named),
        filtered=bool(settings.where),
        refuses_missing=settings.missing == "error",
    )


def questions_for(settings: Settings, plan: Plan, codings: Mapping[str, Coding]) -> list[Question]:
    """Refuses, all at once, the estimands that do not suit the settings or their columns."""
    if plan.panel:
        return [_of_panel(settings, plan.panel, codings)]
    roles: dict[str, list[Response]] = {}
    for setting, role, name in settings.named_columns():
        if role.measure and name in codings:
            roles.setdefault(setting, []).append(Response.of(codings[name]))
    outcomes = [_outcome(settings, each, roles) for each in roles.get("outcome", [])]
    asked = {
        name: [(each, _specs(settings, codings[name], each)) for each in outcomes]
        for name in settings.assigned
    }
    pairs = [
        (name, outcome, spec) for name, each in asked.items() for outcome, specs in each for spec in specs
    ]
    refuse(DataError, list(dict.fromkeys(_misfits(settings, codings, pairs))))
    refused = [text for _, outcome, spec in pairs for text in unsupported(settings, spec, outcome.features)]
    refuse(SettingsError, list(dict.fromkeys(refused)))
    questions = [each for name in asked for each in _by_kind(settings, codings[name], asked[name], roles)]
    for each in questions:
        if each.exposure.kind in ("two", "levels"):
            costs_of(each.exposure, settings.cost)  # It refuses a misspelt level before anything is fitted.
    return questions


def _of_panel(settings: Settings, panel: Panel, codings: Mapping[str, Coding]) -> Question:
    coding, words = codings[panel.exposure], [word_of(each) for each in panel.periods]
    # Once the last controls are exposed, there is nothing left to compare with.
    periods = panel.periods[: min(map(words.index, coding.zero_words), default=None)]
    starts = tuple(map(words.index, list(coding.levels)[1:]))
    asked = []
    for outcome in panel.outcomes:
        columns = [codings[each] for each, (name, _) in panel.columns.items() if name == outcome]
        asked.append((Outcome(over_periods(outcome, columns[: len(periods)])), named_specs(settings)))
    cohorts = Cohorts(panel.exposure, panel.exposure_labels, periods, starts, panel.never_only)
    return Question(coding, cohorts, asked, {})


def _by_kind(
    settings: Settings,
    coding: Coding,
    asked: Sequence[tuple[Outcome, list[EstimandSpec]]],
    roles: Mapping[str, Sequence[Response]],
) -> Iterator[Question]:
    """Estimands that see the exposure in the same way share one question, and so their models."""
    every = [spec for _, specs in asked for spec in specs]
    for kind in dict.fromkeys(filter(None, (_kind_for(spec, coding) for spec in every))):
        own = [
            (outcome, [each for each in specs if _kind_for(each, coding) == kind]) for outcome, specs in asked
        ]
        yield Question(
            coding,
            _exposure(settings, coding, kind, [each for _, specs in own for each in specs]),
            own,
            roles,
            by_default=not settings.estimand,
        )


def _outcome(settings: Settings, response: Response, roles: Mapping[str, Sequence[Response]]) -> Outcome:
    if settings.event:
        return time_outcome(response, roles["event"][0], settings.horizons)
    quantiles = settings.of_outcome("quantiles", response.name) or ()
    cap = None if response.binary else settings.of_outcome("winsorize", response.name)
    if (per := settings.of_outcome("per", response.name)) is None:
        return Outcome(response, quantiles, cap)
    denominator = next(each for each in roles["per"] if each.name == per)
    if denominator.range[0] == denominator.range[1]:
        raise DataError(
            f"The denominator {per!r} is {denominator.range[0]:g} on every row. Leave it out of `per`."
        )
    # As a denominator it must not share the fits of the same column, where that is capped as an outcome.
    name = f"{per}, uncapped" if settings.of_outcome("winsorize", per) and per in settings.outcome else per
    return RatioOutcome(response, quantiles, cap, per=replace(denominator, name=name))


def _misfits(
    settings: Settings, codings: Mapping[str, Coding], pairs: Sequence[tuple[str, Outcome, EstimandSpec]]
) -> Iterator[str]:
    for name, outcome, spec in pairs:
        many = next((each for each in (name, *settings.exposure) if codings[each].levels), None)
        if settings.instrument and many:
            yield (
                "With an `instrument`, it and the exposure must each have two values or be a number, and "
                f"{many!r} has {len(codings[many].levels)} levels. Keep two with `where`, or group them with "
                "`derive`."
            )
        elif not _kind_for(spec, codings[name]):
            yield _misfit(settings, spec, codings[name])
        if spec.binary_outcome and not (outcome.response.binary or settings.event):
            yield (
                f"`{spec.name}` needs an outcome of 0 and 1, or no and yes, and {outcome.response.name!r} "
                "is not one. Ask for a difference or a relative change, or make such a column with `derive`."
            )
    for name in settings.assigned:
        specs = [spec for each, _, spec in pairs if each == name]
        kinds = {_kind_for(spec, codings[name]) for spec in specs if "heterogeneity" in spec.supports}
        if settings.learns_effects and not kinds & {"two", "levels"}:
            yield _no_gains(codings[name])
        if settings.benchmark and not any("benchmark" in each.supports for each in specs):
            yield "`benchmark` is a yardstick for a difference, such as `ate`. Add one to `estimand`."


def _kind_for(spec: EstimandSpec, coding: Coding) -> ExposureKind | None:
    return next((each for each in spec.kinds if each in _kinds(coding)), None)


def _kinds(coding: Coding) -> tuple[ExposureKind, ...]:
    """The ways in which this exposure can be seen, the usual one first."""
    if coding.binary or coding.levels:
        return ("two",) if coding.binary else ("levels",)
    return ("dosed", "continuous") if coding.share_at_reference else ("continuous",)


def _specs(settings: Settings, coding: Coding, outcome: Outcome) -> list[EstimandSpec]:
    kind, reference = _kinds(coding)[0], settings.reference_of(coding.measure.name)
    if coding.rows_at_reference == 1 and reference is None and not settings.frequency:
        kind = _kinds(coding)[-1]  # A continuous exposure may touch 0 by chance.
    usual = [each for each in SPECS.values() if kind in each.default_for]
    if settings.instrument or (settings.event and kind in _OF_TIMES):
        usual = [SPECS[name] for name in (("late",) if settings.instrument else _OF_TIMES[kind])]
    if kind == "continuous" and not settings.estimand and reference is not None:
        raise no_reference(coding)
    named = [each for each in named_specs(settings) if each.name != "quantile" or not settings.quantiles]
    named += [SPECS["quantile"]] if outcome.quantiles else []
    return [_for_method(settings, each) for each in named or usual]


def _for_method(settings: Settings, spec: EstimandSpec) -> EstimandSpec:
    return spec.for_paper() if settings.method == "paper" else spec


def _exposure(settings: Settings, coding: Coding, kind: ExposureKind, specs: list[EstimandSpec]) -> Exposure:
    if kind == "continuous":
        return _continuous(settings, coding, specs)
    name, reference = coding.measure.name, coding.reference_label
    labels = tuple(coding.levels) or (
        reference,
        coding.other_label or ("1" if coding.binary else f"not {reference}"),
    )
    known, labels = _known_shares(settings, name, labels, kind), tuple(map(coding.spelt, labels))
    if kind == "dosed":
        needs_response = any(each.on_fit for each in specs)
        return SemiContinuous(name, labels, 0, known, coding.measure.reference, coding.range, needs_response)
    shares = list(coding.levels.values())
    return Levels(name, labels, shares.index(max(shares)) if shares else 0, known)


def _continuous(settings: Settings, coding: Coding, specs: list[EstimandSpec]) -> Continuous:
    """As far as the counts know it. `Question.settled` adds the rest, such as where the deciles lie."""
    measure, needs = coding.measure, frozenset(need for each in specs for need in each.needs)
    for used, name in ((settings.method == "paper", "method: paper"), (settings.propensity, "propensity")):
        if used:
            other = ", or set `reference` to a value that many rows have and ask for `npvi`"
            raise DataError(
                f"`{name}` needs an exposure with an unexposed arm, and `{specs[0].name}` takes "
                f"{measure.name!r} as any amount. Leave it out{'' if settings.instrument else other}."
            )
    doses = tuple((number_label(dose), dose) for dose in settings.doses) or AT_DECILES
    return Continuous(
        measure.name,
        needs,
        measure.reference,
        coding.whole_range,
        bool(settings.outcome_model),
        settings.shift,
        doses if "curve" in needs else (),
    )


def _known_shares(
    settings: Settings, name: str, labels: tuple[str, ...], kind: str
) -> tuple[float, ...] | None:
    given = settings.propensity
    if not isinstance(given, dict):
        if given is not None and kind == "levels":
            example = ",".join(f"{label}={1 / len(labels):.3g}" for label in labels[:4])
            raise DataError(
                f"`propensity`: {name!r} has {len(labels)} levels. Give each one's share, as in {example}."
            )
        return None
    shares = {level_named(level, labels): share for level, share in given.items()}
    if set(shares) != set(labels):
        raise DataError(
            f"`propensity` gives the shares of {listing(given)}, but the levels of {name!r} are "
            f"{listing(labels)}. Give one for each of those."
        )
    return tuple(shares[label] / sum(shares.values()) for label in labels)


def _misfit(settings: Settings, spec: EstimandSpec, coding: Coding) -> str:
    name, kinds = coding.measure.name, _kinds(coding)
    if kinds == ("continuous",) and (spec.kinds[0] == "dosed" or settings.reference_of(name) is not None):
        return str(no_reference(coding))
    if kinds[0] == "dosed" and coding.range[0] == coding.range[1]:
        per_unit = next(each.name for each in named_specs(settings) if each.per_unit)
        return (
            f"`{per_unit}` is per unit of {name!r}, whose two values are {number_label(coding.range[0])} "
            f"apart, while `{spec.name}` compares the two. Run them separately."
        )
    suited = [
        f"`{each.name}`" for each in SPECS.values() if set(_for_method(settings, each).kinds) & set(kinds)
    ]
    cure = f"Use {', '.join(suited)}" if suited else "Leave `method` out"
    codes = ", list it in `categorical` if its values are codes" * ("levels" in spec.kinds)
    other = "" if kinds == ("two",) else f"{codes}, or make a 0/1 column with `derive`"
    return f"`{spec.name}` {_NEEDS[spec.kinds[0]]}, and {name!r} {_HAS[kinds[0]]}. {cure}{other}."


def _no_gains(coding: Coding) -> str:
    return (
        "`heterogeneity` and the settings that imply it need an estimand that compares levels of the "
        f"exposure, and {coding.measure.name!r} has none here. List it in `categorical`, or make a 0/1 "
        "column with `derive`, and ask for `ate`."
    )
