"""The first pass: rows by cell, and the range of each exposure and outcome. It reads no covariates.

Working out a cell's id is slow. So each batch is first split, by cheap integer codes, into groups of rows
that must share a cell, and the id is worked out for one row of each group.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from survtmle_spark.engines import arrow
from survtmle_spark.engines.embedded.hashing import hashed
from survtmle_spark.engines.embedded.scan import BATCH_ROWS, Scan, each_batch
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY
from survtmle_spark.table.plan import Measure, Plan
from survtmle_spark.table.source import Cells, too_many_cells

_FEW_VALUES = 256
_FEW_GROUPS = 16  # up to this many, comparing with each is faster than `bincount`
_FIRST_ROWS = 4096


@dataclass(frozen=True)
class _Counts:
    """One entry for each group. `low`, `high` and `at_reference` have a row for each numeric measure."""

    cell: Array
    examples: pa.Table  # one row of each group
    rows: Array
    low: Array
    high: Array
    at_reference: Array


def key_columns(plan: Plan) -> list[str]:
    return list(dict.fromkeys([*plan.strata, *plan.keyed]))


def cells_of(plan: Plan, table: pa.Table) -> tuple[Array, Array]:
    """Each row's group, and each group's cell."""
    group, example = _groups(plan, table)
    return group, _cell_ids(plan, table.take(example))


def count_cells(scan: Scan, plan: Plan) -> Cells:
    numeric = [each.name for each in plan.numeric_measures]
    found: list[_Counts] = []
    waiting = 0
    for counts in each_batch(scan, [*key_columns(plan), *numeric], partial(_count, plan)):
        found.append(counts)
        waiting += len(counts.cell) + 100
        if waiting > 2 * len(found[0].cell) + BATCH_ROWS:
            found, waiting = [_merged(plan, found)], 0
    total = _merged(plan, found)
    strata = {name: _stratum(plan, name, total.examples[name]) for name in plan.strata}
    keys = {each.name: _key(plan, each, total.examples[each.name]) for each in plan.keyed_measures}
    parts = total.low, total.high, total.at_reference / total.rows
    extents = (dict(zip(numeric, part, strict=True)) for part in parts)
    return Cells.of(total.cell, total.rows, strata, keys, *extents)


def _count(plan: Plan, batch: pa.Table, _start: int) -> _Counts:
    group, example = _groups(plan, batch)
    examples, rows = arrow.decoded(batch.take(example)), _sizes(group, len(example))
    low, high, at_reference = np.full((3, len(plan.numeric_measures), len(rows)), np.nan)
    for index, each in enumerate(plan.numeric_measures):
        if each.name in plan.keyed and _own_codes(each, batch) is not None:  # one value in a group
            low[index] = high[index] = arrow.as_double(examples[each.name])
        else:
            values = arrow.as_measure(batch[each.name], each)
            if each.name not in plan.keyed:
                at_reference[index] = np.bincount(group, values == each.reference, len(rows))
                values = np.where(values == each.reference, np.nan, values)
            _extend(low[index], high[index], group, values)
        if each.name in plan.keyed:  # a group is wholly at the reference, or wholly off it
            at = low[index] == each.reference
            at_reference[index], low[index, at], high[index, at] = at * rows, np.nan, np.nan
    return _Counts(_cell_ids(plan, examples), examples, rows, low, high, at_reference)


def _sizes(group: Array, groups: int) -> Array:
    if groups > _FEW_GROUPS:
        return np.bincount(group, minlength=groups)
    return np.array([np.count_nonzero(group == each) for each in range(groups)], dtype=np.int64)


def _extend(low: Array, high: Array, group: Array, values: Array) -> None:
    """Widens each group's range to cover its values.

    `ufunc.at` is slow, so after the first rows it sees only the values that could still widen some range.
    """
    for ends, extreme, inner, beyond in (
        (low, np.fmin, np.max, np.less),
        (high, np.fmax, np.min, np.greater),
    ):
        extreme.at(ends, group[:_FIRST_ROWS], values[:_FIRST_ROWS])
        if len(values) > _FIRST_ROWS:
            at = slice(None) if np.isnan(ends).any() else np.flatnonzero(beyond(values, inner(ends)))
            extreme.at(ends, group[at], values[at])


def _merged(plan: Plan, parts: Sequence[_Counts]) -> _Counts:
    cells = np.concatenate([each.cell for each in parts])
    order = np.argsort(cells, kind="stable")
    distinct, starts = np.unique(cells[order], return_index=True)
    if len(distinct) > plan.most_cells:
        raise too_many_cells(plan)
    sums = (
        join.reduceat(np.hstack([getattr(each, name) for each in parts])[..., order], starts, -1)
        for name, join in (("rows", np.add), ("low", np.fmin), ("high", np.fmax), ("at_reference", np.add))
    )
    return _Counts(distinct, pa.concat_tables(each.examples for each in parts).take(order[starts]), *sums)


def _groups(plan: Plan, table: pa.Table) -> tuple[Array, Array]:
    """Each row's group, counted from 0, and one row of each group."""
    group, size = np.zeros(len(table), dtype=np.int8), 1
    for codes in _codes(plan, table) if len(table) else ():
        least, most = int(codes.min()), int(codes.max())
        if least < most:
            size *= most - least + 1
            narrowest = np.min_scalar_type(-max(size, most, -least) - 1)  # which is also the fastest
            group = group.astype(narrowest, copy=False) * narrowest.type(most - least + 1)
            group += codes.astype(narrowest, copy=False) - narrowest.type(least)
        if size > BATCH_ROWS:
            group, found = pd.factorize(group)
            size = len(found)
    example = np.full(size, -1)
    example[group[:_FIRST_ROWS]] = np.arange(len(group[:_FIRST_ROWS]))
    if example.min(initial=0) < 0:
        example[group] = np.arange(len(group))
    occurs = example >= 0
    return group if occurs.all() else (np.cumsum(occurs) - 1)[group], example[occurs]


