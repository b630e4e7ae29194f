"""An instrument's first stage and reduced form, whose ratio is the estimate."""

from collections.abc import Iterator

from survtmle_spark.report.blocks import Card, Section, ShownColumn, text_column
from survtmle_spark.report.rows import Row
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.text import number, rough, sentences
from survtmle_spark.results.details import EffectDetails


def _effect(row: Row, effect: EffectDetails) -> str:
    value, error = effect["estimate"], effect["std_error"]
    low, high = (number(value + side * row.critical_value * error, error) for side in (-1, 1))
    return f"{'+' * (value > 0)}{number(value, error)} ({low} to {high})"


def _strength(row: Row) -> str:
    f_statistic = row.details["instrument"]["f_statistic"]
    return "infinite" if f_statistic is None else rough(f_statistic)


def _about(row: Row) -> Iterator[str]:
    if not (stored := row.details.get("instrument")):
        return
    cause = f"One more unit of {row.assigned}"
    if values := row.details["estimand"].get("instrument_values"):
        cause = f"Setting {row.assigned} to {values[1]} rather than {values[0]}"
    first, reduced = _effect(row, stored["first_stage"]), _effect(row, stored["reduced_form"])
    yield f"{cause} moves {row.exposure} by {first}, with F = {_strength(row)}: that is the first stage."
    term = "intention-to-treat effect" if values and row.randomised else "reduced form"
    yield f"It moves {row.outcome} by {reduced}: that is the {term}. The estimate is their ratio."
    if stored["anderson_rubin"]:
        yield "Its interval is Anderson and Rubin's, which holds however weak the instrument is."


def _sections(run: StoredRun) -> Iterator[Section]:
    if rows := [row for row in run.rows if "instrument" in row.details]:
        table = [
            text_column("estimate", (", ".join(filter(None, [row.outcome, row.subgroup])) for row in rows)),
            ShownColumn(
                "first stage", [_effect(row, row.details["instrument"]["first_stage"]) for row in rows]
            ),
            ShownColumn("F", [_strength(row) for row in rows]),
            ShownColumn(
                "reduced form", [_effect(row, row.details["instrument"]["reduced_form"]) for row in rows]
            ),
        ]
        card = Card("For each estimate", "An F under 10 marks a weak instrument.", table=table, wide=True)
        yield Section("The instrument", sentences(*_about(run.lead)), [card] if len(rows) > 1 else [])


TOPIC = Topic(_sections, lambda run: [("Instrument", _about(run.lead))])
