"""Runs the Spark SQL of `derive` and `where` without Spark: sqlglot parses it and DuckDB evaluates it.

The translation gives the same value as Spark 4 wherever Spark 4 gives one. A division by zero or a failed
cast, which is an error in Spark 4, gives null as in Spark 3.5.
"""
