# Models given as a function of `psi`, `id` and `xidep`.

#' The parts of a model that come from its function
#' @param fn Function.
#' @param predictors,response,type,endpoint The arguments of `mixed_model()`.
#' @param labels NULL or character: the names of its `error`.
#' @noRd
describe_function <- function(fn, predictors, response, type, endpoint, labels) {
  if (length(formals(fn)) < 3) {
    abort("argument", "A model function must take `psi`, `id` and `xidep`.")
  }
  if (
    !is.character(predictors) || !length(predictors) || anyNA(predictors) || !is_string(response)
  ) {
    abort(
      "argument",
      "With a model function, `predictors` and `response` must name columns of the data."
    )
  }
  distribution <- list(family = if (type == "likelihood") "log_density" else "mean")
  if (!is.null(endpoint)) {
    if (!is_string(endpoint) || !length(labels)) {
      abort("argument", "`endpoint` must name a column, and `error` be named by its values.")
    }
    parts <- lapply(stats::setNames(nm = labels), function(label) c(distribution, at = 1L))
    distribution <- list(family = "endpoints", column = endpoint, parts = parts)
  }
  list(
    fn = fn,
    predictors = predictors,
    response = list(value = as.name(response)),
    distribution = distribution
  )
}

#' Finish a problem whose model is a function: by its trace if that is faithful, else by calls
#' @param problem List, so far without `core` and the records' `columns`.
#' @param theta NULL or named numbers: values near which the model will be used.
#' @noRd
bind_function <- function(problem, theta) {
  model <- problem$model
  centre <- c(model$fixed, theta, model$start)[names(model$start)]
  xidep <- read_predictors(problem, centre)
  probes <- probe_function(problem, xidep, centre)
  check_fitted_meaning(problem, xidep, centre)
  traced <- tryCatch(
    trace_function(model$fn, problem$records$subject, as_xidep(xidep), names(model$start)),
    error = identity
  )
  obstacle <- if (inherits(traced, "error")) {
    paste("tracing failed with:", sub("[.\n].*", "", conditionMessage(traced)))
  } else if (!trace_agrees(problem, traced, probes)) {
    "its trace did not reproduce it"
  }
  reading <- list(
    levels = lapply(Filter(is.factor, xidep), `[`, 0),
    xidep = xidep,
    subject = problem$records$subject,
    is_traced = is.null(obstacle)
  )
  problem <- with_reading(problem, reading)
  if (is.null(obstacle)) {
    problem$path <- "traced into an expression, with exact derivatives"
    return(with_terms(problem, traced$terms, traced$distribution$operands, traced$symbols))
  }
  check_subjects_apart(problem, xidep, centre, obstacle)
  if (length(c(problem$varying, problem$inner))) {
    abort(
      "unsupported",
      "A function that must be called in R takes one set of parameters for each subject, so it ",
      "cannot have `nested` effects, or covariates that change within a subject (",
      obstacle,
      "). Write the model as a formula."
    )
  }
  problem$path <- paste0("called in R, with numerical derivatives (", obstacle, ")")
  problem$records$xidep <- xidep
  graph <- new_graph()
  value <- add_term(graph, "external")
  # The predictors go along, since they tell the core which subjects are alike.
  as_key <- function(values) replace(as.double(values), is.na(values), .Machine$double.xmax)
  with_terms(problem, graph_terms(graph), value, lapply(unname(xidep), as_key))
}

