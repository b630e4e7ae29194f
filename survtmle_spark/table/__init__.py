"""What a job reads from a table, whichever engine holds it: columns, cells, strata and drawn rows."""
