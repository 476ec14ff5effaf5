scale_by <- 3
