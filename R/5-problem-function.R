# Binding a model that is a function of `psi`, `id` and `xidep`. The function is traced into a graph
# (1-graph-trace.R) if possible, and is otherwise called in R.

#' Finish a problem whose model is a function, using its trace if that reproduces the function
#' @param problem List, so far without `core` and the records' `columns`.
#' @param theta NULL or named numbers: values near which the model will be used.
#' @noRd
bind_function <- function(problem, theta) {
  model <- problem$model
  centre <- c(model$fixed, theta, model$start)[names(model$start)]
  xidep <- read_predictors(problem, centre)
  probes <- probe_function(problem, xidep, centre)
  check_fitted_meaning(problem, xidep, centre)
  subject <- problem$records$subject
  traced <- trace_function(model$statements$fn, subject, list2DF(xidep), names(model$start)) |>
    tryCatch(error = identity)
  obstacle <- if (inherits(traced, "error")) {
    paste("tracing failed with:", sub("[.\n].*", "", conditionMessage(traced)))
  } else if (!trace_agrees(problem, traced, probes)) {
    "its trace did not reproduce it"
  }
  reading <- list(
    levels = lapply(Filter(is.factor, xidep), `[`, 0),
    xidep = xidep,
    subject = subject,
    is_traced = is.null(obstacle)
  )
  problem <- with_reading(problem, reading)
  if (is.null(obstacle)) {
    problem$binding$path <- "traced into an expression, with exact derivatives"
    return(with_core(problem, traced))
  }
  check_subjects_independent(problem, xidep, centre, obstacle)
  if (length(c(problem$covariates$varying, problem$units$nested))) {
    abort(
      "unsupported",
      "A function that must be called in R takes one set of parameters for each subject, ",
      "so it cannot have `nested` effects, ",
      "or covariates that change within a subject ({obstacle}). Write the model as a formula."
    )
  }
  problem$binding$path <- paste0("called in R, with numerical derivatives (", obstacle, ")")
  problem$records$xidep <- xidep
  graph <- new_graph()
  value <- add_term(graph, "external")
  # The core gets the predictors only to recognise subjects with identical data.
  as_key <- function(values) replace(as.double(values), is.na(values), .Machine$double.xmax)
  columns <- lapply(unname(xidep), as_key)
  with_core(problem, list(terms = graph_terms(graph), outputs = value, columns = columns))
}

#' The predictors of each record, with factors and flags as they are in the data
#' @inheritParams bind_function
#' @param centre Named numbers: the structural parameters.
#' @return Named list.
#' @noRd
read_predictors <- function(problem, centre) {
  model <- problem$model
  sheet <- problem$sheet
  fitted <- problem$binding$fitted
  role <- "one of the `predictors`"
  is_used <- seq_along(sheet$subject) %in% problem$records$row
  read <- function(name, keeps_factors) {
    values <- required_column(sheet$data, name, role)
    matters <- rows_to_check(name, problem, is_used)
    is_factor <- is.factor(if (is.null(fitted)) values else fitted$levels[[name]])
    if (identical(as.name(name), model$observations$response) || !(keeps_factors && is_factor)) {
      numbers <- read_symbol(list(name = name), model, sheet, matters, role)
      return((if (is.logical(values)) as.logical(numbers) else numbers)[problem$records$row])
    }
    values <- with_levels(values, fitted$levels[[name]], name, problem, is_used)
    check_finite(as.double(values), name, sheet, matters)
    unname(values[problem$records$row])
  }
  xidep <- lapply(stats::setNames(nm = model$statements$predictors), read, TRUE)
  for (name in computed_factors(problem, xidep, centre)) {
    note_factor_arithmetic(name, problem, is_used)
    xidep[[name]] <- read(name, FALSE)
  }
  xidep
}

