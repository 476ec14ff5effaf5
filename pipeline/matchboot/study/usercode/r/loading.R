# Loads the profile and the user's file into the global environment, as plain R would.
# matchboot supplies the text of every file, so it knows all the code that the rows depend on.

run_text <- function(file, where) {
  lines <- strsplit(file$text, "\n", fixed = TRUE)[[1]]
  origin <- srcfilecopy(file$path, lines)
  code <- parse(text = lines, srcfile = origin, keep.source = TRUE, encoding = "UTF-8")
  invisible(withVisible(eval(code, where)))
}

followed_source <- function(file, local = FALSE, ..., chdir = FALSE) {
  where <- globalenv()
  if (is.environment(local)) {
    where <- local
  } else if (isTRUE(local)) {
    where <- parent.frame()
  }
  if (missing(file)) {  # as in source(exprs = ...)
    return(source(local = where, ...))
  }
  if (inherits(file, "connection")) {
    return(source(file, local = where, ...))
  }
  sourced <- ask(source = as.character(file))
  if (isTRUE(chdir) && dir.exists(dirname(sourced$path))) {
    previous_folder <- setwd(dirname(sourced$path))
    on.exit(setwd(previous_folder))
  }
  run_text(sourced, where)
}

followed_sys_source <- function(file, envir = globalenv(), chdir = FALSE, ...) {
  followed_source(file, local = envir, chdir = chdir)
  invisible()
}

# Autoloads lies just before base R on the search path, so the user's calls find these two first.
follow_sourced_files <- function() {
  assign("source", followed_source, envir = .AutoloadEnv)
  assign("sys.source", followed_sys_source, envir = .AutoloadEnv)
}

# R reads a profile before it attaches stats and its other default packages (see ?Startup). The
# order decides which function masks which, so this R was started without those packages.
load_profile <- function(request) {
  if (is.null(request$packages_variable)) {
    Sys.unsetenv("R_DEFAULT_PACKAGES")
  } else {
    Sys.setenv(R_DEFAULT_PACKAGES = request$packages_variable)
  }
  added_by_site <- setdiff(getOption("defaultPackages"), "methods")
  options(defaultPackages = c(unlist(request$packages), added_by_site))

  assign(".Random.seed", request$seed, globalenv())
  suppressPackageStartupMessages({
    run_text(request, globalenv())
    first <- get0(".First", globalenv(), mode = "function", inherits = FALSE)
    if (!is.null(first)) {
      first()
    }
    for (package in getOption("defaultPackages")) {
      require(package, character.only = TRUE, quietly = TRUE, warn.conflicts = FALSE)
    }
  })
  state$has_profile <- TRUE
  NULL
}

# Loads the user's file, and returns the names of the functions that there are then.
load_file <- function(request) {
  if (is.null(state$has_profile)) {  # after a profile, the generator goes on from where it is
    assign(".Random.seed", request$seed, globalenv())
  }
  suppressPackageStartupMessages(run_text(request, globalenv()))

  set.seed(0)  # the file may have removed .Random.seed, which records the kind of generator
  state$chosen_generator <- globalenv()$.Random.seed
  as.list(users_functions())
}

users_functions <- function() {
  Filter(function(name) is.function(globalenv()[[name]]), ls(globalenv()))
}
