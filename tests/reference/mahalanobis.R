# Writes mahalanobis.csv: each treated row's controls under MatchIt, with rows counted from 0.
library(MatchIt)
d <- read.csv("hetero.csv")
x <- reformulate(setdiff(names(d), c("y", "treat")))
model <- update(x, treat ~ .)
d$sign <- as.integer(d[[all.vars(x)[1]]] > median(d[[all.vars(x)[1]]]))
designs <- list(
  "order=data" = matchit(model, d, distance = "mahalanobis", m.order = "data"),
  "ratio=2" = matchit(model, d, distance = "mahalanobis", m.order = "data", ratio = 2),
  "exact=sign" = matchit(model, d, distance = "mahalanobis", m.order = "data", exact = ~sign),
  "caliper=0.1" = matchit(model, d, mahvars = x, m.order = "data", caliper = 0.1),
  "caliper=0.25, order=largest" = matchit(model, d, mahvars = x, m.order = "largest", caliper = 0.25)
)
rows <- Map(function(options, m) {
  links <- m$match.matrix
  data.frame(options, unit = as.integer(rownames(links)) - 1, match = as.integer(links) - 1)
}, names(designs), designs)
write.csv(na.omit(do.call(rbind, rows)), "mahalanobis.csv", row.names = FALSE)