#' The predictors of each record, with factors and flags as they are in the data
#' @inheritParams bind_function
#' @param centre Named numbers: the structural parameters.
#' @return Named list.
#' @noRd
read_predictors <- function(problem, centre) {
  model <- problem$model
  sheet <- problem$sheet
  role <- "one of the `predictors`"
  is_used <- seq_along(sheet$subject) %in% problem$rows
  read <- function(name, keeps_factors) {
    values <- required_column(sheet$data, name, role)
    matters <- rows_to_check(name, problem, is_used)
    is_factor <- is.factor(if (is.null(problem$fitted)) values else problem$fitted$levels[[name]])
    if (identical(as.name(name), model$response$value) || !(keeps_factors && is_factor)) {
      numbers <- read_symbol(list(name = name), model, sheet, matters, role)
      return((if (is.logical(values)) as.logical(numbers) else numbers)[problem$rows])
    }
    values <- with_levels(values, problem$fitted$levels[[name]], name, problem, is_used)
    check_finite(as.double(values), name, sheet, matters)
    unname(values[problem$rows])
  }
  xidep <- lapply(stats::setNames(nm = model$predictors), read, TRUE)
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
  if (!any(gaps) || !any(guards %in% functions_called(problem$model$fn))) {
    return(is_used)
  }
  inform(
    "missing_predictor",
    ticked(name),
    " is missing or infinite in ",
    at_rows(problem$sheet, gaps),
    ", and the model function gets it so."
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
        problem$model$fn(psi, subject, as_xidep(xidep)),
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

#' Predictors as the data frame that a model function gets
#' @param columns Named list of vectors.
#' @noRd
as_xidep <- function(columns) {
  rows <- c(NA, -length(columns[[1]]))
  `attributes<-`(columns, list(names = names(columns), class = "data.frame", row.names = rows))
}

#' The function through which the core calls a model function
#' @param model A `latentfim_mixed_model`.
#' @param xidep Named list of vectors: the predictors of every record.
#' @return Function of `psi` (a matrix), `id` and `records` (integer).
#' @noRd
function_caller <- function(model, xidep) {
  force(xidep)
  function(psi, id, records) {
    colnames(psi) <- names(model$start)
    values <- tryCatch(
      # Proposals far from the data raise warnings that concern no result.
      suppressWarnings(model$fn(psi, id, as_xidep(lapply(xidep, `[`, records)))),
      error = function(error) {
        raised <- new_condition(
          "error",
          "model_function",
          "The model function failed: ",
          conditionMessage(error)
        )
        stop(structure(
          c(raised, list(parent = error)),
          class = union(class(raised)[1:2], class(error))
        ))
      }
    )
    if (!(is.numeric(values) || is.logical(values)) || length(values) != length(id)) {
      abort(
        "model_function",
        "The model function must return one number for each row of `xidep`, but gave ",
        counted(length(values), "value"),
        " of class ",
        class(values)[[1]],
        " for ",
        counted(length(id), "row"),
        "."
      )
    }
    as.double(values)
  }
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
  # A failure near the start is the user's to see; one far from it need not concern the fit.
  far <- lapply(c(0.3, 0.9), function(spread) tryCatch(trial(spread), error = function(error) NULL))
  list(centre = centre, trials = c(list(trial(0.02)), compact(far)))
}

#' Effects on the transformed scale that are irregular, yet drawn from no random stream
#' @inheritParams function_caller
#' @inheritParams probe_function
#' @param count,spread Numbers: of subjects, and the effects' relative size.
#' @return Matrix with a row per subject.
#' @noRd
probe_effects <- function(model, centre, count, spread) {
  scales <- ifelse(model$transform == "identity" & centre != 0, abs(centre), 1)
  noise <- sin(seq_len(count * length(centre))^2 + 100 * spread)
  matrix(spread * noise * rep(scales, each = count), ncol = length(centre))
}

#' The `psi` that some effects give
#' @inheritParams probe_effects
#' @param effects Matrix from `probe_effects()`.
#' @noRd
probe_parameters <- function(model, centre, effects) {
  for (j in seq_along(centre)) {
    functions <- scale_functions(model$transform[[j]])
    effects[, j] <- functions$from(functions$to(centre[[j]]) + effects[, j])
  }
  effects
}

#' Whether the core, running a trace, gives the function's own values
#' @inheritParams bind_function
#' @param traced List from `trace_function()`.
#' @param probes List from `probe_function()`.
#' @noRd
trace_agrees <- function(problem, traced, probes) {
  count <- length(probes$centre)
  problem$model[c("distribution", "blocks")] <- list(
    list(family = "log_density"),
    as.list(names(problem$model$start))
  )
  problem$model$classes <- NULL
  problem[c("covariates", "varying", "inner")] <- NULL
  problem$parameters <- list(free = rep(TRUE, 2 * count))
  problem$records[c("covariates", "endpoint", "groups")] <- list(list(), NULL, NULL)
  problem <- with_terms(problem, traced$terms, traced$distribution$operands, traced$symbols)
  problem$records$censoring[] <- 0
  agrees <- function(trial) {
    own <- predict_rows(problem, c(probes$centre, rep(1, count)), trial$effects)$log_density
    # The trace may be finite where the function overflows, since it takes logarithms in stable
    # forms.
    is_finite <- is.finite(trial$values)
    wanted <- trial$values[is_finite]
    tolerance <- 1e-7 * (abs(wanted) + stats::median(abs(wanted)))
    any(is_finite) && isTRUE(all(abs(own[is_finite] - wanted) <= tolerance))
  }
  all(vapply(probes$trials, agrees, logical(1)))
}
