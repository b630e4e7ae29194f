"""Writing and reading what a run leaves behind, in Parquet and Delta."""
