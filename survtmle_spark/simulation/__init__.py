"""Data-generating processes with known effects, and the validation study that runs the job on them."""
