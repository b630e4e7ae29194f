"""The study's saved repetitions as Markdown tables."""

from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from survtmle_spark.errors import DataError
from survtmle_spark.simulation import published
from survtmle_spark.simulation.follow_up import follow_up_rows
from survtmle_spark.simulation.runner import saved_records
from survtmle_spark.simulation.scenarios import Scenario
from survtmle_spark.simulation.statistics import (
    Z,
    against_oracle,
    coverage,
    covers,
    estimated_n_variance,
    mean_of,
    n_variance,
    normality,
    oracle_coverage,
    share_of_95,
)

Row = dict[str, object]
_ALL = "all together"
_OPENING = """\
# The simulation study's tables

Made by `survtmle simulate`. A ± is a Monte Carlo standard error; for a coverage it is that of a true 95%.
The oracle is the same estimator on the same rows, given the true nuisance functions. `widened by` is the
median factor that the bias margin puts on the interval. `bound` is the least n·variance that a
regular estimator can have, and the `paper:` columns are from Table 1 of Bertail, Chambaz and Joly."""


def write_tables(scenarios: Sequence[Scenario], folder: Path) -> str:
    """Writes tables.md, and coverage.png if matplotlib is there. Returns the tables."""
    saved = pd.DataFrame(saved_records(folder))
    by_key = dict(list(saved.groupby("cell"))) if len(saved) else {}
    done = [(scenario, by_key[scenario.key]) for scenario in scenarios if scenario.key in by_key]
    if not done:
        raise DataError(
            f"{str(folder)!r} holds no repetitions of these scenarios. Run without --tables-only."
        )
    sections = [_OPENING]
    for study in dict.fromkeys(scenario.study for scenario, _ in done):
        rows_of = _TABLES.get(study, _coverages)
        if own := [(scenario, records) for scenario, records in done if scenario.study == study]:
            table = markdown([row for scenario, records in own for row in rows_of(scenario, records)])
            sections.append(f"## {study}\n\n{table}\n\n{_pooled(study, own)}".rstrip())
    text = "\n\n".join(sections) + "\n"
    (folder / "tables.md").write_text(text, encoding="utf-8")
    plotted = [(scenario, records) for scenario, records in done if scenario.study in ("default", "paper")]
    if plotted and find_spec("matplotlib"):
        from survtmle_spark.simulation.plot import plot_study

        plot_study(plotted, folder / "coverage.png")
    return text


def markdown(rows: Sequence[Row]) -> str:
    def line(values: Sequence[object]) -> str:
        return (
            "| " + " | ".join(f"{each:,}" if isinstance(each, int) else str(each) for each in values) + " |"
        )

    return "\n".join(
        [line(list(rows[0])), line(["---"] * len(rows[0])), *(line(list(row.values())) for row in rows)]
    )


def _papers_columns(scenario: Scenario, records: pd.DataFrame) -> Row:
    return {
        "runs": len(records),
        "mean abs. error": mean_of(records["error"].abs()),
        "normality p": normality(records),
        "coverage": coverage(records),
        **({} if scenario.study == "paper" else {"oracle's": oracle_coverage(records)}),
        "n·var": n_variance(records),
    }


def _beside_the_paper(scenario: Scenario, records: pd.DataFrame) -> Iterator[Row]:
    key, at = (scenario.law, scenario.settings["design"]), published.SIZES.index(scenario.settings["n"])
    yield {
        "law, h": f"{scenario.law}, {'flat' if key[1] == 'uniform' else key[1]}",
        "n": scenario.settings["n"],
        **_papers_columns(scenario, records),
        "mean Σ_n" if scenario.study == "paper" else "mean n·se²": estimated_n_variance(records),
        "bound": published.BOUND[key],
        "paper: coverage": f"{published.COVERAGE[key][at]:.3f}",
        "paper: n·var": published.N_VARIANCE[key][at],
        "paper: Σ_n": published.SIGMA_N[key][at],
    }


