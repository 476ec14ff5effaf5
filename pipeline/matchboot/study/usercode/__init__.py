"""Loading users' Python and R code, calling it, and checking what it returns."""
