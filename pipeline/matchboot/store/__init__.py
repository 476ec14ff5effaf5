"""A results folder: the plan as run, the Parquet partitions, what is done, and the lock."""
