"""One reader for each family of formats. A reader is imported only when a file needs it."""
