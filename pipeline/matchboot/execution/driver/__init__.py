"""The loop that hands tasks to the workers, and commits the partitions that they write."""
