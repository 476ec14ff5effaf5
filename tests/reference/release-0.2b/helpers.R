spread <- function(x) mean((x - mean(x))^2)
