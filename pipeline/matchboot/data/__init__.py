"""Users' data: from a file as people save it, or a DataFrame, to a checked sample."""
