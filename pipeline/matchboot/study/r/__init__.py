"""Users' functions in R. One R process serves each of ours, and runs ``server.R``."""
