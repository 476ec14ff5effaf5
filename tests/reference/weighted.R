# Writes weighted-data.csv and weighted.csv: weighted curves, hazard ratios and survey regressions.
# Run it in this folder.
library(survival)
library(survey)

set.seed(1958)
n <- 360
d <- data.frame(stratum = rep(1:12, each = 30), x = round(rnorm(n), 3))
d$psu <- 1 + (seq_len(n) %% (2 + d$stratum %% 2))
d$score <- round(plogis(0.7 * d$x - 0.3), 4)
d$treat <- rbinom(n, 1, d$score)
d$w <- round(runif(n, 1, 4), 2)
d$y <- round(d$x + d$treat * d$stratum / 6 + d$psu / 3 + rnorm(n), 3)
d$part <- ifelse(d$stratum == 3 & d$psu == 1, 0, rbinom(n, 1, 0.7))
relapse <- ceiling(4 * rexp(n, 0.2 * exp(0.5 * d$x - 0.4 * d$treat))) / 4
death <- ceiling(4 * rexp(n, 0.1)) / 4
leaving <- ceiling(4 * rexp(n, 0.12)) / 4
d$time <- pmin(relapse, death, leaving)
d$status <- ifelse(d$time == relapse, 1, ifelse(d$time == death, 2, 0))
write.csv(d, "weighted-data.csv", row.names = FALSE)

# The weights of the ATT under the given score.
d$odds <- ifelse(d$treat == 1, 1, d$score / (1 - d$score))
d$odds <- d$odds / ave(d$odds, d$treat, FUN = sum)  # Each arm gets the same total.
d$id <- seq_len(n)
values <- list()
for (arm in 0:1) {
  units <- d[d$treat == arm, ]
  alone <- survfit(Surv(time, status == 1) ~ 1, units, weights = odds, id = id, robust = TRUE,
                   conf.type = "log-log")
  alone <- summary(alone, times = 1:6)
  competing <- summary(survfit(Surv(time, factor(status)) ~ 1, units, weights = odds, id = id),
                       times = 1:6)
  for (year in 1:6) {
    values[[paste("survival", arm, year)]] <- alone$surv[year]
    values[[paste("survival se", arm, year)]] <- alone$std.err[year]
    values[[paste("lower", arm, year)]] <- alone$lower[year]
    values[[paste("upper", arm, year)]] <- alone$upper[year]
    values[[paste("incidence", arm, year)]] <- competing$pstate[year, 2]
    values[[paste("incidence se", arm, year)]] <- competing$std.err[year, 2]
  }
}
control <- coxph.control(eps = 1e-11, toler.chol = 1e-13)
cox <- coxph(Surv(time, status == 1) ~ treat, d, weights = odds, robust = TRUE, control = control)
values[["log hr"]] <- coef(cox)
values[["log hr se"]] <- sqrt(vcov(cox))
cox <- coxph(Surv(time, status == 1) ~ treat, d, weights = odds, cluster = stratum, control = control)
values[["log hr clustered se"]] <- sqrt(vcov(cox))

d$total <- d$w * d$odds
nested <- svydesign(~psu, strata = ~stratum, weights = ~total, nest = TRUE, data = d)
designs <- list(
  nested = nested,
  units = svydesign(~1, strata = ~stratum, weights = ~total, data = d),
  part = subset(nested, part == 1)
)
for (name in names(designs)) {
  row <- summary(svyglm(y ~ treat, designs[[name]]))$coefficients["treat", ]
  values[paste(name, c("estimate", "se", "p"))] <- row[c(1, 2, 4)]
}
write.csv(data.frame(case = names(values), value = signif(unlist(values), 12)), "weighted.csv",
          row.names = FALSE)
