# Fits published models beside FOCEI in ferx and in nlmixr2, from the same starts and on two
# threads. Arguments choose among the cases of bench/published-models.R, by parts of their names.
#
#   FERX             the program of the crate ferx-cli
#   NLMIXR2_RSCRIPT  an Rscript that has nlmixr2est and a compiler; conda-forge has r-nlmixr2
#   PEER_SECONDS     how long a peer may take for one fit; 120 by default
#
# A peer that is not given is left out.
source("bench/common.R")
source("bench/contenders.R")
source("bench/published-models.R")

peer_seconds <- as.double(Sys.getenv("PEER_SECONDS", "120"))
first_variance <- 0.1
first_deviations <- c(additive = 1, proportional = 0.3)

#' A case's parameters as assignments
#' @param case List.
#' @param typical,effect Strings: formats for the name of a typical value and for its effect.
individual_parameters <- function(case, typical, effect) {
  names <- names(case$start)
  effects <- ifelse(names %in% (case$random %||% names), sprintf(effect, names), "")
  paste0(names, " = ", sprintf(typical, names, effects))
}
`%||%` <- function(x, otherwise) if (is.null(x)) otherwise else x

#' A case in nlmixr2's language, which latentfim reads too
#' @inheritParams individual_parameters
#' @return Character: the lines of a function.
nlmixr2_text <- function(case) {
  ends <- names(case$endpoints)
  errors <- vapply(case$endpoints, `[[`, "", 2)
  c(
    "function() { ini({",
    sprintf("log.%s <- %.17g", names(case$start), log(case$start)),
    sprintf("eta.%s ~ %g", case$random %||% names(case$start), first_variance),
    sprintf("sd.%s <- %g", ends, first_deviations[errors]),
    "}); model({",
    individual_parameters(case, "exp(log.%s%s)", " + eta.%s"),
    sprintf("%s = %s", names(case$equations), case$equations),
    sprintf("%s = %s", ends, vapply(case$endpoints, `[[`, "", 1)),
    sprintf("%s ~ %s(sd.%s)", ends, c(additive = "add", proportional = "prop")[errors], ends),
    "}) }"
  )
}

#' A case in ferx's language
#' @inheritParams individual_parameters
#' @return Character: the lines of a file.
ferx_text <- function(case) {
  start <- case$start
  errors <- vapply(case$endpoints, `[[`, "", 2)
  number <- if (length(errors) > 1) sprintf("CMT=%d", seq_along(errors))
  sides <- sub("(.*)[(]0[)]", "init(\\1)", names(case$equations))
  states <- sub("d/dt[(](.*)[)]", "\\1", grep("^d/dt", sides, value = TRUE))
  # Its equations read the data only through individual parameters.
  columns <- setdiff(names(case$data), c("ID", "TIME", "EVID", "AMT", "RATE", "DV", "DVID"))
  renamed <- function(text) {
    Reduce(\(text, name) gsub(name, paste0("of_", name), text), columns, text)
  }
  outputs <- if (length(number)) sprintf("y[%s]", number) else "y"
  c(
    "[parameters]",
    sprintf("theta TV%s(%g, %g, %g)", names(start), start, start / 1000, start * 1000),
    sprintf("omega ETA_%s ~ %g", case$random %||% names(start), first_variance),
    sprintf("sigma SD_%s ~ %g (sd)", names(errors), first_deviations[errors]),
    "[individual_parameters]",
    individual_parameters(case, "TV%s%s", " * exp(ETA_%s)"),
    sprintf("of_%s = %s", columns, columns),
    "[structural_model]",
    if (is.null(case$equations)) {
      paste("pk", case$compartments)
    } else {
      c(
        sprintf("ode(states=[%s])", toString(states)),
        "[odes]",
        sprintf("%s = %s", sides, renamed(case$equations)),
        "[scaling]",
        sprintf("%s = %s", outputs, vapply(case$endpoints, `[[`, "", 1))
      )
    },
    "[error_model]",
    paste0(sprintf("%s: ", number), sprintf("DV ~ %s(SD_%s)", errors, names(errors))),
    "[fit_options]",
    "method = focei",
    "covariance = true"
  )
}

