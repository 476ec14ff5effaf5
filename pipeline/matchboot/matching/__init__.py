"""Estimators: from a sample to matches, an estimate, and a way to repeat it on resamples."""
