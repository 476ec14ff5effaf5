"""From a summary to a page, tables and figures."""
