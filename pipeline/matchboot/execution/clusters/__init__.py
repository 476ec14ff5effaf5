"""Where the workers come from: this machine, SLURM, or a user's own Dask cluster."""
