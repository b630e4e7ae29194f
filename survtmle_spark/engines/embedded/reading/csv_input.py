"""Opening CSV files: parse and check them once, spill the used columns to disk, and infer their types."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import pyarrow as pa

from survtmle_spark.engines.embedded.reading import csv_rows, fields
from survtmle_spark.engines.embedded.reading.columnar import spilled
from survtmle_spark.engines.embedded.reading.found import Found, Wanted, WatchedFile
from survtmle_spark.engines.embedded.reading.stacking import Fragment, fragment_of, stacked
from survtmle_spark.engines.embedded.scan import in_threads
from survtmle_spark.io import containers
from survtmle_spark.io.csv import encodings
from survtmle_spark.io.csv.dialect import Dialect, column_names
from survtmle_spark.io.csv.reading import conclude, read_start
from survtmle_spark.io.csv.structure import Structure, check_structure
from survtmle_spark.io.formats.field_kinds import Kind
from survtmle_spark.io.formats.finding import InputFiles
from survtmle_spark.io.usage import fold


@dataclass
class _Parsed:
    fragments: list[Fragment] = field(default_factory=list)
    structure: Structure = field(default_factory=Structure)
    examples: dict[str, str] = field(default_factory=dict)
    has_accents: bool = False


def open_csv(source: InputFiles, wanted: Wanted) -> Found:
    usage, first = wanted.usage, source.first
    encoding, dialect, may_be_legacy = read_start(containers.head(None, first), first, wanted.csv, usage)
    names = column_names(dialect, usage)
    kept = {at: name for at, name in enumerate(names) if wanted.keeps(name) or not at}
    in_folders = [each for each in source.partitions.schema if fold(each.name) not in map(fold, names)]
    source = replace(source, partitions=source.partitions.select([each.name for each in in_folders]))
    while True:  # a second time only if late bytes show that the file is not UTF-8
        found = _parse(source, encoding, dialect, kept, wanted)
        check_structure(dialect, found.structure, usage, found.examples.__getitem__)
        text = stacked(found.fragments)
        profiles = fields.profile_columns(text, [name for name in names if usage.uses(name)], usage)
        undecoded = any(Kind.UNDECODED in each.kinds for each in profiles)
        if not (undecoded and may_be_legacy) or found.has_accents:
            break
        encoding, may_be_legacy = encodings.FALLBACK, False
    types, details, notes = conclude(profiles, dialect, encoding, wanted.csv)
    schema = pa.schema([*((name, pa.string()) for name in names), *in_folders])
    return Found(fields.typed(text, schema, profiles, types), {"csv": details}, notes)


def _parse(
    source: InputFiles, encoding: str, dialect: Dialect, kept: dict[int, str], wanted: Wanted
) -> _Parsed:
    def spill(at: int, block: csv_rows.Block, path: Path) -> tuple[Fragment, csv_rows.Block]:
        return fragment_of(source, at, spilled(csv_rows.data_rows(block, dialect, kept), path)), block

    def tasks() -> Iterator[Callable[[], tuple[Fragment, csv_rows.Block]]]:
        for at, file in enumerate([WatchedFile(each.path, "CSV") for each in source.files]):
            with file.reading() as path, containers.opened(path) as stream:
                for block in csv_rows.blocks(io.TextIOWrapper(stream, encoding, "replace", ""), dialect):
                    yield partial(spill, at, block, wanted.scratch_path())

    found = _Parsed()
    for fragment, block in in_threads(tasks()):
        found.fragments.append(fragment)
        found.structure.files[fragment.name].update(block.statuses)
        found.examples = block.examples | found.examples
        found.has_accents |= block.has_accents
    return found
