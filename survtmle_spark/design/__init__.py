"""The sampling design, in numpy: strata's h, inclusion probabilities, and the samplers."""
