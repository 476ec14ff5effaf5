"""Drawing resamples, and repeating a fit on them.

A *scheme* (``base.Scheme``) only says which units each resample holds. A *backend*
(``repeat.ResampleBackend``) turns resamples into estimates. So every scheme works with every
estimator. ``strata``, ``clusters`` and ``given`` hold the schemes, and ``copies`` puts resamples
in the form that ``kernels.lanes`` reads, as a count of each unit.
"""
