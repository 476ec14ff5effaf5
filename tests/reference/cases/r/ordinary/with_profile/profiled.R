f <- function(sample) {
  slope <- coef(lm(sample$outcome ~ factor(sample$treatment)))[[2]]
  list(estimate = shift + scale_by * slope, se = sd(sample$outcome))
}
