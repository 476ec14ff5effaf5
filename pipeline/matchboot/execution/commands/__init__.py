"""One module for each thing that a user can do with a study: run it, submit it, and so on."""
