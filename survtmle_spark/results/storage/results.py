"""The results table: its format, and reading and writing it by run."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from survtmle_spark.errors import DataError, SettingsError, listing
from survtmle_spark.io import delta
from survtmle_spark.io.files import walk
from survtmle_spark.io.locations import CatalogTable, Local, Location
from survtmle_spark.io.spark import DataFrame, SparkSession
from survtmle_spark.io.spark.transfer import collect
from survtmle_spark.results.storage import delta_writes, outputs, parquet_runs
from survtmle_spark.results.storage.checks import StoredTable
from survtmle_spark.results.storage.outputs import FORMATS, SPARKS_FILE, Output, Target
from survtmle_spark.results.storage.parquet_runs import is_in_run_partition, is_run_file
from survtmle_spark.results.storage.recognising import KEY
from survtmle_spark.results.upgrade import as_of

FORMAT_VERSION = 1
SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in ("run_id", "estimand", "exposure", "outcome", "subgroup")),
        ("created_at", pa.timestamp("us", tz="UTC")),
        *((name, pa.float64()) for name in ("estimate", "std_error", "ci_lower", "ci_upper", "level")),
        ("p_value", pa.float64()),
        *((name, pa.int64()) for name in ("n_rows", "n_excluded", "n_sampled", "seed")),
        ("converged", pa.bool_()),
        ("warnings", pa.list_(pa.string())),
        ("details", pa.string()),
        ("format_version", pa.int32()),
    ]
)


class NoResults(DataError):
    """There is no table at the location, as before a first run."""


def to_frame(table: pa.Table) -> pd.DataFrame:
    """Results as a DataFrame. On every version of pandas, `warnings` holds lists and no subgroup is None."""
    frame = table.to_pandas(ignore_metadata=True)
    for name in {"subgroup", "warnings"} & set(table.column_names):
        frame[name] = pd.Series(table[name].to_pylist(), dtype=object)
    return frame


class _ResultsTables(StoredTable):
    def refuse_others(self, output: Output) -> None:
        if output.holds is not None:
            _check_layout(output)
            _open(output)

    def typical_file(self, location: Location, format: str | None, spark: SparkSession | None) -> str:
        if format == "delta":
            return SPARKS_FILE
        return "run-0.parquet" if isinstance(location, Local) else f"{KEY}=r0/{SPARKS_FILE}"


RESULTS = _ResultsTables(noun="results table", setting="output")


def write_results(
    table: pa.Table, target: Target, format: str | None = None, *, spark: SparkSession | None = None
) -> None:
    """Store one run's rows in place of any earlier rows of that run."""
    rows = _conform(table)
    run_ids = pc.unique(rows["run_id"]).to_pylist()
    if len(run_ids) != 1 or not run_ids[0]:
        raise SettingsError(f"Results are written one `run_id` at a time, not as [{listing(run_ids)}].")
    with RESULTS.errors("writing", target):
        output, chosen = RESULTS.writable(target, format, spark)
        replace_run = delta_writes.replace_run if chosen == "delta" else parquet_runs.replace_run
        replace_run(rows, run_ids[0], output)


def read_results(target: Target, *, spark: SparkSession | None = None) -> pd.DataFrame:
    """A results table as pandas, oldest run first: by its `as_of` date, or else by when it ran."""
    with RESULTS.errors("reading", target):
        rows = outputs.read_steadily(target, spark, _read)
    frame = to_frame(rows.sort_by([("created_at", "ascending"), ("run_id", "ascending")]))
    runs = frame.drop_duplicates("run_id").to_dict("records")
    dates = {
        run["run_id"]: as_of(run) if '"as_of"' in str(run["details"]) else run["created_at"] for run in runs
    }
    return frame.sort_values("run_id", key=lambda ids: ids.map(dates), kind="stable", ignore_index=True)


def _read(output: Output) -> pa.Table:
    spares = parquet_runs.spare_copies(output)
    if output.holds is None and not spares:
        raise NoResults(f"There is no results table at {output.location}.")
    rows = _to_arrow(_open(output)) if output.holds else SCHEMA.empty_table()
    for file in spares:
        spare = _to_arrow(_open(Output(file.location, output.spark, "parquet")))
        if spare["run_id"][0].as_py() not in rows["run_id"].to_pylist():
            rows = pa.concat_tables([rows, spare])
    return rows


