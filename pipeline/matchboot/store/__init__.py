"""A results folder: the plan as run, the stored rows, what is left to do, and the lock.

The modules of this package share these terms:

- A *design* is a DGP at one sample size and treated share. A *cell* is one estimator with one
  method on a design. A cell has one *row* for each replication.
- The *plan* lists a study's designs and cells. It is stored as ``study.json``.
- A *partition* is one Parquet file of rows, in the folder ``replications/DESIGN``.
- A cell's *fingerprint* is a hash of all that decides its numbers. Stored rows are *stale* if
  their cell does not accept the fingerprint that they were stored with.
- A *shard* is a fixed part of a study, which a job computes with no word from the other jobs.
"""
