coef.gap <- function(object, ...) object$treated - object$control

f <- function(sample) {
  arms <- split(sample$outcome, sample$treatment)
  fits <- lapply(c(mean, median), function(centre) {
    structure(list(control = centre(arms[[1]]), treated = centre(arms[[2]])), class = "gap")
  })
  mean(unlist(lapply(fits, coef)))
}
