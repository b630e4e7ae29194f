"""The nuisance models: the outcome regression and the propensity score, cross-fitted on a sample."""
