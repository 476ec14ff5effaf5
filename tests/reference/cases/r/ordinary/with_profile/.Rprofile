options(contrasts = c("contr.sum", "contr.poly"))
source("settings.R")
attach(list(sd = function(x) 100), name = "early")  # stats is attached later, and masks this
.First <- function() shift <<- 10
