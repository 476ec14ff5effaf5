"""Methods: from a fitted estimator to an estimate of its variance."""
