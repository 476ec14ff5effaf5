setClass("Arms", representation(y = "numeric", w = "logical"))
setGeneric("gap", function(arms) standardGeneric("gap"))
setMethod("gap", "Arms", function(arms) mean(arms@y[arms@w]) - mean(arms@y[!arms@w]))

f <- function(sample) gap(new("Arms", y = sample$outcome, w = sample$treatment))