#' Run a peer's program in an empty folder
#' @param files Named list of the lines or data frames to write there.
#' @param program String.
#' @param arguments Character.
#' @return List: the `seconds`, infinite if time ran out, and the `output`.
run_peer <- function(files, program, arguments) {
  dir.create(folder <- tempfile())
  before <- setwd(folder)
  on.exit(setwd(before))
  Map(files, names(files), f = function(content, name) {
    if (is.character(content)) {
      writeLines(content, name)
    } else {
      write.csv(content, name, row.names = FALSE)
    }
  })
  # Another R must find its own compilers, and none of this R's packages.
  path <- paste0("PATH=", dirname(Sys.which(program)), ":", Sys.getenv("PATH"))
  own <- grep("^(R_|LD_LIBRARY_PATH)", names(Sys.getenv()), value = TRUE)
  command <- c(peer_seconds, "env", rbind("-u", own), path, program, arguments)
  seconds <- system.time(status <- system2("timeout", shQuote(command), "output", "output"))
  output <- readLines("output")
  if (!status %in% c(0, 124)) {
    stop(program, " failed:\n", paste(utils::tail(output, 20), collapse = "\n"))
  }
  list(seconds = if (status == 0) seconds[["elapsed"]] else Inf, output = output)
}

#' The seconds of ferx's whole process
#' @inheritParams individual_parameters
with_ferx <- function(case) {
  data <- case$data
  data$CMT <- ifelse(data$EVID == 1, 1, data$DVID %||% 1)
  data$DVID <- NULL
  files <- list(model.ferx = ferx_text(case), data.csv = data)
  run_peer(files, Sys.getenv("FERX"), c("model.ferx", "--data", "data.csv", "--threads", 2))$seconds
}

#' The seconds of nlmixr2's fit, which include its compilation but not the loading of packages
#' @inheritParams individual_parameters
with_nlmixr2 <- function(case) {
  script <- c(
    "library(nlmixr2est); rxode2::setRxThreads(2)",
    "model <-",
    nlmixr2_text(case),
    "took <- system.time(nlmixr2(model, read.csv('data.csv'), 'focei', list(print = 0)))",
    "cat('\\nseconds', took[['elapsed']], '\\n')"
  )
  run <- run_peer(
    list(fit.R = script, data.csv = case$data),
    Sys.getenv("NLMIXR2_RSCRIPT"),
    "fit.R"
  )
  line <- grep("^seconds ", run$output, value = TRUE)
  if (length(line)) as.double(sub("seconds", "", line)) else Inf
}

#' A row of the table
#' @inheritParams individual_parameters
#' @param name String: the case's.
compare <- function(case, name) {
  if (length(case$endpoints) == 1) {
    case$data$DVID <- NULL
  }
  model <- eval(parse(text = nlmixr2_text(case)))
  fit <- function(round) fit_mixed(model, case$data, "ID", control = saem_control(threads = 2))
  raced <- race(list(ours = fit, unit = with_nlme(pk_data(100), names(pk_start))), rounds = 3)
  seconds <- raced$ours$seconds
  errors <- vapply(raced$ours$values, function(fit) fit$diagnosis$standard_error_error, 0)
  beside <- function(variable, peer) {
    theirs <- if (nzchar(Sys.getenv(variable))) peer(case) else NA
    shown <- signif(min(theirs, peer_seconds) / c(1, seconds), 3)
    sprintf("%s%g (%g times)", if (identical(theirs, Inf)) "over " else "", shown[[1]], shown[[2]])
  }
  list(
    model = name,
    subjects = length(unique(case$data$ID)),
    effects = length(case$random %||% case$start),
    `latentfim (s)` = seconds,
    units = seconds / raced$unit$seconds,
    `its SE error (%)` = 100 * max(errors),
    `ferx (s)` = beside("FERX", with_ferx),
    `nlmixr2 (s)` = beside("NLMIXR2_RSCRIPT", with_nlmixr2)
  )
}

if (sys.nframe() == 0) {
  wanted <- grep(paste(commandArgs(TRUE), collapse = "|"), names(published_models), value = TRUE)
  report("Published models", Map(compare, published_models[wanted], wanted))
}
