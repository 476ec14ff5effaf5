"""From a workflow file to cells, and from a cell to rows."""
