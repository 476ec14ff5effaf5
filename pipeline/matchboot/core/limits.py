"""Limits of size. Input beyond them is refused before anything is allocated."""

UNITS = 5_000_000
COVARIATES = 200
VALUES = 200_000_000  # units x covariates, and units x neighbours
NEIGHBORS = 1_000
RESAMPLES = 10_000_000
REPLICATIONS = 10_000_000
CELLS = 100_000
ROWS = 10_000_000_000  # cells x replications
WORKERS = 10_000
SHARDS = 10_000
# The most subgroups, arms, statuses, or levels of a text covariate. A covariate that is declared
# categorical may have up to COVARIATES levels.
CATEGORIES = 50
IMPUTATIONS = 1_000
TRACKED_FILES = 10_000  # in a tracked folder
SENT_BYTES = 1_000_000_000  # of data and tracked files, to a worker that cannot see them
LINKS = 10_000_000  # pairs of a unit and its match, in a list of matches
SETTINGS_BYTES = 10_000_000  # a workflow, a profile or a table of published values
DATA_BYTES = 4_000_000_000  # unpacked
UNSTREAMED_BYTES = 1_000_000_000  # unpacked, of an R file, which is parsed whole
LINE_BYTES = 16_000_000  # of a text file