def _codes(plan: Plan, table: pa.Table) -> Iterator[Array]:
    """Integer codes for each key column. Rows that agree on all of them are in the same cell."""
    for name in plan.strata:
        column = table[name]
        if name in plan.cuts:
            yield _whole(_stratum(plan, name, column))
        elif plan.kinds[name] == "float":
            yield pd.factorize(arrow.as_number(column))[0]
        else:
            yield arrow.as_codes(column)[0] if (few := _few_integers(column)) is None else few
    for each in plan.keyed_measures:
        column = table[each.name]
        if each.is_text:
            yield arrow.as_codes(column)[0]
        elif (own := _own_codes(each, table)) is not None:
            yield own
        elif each.is_weight or each.name in plan.in_octaves:
            yield _whole(_key(plan, each, column))
        else:  # the key tells only whether a value is at the reference, off it, or missing
            values = arrow.as_double(column)
            yield (values == each.reference).view(np.int8) + 2 * np.isfinite(values).view(np.int8)


def _own_codes(measure: Measure, table: pa.Table) -> Array | None:
    """Ten outcomes of many values each would leave a group for every row, so only a 0/1 outcome is used."""
    values = _few_integers(table[measure.name])
    is_coarse = values is None or measure.role != "outcome" or int(values.max()) - int(values.min()) < 2
    return values if is_coarse else None


def _few_integers(column: pa.ChunkedArray) -> Array | None:
    """The column itself if it holds only small integers, which can serve as codes. Otherwise None."""
    is_whole = pa.types.is_signed_integer(column.type) or column.type == pa.bool_()
    if column.null_count or not len(column) or not is_whole:
        return None
    values = arrow.plain(column).to_numpy(zero_copy_only=False)
    return values if int(values.min()) > -_FEW_VALUES and int(values.max()) < _FEW_VALUES else None


def _whole(keys: Array) -> Array:
    missing = np.isnan(keys)
    return (np.where(missing, -1, keys) if missing.any() else keys).astype(np.int64)  # no key is −1


def _stratum(plan: Plan, name: str, column: pa.ChunkedArray) -> Array | pd.Categorical:
    if name in plan.cuts:
        return plan.band(name, arrow.as_number(column), NUMPY)
    return arrow.as_label(column, plan.kinds[name])


def _key(plan: Plan, measure: Measure, column: pa.ChunkedArray) -> Array | pd.Categorical:
    values = arrow.as_measure(column, measure)
    with np.errstate(all="ignore"):
        return values if measure.is_text else plan.measure_key(measure, values, NUMPY)


def _cell_ids(plan: Plan, table: pa.Table) -> Array:
    """A hash of the keys, which is the same in every batch and every pass."""
    parts: list[Array | pa.Array] = [np.zeros(len(table), dtype=np.int64)]
    for name in plan.strata:
        column, kind = table[name], plan.kinds[name]
        if name in plan.cuts:
            parts.append(_whole(_stratum(plan, name, column)))
        elif kind in ("integer", "text"):
            missing = np.zeros(len(table), dtype=np.int64)
            missing[arrow.missing_in(column, kind)] = 1
            parts += [missing, arrow.as_identity(column, kind)]
        else:
            parts.append(np.nan_to_num(arrow.as_number(column), nan=np.inf))
    for each in plan.keyed_measures:
        key = _key(plan, each, table[each.name])
        if isinstance(key, pd.Categorical):
            words = pa.array([*(f"={word}" for word in key.categories), ""])  # the last is for a missing one
            key = words.take(key.codes.astype(int) % len(words))
        parts.append(key if each.is_text else _whole(key))
    return hashed(0, parts)
