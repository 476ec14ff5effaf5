f <- function(sample) {
  row <- broom::tidy(lm(sample$outcome ~ sample$treatment))[2, ]
  row[c("estimate", "std.error")]
}
