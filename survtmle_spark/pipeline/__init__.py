"""The job, step by step: survey the table, draw a sample, fit, finish on all rows, and report."""
