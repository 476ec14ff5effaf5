# Calls one of the user's functions, with a freshly seeded generator.

call_function <- function(request) {
  seed_generator(request$seed)
  arguments <- arguments_of(request)
  # The call holds the arguments' names and not their values, and so do R's messages about it.
  symbols <- lapply(names(arguments), as.name)
  names(symbols) <- names(arguments)
  call <- as.call(c(as.name(request$name), symbols))
  value <- eval(call, list2env(arguments, parent = globalenv()))
  if (request$kind == "dgp") {
    return(plain_sample(value))
  }
  plain_result(value)
}

# `seed` is a whole .Random.seed for R's default generator: a code for the kind, a position, and
# 624 random integers. If the file chose another kind, that kind is seeded from these integers.
seed_generator <- function(seed) {
  chosen <- state$chosen_generator
  if (chosen[1] == seed[1]) {
    assign(".Random.seed", seed, globalenv())
    return()
  }
  positive <- abs(seed[-(1:2)])
  positive <- positive[!is.na(positive) & positive > 0]
  assign(".Random.seed", chosen, globalenv())
  set.seed(positive[1])  # this also forgets a normal draw that Box-Muller has kept

  # set.seed() takes only 31 bits, so the usual two generators get a whole state instead.
  kind <- RNGkind()[1]
  if (kind == "Mersenne-Twister") {
    assign(".Random.seed", c(chosen[1], seed[-1]), globalenv())
  } else if (kind == "L'Ecuyer-CMRG") {
    assign(".Random.seed", c(chosen[1], positive[1:6]), globalenv())
    if (.Platform$OS.type == "unix" && isNamespaceLoaded("parallel")) {
      parallel::mc.reset.stream()  # or mcparallel() would go on from the last call's stream
    }
  }
}

arguments_of <- function(request) {
  arguments <- as.list(request$arguments)
  for (name in request$vectors) {
    arguments[[name]] <- with_names_of_default(arguments[[name]], request$name, name)
  }
  sample <- request[["sample"]]
  if (is.null(sample)) {
    return(arguments)
  }
  colnames(sample$covariates) <- request$covariate_names
  if (any(names(arguments) == "sample")) {
    arguments$sample <- sample
  }
  if (any(names(arguments) == "fit")) {
    arguments$fit <- c(arguments$fit, list(sample = sample, reestimate = reestimate))
  }
  arguments
}

# A workflow's list has no names. In place of c(low = 1, high = 2), it takes that default's names.
with_names_of_default <- function(values, function_name, argument) {
  defaults <- formals(globalenv()[[function_name]])
  if (!is.call(defaults[[argument]])) {
    return(values)
  }
  labels <- names(constant_value(defaults[[argument]]))
  if (length(labels) == length(values)) {
    names(values) <- labels
  }
  values
}

reestimate <- function(rows, se = FALSE) {
  if (is.list(rows)) {
    rows <- unname(rows)
  }
  ask(rows = plain(rows), se = isTRUE(se))
}
