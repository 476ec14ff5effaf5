# Answers matchboot's requests: to load a user's file, to describe a function, and to call it.
#
# Requests and replies are serialised lists on a socket, so nothing that R prints can touch them.
# The global environment belongs to the user. This code lives in a locked environment whose parent
# is base R, so the user can neither remove it nor mask a function that it calls.

base::local(envir = base::new.env(parent = base::baseenv()), {
  port <- as.integer(Sys.getenv("MATCHBOOT_PORT"))
  secret <- Sys.getenv("MATCHBOOT_SECRET")
  server_folder <- Sys.getenv("MATCHBOOT_SERVER")
  Sys.unsetenv(c("MATCHBOOT_PORT", "MATCHBOOT_SECRET", "MATCHBOOT_SERVER"))
  server_process <- Sys.getpid()
  state <- new.env(parent = emptyenv())  # holds whatever changes while R runs

  for (part in c("loading.R", "describing.R", "calling.R", "values.R")) {
    eval(parse(file.path(server_folder, part), keep.source = FALSE))
  }

  connect <- function() {
    state$link <- socketConnection(
      "127.0.0.1", port,
      open = "a+b", blocking = TRUE, encoding = "native.enc", timeout = 2000000,
      options = "no-delay"
    )
    writeBin(charToRaw(secret), state$link)
  }

  # closeAllConnections() closes the link too, and another connection may then take its number.
  is_connected <- function() {
    number <- as.integer(state$link)
    if (!any(getAllConnections() == number)) {
      return(FALSE)
    }
    identical(attr(getConnection(number), "conn_id"), attr(state$link, "conn_id"))
  }

  send <- function(message) {
    force(message)  # working it out may run the user's code, which may close the link
    if (!is_connected()) {
      connect()
    }
    writeBin(serialize(message, NULL, xdr = FALSE, version = 2), state$link)
  }

  leave <- function(condition) {
    if (is.null(getwd())) {  # a worker's copy of the folder is gone, and R would complain of it
      setwd(R.home())
    }
    quit("no")
  }

  # Serves requests until the answer to a question of ours comes, or until matchboot is gone.
  serve <- function() {
    repeat {
      request <- tryCatch(unserialize(state$link), error = leave)
      if (request$task == "answer") {
        return(request)
      }
      send(attempt(request))
    }
  }

  # Puts a question to matchboot in the course of a request, and returns the answer.
  ask <- function(...) {
    if (Sys.getpid() != server_process) {
      stop(
        "fit$reestimate() and source() cannot be called in another process, as from mclapply(). ",
        "Draw the resamples there, and pass them all to fit$reestimate() afterwards.",
        call. = FALSE
      )
    }
    seed <- globalenv()$.Random.seed  # matchboot may call this R again before it answers
    send(list(question = list(...)))
    answer <- serve()
    if (!is.null(seed)) {
      assign(".Random.seed", seed, globalenv())
    }
    if (!is.null(answer$error)) {
      stop(answer$error, call. = FALSE)
    }
    answer$value
  }

  # Does a request's task. The reply holds its value or its error, and its first few warnings.
  attempt <- function(request) {
    warned <- character()
    calls <- NULL
    depth <- sys.nframe()

    note_warning <- function(condition) {
      if (getOption("warn") >= 2) {
        return()  # R turns it into an error
      }
      if (getOption("warn") >= 0 && length(warned) < 5) {
        warned <<- union(warned, conditionMessage(condition))
      }
      tryInvokeRestart("muffleWarning")
    }
    note_calls <- function(condition) {
      calls <<- sys.calls()[-seq_len(depth)]
    }
    report_error <- function(condition) {
      list(error = error_message(condition), frames = users_frames(calls))
    }

    reply <- tryCatch(
      withCallingHandlers(
        list(value = do_task(request)),
        warning = note_warning,
        error = note_calls
      ),
      error = report_error
    )
    c(reply, list(warned = as.list(enc2utf8(warned))))
  }

  do_task <- function(request) {
    switch(request$task,
      call = call_function(request),
      describe = describe_function(request),
      profile = load_profile(request),
      load = load_file(request)
    )
  }

  error_message <- function(condition) {
    call <- conditionCall(condition)
    place <- ""
    if (is.call(call)) {
      place <- paste(" in", substr(deparse(call, nlines = 1), 1, 80))
    }
    enc2utf8(paste0("Error", place, ": ", paste(conditionMessage(condition), collapse = " ")))
  }

  # Returns the file and the line of each call in the user's own code.
  users_frames <- function(calls) {
    places <- unique(Filter(Negate(is.null), lapply(calls, attr, "srcref")))
    lapply(places, function(place) list(attr(place, "srcfile")$filename, place[[1]]))
  }

  lockEnvironment(environment(), bindings = TRUE)
  follow_sourced_files()
  connect()
  serve()
})
