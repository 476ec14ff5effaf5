"""What the rows of a user's entry depend on: statements of code, and tracked files."""
