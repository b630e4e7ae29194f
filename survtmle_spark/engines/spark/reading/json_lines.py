"""Opening JSON Lines."""

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from survtmle_spark.engines.spark.reading import fields, partitioned
from survtmle_spark.io.formats.column_types import Decimals, choose_all, notes_of
from survtmle_spark.io.formats.finding import Input, InputFiles
from survtmle_spark.io.locations import quoted
from survtmle_spark.io.usage import Usage


def open_json(spark: SparkSession, source: InputFiles, usage: Usage) -> Input:
    """Spark makes a column text for one stray word, and knows no dates, so text is typed as in CSV."""
    frame = partitioned.reader(spark, source).option("mode", "FAILFAST").json(list(source.paths))
    in_folders, frame = source.partitions.column_names, partitioned.with_partitions(frame, source)
    text = {
        name: fields.trimmed(F.col(quoted(name)))
        for name, kind in frame.dtypes
        if kind == "string" and usage.types_json_text(name) and name not in in_folders
    }
    if not text:
        return Input(frame, {})
    profiles, _ = fields.profile_columns(frame, text, usage, F.lit("row"), counted=F.lit(True), small=False)
    types = choose_all(profiles, Decimals(given="."))
    typed = {each.name: fields.cast(each, types[each.name]) for each in profiles}
    columns = [typed[name].alias(name) if name in text else quoted(name) for name in frame.columns]
    return Input(frame.select(*columns), {}, notes_of(types))
