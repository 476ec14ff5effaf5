"""Whether stored rows are still those that today's code and data would give, and why not."""
