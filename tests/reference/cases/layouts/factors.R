# Writes factors.RData, a result of mice with imputed factors, and its long form factors.csv.
library(mice)
set.seed(1)
n <- 60
d <- data.frame(t = rep(0:1, n / 2), x = round(rnorm(n), 2), k = sample(1:9, n, TRUE),
                g = factor(sample(c("north", "south", "west"), n, TRUE)),
                smokes = sample(c(TRUE, FALSE), n, TRUE), skipped = round(rnorm(n), 2),
                row.names = paste0("unit", n:1))
d$y <- round(d$t + d$x + (d$g == "west") + rnorm(n), 2)
for (name in c("g", "k", "smokes", "y", "skipped")) d[sample(n, 8), name] <- NA
method <- make.method(d)
method[c("g", "skipped")] <- c("pmm", "")
predictors <- make.predictorMatrix(d)
predictors[, "skipped"] <- 0
imp <- mice(d, m = 3, maxit = 2, method = method, predictorMatrix = predictors, printFlag = FALSE)
save(imp, file = "factors.RData")
long <- complete(imp, "long")
long$smokes <- as.numeric(long$smokes)
write.csv(long, "factors.csv", row.names = FALSE)
