"""The effect model that a run learnt: saving it, loading it, and scoring other tables with it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survtmle_spark.analyses.model_json import FORMAT_KEY, model_text, read_model
from survtmle_spark.analyses.row_effects import BEST, CheckedEffects, RowEffects, column_problems, id_problems
from survtmle_spark.analyses.saved_model import Derivation, SavedModel
from survtmle_spark.engines.opening import OpenTable, opened
from survtmle_spark.engines.row_values import decoded_rows, tallied_rows
from survtmle_spark.errors import DataError, SettingsError, listing, nearest, refuse
from survtmle_spark.io.files import disk_errors
from survtmle_spark.io.locations import Local, parse, quoted
from survtmle_spark.io.spark.transfer import collect
from survtmle_spark.io.usage import Usage
from survtmle_spark.learners.features import unused_name
from survtmle_spark.progress import log
from survtmle_spark.results.storage.checks import check_outputs
from survtmle_spark.results.storage.single_files import SingleFile
from survtmle_spark.results.storage.whole_tables import WholeTable
from survtmle_spark.settings import Settings
from survtmle_spark.settings.declaration import OF_PREDICT
from survtmle_spark.settings.request import read_call, request_for
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Source

MODEL = SingleFile(
    "effect model", "model_output", "an effect model", rb'\{\s*"%b"' % FORMAT_KEY.encode(), "model.json"
)
PREDICTIONS = WholeTable("table of predictions", "output", "predictions", by_executors=True)


class EffectModel:
    """Each row's predicted effect (its CATE) and best arm, from its covariates alone.

    Example:
        result.effect_model.save("model.json")
        load_effect_model("model.json").predict(next_month, id="customer")
    """

    def __init__(self, saved: SavedModel) -> None:
        self._saved = saved

    def predict(self, data: Any = None, **settings: Any) -> Any:
        """A table of `id`, the effect of each level, and the `best` level. It is None with `output`.

        `data` is any table that `estimate` takes. A Spark DataFrame gives one, and anything else gives
        pandas, with a pandas table's index. The settings are `id`, by default the fit's own if the table has
        it, `where`, `derive`, `engine`, `output`, `format`, and those that say how to read the input. A row
        with a category or a missing value that the model never saw gets nulls, and a warning counts them.

        Example:
            model.predict("customers.parquet", id="customer", output="offers")
        """
        unknown = [name for name in settings if name not in OF_PREDICT]
        refuse(
            SettingsError,
            [f"`predict` has no setting {name!r}. {nearest(name, OF_PREDICT)}" for name in unknown],
        )
        # They are read as a uniform draw's, which is the one kind of call that needs no exposure or outcome.
        data, checked = read_call(data, settings | {"design": "uniform"}, "sample")
        if not isinstance(data, pd.DataFrame) or checked.output:
            return _predicted(self._saved, data, checked)
        # The rows' positions go through the engine, since `where` may drop rows and Spark may reorder them.
        position, numbered = unused_name("row_position", set(map(str, data.columns))), data.copy(deep=False)
        numbered[position] = np.arange(len(data))
        found = _predicted(self._saved, numbered, checked, position).sort_values(position)
        return found.set_axis(data.index[found.pop(position).to_numpy()])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON. It replaces no file but an earlier model."""
        MODEL.write(path, model_text(self._saved))

    def __repr__(self) -> str:
        saved = self._saved
        columns = listing(each.name for each in saved.columns) or "no column: it is constant"
        return f"<Effect of {saved.exposure!r} on {saved.outcome!r}, from {columns}>"


def load_effect_model(path: str | os.PathLike[str]) -> EffectModel:
    """The model that `model_output` or `EffectModel.save` wrote.

    load_effect_model("model.json").predict("customers.csv", id="customer")
    """
    if not isinstance(location := parse(path), Local):
        raise SettingsError(f"An effect model is read from the driver's disk, and not from {location}.")
    with disk_errors(f"reading the effect model {location}"):
        text = location.path.read_bytes()
    try:
        return EffectModel(read_model(text))
    except ValueError as error:
        raise DataError(f"{location} cannot be used as an effect model: {error}.") from None


