"""One data set: an estimate with standard errors, and an audit of which of them covers."""
