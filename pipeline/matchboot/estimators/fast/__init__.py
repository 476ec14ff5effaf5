"""Fast paths: quick ways to repeat an estimator on resamples, each with its condition.

Each gives the estimates of ``resampling.repeat.PlainLoop``. Of those that apply, the one with the
lowest rank runs. ``neighbors`` is the file to copy for a new one, and the docstring of the package
``kernels`` defines the terms that all of them use.
"""
