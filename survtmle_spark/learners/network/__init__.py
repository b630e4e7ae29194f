"""A small neural network in plain numpy, for samples too large for the other learners."""
