"""SLURM: the profile, the queue, the workers' jobs, and the driver's own job."""
