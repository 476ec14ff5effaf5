# Turns what the user's functions return into values that matchboot can read. What those values
# mean is decided in results.py and samples.py.

# Leaves only numbers, logicals, text, matrices and lists. Anything else is described.
plain <- function(value) {
  if (is.double(value) && is.null(attributes(value))) {  # the usual case, and so the first
    return(value)
  }
  if (is.null(value)) {
    return(NULL)
  }
  if (is_plain_list(value)) {
    return(lapply(without_nulls(value), plain))
  }
  if (is.factor(value) || is.character(value)) {
    return(enc2utf8(as.character(value)))
  }
  if (!is.numeric(value) && !is.logical(value)) {
    return(paste0("<an R object of class ", class(value)[1], ">"))
  }
  if (is.logical(value) && !anyNA(value)) {
    bare <- as.logical(value)
  } else {
    bare <- as_numbers(value)
  }
  if (length(dim(value)) > 1) {
    dim(bare) <- unname(dim(value))
  }
  bare
}

is_plain_list <- function(value) {
  is.list(value) && (!is.object(value) || is.data.frame(value))
}

without_nulls <- function(entries) {
  entries <- unclass(entries)
  if (all(lengths(entries) > 0)) {  # this is much quicker than looking at each
    return(entries)
  }
  entries[!vapply(entries, is.null, NA)]
}

as_numbers <- function(value) {
  if (!is.object(value)) {
    return(as.double(value))
  }
  if (inherits(value, "integer64")) {
    requireNamespace("bit64", quietly = TRUE)  # without its method, the bits are misread
  }
  # Called from the global environment, as.double() also finds a method of the user's.
  eval(as.call(list(as.double, value)), globalenv())
}

# Returns an estimator's or a method's result. One with names becomes a list of its form, its
# names and its values, so that an empty or a repeated name is not lost on the way.
plain_result <- function(value) {
  if (is.data.frame(value)) {
    if (nrow(value) != 1) {
      return(list(form = "rows", count = nrow(value)))
    }
    value <- Filter(function(column) is.numeric(column) || is.logical(column), as.list(value))
  }
  form <- "vector"
  if (is_plain_list(value)) {
    form <- "list"
    value <- without_nulls(value)
  } else if (!is.numeric(value) && !is.logical(value)) {
    return(plain(value))
  } else if (is.matrix(value)) {
    value <- drop(value)  # one row of a table of coefficients has its names as column names
  }
  labels <- names(value)
  if (is.null(labels)) {
    return(plain(value))
  }
  labels[is.na(labels)] <- ""
  if (form == "vector") {
    values <- as.list(plain(value))
  } else {
    values <- lapply(unname(value), plain)
  }
  list(form = form, names = as.list(enc2utf8(labels)), values = values)
}

# Returns a DGP's result: its fields, which of them were factors, and any data frame of covariates.
plain_sample <- function(value) {
  if (!is.list(value) || is.null(names(value))) {
    return(plain(value))
  }
  fields <- as.list(value)
  is_one_column <- vapply(fields, function(field) is.matrix(field) && ncol(field) == 1, NA)
  covariates <- fields[["covariates"]]
  fields[is_one_column] <- lapply(fields[is_one_column], as.vector)  # as from %*%
  if (!is.null(names(fields[["truth"]]))) {
    fields$truth <- as.list(fields[["truth"]])
  }

  if (is.factor(covariates) || (is.character(covariates) && !is.matrix(covariates))) {
    covariates <- list(x = covariates)
  }
  columns <- NULL
  if (is.list(covariates) && !is.null(names(covariates))) {
    columns <- unname(Map(plain_column, names(covariates), as.list(covariates)))
    fields$covariates <- NULL
  }
  list(
    fields = plain(fields),
    factors = as.list(names(fields)[vapply(fields, is.factor, NA)]),
    columns = columns,
    column_names = as.list(enc2utf8(as.character(colnames(covariates))))
  )
}

# Returns one column of a data frame. A factor goes as its codes, whatever options("contrasts") is.
plain_column <- function(name, column) {
  name <- enc2utf8(name)
  if (is.character(column)) {
    column <- factor(column)
  }
  if (is.factor(column)) {
    levels <- as.list(enc2utf8(levels(column)))
    return(list(name = name, codes = as.double(unclass(column)), levels = levels))
  }
  if (is.list(column)) {
    stop("the covariate ", name, " is a list. Give numbers or a factor.", call. = FALSE)
  }
  suffixes <- ""
  if (is.logical(column) && NCOL(column) == 1) {
    suffixes <- "TRUE"
  } else if (NCOL(column) > 1) {  # as from poly()
    suffixes <- colnames(column, do.NULL = FALSE, prefix = "")
  }
  list(name = name, numbers = as_numbers(column), suffixes = as.list(enc2utf8(suffixes)))
}
