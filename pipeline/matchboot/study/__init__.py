"""Simulation studies: from a workflow file to a plan, and from the plan to rows of results.

A *component* is a DGP, an estimator or a method of inference, and an *entry* is the table of a
workflow that names one. A *design* is a DGP at one sample size and treated share. A *cell* is an
estimator and a method on one design, and it gives one *row* in each replication. A *fingerprint*
is a hash of everything that some rows depend on.
"""
