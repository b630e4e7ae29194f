"""Checking a run's outputs before the work starts: each alone, and against the others and the input."""

from collections.abc import Sequence
from itertools import filterfalse

from survtmle_spark.errors import SettingsError
from survtmle_spark.io import catalog, patterns
from survtmle_spark.io.files import disk_errors, is_hidden
from survtmle_spark.io.locations import CatalogTable, Local, Location, parse, steps_below
from survtmle_spark.io.spark import SparkSession
from survtmle_spark.io.spark.errors import user_errors
from survtmle_spark.io.spark.session import active_session
from survtmle_spark.results.storage.outputs import StoredKind, StoredTable, Target


def check_outputs(
    outputs: Sequence[tuple[StoredKind, Target | None]],
    *,
    input: Target | None = None,
    format: str | None = None,
    spark: SparkSession | None = None,
) -> None:
    """Refuse outputs that could not be written, or would spoil something. None means no such output."""
    spark = spark or active_session()
    with disk_errors("checking the outputs"), user_errors("checking the outputs"):
        sources = _aliases(parse(input), spark) if input else []
        links = [link for each in sources if isinstance(each, Local) for link in patterns.linked(each)]
        earlier = [("the input", [*sources, *filterfalse(patterns.is_pattern, links)], True)]
        for kind, target in outputs:
            if target is None:
                continue
            ours, is_table = _aliases(parse(target), spark), isinstance(kind, StoredTable)
            for name, theirs, they_are_table in earlier:
                if _spoils(ours, theirs, is_table) or _spoils(theirs, ours, they_are_table):
                    raise _overlap(kind, ours[0], name, theirs[0])
            written = kind.typical_file(ours[0], kind.check(target, format, spark=spark), spark)
            if any(patterns.reaches(source, each, written) for source in (*sources, *links) for each in ours):
                raise _overlap(kind, ours[0], "the input", sources[0])
            earlier.append((f"`{kind.setting}`", ours, is_table))


def _aliases(location: Location, spark: SparkSession | None) -> list[Location]:
    """The location, then its other names: a catalog table has a full name and a folder."""
    if not isinstance(location, CatalogTable) or spark is None:
        return [location]
    entry = catalog.describe(spark, location)
    folders = [parse(entry.uri)] if entry and entry.uri else []
    return [location, catalog.full_name(spark, location), *folders]


def _spoils(inner: list[Location], outer: list[Location], inner_is_table: bool) -> bool:
    """Whether one lies within the other. A single file may, under a hidden name that readers skip."""
    found = (steps_below(folder, each) for folder in outer for each in inner)
    return any(inner_is_table or not any(map(is_hidden, steps)) for steps in found if steps is not None)


def _overlap(kind: StoredKind, ours: Location, name: str, theirs: Location) -> SettingsError:
    relation = "is" if ours == theirs else "overlaps"
    return SettingsError(f"`{kind.setting}` ({ours}) {relation} {name} ({theirs}). Choose another location.")
