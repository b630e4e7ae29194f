"""A finished run as rows of the results table."""
