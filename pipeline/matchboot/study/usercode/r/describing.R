# Tells matchboot a function's arguments, and loads the packages that the function will need.

describe_function <- function(request) {
  load_packages(request$name)
  described <- globalenv()[[request$name]]
  arguments <- formals(described)
  list(
    arguments = lapply(arguments[names(arguments) != "..."], default_of),
    has_choices = "match.arg" %in% all.names(body(described)),
    versions = as.list(loaded_versions())
  )
}

# Loads the packages of a function, and those of the user's functions that it calls.
load_packages <- function(name) {
  seen <- character()
  pending <- name
  while (length(pending) > 0) {
    seen <- c(seen, pending)
    bodies <- lapply(Filter(is.function, mget(pending, globalenv())), body)
    for (package in unlist(lapply(bodies, packages_in))) {
      suppressPackageStartupMessages(loadNamespace(package))
    }
    mentioned <- unlist(lapply(bodies, all.names))
    pending <- setdiff(intersect(mentioned, ls(globalenv())), seen)
  }
}

# Returns the packages that some code names, less those that it only asks about.
packages_in <- function(code) {
  words <- all.names(code)
  text <- paste(deparse(code), collapse = " ")
  passed_to <- function(callers) {
    pattern <- paste0("\\b(", callers, ")\\(\"?\\K[\\w.]+(?=\"|\\)|, (?!character))")
    regmatches(text, gregexpr(pattern, text, perl = TRUE))[[1]]
  }
  before_colons <- words[which(words %in% c("::", ":::")) + 1]
  setdiff(c(before_colons, passed_to("library")), passed_to("require|requireNamespace"))
}

# Returns an argument's default in a list. The list is empty if there is no default, and it holds
# NULL if the default is not a constant.
default_of <- function(code) {
  if (identical(code, quote(expr = ))) {
    return(list())
  }
  value <- constant_value(code)
  if (!is.atomic(value) || anyNA(value) || any(is.infinite(value))) {
    return(list(NULL))
  }
  list(plain(value))
}

constant_value <- function(code) {
  if (all(all.names(code) %in% c("c", "-", ":"))) {
    return(eval(code, baseenv()))
  }
  NULL
}

loaded_versions <- function() {
  packages <- Filter(Negate(is_part_of_r), loadedNamespaces())
  with_version <- function(package) paste(package, getNamespaceVersion(package))
  c(paste("R", getRversion()), vapply(packages, with_version, "", USE.NAMES = FALSE))
}

is_part_of_r <- function(package) {
  is_beside_r <- nzchar(system.file(package = package, lib.loc = .Library))
  is_beside_r && identical(utils::packageDescription(package, fields = "Priority"), "base")
}
