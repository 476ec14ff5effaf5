rm(list = ls(all.names = TRUE))
closeAllConnections()

f <- function(sample) {
  sink(tempfile())
  base::closeAllConnections()
  log <- file(tempfile(), "w")  # it takes the number of a closed connection
  on.exit(close(log))
  list(estimate = mean(sample$outcome), objects = length(ls(globalenv(), all.names = TRUE)),
       search_path = length(search()))
}
