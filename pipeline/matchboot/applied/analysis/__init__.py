"""The steps from a request to the records of its results."""