def with_derivations(model: SavedModel, derive: Sequence[tuple[str, str]]) -> SavedModel:
    """With those of a run's `derive` that its columns need. A new table may lack what the others read."""
    names, needed = tuple(each.name for each in model.columns), list[Derivation]()
    for name, expression in reversed(derive):
        if Usage(names, tuple(each.expression for each in needed)).uses(name):
            needed.insert(0, Derivation(name, expression))
    return replace(model, derive=needed)


def effect_rows(source: Source, plan: Plan, formula: RowEffects) -> Any:
    """`Source.each_row`, with `best` as a value of the exposure."""
    model = formula.model
    refuse(SettingsError, list(id_problems(model, plan.id)) if formula.with_best else [])
    coded = {BEST: [model.reference, *(each.level for each in model.arms)]} if formula.with_best else {}
    return decoded_rows(
        source.each_row(plan, formula), [*(each.column for each in model.arms), *coded], coded
    )


def _predicted(model: SavedModel, data: Any, settings: Settings, *also_kept: str) -> Any:
    with _opened_for(model, data, settings, also_kept) as table:
        schema, is_spark_frame = table.source.schema(), hasattr(type(data), "sparkSession")
        kinds, ids = dict(schema), settings.id
        if not ids and kinds.keys() >= set(model.id):
            ids = tuple(model.id)
        if not ids and settings.output:
            raise SettingsError(
                "`output` needs `id`, by which its rows are joined back to the table. Set `id`."
            )
        if not ids and is_spark_frame:  # It has no order of rows to go by, so it keeps its columns.
            ids = tuple(name for name in data.columns if name in kinds)
        refuse(DataError, list(column_problems(model, ids, schema)))
        check_outputs(
            [(PREDICTIONS, settings.output)], input=settings.input, format=settings.format, spark=table.spark
        )
        for warning in table.warnings:
            log.warning("Warning: %s", warning.text)
        formula = CheckedEffects(model, kinds=kinds)
        numbers = tuple(each.name for each in model.columns if each.kind == "number")
        plan = Plan(kinds, 0, 0, numbers=numbers, labels=tuple(formula.levels), id=(*ids, *also_kept))
        rows = tallied_rows(effect_rows(table.source, plan, formula), formula.flags, formula.review)
        if settings.output:
            return PREDICTIONS.write(rows, settings.output, settings.format, spark=table.spark)
        if is_spark_frame:
            return rows
        return (collect(rows) if hasattr(rows, "sparkSession") else pa.concat_tables(rows)).to_pandas()


@contextmanager
def _opened_for(
    model: SavedModel, data: Any, settings: Settings, also_kept: Sequence[str]
) -> Iterator[OpenTable]:
    """The user's `derive` comes first, so that it can rename or fill the columns that the model's reads."""
    own = tuple(map(astuple, model.derive))
    categories = [each for each in model.columns if each.kind == "category"]
    settings = replace(
        settings,
        covariates=tuple(each.name for each in model.columns),
        categorical=tuple(each.name for each in categories),
        id=(*(settings.id or model.id), *also_kept),
        derive=(*(each for each in settings.derive if each not in own), *own),
    )
    with opened(request_for(data, settings)) as table:
        # Categories such as 1, 2 and 3+ are read as numbers from a file that happens to lack the last.
        kinds = dict(table.source.schema())
        mistyped = [each.name for each in categories if each.type == "text" != kinds.get(each.name, "text")]
        if not mistyped:
            yield table
            return
    casts = ((name, f"cast({quoted(name)} AS string)") for name in mistyped)
    with opened(request_for(data, replace(settings, derive=(*settings.derive, *casts)))) as table:
        yield table
