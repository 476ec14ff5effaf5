"""What runs on a worker: one task, from its replications to its partition."""
