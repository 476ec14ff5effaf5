"""Models of the propensity score, of the outcome and of censoring."""
