# Writes applied-data.csv, which is synthetic, and R's values on it: applied.csv.
# Run it in this folder, with the packages MatchIt, Matching, sandwich and DOS2.
suppressMessages({library(MatchIt); library(Matching); library(sandwich)})
set.seed(1)
n <- 500
d <- data.frame(
  age = round(runif(n, 20, 80), 2), income = round(rlnorm(n, 3, 0.5), 3),
  sex = sample(c("f", "m"), n, TRUE), region = sample(c("east", "north", "west"), n, TRUE),
  hospital = sample(40, n, TRUE), s = round(runif(n, 0.3, 3), 3)
)
d$ps <- round(plogis(-3.9 + 0.04 * d$age + 0.02 * d$income + 0.4 * (d$region == "west")), 8)
d$treat <- rbinom(n, 1, d$ps)
d$y <- round(0.05 * d$age + log(d$income) + 0.8 * d$treat + rnorm(40)[d$hospital] + rnorm(n), 4)
d$event <- rbinom(n, 1, plogis(-2.5 + 0.03 * d$age + 0.9 * d$treat))
write.csv(d, "applied-data.csv", row.names = FALSE)

rows <- NULL
keep <- function(case, estimate, se) rows <<- rbind(rows, data.frame(case, estimate, se))
clustered <- function(case, fit, cluster) {
  keep(case, coef(fit)[["treat"]], sqrt(vcovCL(fit, cluster, type = "HC0")["treat", "treat"]))
}
ratio <- function(data, link) {
  glm(event ~ treat, quasibinomial(link), data, weights, control = list(epsilon = 1e-14, maxit = 99))
}
model <- treat ~ age + income + sex + region
matched <- function(formula = model, data = d, ...) {
  match.data(matchit(formula, data, m.order = "data", ...), data = data)
}
sets <- function(case, m, cluster = ~subclass) {
  m$subclass <- droplevels(m$subclass)
  clustered(case, lm(y ~ treat, m, weights = weights), m[all.vars(cluster)])
}

sets("pairs", m <- matched())
sets("terms", matched(treat ~ age + I(age^2) + log(income) + age:income + age:sex + sex * region))
sets("exact", matched(exact = ~ sex + region))
sets("ratio", matched(ratio = 2))
sets("age caliper", matched(caliper = c(age = 1), std.caliper = FALSE))
sets("all at once", matched(
  exact = ~sex, ratio = 3, caliper = c(0.25, age = 5), std.caliper = c(TRUE, FALSE)
))
sets("known score", matched(distance = d$ps))
fitted_score <- fitted(glm(model, binomial, d))
sets("trimmed", matched(data = d[fitted_score >= 0.1 & fitted_score <= 0.9, ]))
sets("pairs in clusters", m, ~ subclass + hospital)
clustered("risk ratio", ratio(m, "log"), m["subclass"])
clustered("odds ratio", ratio(m, "logit"), m["subclass"])
two <- matched(ratio = 2)
clustered("risk ratio of sets in clusters", ratio(two, "log"), two[c("subclass", "hospital")])

# Weighting by a known score is weighted least squares.
d$weights <- d$s * ifelse(d$treat == 1, 1, d$ps / (1 - d$ps))
clustered("weights and clusters", lm(y ~ treat, d, weights = weights), d["hospital"])
clustered("weights, clusters and odds", ratio(d, "logit"), d["hospital"])
weighted_score <- fitted(glm(model, quasibinomial, d, s, control = list(epsilon = 1e-14)))
d$weights <- d$s * ifelse(d$treat == 1, 1, weighted_score / (1 - weighted_score))
keep("weighted logit", coef(lm(y ~ treat, d, weights = weights))[["treat"]], NA)

nearest <- function(case, x, ...) {
  found <- Match(d$y, d$treat, x, ..., Var.calc = 1, distance.tolerance = 1e-12)
  keep(case, found$est[[1]], found$se)
}
levels <- model.matrix(~ region - 1, d)
nearest("every level", cbind(d$age, levels), Z = cbind(d$age, levels[, -1]), BiasAdjust = TRUE)
nearest("adjust", cbind(d$age, log(d$income)), Z = cbind(d$age^2, d$income), BiasAdjust = TRUE)
nearest("nearest on a known score", d$ps)

pairs <- merge(m[m$treat == 1, ], m[m$treat == 0, ], by = "subclass")
for (gamma in c(1, 1.5, 2)) {
  bound <- function(side) DOS2::senWilcox(pairs$y.x - pairs$y.y, gamma, alternative = side)$pval
  keep(paste("signed ranks at", gamma), bound("greater"), NA)
  keep(paste("signed ranks, lower, at", gamma), 1 - bound("less"), NA)
}
discordant <- pairs$event.x[pairs$event.x != pairs$event.y]
for (gamma in c(1, 1.5, 2)) {
  found <- binom.test(sum(discordant), length(discordant), gamma / (1 + gamma), "greater")
  keep(paste("McNemar at", gamma), found$p.value, NA)
}
write.csv(rows, "applied.csv", row.names = FALSE)
