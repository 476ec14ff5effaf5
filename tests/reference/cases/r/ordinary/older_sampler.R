suppressWarnings(RNGkind(normal.kind = "Box-Muller", sample.kind = "Rounding"))

f <- function(sample) sample(sample$outcome, 1) + rnorm(1)
