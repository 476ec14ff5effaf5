halve <- function(x) x / 2
Tally <- setRefClass("Tally", fields = list(total = "numeric"), methods = list(
  add = function(x) total <<- total + halve(x)
))

f <- function(sample) {
  tally <- Tally$new(total = 0)
  for (value in sample$outcome) tally$add(value)
  tally$total
}
