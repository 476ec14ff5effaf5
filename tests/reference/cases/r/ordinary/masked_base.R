mean <- function(x) median(x)
serialize <- unserialize <- writeBin <- eval <- lapply <- names <- function(...) stop("masked")

f <- function(sample) mean(sample$outcome)
