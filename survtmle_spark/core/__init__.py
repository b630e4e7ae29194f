"""The weighted targeted estimator, in numpy. It knows nothing of Spark or of settings."""
