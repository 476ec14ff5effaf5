"""Estimators of a treatment effect. Each turns a sample into a ``Fit``.

``base.py`` defines both, and ``ipw.py`` is the file to copy for a new estimator. Throughout, arm 0
is the controls and arm 1 the treated. A *pool* is an arm that supplies matches: the controls for
the ATT, the treated for the ATC, and both for the ATE. A *focal* unit is a unit for which matches
are sought. A *method* turns a fit into a variance and an interval, and lives in the package
``inference``. In formulas, W is the treatment (0 or 1), Y the outcome and X the covariates.
"""
