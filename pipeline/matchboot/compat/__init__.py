"""Each use of a library's private interface, with one module for each library."""
