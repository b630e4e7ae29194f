"""Evaluates translated SQL in a DuckDB that can reach nothing but the Arrow columns it is handed."""

import re
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survtmle_spark.engines.sql.pieces import UntranslatableError, string
from survtmle_spark.errors import DataError, nearest

# One thread, because the caller runs batches side by side.
_CONFIG = {"enable_external_access": False, "autoinstall_known_extensions": False, "threads": 1}


@dataclass(frozen=True)
class Operand:
    """A column that an expression reads."""

    name: str
    type: pa.DataType
    steps_from: str | None = None  # if set, an ordered category is read as its rank less this level's

    @property
    def zone(self) -> str | None:
        return getattr(getattr(self.type, "value_type", self.type), "tz", None)

    def read(self, column: pa.ChunkedArray) -> pa.ChunkedArray:
        if self.steps_from is not None:
            return pa.chunked_array([self._steps(each) for each in column.chunks if len(each)], pa.int64())
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if pa.types.is_float16(column.type):
            halves = column.to_numpy().astype(np.float32)
            return pa.chunked_array([pa.array(halves, mask=column.is_null().to_numpy())], pa.float32())
        if pa.types.is_timestamp(column.type):
            return column.cast(pa.timestamp("us", "UTC" if column.type.tz else None), safe=False)
        return column

    def _steps(self, chunk: pa.DictionaryArray) -> pa.Array:
        at = chunk.dictionary.index(self.steps_from).as_py()
        if at < 0:
            hint = nearest(str(self.steps_from), chunk.dictionary.to_pylist())
            raise DataError(f"the ordered category {self.name!r} has no level {self.steps_from!r}. {hint}")
        return pc.subtract(chunk.indices.cast(pa.int64()), at)


def zones_of(inputs: Iterable[Operand]) -> list[str]:
    return list(dict.fromkeys(each.zone for each in inputs if each.zone)) or ["UTC"]


class Database:
    """Safe to share between threads, because each thread gets its own connection for each time zone."""

    def __init__(self) -> None:
        self._root = duckdb.connect(config=dict(_CONFIG))
        self._lock, self._local = threading.Lock(), threading.local()

    def type_of(self, sql: str, inputs: Sequence[Operand]) -> pa.DataType:
        no_rows = pa.table({each.name: pa.chunked_array([], each.type) for each in inputs})
        return self.values(sql, inputs, no_rows).type

    def values(self, sql: str, inputs: Sequence[Operand], rows: pa.Table) -> pa.ChunkedArray:
        """`sql` calls the first of its inputs c0, and so on. Times are read in the first of their zones."""
        read = {f"c{at}": each.read(rows[each.name]) for at, each in enumerate(inputs)}
        try:
            connection = self._connection(zones_of(inputs)[0])
            batch = connection.from_arrow(pa.table(read or {"row": pa.nulls(len(rows))}))
            return pa.table(batch.project(f"{sql} AS value"))["value"]
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            reason = re.sub(r"^[\w ]+ Error: ", "", str(error).splitlines()[0]).rstrip(".!")
            raise UntranslatableError(reason) from None

    def _connection(self, zone: str) -> duckdb.DuckDBPyConnection:
        by_zone = vars(self._local)
        if zone not in by_zone:
            with self._lock:
                connection = self._root.cursor()
            connection.execute(f"SET TimeZone = {string(_zone_name(zone)).sql}")
            connection.execute("SET Calendar = 'gregorian'")  # or else the machine's locale chooses
            by_zone[zone] = connection
        return by_zone[zone]


def _zone_name(zone: str) -> str:
    """DuckDB's name for Arrow's time zone. The offset +02:00 is called Etc/GMT-2, with the opposite sign."""
    if whole_hours := re.fullmatch(r"([+-]\d\d):00", zone):
        return f"Etc/GMT{-int(whole_hours[1]):+d}"
    return f"GMT{zone}" if zone[0] in "+-" else zone
