"""`derive` and `where` without Spark: its SQL, parsed by sqlglot, translated here and run by DuckDB.

Where Spark 4 gives a value, so does this, and the same one. Where it raises an error for a division by zero
or a failed cast, this gives null, as Spark 3.5 does.
"""

from survtmle_spark.engines.sql.pieces import NeedsSparkError
from survtmle_spark.engines.sql.selection import CompiledSelection, compile_selection

__all__ = ["CompiledSelection", "NeedsSparkError", "compile_selection"]
