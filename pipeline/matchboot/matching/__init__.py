"""Estimators. Each turns a sample into a ``Fit``, which can be repeated on resamples."""
