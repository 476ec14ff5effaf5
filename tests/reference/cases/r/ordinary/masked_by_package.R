library(mice)  # its filter() masks that of stats

f <- function(sample) nchar(environmentName(environment(filter))) + mean(sample$outcome)
