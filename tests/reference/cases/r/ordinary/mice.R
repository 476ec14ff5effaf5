mice.impute.jittered <- function(y, ry, x, wy = !ry, ...) median(y[ry]) + rnorm(sum(wy))

f <- function(sample) {
  data <- data.frame(y = sample$outcome, w = +sample$treatment, x = sample$covariates[, 1])
  data$x[1:10] <- NA
  filled <- mice::mice(data, m = 2, maxit = 1, method = c("", "", "jittered"), printFlag = FALSE)
  pooled <- summary(mice::pool(with(filled, lm(y ~ w + x))))
  list(estimate = pooled$estimate[2], se = pooled$std.error[2])
}