def _coverages(scenario: Scenario, records: pd.DataFrame) -> Iterator[Row]:
    """A row for each estimand. Intervals that hold together are judged together, and each as if alone."""
    together = bool(scenario.settings.get("simultaneous"))
    shown = [f"{name} {value:,}" for name, value in scenario.settings.items() if name in ("n", "score_n")]
    shown += [name for name in ("whole_table", "learner") if name in scenario.settings]

    def row(estimand: str, own: pd.DataFrame, covered: pd.Series, warned: pd.Series) -> Row:
        return {
            "law": scenario.law,
            "N": scenario.rows,
            "settings": ", ".join(shown).replace("learner", str(scenario.settings.get("learner"))),
            "estimand": estimand,
            "runs": len(covered),
            "coverage": share_of_95(covered),
            "oracle's": oracle_coverage(own),
            "if not widened": "–" if estimand == _ALL else f"{coverage(own, 'plain_std_error').value:.2f}",
            "widened by": f"{(own['std_error'] / own['plain_std_error']).median():.2f}",
            "warned": f"{warned.mean():.0%}",
        }

    for estimand, own in records.groupby("estimand", sort=False):
        own = own.assign(critical_value=Z) if together else own
        yield row(str(estimand), own, covers(own), own["warned"])
    if together:
        runs = records["repetition"]
        yield row(_ALL, records, covers(records).groupby(runs).all(), records["warned"].groupby(runs).any())


def _shapes(scenario: Scenario, records: pd.DataFrame) -> Iterator[Row]:
    rmse, expected = against_oracle(records)
    yield {
        "law": scenario.law,
        "N": scenario.rows,
        "runs": len(records),
        "covered": int(covers(records).sum()),
        "expected coverage": expected,
        "RMSE ÷ oracle's": f"{rmse:.2f}",
        "standard error ÷ oracle's": f"{(records['std_error'] / records['oracle_std_error']).mean():.2f}",
        "warned": int(records["warned"].sum()),
    }


def _estimands(scenario: Scenario, records: pd.DataFrame) -> Iterator[Row]:
    for estimand, own in records.groupby("estimand", sort=False):
        by_subgroup = {
            str(name): f"{coverage(part)} ({oracle_coverage(part)})"
            for name, part in own.groupby("subgroup", sort=False)
        }
        yield {"estimand": estimand, "runs": own["repetition"].nunique(), **by_subgroup}


def _half_width(scenario: Scenario, records: pd.DataFrame) -> Iterator[Row]:
    asked = scenario.settings["half_width"]
    needed = records["scored"] * (Z * records["std_error"] / asked) ** 2  # the width falls as 1 / √n
    yield {
        "law": scenario.law,
        "half-width": asked,
        "runs": len(records),
        "reached": f"{(Z * records['std_error'] <= asked).mean():.0%}",
        "median n": int(records["n"].median()),
        "median scored": int(records["scored"].median()),
        "÷ rows needed": f"{(records['scored'] / needed).median():.2f}",
        "coverage": coverage(records),
    }


def _pooled(study: str, done: Sequence[tuple[Scenario, pd.DataFrame]]) -> str:
    if study == "estimands":
        return "Each figure is a coverage, with the oracle's in brackets."
    if study not in ("default", "paper", "scored"):
        return ""
    pools: dict[str, list[pd.DataFrame]] = {}
    for scenario, records in done:
        pools.setdefault("n = 1,000" if scenario.settings["n"] < 5_000 else "n ≥ 5,000", []).append(records)
    return " ".join(
        f"Pooled over {name}: coverage {coverage(own)}, {own['warned'].mean():.1%} warned, and the median "
        f"interval widened by {(own['std_error'] / own['plain_std_error']).median():.3f}."
        for name, own in ((name, pd.concat(each)) for name, each in pools.items())
    )


_TABLES: dict[str, Callable[[Scenario, pd.DataFrame], Iterator[Row]]] = {
    "default": _beside_the_paper,
    "paper": _beside_the_paper,
    "easy": _shapes,
    "shapes": _shapes,
    "smaller_shapes": _shapes,
    "estimands": _estimands,
    "half_width": _half_width,
    "follow_up": follow_up_rows,
}