#' The rows in which a predictor must not be missing: none if the function tests for that
#' @param name String.
#' @inheritParams bind_function
#' @param is_used Logical, one per row.
#' @noRd
rows_to_check <- function(name, problem, is_used) {
  gaps <- is_used & is_gap(problem$sheet$data[[name]])
  if (!any(gaps) || !any(guards %in% functions_called(problem$model$statements$fn))) {
    return(is_used)
  }
  inform(
    "missing_predictor",
    "{ticked(name)} is missing or infinite in {at_rows(problem$sheet, gaps)}, ",
    "and the model function gets it so."
  )
  is_used & !gaps
}

#' The factors among the predictors that the function does arithmetic with
#' @inheritParams read_predictors
#' @inheritParams function_caller
#' @noRd
computed_factors <- function(problem, xidep, centre) {
  subject <- problem$records$subject
  psi <- matrix(centre, max(subject), length(centre), TRUE, list(NULL, names(centre)))
  is_refused <- function(xidep) {
    refused <- FALSE
    note <- function(condition) {
      refused <<- refused || grepl("^(Ops|Math|Summary)[.]", callee(conditionCall(condition)))
    }
    try(
      silent = TRUE,
      suppressWarnings(withCallingHandlers(
        problem$model$statements$fn(psi, subject, list2DF(xidep)),
        warning = note,
        error = note
      ))
    )
    refused
  }
  factors <- names(Filter(is.factor, xidep))
  if (!length(factors) || !is_refused(xidep)) {
    return(character())
  }
  with_codes <- function(names) replace(xidep, names, lapply(xidep[names], as.double))
  Filter(function(name) is_refused(with_codes(setdiff(factors, name))), factors)
}

#' A model function's values at several sets of subjects' parameters
#' @inheritParams bind_function
#' @inheritParams function_caller
#' @param centre Named numbers: the structural parameters.
#' @return List: `centre`, and `trials`, each with the `effects` on the transformed scale and the
#'   `values`.
#' @noRd
probe_function <- function(problem, xidep, centre) {
  subject <- problem$records$subject
  evaluate <- function_caller(problem$model, xidep)
  trial <- function(spread) {
    effects <- probe_effects(problem$model, centre, max(subject), spread)
    psi <- probe_parameters(problem$model, centre, effects)
    list(effects = effects, values = evaluate(psi, subject, seq_along(subject)))
  }
  # A failure near the start is reported. A failure far from the start need not affect the fit.
  far <- lapply(c(0.3, 0.9), function(spread) tryCatch(trial(spread), error = function(error) NULL))
  list(centre = centre, trials = c(list(trial(0.02)), compact(far)))
}

#' Whether the core, evaluating a trace, gives the same values as the function
#' @inheritParams bind_function
#' @param traced List from `trace_function()`.
#' @param probes List from `probe_function()`.
#' @noRd
trace_agrees <- function(problem, traced, probes) {
  count <- length(probes$centre)
  problem$model$observations <- list(endpoints = list(list(family = "log_density", at = 1L)))
  problem$model$effects <- new_effects(as.list(names(problem$model$start)), list())
  problem$model$classes <- problem$covariates <- problem$units$nested <- NULL
  problem$parameters <- list(term = c(names(problem$model$start), character(count)))
  problem$parameters$free <- rep(TRUE, 2 * count)
  problem$records[c("covariates", "endpoint", "groups")] <- list(list(), NULL, NULL)
  problem <- with_core(problem, traced)
  problem$records$censoring[] <- 0
  agrees <- function(trial) {
    found <- predict_rows(problem, c(probes$centre, rep(1, count)), trial$effects)$log_density
    # The trace may be finite where the function overflows, since it takes logarithms in stable
    # forms.
    is_finite <- is.finite(trial$values)
    wanted <- trial$values[is_finite]
    tolerance <- 1e-7 * (abs(wanted) + stats::median(abs(wanted)))
    any(is_finite) && isTRUE(all(abs(found[is_finite] - wanted) <= tolerance))
  }
  all(vapply(probes$trials, agrees, logical(1)))
}
