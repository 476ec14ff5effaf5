"""Variance methods. Each turns a fit into a variance, and may give intervals of its own.

``base.py`` defines a method. To add a method, copy ``plug_in.py``, or ``paired.py`` if it is a
bootstrap. The formulas in this package use the notation of docs/methods.md:

    N, N1, N0   the numbers of all units, of the treated and of the controls
    n           the number of units that the estimate averages over, such as N1 for the ATT
    t, t*       the estimate, and its value on a resample
    u           the centred influence values, one for each unit, whose sum is about t's error
    G           the number of clusters

A *caveat* says that a method is known to fail in some case. A method's *advice* says why
``estimate`` should recommend it. ``Method`` in ``base.py`` has a hook for each.
"""
