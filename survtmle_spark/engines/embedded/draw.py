"""The second pass: it keeps the rows whose U, a uniform hash of their identity, is below their cell's cutoff.

It also tallies the missing values and checks `id` and `cluster`.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from survtmle_spark.engines import arrow
from survtmle_spark.engines.embedded.cells import cells_of, key_columns
from survtmle_spark.engines.embedded.hashing import hashed, may_be_below, uniform
from survtmle_spark.engines.embedded.scan import Scan, each_batch
from survtmle_spark.errors import DataError
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.table.labels import usual_spellings
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Drawn, Gaps, bad_id, refuse_null_clusters

# After the first `ids_compared` rows, one id in this many is checked for repeats within its batch. That is
# enough to find a placeholder such as −1, whose rows would share a U and be drawn all or none.
_PROBE = 64
_NOT_IN_PANDAS = (pa.ArrowException, ValueError, OverflowError, KeyError)  # the last is for an unknown zone


@dataclass(frozen=True)
class Keeping:
    """What a draw may keep in memory. A table that is already there can afford more than the defaults."""

    ids_compared: float = 2**21  # the ids of this many first rows are all checked for repeats
    own_rows: Callable[[Array], pd.DataFrame] | None = None  # the user's rows at these positions


@dataclass(frozen=True)
class _Part:
    rows: pa.Table
    position: Array
    u: Array
    cell: Array
    missing: Counter[str]
    null_clusters: Counter[str]
    id_hashes: Array  # to look for repeats in


def draw_rows(scan: Scan, plan: Plan, cells: Array, cutoffs: Array, tally: bool, keeping: Keeping) -> Drawn:
    whole = scan.schema.names if plan.keep_all and not keeping.own_rows else []
    names = [*whole, *plan.used, *plan.cluster, *key_columns(plan), *plan.id]
    order = np.argsort(cells)
    work = partial(_draw, plan, cells[order], cutoffs[order], keeping.ids_compared if tally else 0)
    parts, excluded = [], np.zeros(len(cells), dtype=np.int64)
    for part, excluded_at in each_batch(scan, names, work):
        parts.append(part)
        excluded += np.bincount(order[excluded_at], minlength=len(cells)) if len(excluded_at) else 0
    refuse_null_clusters(sum((each.null_clusters for each in parts), Counter()))
    position, u, cell, id_hashes = (
        np.concatenate([getattr(each, name) for each in parts])
        for name in ("position", "u", "cell", "id_hashes")
    )
    if len(suspects := arrow.repeated(id_hashes)):
        arrow.refuse_repeats(plan.id, _with_hashes(scan, plan, suspects[:1000]))
    rows = pa.concat_tables(each.rows for each in parts)
    missing = {name: sum(each.missing[name] for each in parts) for name in plan.tallied}
    whole_rows = None
    if plan.keep_all:
        whole_rows = keeping.own_rows(position) if keeping.own_rows else _whole_rows(rows, scan.schema)
    elif plan.keep_ids:
        whole_rows = rows.select(list(plan.id)).to_pandas()
    by_cell = dict(zip(cells[excluded > 0].tolist(), excluded[excluded > 0].tolist(), strict=True))
    gaps = Gaps(by_cell, missing) if tally else Gaps()
    cluster = hash_of(plan, plan.cluster, rows) if plan.cluster else None
    spellings = {name: usual_spellings(arrow.as_label(rows[name], plan.kinds[name])) for name in plan.worded}
    frame = arrow.frame_of(plan, rows)
    margins = {each: hash_of(plan, each, rows) for each in plan.margins}
    return Drawn(u, cell, frame, whole_rows, cluster, gaps, spellings, margins)


def hash_of(plan: Plan, names: Sequence[str], table: pa.Table) -> Array:
    return hashed(plan.seed, [arrow.as_identity(table[name], plan.kinds[name]) for name in names])


def null_clusters(plan: Plan, batch: pa.Table) -> Counter[str]:
    return Counter({name: len(arrow.missing_in(batch[name], plan.kinds[name])) for name in plan.cluster})


def _draw(
    plan: Plan, cells: Array, cutoffs: Array, ids_compared: float, batch: pa.Table, start: int
) -> tuple[_Part, Array]:
    """`cells` are sorted. Also returns the index among them of each excluded row's cell."""
    _refuse_null_ids(plan, batch)
    if plan.id:
        hashes = hash_of(plan, plan.id, batch)
    else:
        hashes = hashed(plan.seed, [np.arange(start, start + len(batch), dtype=np.int64)])
    gaps = arrow.gaps_in(plan, batch, dict.fromkeys(plan.tallied + plan.required))
    excluded = np.zeros(len(batch), dtype=bool)
    for name in plan.required:
        excluded[gaps[name]] = True
    # Most rows fail this first comparison, and their cell is never worked out.
    near = np.flatnonzero(may_be_below(hashes, cutoffs.max(initial=0)) | excluded)
    u = uniform(hashes[near])
    keys = batch.select(key_columns(plan) or batch.column_names[:1])
    group, found = cells_of(plan, keys if len(near) == len(batch) else keys.take(near))
    if not np.isin(found, cells).all():
        raise DataError("The table changed during the run. Run again on a table that is not being written.")
    index = np.searchsorted(cells, found)[group]
    is_drawn = (u < cutoffs[index]) & ~excluded[near]
    drawn = near[is_drawn]
    if not plan.id:
        hashes = hashes[:0].copy()  # a view would keep the whole batch's hashes until the pass ends
    elif start >= ids_compared:
        hashes = np.concatenate([hashes[drawn], arrow.repeated(hashes[::_PROBE]).repeat(2)])
    missing = Counter({name: len(each) for name, each in gaps.items()})
    rows = arrow.decoded(batch.take(drawn))
    part = _Part(
        rows, start + drawn, u[is_drawn], cells[index[is_drawn]], missing, null_clusters(plan, batch), hashes
    )
    return part, index[excluded[near]]


def _refuse_null_ids(plan: Plan, batch: pa.Table) -> None:
    for name in plan.id:
        for at in arrow.missing_in(batch[name], plan.kinds[name])[:1]:
            raise bad_id({each: None if each == name else batch[each][at].as_py() for each in plan.id})


def _with_hashes(scan: Scan, plan: Plan, hashes: Array) -> Iterator[pa.Table]:
    """The ids that have these hashes, which are read again."""

    def matching(batch: pa.Table, _start: int) -> pa.Table:
        return batch.select(list(plan.id)).filter(np.isin(hash_of(plan, plan.id, batch), hashes))

    return each_batch(scan, plan.id, matching)


def _whole_rows(rows: pa.Table, schema: pa.Schema) -> pd.DataFrame:
    table = rows if rows.column_names == schema.names else rows.select(schema.names)
    for at, each in enumerate(schema):
        if pa.types.is_dictionary(each.type):  # the drawn rows were decoded
            table = table.set_column(at, each.name, table[at].dictionary_encode())
    with suppress(*_NOT_IN_PANDAS):
        return table.to_pandas(integer_object_nulls=True)
    # A column that pandas cannot hold, such as a union or a date after 9999, keeps its Arrow type.
    kept = {each.type: pd.ArrowDtype(each.type) for each in table.columns if not _converts(each)}
    return table.to_pandas(integer_object_nulls=True, types_mapper=kept.get)


def _converts(column: pa.ChunkedArray) -> bool:
    with suppress(*_NOT_IN_PANDAS):
        column.to_pandas()
        return True
    return False
