"""The report's plots. Importing any module here imports matplotlib."""
