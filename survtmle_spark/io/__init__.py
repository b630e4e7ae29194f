"""Where tables are: paths, URIs and the catalog, and the files or Delta log found there."""
