"""Opening CSV files: parse and check them once, set the used columns aside, and type those."""

import io
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pyarrow as pa

from survtmle_spark.engines.embedded.reading import csv_rows, fields
from survtmle_spark.engines.embedded.reading.columnar import spilled
from survtmle_spark.engines.embedded.reading.found import Found, Wanted, Watched, path_of
from survtmle_spark.engines.embedded.reading.stacking import Layer, partition_at, stacked
from survtmle_spark.engines.embedded.scan import in_threads
from survtmle_spark.io import containers
from survtmle_spark.io.csv import encodings
from survtmle_spark.io.csv.dialect import Dialect, column_names
from survtmle_spark.io.csv.reading import account, decimals_of, read_start, refuse_undecoded
from survtmle_spark.io.csv.structure import Structure, check_structure
from survtmle_spark.io.formats.column_types import choose_all
from survtmle_spark.io.formats.field_kinds import Kind
from survtmle_spark.io.formats.finding import InputFiles
from survtmle_spark.io.usage import fold


@dataclass
class _Parsed:
    layers: list[Layer] = field(default_factory=list)
    statuses: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))  # by file
    examples: dict[str, str] = field(default_factory=dict)
    has_accents: bool = False


def open_csv(source: InputFiles, wanted: Wanted) -> Found:
    usage, first = wanted.usage, source.first
    encoding, dialect, may_be_legacy = read_start(containers.head(None, first), first, wanted.csv, usage)
    names = column_names(dialect, usage)
    kept = {at: name for at, name in enumerate(names) if wanted.keeps(name) or not at}
    in_folders = [each for each in source.partitions.schema if fold(each.name) not in map(fold, names)]
    partitions = source.partitions.select([each.name for each in in_folders])
    while True:
        found = _parse(source, partitions, encoding, dialect, kept, wanted)
        check_structure(dialect, Structure(found.statuses), usage, found.examples.__getitem__)
        text = stacked(found.layers)
        censuses = fields.survey(text, [name for name in names if usage.uses(name)], usage)
        if (
            not may_be_legacy
            or found.has_accents
            or all(Kind.UNDECODED not in each.kinds for each in censuses)
        ):
            break
        encoding, may_be_legacy = encodings.FALLBACK, False
    refuse_undecoded(censuses, encoding)
    types = choose_all(censuses, decimals_of(dialect, wanted.csv))
    details, notes = account(dialect, encoding, wanted.csv, types)
    schema = pa.schema([*((name, pa.string()) for name in names), *in_folders])
    return Found(fields.typed(text, schema, censuses, types), {"csv": details}, notes)


def _parse(
    source: InputFiles,
    partitions: pa.Table,
    encoding: str,
    dialect: Dialect,
    kept: dict[int, str],
    wanted: Wanted,
) -> _Parsed:
    def set_aside(at: int, block: csv_rows.Block, path: Path) -> tuple[Layer, csv_rows.Block]:
        scan = spilled(csv_rows.data_rows(block, dialect, kept), path)
        return Layer(str(source.files[at].location), scan, partition_at(partitions, at)), block

    def tasks() -> Iterator[Callable[[], tuple[Layer, csv_rows.Block]]]:
        for at, file in enumerate([Watched(path_of(each), "CSV") for each in source.files]):
            with file.reading() as path, containers.opened(path) as stream:
                for block in csv_rows.blocks(io.TextIOWrapper(stream, encoding, "replace", ""), dialect):
                    yield partial(set_aside, at, block, wanted.scratch_path())

    found = _Parsed()
    for layer, block in in_threads(tasks()):
        found.layers.append(layer)
        found.statuses[layer.name].update(block.statuses)
        found.examples = block.examples | found.examples
        found.has_accents |= block.has_accents
    return found