def _to_arrow(rows: pa.Table | DataFrame) -> pa.Table:
    return rows if isinstance(rows, pa.Table) else collect(rows).cast(SCHEMA)


def _conform(table: pa.Table) -> pa.Table:
    """The format's columns and types. NaN becomes null, as some of the writers would make it anyway."""
    columns = table.select(SCHEMA.names).cast(SCHEMA).columns
    columns = [pc.if_else(pc.is_nan(c), None, c) if pa.types.is_floating(c.type) else c for c in columns]
    return pa.table(columns, SCHEMA)


def _check_layout(output: Output) -> None:
    """Refuse files that are not named as we name them, since a rerun could not find its rows in them."""
    location = output.location
    for file in output.files:
        if file.location == location or not (is_run_file(file) or is_in_run_partition(file)):
            raise _other_table(output, f"it holds {file.name!r}")
        if is_run_file(file) and not isinstance(location, Local):
            raise DataError(
                f"{location} was written on a local disk, one file a run, and Spark cannot replace such "
                "files. It can still be read; choose another `output` for new runs."
            )
    # A folder above other results tables holds run files too, but none at the depth where we put them.
    if output.files and all(output.depth_of(file) > 1 + is_in_run_partition(file) for file in output.files):
        raise _other_table(output, f"it holds another table's file {output.files[0].location}")
    in_catalog = isinstance(location, CatalogTable) and output.holds == "parquet"
    if in_catalog and KEY not in output.frame().columns:
        raise _other_table(output, f"it has no partition column {KEY}")


def _open(output: Output) -> pa.Table | DataFrame:
    """The table's rows. Refuses anything but a results table of a known format version."""
    location = output.location
    if output.holds not in FORMATS:
        kind = "view" if output.holds == "view" else f"{output.holds} table"
        raise _other_table(output, f"it is a {kind}")
    if isinstance(location, Local) and output.holds == "parquet":
        return pa.concat_tables([_read_file(output, Local(path)) for path in walk(location.path)])
    if output.holds == "delta" and (local := output.for_deltalake()):
        _check_columns(output, list(output.columns()))
        return _checked(output, delta.read_local(local))
    frame = output.frame()
    _check_columns(output, frame.columns)
    _check_format(output, frame.columns, frame.agg({"format_version": "max"}).collect()[0][0])
    return frame.select(SCHEMA.names)


def _read_file(output: Output, file: Local) -> pa.Table:
    try:
        with file.path.open("rb") as stream, pq.ParquetFile(stream) as parquet:
            _check_columns(output, parquet.schema_arrow.names)
            return _checked(output, parquet.read())
    except pa.ArrowInvalid:
        raise DataError(
            f"{file} is not a Parquet file, or is damaged, so {output.location} cannot be used as a "
            "results table. Move the file away, or name another table."
        ) from None


def _checked(output: Output, table: pa.Table) -> pa.Table:
    _check_format(output, table.column_names, pc.max(table["format_version"]).as_py())
    return table.select(SCHEMA.names).cast(SCHEMA)


def _check_columns(output: Output, names: list[str]) -> None:
    """Checked before any row is read, because some other table may be huge."""
    if not {"run_id", "format_version"} <= set(names):
        raise _other_table(output, f"its columns are {listing(names, 6)}")


def _check_format(output: Output, names: list[str], newest: object) -> None:
    if isinstance(newest, int) and newest > FORMAT_VERSION:
        raise DataError(
            f"{output.location} holds results of format version {newest}, and this release knows only "
            f"version {FORMAT_VERSION}. Upgrade survtmle-spark."
        )
    if missing := [name for name in SCHEMA.names if name not in names]:
        raise _other_table(output, f"it lacks {listing(missing, 6)}")


def _other_table(output: Output, evidence: str) -> DataError:
    return DataError(
        f"{output.location} is not a results table: {evidence}. It was left as it is. "
        "Name a results table, or for `output` a new or empty location."
    )
