options(contrasts = c("contr.sum", "contr.poly"), OutDec = ",", warn = 2, digits = 3,
        encoding = "latin1", warnPartialMatchDollar = TRUE)

f <- function(sample) coef(lm(sample$outcome ~ factor(sample$treatment)))[[2]]
