"""Data-generating processes whose effects are known. The command line calls one a law."""
