f <- function(sample) {
  draws <- replicate(20, mean(sample(sample$outcome, replace = TRUE)))
  c(estimate = mean(sample$outcome), se = sd(draws))
}
