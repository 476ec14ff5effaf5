"""Simulation studies: from a workflow file to a plan, and from the plan to rows of results.

A *component* is a DGP, an estimator or a method of inference, and an *entry* is the table of a
workflow that names one. A *design* is a DGP at one sample size and treated share. A *cell* is an
estimator and a method on one design, and it gives one *row* in each replication. A *fingerprint*
is a hash of everything that some rows depend on. A *label* is a component's name with those of its
parameters that are not at their defaults, as in ``m-out-of-n(gamma=0.7)``.

Throughout, ``kind`` is "dgp", "estimator" or "method", and ``where`` is the text that starts an
error message. ``sources`` maps the paths of a user's file, and of the files that it uses, to their
texts. ``code`` maps each user's file that a workflow names to its ``sources``.
"""
