# Answers matchboot's requests: to load a user's file, to describe a function, and to call it.
# Requests and replies are serialised lists on a socket, so nothing that R prints can touch them.
# It uses base R alone, and sees none of the user's variables.

local(envir = new.env(parent = baseenv()), {
  link <- socketConnection("127.0.0.1", as.integer(Sys.getenv("MATCHBOOT_PORT")), open = "a+b",
                           blocking = TRUE, timeout = 2000000, options = "no-delay")
  writeBin(charToRaw(Sys.getenv("MATCHBOOT_SECRET")), link)
  Sys.unsetenv(c("MATCHBOOT_PORT", "MATCHBOOT_SECRET"))
  process <- Sys.getpid()
  files <- list()  # the environment of each loaded file
  folder <- NULL   # matchboot's current one

  send <- function(message) writeBin(serialize(message, NULL, xdr = FALSE, version = 2), link)

  # Serves requests until an answer to a question of ours comes, or matchboot is gone.
  serve <- function() {
    repeat {
      request <- tryCatch(unserialize(link), error = function(e) quit("no"))
      if (request$task == "answer") return(request)
      send(attempt(request))
    }
  }

  ask <- function(...) {
    if (Sys.getpid() != process) stop("A forked R process cannot call this.", call. = FALSE)
    seed <- globalenv()$.Random.seed  # matchboot may call R again before it answers
    send(list(question = list(...)))
    answer <- serve()
    assign(".Random.seed", seed, globalenv())
    if (!is.null(answer$error)) stop(answer$error, call. = FALSE)
    answer$value
  }

  attempt <- function(request) {
    warned <- character()
    calls <- NULL
    depth <- sys.nframe()
    note <- function(condition) {
      if (getOption("warn") >= 2) return()  # R makes it an error
      if (getOption("warn") >= 0 && length(warned) < 5) {
        warned <<- union(warned, conditionMessage(condition))
      }
      tryInvokeRestart("muffleWarning")
    }
    reply <- tryCatch(
      withCallingHandlers({
        if (!identical(folder, request$folder)) setwd(folder <<- request$folder)
        assign(".Random.seed", request$seed, globalenv())
        list(value = tasks[[request$task]](request))
      }, warning = note, error = function(condition) calls <<- sys.calls()[-seq_len(depth)]),
      error = function(condition) list(error = message_of(condition), frames = frames_of(calls))
    )
    c(reply, list(warned = as.list(enc2utf8(warned))))
  }

  message_of <- function(condition) {
    call <- conditionCall(condition)
    place <- if (is.call(call)) paste(" in", substr(deparse(call, nlines = 1), 1, 80))
    enc2utf8(paste0("Error", place, ": ", paste(conditionMessage(condition), collapse = " ")))
  }

  # The file and the line of each call in the user's own code.
  frames_of <- function(calls) {
    places <- unique(Filter(Negate(is.null), lapply(calls, attr, "srcref")))
    lapply(places, function(place) list(attr(place, "srcfile")$filename, place[[1]]))
  }

  run_text <- function(file, where) {
    lines <- strsplit(file$text, "\n", fixed = TRUE)[[1]]
    code <- parse(text = lines, srcfile = srcfilecopy(file$path, lines), keep.source = TRUE,
                  encoding = "UTF-8")
    invisible(list(value = eval(code, where)))
  }

  load_file <- function(request) {
    between <- new.env(parent = globalenv())
    own <- new.env(parent = between)
    # matchboot supplies the text, so it knows every file that the rows depend on.
    between$source <- function(file, local = FALSE, ...) {
      where <- if (is.environment(local)) local else if (isTRUE(local)) parent.frame() else own
      run_text(ask(source = as.character(file)), where)
    }
    between$sys.source <- function(file, envir = own, ...) between$source(file, envir)
    suppressPackageStartupMessages(run_text(request, own))
    files[[request$file]] <<- own
    as.list(Filter(function(name) is.function(own[[name]]), ls(own)))
  }

  # The packages that some code names, less those that it only asks about.
  packages_in <- function(code) {
    words <- all.names(code)
    text <- paste(deparse(code), collapse = " ")
    named <- function(callers) {
      pattern <- paste0("\\b(", callers, ")\\(\"?\\K[\\w.]+(?=\"|\\)|, (?!character))")
      regmatches(text, gregexpr(pattern, text, perl = TRUE))[[1]]
    }
    wanted <- c(words[which(words %in% c("::", ":::")) + 1], named("library"))
    setdiff(wanted, named("require|requireNamespace"))
  }

  # Loads the packages of a function and of the user's functions that it calls.
  load_packages <- function(name, own) {
    seen <- character()
    while (length(name)) {
      seen <- c(seen, name)
      bodies <- lapply(Filter(is.function, mget(name, own)), body)
      for (package in unlist(lapply(bodies, packages_in))) {
        suppressPackageStartupMessages(loadNamespace(package))
      }
      name <- setdiff(intersect(unlist(lapply(bodies, all.names)), ls(own)), seen)
    }
  }

  # An argument's default: nothing if it has none, and NULL if it is not a constant.
  default_of <- function(code) {
    if (identical(code, quote(expr = ))) return(list())
    is_constant <- all(all.names(code) %in% c("c", "-", ":"))
    value <- if (is_constant) eval(code, baseenv())
    list(if (is.atomic(value) && !anyNA(value) && !any(is.infinite(value))) plain(value))
  }

  describe_function <- function(request) {
    own <- files[[request$file]]
    load_packages(request$name, own)
    arguments <- formals(own[[request$name]])
    loaded <- Filter(function(name) !nzchar(system.file(package = name, lib.loc = .Library)) ||
                       !identical(utils::packageDescription(name, fields = "Priority"), "base"),
                     loadedNamespaces())
    list(
      arguments = lapply(arguments[names(arguments) != "..."], default_of),
      has_choices = "match.arg" %in% all.names(body(own[[request$name]])),
      versions = as.list(c(paste("R", getRversion()),
                           vapply(loaded, function(name) paste(name, getNamespaceVersion(name)), "",
                                  USE.NAMES = FALSE)))
    )
  }

  # Leaves only numbers, logicals, text, matrices and lists.
  plain <- function(value) {
    if (is.null(value)) return(NULL)
    if (is.data.frame(value) || (is.list(value) && !is.object(value))) {
      return(lapply(Filter(Negate(is.null), unclass(value)), plain))
    }
    if (is.factor(value) || is.character(value)) return(enc2utf8(as.character(value)))
    if (!is.numeric(value) && !is.logical(value)) {
      return(paste("<an R object of class ", class(value)[1], ">", sep = ""))
    }
    bare <- if (is.logical(value) && !anyNA(value)) as.logical(value) else as.double(value)
    if (length(dim(value)) > 1) dim(bare) <- unname(dim(value))
    bare
  }

  # c(estimate = coef(model)["w"]) is named estimate.w, and coef(model)["w"] is just a number.
  as_result <- function(value) {
    if (is.atomic(value) && !is.null(names(value))) {
      keys <- sub("^(estimate|se|variance|lower|upper)[.].*", "\\1", names(value))
      if (any(keys %in% c("estimate", "se", "variance"))) value <- `names<-`(as.list(value), keys)
    }
    if (is.data.frame(value)) value <- Filter(function(x) is.numeric(x) || is.logical(x), value)
    value <- plain(value)
    tidy <- c(std.error = "se", conf.low = "lower", conf.high = "upper")  # broom's names
    renamed <- names(value) %in% names(tidy)[!tidy %in% names(value)]
    if (any(renamed)) names(value)[renamed] <- tidy[names(value)[renamed]]
    value
  }

  as_sample <- function(value) {
    if (!is.list(value)) return(plain(value))
    value <- as.list(value)
    x <- value[["covariates"]]
    columns <- vapply(value, function(one) is.matrix(one) && ncol(one) == 1, NA)  # as from %*%
    value[columns] <- lapply(value[columns], as.vector)
    if (is.data.frame(x)) {  # a factor becomes its indicators
      frame <- stats::model.frame(~ ., x, na.action = stats::na.pass)
      value$covariates <- x <- stats::model.matrix(~ ., frame)[, -1, drop = FALSE]
    }
    keys <- colnames(x)
    if (length(keys) && all(nzchar(keys)) && !anyDuplicated(keys)) value$names <- as.list(keys)
    if (any(names(value[["truth"]]) %in% c("att", "atc", "ate"))) {
      value$truth <- as.list(value$truth)
    }
    plain(value)
  }

  reestimate <- function(rows, se = FALSE) ask(rows = plain(rows), se = isTRUE(se))

  call_function <- function(request) {
    given <- as.list(request$arguments)
    if (!is.null(sample <- request$sample)) {
      colnames(sample$covariates) <- request$names
      if ("sample" %in% names(given)) given$sample <- sample
      if ("fit" %in% names(given)) {
        given$fit <- c(given$fit, list(sample = sample, reestimate = reestimate))
      }
    }
    # The call holds the arguments' names, and so do R's messages about it.
    symbols <- sapply(names(given), as.name, simplify = FALSE)
    own <- files[[request$file]]
    place <- list2env(given, parent = own)
    value <- eval(as.call(c(as.name(request$name), symbols)), place)
    if (request$kind == "dgp") as_sample(value) else as_result(value)
  }

  tasks <- list(load = load_file, describe = describe_function, call = call_function)
  serve()
})
