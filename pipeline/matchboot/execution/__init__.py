"""Getting the missing rows computed: tasks, Dask clusters, SLURM and progress."""
