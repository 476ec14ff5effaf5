RNGkind("L'Ecuyer-CMRG")

f <- function(sample) {
  one_draw <- function(i) mean(sample(sample$outcome, replace = TRUE))
  draws <- unlist(parallel::mclapply(1:20, one_draw, mc.cores = 2))
  list(estimate = mean(draws), se = sd(draws))
}
